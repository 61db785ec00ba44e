"""Roots of increasing functions, and derivatives of any root."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics.special import eps

T = TypeVar("T")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(residual: Callable[[Array, Any], Array], root: Array, inputs: Any) -> Array:
    """Return ``root`` with the derivatives, of every order, that ``residual(root, inputs) = 0`` implies.

    Find the root from ``stop_gradient(inputs)``, and pass everything traced in ``inputs``.
    Unlike ``lax.custom_root`` this traces ``residual`` only when a derivative is wanted.
    """
    return root


@implicit.defjvp
def _implicit_jvp(
    residual: Callable[[Array, Any], Array], primals: tuple[Array, Any], tangents: tuple[Array, Any]
) -> tuple[Array, Array]:
    root, inputs = implicit(residual, *primals), primals[1]
    slope = jax.jacfwd(residual)(root, inputs)
    _, push = jax.jvp(lambda changed: residual(root, changed), (inputs,), (tangents[1],))
    if root.size == 1:
        return root, -push / slope.reshape(())
    return root, -jnp.linalg.solve(slope, push)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def precomputed(function: Callable[[Any], Any], result: Any, inputs: Any) -> Any:
    """Return ``result``, which equals ``function(inputs)``. The function runs only when a derivative is wanted."""
    return result


@precomputed.defjvp
def _precomputed_jvp(function: Callable[[Any], Any], primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
    return precomputed(function, *primals), jax.jvp(function, primals[1:], tangents[1:])[1]


class _Bracket(NamedTuple):
    x: Array
    low: Array
    high: Array
    reach: Array
    move: Array
    iteration: Array
    previous: Array


def solve_increasing(
    value_and_slope: Callable[[Array], tuple[Array, Array | None]],
    start: Array,
    scale: Array | float,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
) -> Array:
    """The zero of an increasing scalar function, by Newton steps kept inside a bracket.

    An open side of the bracket is searched in doubling steps, the first of length ``scale``.
    A slope of None gives secant steps, which spares compiling a derivative.
    """
    return solve_keeping(lambda x: (*value_and_slope(x), ()), (), start, scale, low, high)[0]


def solve_keeping(
    evaluate: Callable[[Array], tuple[Array, Array | None, T]],
    blank: T,
    start: Array,
    scale: Array | float,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
) -> tuple[Array, T]:
    """Like `solve_increasing`, and keeps the third result of the last evaluation, which is shaped like ``blank``.

    That evaluation is within the tolerance of the root, so it spares compiling the function a second time.
    """
    tolerance = eps() ** 0.75

    def iterate(carry: tuple[_Bracket, T]) -> tuple[_Bracket, T]:
        state = carry[0]
        value, slope, kept = evaluate(state.x)
        slope = (value - state.previous[1]) / (state.x - state.previous[0]) if slope is None else slope
        low, high = jnp.where(value <= 0, state.x, state.low), jnp.where(value <= 0, state.high, state.x)
        newton = state.x - value / slope
        closed = jnp.isfinite(low) & jnp.isfinite(high)
        limit = jnp.where(closed, 0.7 * state.move, state.reach)
        good = (newton >= low) & (newton <= high) & (jnp.abs(newton - state.x) <= limit) & jnp.isfinite(slope)
        fallback = jnp.where(closed, (low + high) / 2, state.x + jnp.where(value <= 0, state.reach, -state.reach))
        x = jnp.where(value == 0, state.x, jnp.where(good, newton, fallback))
        previous = jnp.stack([state.x, value])
        return _Bracket(x, low, high, 2 * state.reach, jnp.abs(x - state.x), state.iteration + 1, previous), kept

    def unfinished(carry: tuple[_Bracket, T]) -> Array:
        state = carry[0]
        return (state.move > tolerance * scale + 2 * eps() * jnp.abs(state.x)) & (state.iteration < 120)

    start, low, high, reach, move = (jnp.asarray(x, dtype=float) for x in (start, low, high, scale, jnp.inf))
    initial = _Bracket(start, low, high, reach, move, jnp.array(0), jnp.full(2, jnp.nan))
    state, kept = lax.while_loop(unfinished, iterate, (initial, blank))
    return state.x, kept


def with_slope(f: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))
