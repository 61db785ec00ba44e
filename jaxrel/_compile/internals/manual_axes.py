"""Inside ``shard_map``, an array's type names the axes of the mesh along which it varies."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._compile.internals.parts import expect, private_part
from jaxrel._core.arrays import Scalar


def varying(value: Array) -> frozenset[Hashable]:
    kind = jax.typeof(value)
    return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())


@private_part("manual axes", "lets shard_map keep its checks")
def retyping() -> Callable[[Array, frozenset[Hashable]], Array]:
    """A function that changes those axes and nothing else. The transpose of JAX's own sums over the devices."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("jaxrel_retype")
    primitive.def_impl(lambda x, **_: x)

    @primitive.def_abstract_eval
    def retyped(kind: Any, old: frozenset[Any], new: frozenset[Any]) -> Any:
        # A constant's type may know of no mesh.
        sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
        return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=new))

    ad.deflinear2(primitive, lambda cotangent, _, old, new: [primitive.bind(cotangent, old=new, new=old)])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, x, **axes: [x])

    def retype(value: Array, axes: frozenset[Hashable]) -> Array:
        return primitive.bind(value, old=varying(value), new=axes)

    def trial(x: Array) -> Scalar:
        expect(varying(x) == {"trial"} and not varying(retype(x, frozenset())), "a type names its varying axes")
        return x

    mesh = jax.sharding.AbstractMesh((2,), ("trial",), (jax.sharding.AxisType.Auto,))
    split = jax.sharding.PartitionSpec("trial")
    # The first use is inside the caller's own mesh, which a new thread does not see.
    with ThreadPoolExecutor(1) as pool:
        mapped = jax.shard_map(trial, mesh=mesh, in_specs=split, out_specs=split)
        pool.submit(jax.eval_shape, mapped, np.zeros(2, np.float32)).result()
    return retype
