"""A function as it is now, by JAX's public calls alone: the fallback for `internals.jaxprs`.

Its numbers stay inside it, so a function with another number in it compiles anew.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Scalar
from jaxrel._core.record import is_concrete

Flat = Callable[..., list[Any]]
"""From arrays to a list of arrays."""


def convert(function: Flat, examples: Sequence[Any]) -> tuple[Flat, list[Array], list[bool]]:
    """A function of its constants and then of the inputs that it reads; those constants; and which inputs it reads."""
    converted, hoisted = jax.closure_convert(function, *examples)
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*examples, *hoisted)]
    kept = list(jax.make_jaxpr(converted)(*types).consts)
    # A traced value that cannot be differentiated stays inside. It is listed too, so that nothing takes it for known.
    constants = [*hoisted, *(x for x in kept if not is_concrete(x))]
    arrays = [(x, np.array(x)) for x in kept if not isinstance(x, jax.Array)]
    read = _inputs_read(converted, types, range(len(examples)))

    def run(*values: Any) -> list[Scalar]:
        if not all(np.array_equal(now, then, equal_nan=True) for now, then in arrays):
            raise ValueError("a function reads an array that has changed since this was made: make it again")
        given = dict(zip(read, values[len(constants) :], strict=True))
        inputs = [given[i] if i in given else jnp.zeros(x.shape, x.dtype) for i, x in enumerate(examples)]
        return converted(*inputs, *values[: len(hoisted)])

    return run, constants, [place in read for place in range(len(examples))]


def _inputs_read(function: Flat, types: list[Any], places: Sequence[int]) -> list[int]:
    """``vmap`` refuses to call a result unbatched if it depends on a batched input. The places are tried by halves."""
    if not places:
        return []
    axes = [0 if place in places else None for place in range(len(types))]
    batched = [
        x if axis is None else jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x, axis in zip(types, axes, strict=True)
    ]
    try:
        jax.eval_shape(jax.vmap(function, axes, None), *batched)
    except (ValueError, NotImplementedError):
        half = len(places) // 2
        if not half:
            return list(places)
        return _inputs_read(function, types, places[:half]) + _inputs_read(function, types, places[half:])
    return []


def text_of(function: Flat, types: Sequence[object]) -> Hashable:
    """Equal only for functions with the same operations and numbers, and the same first two derivatives."""
    try:
        closed = jax.make_jaxpr(function)(*types)
        if "custom_vjp" in (printed := str(closed)) or not is_concrete(closed.consts):
            return object()
        # A rule of its own shows only in a derivative.
        whole = _with_slopes(_with_slopes(function)) if "custom_jvp" in printed else function
        text = jax.jit(lambda *inputs: whole(*inputs), keep_unused=True).lower(*types).as_text()
    except Exception:  # It then equals no other, and a real fault shows in the real call.
        return object()
    arguments = text[text.index("@main(") :].partition("\n")[0].count("%arg")
    # A constant that has become an argument is not in the text.
    return hashlib.sha256(text.encode()).hexdigest() if arguments == len(types) else object()


def _with_slopes(function: Flat) -> Flat:
    def tangent(x: Any) -> Any:
        return x if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)

    def both(*inputs: object) -> list[Any]:
        results = jax.tree.leaves(jax.jvp(function, inputs, tuple(map(tangent, inputs))))
        return [x for x in results if x.dtype != jax.dtypes.float0]

    return both
