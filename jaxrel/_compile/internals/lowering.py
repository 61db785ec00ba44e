"""An elementwise function with code of its own for large arrays on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as barrier

from jaxrel._compile.internals.parts import expect, private_part

_VECTOR = 8
"""The most numbers that a CPU handles in one instruction."""


def _innermost(shape: tuple[int, ...]) -> int:
    """The length of the innermost loop over an array."""
    return next((length for length in reversed(shape) if length > 1), 1)


def _primitive(name: str, plain: Any, on_cpu: Any, push: object, fewest: int) -> Callable[[Any], Any]:
    from jax.extend.core import Primitive
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import stablehlo
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive(name)
    primitive.is_jaxrels = True  # type: ignore[attr-defined]
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda aval: aval)
    ad.defjvp2(primitive, push)
    batching.defvectorized(primitive)
    usual, ours = (mlir.lower_fun(f, multiple_results=False) for f in (plain, jax.jit(on_cpu, inline=True)))

    def mapped(context: Any, x: Any) -> Any:
        (aval,) = context.avals_in
        if not isinstance(aval.size, int) or aval.size < fewest:
            return usual(context, x)
        if getattr(context.module_context.axis_context, "num_devices", 1) > 1:
            # The partitioner of jaxlib 0.10 would gather a map's argument on every device.
            return stablehlo.OptimizationBarrierOp(ours(context, x)).results
        if aval.ndim > 1 and _innermost(aval.shape) < _VECTOR:
            # Only the innermost loop is vectorised. Without the barrier, XLA would undo the reshape.
            flat = mlir.lower_fun(lambda x: primitive.bind(barrier(x).ravel()).reshape(x.shape), multiple_results=False)
            return flat(context, x)
        one = [jax.core.ShapedArray((), aval.dtype)]
        operation = stablehlo.MapOp(x.type, [x], list(range(aval.ndim)))
        block = operation.computation.blocks.append(ir.RankedTensorType.get([], x.type.element_type))
        with ir.InsertionPoint(block):
            stablehlo.return_(ours(context.replace(avals_in=one, avals_out=one), *block.arguments))
        return stablehlo.OptimizationBarrierOp(operation.results).results

    mlir.register_lowering(primitive, usual)
    mlir.register_lowering(primitive, mapped, platform="cpu")
    return lambda x: primitive.bind(jnp.asarray(x))


@private_part("own primitives", "gives a CPU faster float64 logarithms and exponentials")
def _primitives() -> Any:
    trial = _primitive("jaxrel_probe", jnp.negative, jnp.negative, lambda tangent, *_: -tangent, 2)
    traced = jax.jit(jax.vmap(lambda x: jax.jvp(trial, (x,), (x,)))).trace(jax.ShapeDtypeStruct((2,), np.float32))
    expect("stablehlo.map" in traced.lower(lowering_platforms=("cpu",)).as_text(), "a primitive lowers to a map")
    return functools.cache(_primitive)


def elementwise(name: str, plain: Any, on_cpu: Any, push: Any, fewest: int) -> Callable[[Any], Any]:
    """``plain`` as one operation, whose derivative is ``push(tangent, result, argument)``.

    On ``fewest`` numbers or more, counted after every ``vmap``, a CPU maps the scalar function ``on_cpu`` instead. XLA
    compiles a map whole. The barrier keeps the next one out of its loop, which would be too long to run well.
    """
    return lambda x: make(name, plain, on_cpu, push, fewest)(x) if (make := _primitives.tools) else plain(x)
