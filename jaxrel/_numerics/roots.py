"""Roots of increasing functions, and derivatives of any root."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.internals.rules import keeping_rule, without_closure
from jaxrel._core.arrays import Pair, Real, Scalar
from jaxrel._numerics.special import eps

T = TypeVar("T")
Residual = Callable[[Array, Any], Array]

_MOST_STEPS = 150
_MOST_SKIPS = 3
"""A blank is a point at which the function is NaN. A search steps over this many before it takes one for a wall."""
_MOST_PROBES = 20
"""How many points are tried while the function has had no value. The last is 512 times as far out as the first."""
_RESULT = ("x", "move", "failed")
"""The fields of a search that stay as they are once its root is found, while the rest of its batch goes on."""


def implicit(residual: Residual, root: Array, inputs: object) -> Array:
    """Return ``root`` with the derivatives, of every order, that ``residual(root, inputs) = 0`` implies.

    Find the root from ``stop_gradient(inputs)``, and pass everything traced in ``inputs``.
    Unlike ``lax.custom_root`` this traces ``residual`` only when a derivative is wanted.
    """
    return _implicit(residual, root.size == 1, root, inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(residual: Residual, elementwise: bool, root: Array, inputs: object) -> Array:
    return root


@_implicit.defjvp
def _implicit_jvp(
    residual: Residual, elementwise: bool, primals: tuple[Array, object], tangents: tuple[Array, object]
) -> Pair:
    root, inputs = keeping_rule(partial(_implicit, residual, elementwise), *primals), primals[1]
    _, push = jax.jvp(lambda changed: residual(root, changed), (inputs,), (tangents[1],))
    if elementwise:
        return root, -push / with_slope(lambda x: residual(x, inputs))(root)[1]
    return root, -jnp.linalg.solve(jax.jacfwd(residual)(root, inputs), push)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def precomputed(function: Callable[[Any], Any], result: object, inputs: object) -> Any:
    """Return ``result``, which equals ``function(inputs)``. The function runs only when a derivative is wanted."""
    return result


@precomputed.defjvp
def _precomputed_jvp(
    function: Callable[[Any], Any], primals: tuple[object, object], tangents: tuple[object, object]
) -> Any:
    return keeping_rule(partial(precomputed, function), *primals), jax.jvp(function, primals[1:], tangents[1:])[1]


class _Search(NamedTuple):
    """Each field but ``steps`` has an entry for each root."""

    x: Array
    low: Array
    high: Array
    """The root is looked for between these two."""
    low_is_blank: Array
    high_is_blank: Array
    """Whether that end is a point at which the function has no value, and which therefore brackets nothing."""
    last_x: Array
    last_value: Array
    """The latest point with a finite value, for the secant. Both are NaN until there is one."""
    best_x: Array
    best_size: Array
    """The point whose value was nearest to 0, or NaN. From a blank, the search goes back towards it."""
    move: Array
    reach: Array
    """The longest step into an open side. It doubles each time."""
    failed: Array
    """Whether the search would have found no root, if it ended here."""
    skipped: Array
    """How many blanks it has stepped over."""
    steps: Array


def solve_increasing(
    value_and_slope: Callable[[Array], tuple[Array, Array | None]],
    start: Array,
    scale: Scalar,
    low: Scalar = -jnp.inf,
    high: Scalar = jnp.inf,
    tolerance: float | None = None,
) -> Array:
    """The zeros of an elementwise increasing function, by Newton steps kept inside a bracket.

    An open side of the bracket is searched in doubling steps, the first of length ``scale``. A slope of None gives
    secant steps, which spares compiling a derivative. The ``tolerance`` is in units of ``scale``.

    NaN says nothing about where the zero is: the search goes back towards a point that had a value. The result is NaN
    unless Newton's steps converged, or the sign changes across it, or it is the given ``low`` or ``high``.
    """
    return solve_keeping(lambda x: (*value_and_slope(x), ()), (), start, scale, low, high, tolerance)[0]


def solve_keeping(
    evaluate: Callable[[Array], tuple[Array, Array | None, T]],
    example: T,
    start: Array,
    scale: Scalar,
    low: Scalar = -jnp.inf,
    high: Scalar = jnp.inf,
    tolerance: float | None = None,
) -> tuple[Array, T]:
    """Like `solve_increasing`, and keeps the third result of the last evaluation, which is shaped like ``example``.

    That evaluation is within the tolerance of the root, so it spares compiling the function a second time.
    """
    start = jnp.asarray(start, float)

    def least_move(x: Array) -> Array:
        return (tolerance or eps() ** 0.75) * scale + 2 * eps() * jnp.abs(x)

    def is_moving(state: _Search) -> Array:
        return state.move > least_move(state.x)

    def iterate(carry: tuple[_Search, T]) -> tuple[_Search, T]:
        state = carry[0]
        value, slope, kept = evaluate(state.x)
        moved = _step(state, value, slope, start, scale, least_move(state.x))
        if start.ndim:
            moving = is_moving(state)
            ends = {name: jnp.where(moving, getattr(moved, name), getattr(state, name)) for name in _RESULT}
            moved = moved._replace(**ends)
        return moved, kept

    def unfinished(carry: tuple[_Search, T]) -> Array:
        return jnp.any(is_moving(carry[0])) & (carry[0].steps < _MOST_STEPS)

    low, high, unknown, move, reach = (jnp.full(start.shape, x, float) for x in (low, high, jnp.nan, jnp.inf, scale))
    no = jnp.zeros(start.shape, bool)
    initial = _Search(
        start, low, high, no, no, unknown, unknown, unknown, unknown, move, reach, no, no.astype(jnp.int8), jnp.array(0)
    )
    state, kept = lax.while_loop(unfinished, iterate, (initial, example))
    return jnp.where(state.failed | is_moving(state), jnp.nan, state.x), kept


def _step(state: _Search, value: Array, slope: Array | None, start: Array, scale: Scalar, least: Array) -> _Search:
    x, blank = state.x, jnp.isnan(value)
    secant = (value - state.last_value) / (x - state.last_x)
    slope = secant if slope is None else slope
    # On an open side the function may have values again further on, so the first few blanks there end nothing.
    is_open = jnp.isinf(jnp.where(x < state.best_x, state.low, state.high))
    skips = blank & is_open & ~jnp.isnan(state.best_x) & (state.skipped < _MOST_SKIPS)
    # The first value has no secant to check a tiny step, so the search starts again from a point close by.
    unchecked = jnp.isnan(state.last_value) & (value != 0) & jnp.isfinite(slope) & (jnp.abs(value / slope) <= least)
    raises_low = ((value <= 0) & ~unchecked) | (blank & ~skips & (x < state.best_x))
    lowers_high = ((value > 0) & ~unchecked) | (blank & ~skips & (x > state.best_x))
    low, high = jnp.where(raises_low, x, state.low), jnp.where(lowers_high, x, state.high)
    low_is_blank = jnp.where(raises_low, blank, state.low_is_blank)
    high_is_blank = jnp.where(lowers_high, blank, state.high_is_blank)

    closed, reach = high - low < jnp.inf, state.reach
    newton = x - value / slope
    # Down an exponential wall Newton's steps stay equal, so a step must be shorter than the last.
    longest = jnp.where(closed, 0.7 * state.move, jnp.minimum(0.9 * state.move, reach))
    good = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= longest) & jnp.isfinite(slope)
    # A slope that is far too steep makes any step look like the last. The secant must find the residual small too.
    good &= ~((jnp.abs(newton - x) <= least) & (jnp.abs(value / secant) > 1e4 * least))
    good |= value == 0
    halved = jnp.where(closed, (low + high) / 2, jnp.where(jnp.isfinite(low), low + reach, high - reach))
    following = jnp.where(good, jnp.where(value == 0, x, newton), halved)
    following = jnp.where(unchecked, jnp.clip(x - 4 * least * jnp.sign(value), low, high), following)

    # Until the function has had a value, the probes go to each side of the start in turn, ever further.
    probing = blank & jnp.isnan(state.best_x)
    probe = jnp.clip(start + jnp.where(x > start, start - x, jnp.maximum(2 * (start - x), scale)), low, high)
    following = jnp.where(probing, jnp.where(state.steps < _MOST_PROBES, probe, x), following)

    is_finite = jnp.isfinite(value)
    is_best = (jnp.abs(value) < state.best_size) | (~blank & jnp.isnan(state.best_size))
    failed = probing | skips | (~good & (low_is_blank | high_is_blank))
    return _Search(
        x=following,
        low=low,
        high=high,
        low_is_blank=low_is_blank,
        high_is_blank=high_is_blank,
        last_x=jnp.where(is_finite, x, state.last_x),
        last_value=jnp.where(is_finite, value, state.last_value),
        best_x=jnp.where(is_best, x, state.best_x),
        best_size=jnp.where(is_best, jnp.abs(value), state.best_size),
        move=jnp.where(unchecked, jnp.inf, jnp.abs(following - x)),
        reach=2 * reach,
        failed=failed,
        skipped=state.skipped + skips,
        steps=state.steps + 1,
    )


def differentiable_root(function: Callable[[Array], Array], start: Array, low: float, high: float) -> Array:
    """`solve_increasing`, with derivatives in whatever traced values the elementwise ``function`` closes over."""
    residual, constants = without_closure(function, start)
    fixed = lax.stop_gradient(constants)
    root = solve_increasing(with_slope(lambda x: residual(x, fixed)), lax.stop_gradient(start), 1.0, low, high)
    return _implicit(residual, True, root, constants)


def least_count(cdf: Residual, inputs: object, p: Real, most: Scalar) -> Array:
    """The least count, up to ``most``, at which ``cdf(count, inputs)`` reaches ``p``."""
    inputs, p, most = lax.stop_gradient((inputs, p, jnp.round(jnp.asarray(most, float))))

    def side(x: Array) -> Pair:
        count = jnp.floor(x)
        gap = jnp.where(count >= most, 1.0, cdf(jnp.clip(count, 0.0, most), inputs) - p)
        return jnp.where(count < 0, -1.0, jnp.where(gap == 0, 1.0, jnp.sign(gap))), jnp.full((), jnp.nan)

    # The side changes at the count itself.
    return jnp.abs(jnp.round(solve_increasing(side, jnp.full((), 0.5), 4.0, low=-0.5, tolerance=0.1)))


def with_slope(f: Callable[[Array], Array]) -> Callable[[Array], Pair]:
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))
