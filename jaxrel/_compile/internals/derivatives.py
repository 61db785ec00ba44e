"""Derivatives of a program as programs, so that ``jax.grad`` of a plain call need not wait for the compiler.

Outside ``jit``, JAX would compile each jitted function that it differentiates. Here a call is one operation that JAX
cannot look into. Its derivative is the same operation on another function, and jaxrel runs each as it runs any program.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrel._compile import progress
from jaxrel._compile.internals.parts import expect, private_part
from jaxrel._compile.internals.state import cleared_with_jax, trace_settings
from jaxrel._core.arrays import Pair, Real, Scalar

Places = tuple[int, ...]
_DIFFERENTIATING = ("JVP", "Linearize")
"""How the names of JAX's classes for that begin."""


class Flat(Protocol):
    """A function from arrays to arrays, which is equal to another that computes the same."""

    def apply(self, *arrays: Array) -> list[Array]: ...


Runner = Callable[[Flat, Sequence[Array]], list[Array]]


@dataclasses.dataclass(frozen=True)
class Derived:
    of: Flat

    def content(self) -> Hashable:
        """For a `Signature`."""
        return tuple(vars(self).values())


@dataclasses.dataclass(frozen=True)
class _Mapped(Derived):
    axes: tuple[int | None, ...]

    def apply(self, *arrays: Array) -> list[Array]:
        return jax.vmap(self.of.apply, self.axes)(*arrays)


@dataclasses.dataclass(frozen=True)
class _Tangent(Derived):
    """From the arguments, and then changes in those that are ``moving``, to the changes in the results ``moved``."""

    moving: Places
    moved: Places

    def apply(self, *arrays: Array) -> list[Array]:
        given, changes = arrays[: -len(self.moving)], arrays[-len(self.moving) :]
        part = _restricted(self.of, given, self.moving, self.moved)
        return jax.jvp(part, [given[place] for place in self.moving], list(changes))[1]


@dataclasses.dataclass(frozen=True)
class _Cotangent(Derived):
    """From the arguments, and then slopes in the results ``moved``, to the slopes in the ``moving`` arguments."""

    moving: Places
    moved: Places

    def apply(self, *arrays: Array) -> list[Array]:
        given, slopes = arrays[: -len(self.moved)], arrays[-len(self.moved) :]
        part = _restricted(self.of, given, self.moving, self.moved)
        return list(jax.vjp(part, *(given[place] for place in self.moving))[1](list(slopes)))


def _restricted(function: Flat, given: Sequence[Array], moving: Places, moved: Places) -> Callable[..., list[Array]]:
    def part(*changed: Array) -> list[Array]:
        new = dict(zip(moving, changed, strict=True))
        results = function.apply(*(new.get(place, array) for place, array in enumerate(given)))
        return [results[place] for place in moved]

    return part


def _examples(types: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]


@cleared_with_jax
@functools.lru_cache(256)
def _result_types(function: Flat, types: tuple[object, ...], _: Hashable) -> list[Any]:
    return progress.shown(lambda: jax.make_jaxpr(function.apply)(*_examples(types))).out_avals


@cleared_with_jax
@functools.lru_cache(256)
def _results_moved(function: Flat, types: tuple[object, ...], moving: Places, settings: Hashable) -> Places:
    """Those that depend on the ``moving`` arguments. A change of 0 in another could meet an infinite slope."""
    results = _result_types(function, types, settings)
    floats = tuple(place for place, x in enumerate(results) if jnp.issubdtype(x.dtype, jnp.floating))
    moved: list[int] = []

    def note(_: tuple[list[Array], ...], changes: Any) -> Pair:
        moved.extend(place for place, x in zip(floats, changes[0], strict=True) if not isinstance(x, SymbolicZero))
        return jnp.zeros(()), jnp.zeros(())

    listener = jax.custom_jvp(lambda _: jnp.zeros(()))
    listener.defjvp(note, symbolic_zeros=True)

    def trial(*given: Array) -> None:
        part, point = _restricted(function, given, moving, floats), [given[place] for place in moving]
        jax.jvp(lambda *changed: listener(part(*changed)), point, point)

    progress.shown(lambda: jax.make_jaxpr(trial)(*_examples(types)))
    return tuple(moved)


