"""Calls from a program that is spread over devices.

Under explicit axes and inside ``shard_map``, JAX asks each loop to state how its values are spread. Neither our loops
nor NumPyro's do. Each problem lies whole on one device, so a call sets the mesh aside until it returns.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import AxisType, PartitionSpec

from jaxrel._compile.internals.manual_axes import retyping, varying


def apart_from_mesh(function: Callable[..., object], inputs: tuple[object, ...]) -> Any:
    """``function(*inputs)``, for inputs that are pytrees of arrays."""
    mesh, leaves = jax.sharding.get_abstract_mesh(), jax.tree.leaves(inputs)
    if AxisType.Manual in mesh.axis_types and (axes := frozenset().union(*map(varying, leaves))) and retyping.tools:
        retype = retyping.tools

        def unmarked(leaf: Any) -> Any:
            # A derivative in what all devices share is the sum of theirs, which is the transpose of this cast.
            missing = tuple(axes - varying(leaf))
            return retype(lax.pcast(leaf, missing, to="varying") if missing else leaf, frozenset())

        return jax.tree.map(lambda leaf: retype(leaf, axes), function(*jax.tree.map(unmarked, inputs)))
    if mesh.empty:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.core.Tracer))
        mesh = next((own for own in meshes if not own.empty), mesh)
    if AxisType.Explicit not in mesh.axis_types:
        return function(*inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*inputs)
