"""A result whose rule of differentiation lasts through any number of derivatives.

JAX forgets a ``custom_jvp`` rule inside ``lax.scan`` or ``lax.map`` once it has taken a reverse derivative there. A
second derivative then takes a root for a constant. JAX cannot look inside a primitive, so a primitive keeps the rule.
No public call can stand in for it, so it is not among the parts that can be turned off. Nor is `without_closure`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array

T = TypeVar("T")
Flat = Callable[..., list[Array]]


def keeping_rule(function: Callable[[T, Any], T], result: T, inputs: object) -> T:
    """``function(result, inputs)``, for a function that returns its first argument and has derivatives of its own."""
    structure: Any
    leaves, structure = jax.tree.flatten((result, inputs))
    results: Any = jax.tree.structure(result)

    def flat(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(function(*structure.unflatten(arrays)))

    return results.unflatten(_primitive().bind(*leaves, function=flat, count=results.num_leaves))  # type: ignore[no-any-return]


def without_closure(function: Callable[[Array], Array], example: Array) -> tuple[Callable[[Array, Any], Array], Any]:
    """A function of x and of every traced value that ``function`` closes over, and those values.

    ``jax.closure_convert`` would leave traced integers inside.
    """
    traced = jax.make_jaxpr(function)(example)
    steps = traced.jaxpr
    return lambda x, constants: jax.core.eval_jaxpr(steps, constants, x)[0], list(traced.consts)


@functools.cache
def _primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("jaxrel_rule")
    primitive.multiple_results = True

    def first(*arrays: object, function: Flat, count: int) -> list[Any]:
        return list(arrays[:count])

    def push(
        arrays: Sequence[Array], tangents: Sequence[object], *, function: Flat, count: int
    ) -> tuple[list[Array], list[Array]]:
        moving = {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

        def of_moving(changed: dict[int, Array]) -> list[Array]:
            return function(*(changed.get(place, array) for place, array in enumerate(arrays)))

        return jax.jvp(of_moving, ({place: arrays[place] for place in moving},), (moving,))

    def batch(arrays: Sequence[Array], axes: Sequence[int | None], *, function: Flat, count: int) -> Any:
        if None in axes[:count]:
            results = jax.vmap(lambda *all_arrays: list(all_arrays[:count]), tuple(axes))(*arrays)
            arrays, axes = [*results, *arrays[count:]], [0] * count + list(axes[count:])
        mapped = jax.vmap(function, tuple(axes), list(axes[:count]))
        return primitive.bind(*arrays, function=mapped, count=count), axes[:count]

    primitive.def_impl(first)
    primitive.def_abstract_eval(first)
    ad.primitive_jvps[primitive] = push
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, lambda _, *arrays, **options: first(*arrays, **options))
    return primitive