def _new_primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("jaxrel_program")
    primitive.multiple_results = True

    def push(arrays: Sequence[Array], changes: Sequence[object], *, function: Flat, run: Runner) -> Any:
        results = primitive.bind(*arrays, function=function, run=run)
        moving = tuple(place for place, change in enumerate(changes) if not isinstance(change, ad.Zero))
        moved = _results_moved(function, tuple(map(jax.typeof, arrays)), moving, trace_settings())
        found = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
        if moved:
            given = *arrays, *(changes[place] for place in moving)
            tangents = primitive.bind(*given, function=_Tangent(function, moving, moved), run=run)
            for place, tangent in zip(moved, tangents, strict=True):
                found[place] = tangent
        return results, found

    def pull(slopes: Sequence[object], *arrays: Any, function: Flat, run: Runner) -> list[Array | None]:
        """The function is linear in the arguments that are unknown here."""
        unknown = tuple(place for place, array in enumerate(arrays) if ad.is_undefined_primal(array))
        sloped = tuple(place for place, slope in enumerate(slopes) if not isinstance(slope, ad.Zero))
        if not sloped:
            return [None] * len(arrays)
        if isinstance(function, _Tangent):
            given = list(arrays[: -len(function.moving)])
            moving = tuple(function.moving[place - len(given)] for place in unknown)
            back = _Cotangent(function.of, moving, tuple(function.moved[place] for place in sloped))
        else:
            given = [np.zeros(x.aval.shape, x.aval.dtype) if ad.is_undefined_primal(x) else x for x in arrays]
            back = _Cotangent(function, unknown, sloped)
        found = primitive.bind(*given, *(slopes[place] for place in sloped), function=back, run=run)
        return list(map(dict(zip(unknown, found, strict=True)).get, range(len(arrays))))

    def batch(
        arrays: Sequence[Array], axes: Sequence[int | None], *, function: Flat, run: Runner
    ) -> tuple[list[Scalar], list[int]]:
        results = primitive.bind(*arrays, function=_Mapped(function, tuple(axes)), run=run)
        return results, [0] * len(results)

    primitive.def_impl(lambda *arrays, function, run: run(function, arrays))
    primitive.def_abstract_eval(lambda *types, function, run: _result_types(function, types, trace_settings()))
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = push, pull
    batching.primitive_batchers[primitive] = batch
    # A derivative that JAX has put aside, as `jax.vjp` does, may be called inside jit later.
    mlir.register_lowering(primitive, mlir.lower_fun(lambda *arrays, function, run: function.apply(*arrays)))
    return primitive


def _is_outside_jit(take_current_trace: type) -> bool:
    with take_current_trace() as trace:
        while type(trace).__name__.startswith((*_DIFFERENTIATING, "Batch")):
            trace = trace.parent_trace
    return type(trace).__name__ == "EvalTrace"


def _value_of(array: Any) -> Real:
    while type(array).__name__.startswith(_DIFFERENTIATING):
        array = array.primal
    return array


@private_part("derivatives", "differentiates a plain call without waiting for the compiler")
def _derivatives() -> Any:
    from concurrent.futures import ThreadPoolExecutor

    from jax.extend.core import take_current_trace

    @dataclasses.dataclass(frozen=True)
    class Square:
        def apply(self, x: Array) -> list[Array]:
            return [x * x]

    primitive, seen = _new_primitive(), []

    def square(x: Array) -> Array:
        seen.append(_is_outside_jit(take_current_trace) and not isinstance(_value_of(x), jax.core.Tracer))
        return primitive.bind(x, function=Square(), run=lambda function, arrays: function.apply(*arrays))[0]

    def trial() -> bool:
        jax.make_jaxpr(jax.grad(square))(np.float32(3))
        return float(jax.grad(square)(np.float32(3))) == 6

    # A new thread is outside every transformation. It could not probe another part while this one waits for it.
    trace_settings()
    with ThreadPoolExecutor(1) as thread:
        expect(thread.submit(trial).result() and seen == [False, True], "a program can have derivatives of its own")
    return primitive, take_current_trace


def known_values(arrays: Sequence[Scalar]) -> list[Any] | None:
    """The values of arrays that are only being differentiated. None inside ``jit``, or if ``vmap`` batches a value."""
    values = list(map(_value_of, arrays))
    if any(isinstance(value, jax.core.Tracer) for value in values) or not _derivatives.tools:
        return None
    return values if _is_outside_jit(_derivatives.tools[1]) else None


def call(function: Flat, arrays: Sequence[Array], run: Runner) -> list[Array]:
    """``function.apply(*arrays)``, for arrays with `known_values`. ``run`` computes it, and each of its derivatives."""
    return _derivatives.tools[0].bind(*arrays, function=function, run=run)
