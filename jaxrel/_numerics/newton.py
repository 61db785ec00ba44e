"""Newton's method for a maximum, which says why when there is none."""

import contextlib
import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Numeric, Pair, Scalar
from jaxrel._numerics.linalg import factor
from jaxrel._numerics.special import eps

Objective = Callable[[Array], Array]

MOST_STEPS = 150
_LEAST_SHARE = 1e-7
"""Of Newton's step. A search ends once a step this short is refused."""
_FEW = 3
"""The most coordinates for which a Hessian is found in forward mode."""
_DIRECTIONS = 64
"""The most columns of a Hessian that are found at once, which bounds the memory."""


class Outcome(IntEnum):
    CONVERGED = 0
    RUNNING = 1
    """Still going when the iterations ran out, or unable to start."""
    UNBOUNDED = 2
    """The objective keeps rising, or levels off, towards the edge of the space."""
    FLAT = 3
    """The objective is level along some direction through the maximum."""


class Maximum(NamedTuple):
    x: Array
    value: Array
    curvature: Array
    """Minus the Hessian at the last point evaluated, one tiny step before ``x``."""
    outcome: Array
    extra: Any = ()
    """With ``has_aux``, the objective's second result at ``x``."""
    blocked: Scalar = False
    """Whether the objective had no value at a point close to ``x`` that the search tried."""

    @property
    def converged(self) -> Array:
        return self.outcome == Outcome.CONVERGED


def _along(f: Callable[[Array], object], x: Array, first: Numeric, second: Numeric) -> tuple[Any, Any, Any]:
    """The value, the slope in the first direction, and the slope of that in the second, by forward over forward."""
    (value, slope), (_, bend) = jax.jvp(lambda y: jax.jvp(f, (y,), (first,)), (x,), (second,))
    return value, slope, bend


def _along_line(f: Callable[[Array], object], x: Array) -> tuple[Any, Any, Any]:
    """Forward mode needs no transposition, which halves the work in one dimension."""
    one = jnp.ones_like(x)
    return _along(f, x, one, one)


def _by_pairs(f: Objective, x: Array) -> tuple[Array, Array, Array]:
    """`_along` each pair of coordinates. For a few, it compiles and runs faster than reverse mode."""
    (rows, columns), axes = np.triu_indices(x.size), np.eye(x.size, dtype=x.dtype)
    value, slopes, bends = jax.vmap(functools.partial(_along, f, x), out_axes=(None, 0, 0))(axes[rows], axes[columns])
    pair = np.zeros((x.size, x.size), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    return value, slopes[np.diag(pair)], bends[pair]


def expand(f: Objective, x: Array) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian in one pass."""
    if x.shape == (1,):
        value, slope, bend = _along_line(f, x)
        return value, slope.reshape(1), bend.reshape(1, 1)
    if 1 < x.size <= _FEW:
        # A user's function with a custom_vjp rule has no forward mode, and JAX says so while it traces.
        with contextlib.suppress(NotImplementedError, TypeError):
            return _by_pairs(f, x)

    def gradient(y: Array) -> tuple[Array, Pair]:
        value, slope = jax.value_and_grad(f)(y)
        return slope, (value, slope)

    if x.size > _DIRECTIONS:
        slope, push, (value, _) = jax.linearize(gradient, x, has_aux=True)
        directions = jnp.eye(x.size + -x.size % _DIRECTIONS, x.size)
        return value, slope, lax.map(push, directions, batch_size=_DIRECTIONS)[: x.size]
    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


class Search(NamedTuple):
    """A search between two steps."""

    best: Maximum
    newton: Array
    stretch: Array
    radius: Array
    iteration: Array


def _size(step: Array, unit: Array) -> Array:
    return jnp.max(jnp.abs(step) / unit)


@jax.jit
def _next_step(search: Search, unit: Array) -> Array:
    step = search.stretch * search.newton
    return step * jnp.minimum(1.0, search.radius / jnp.maximum(_size(step, unit), 1e-30))


@jax.jit
def _judge(
    search: Search,
    step: Array,
    found: tuple[Array, Array, Array],
    series: tuple[Array, ...],
    start: Array,
    unit: Array,
    tolerance: float,
    iterations: int,
) -> Search:
    """Take or refuse a step. This is jitted so that every search of one size shares its trace."""
    (value, gradient, hessian), best, first = computed_once(found), search.best, search.iteration == 0
    x, noise, size = best.x + step, 64 * eps(), functools.partial(_size, unit=unit)
    factors = factor(-hessian)
    newton = computed_once(factors.solve(gradient))
    gain = jnp.sum(gradient * newton)
    level = 1.0 + jnp.abs(value)

    usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(hessian)) & jnp.all(jnp.isfinite(gradient))
    # Close to the maximum the rise is below the objective's rounding, so trust the derivatives.
    closer = (size(newton) < 0.5 * size(step)) & (size(step) < 1e-2) & (gain < 1e-2)
    accept = usable & ((value >= best.value - noise * level) | closer)

    floor = eps() ** 0.7 * jnp.maximum(jnp.abs(jnp.diagonal(hessian)), level / unit**2)
    curved = jnp.all(factors.pivots > floor)
    resolved = size(newton) <= 4 * eps() * size(x)
    converged = curved & (size(newton) < tolerance) & ((gain < tolerance**2 * level) | resolved)
    level_off = ~curved & (gain < noise * level) & jnp.all(factors.pivots > -floor)
    travelled = size(x - start)
    outcome = jnp.where(level_off, jnp.where(travelled > 2.5, Outcome.UNBOUNDED, Outcome.FLAT), Outcome.RUNNING)
    outcome = jnp.where(converged, Outcome.CONVERGED, outcome)

    # Steps that do not shrink mean an exponential wall or an asymptote: cross either faster.
    steady = jnp.sum(newton * search.newton / unit**2) > 0.8 * jnp.sum((search.newton / unit) ** 2)
    accept, converged, outcome = computed_once((accept, converged, outcome))
    last = jnp.where(converged, newton, 0.0)
    extra = series[0] + last[0] * (series[1] + last[0] * series[2] / 2) if series else ()
    blocked = (size(step) < 0.05) & ~first & (best.blocked | ~usable)
    accepted = Search(
        Maximum(x + last, value + jnp.where(converged, gain / 2, 0.0), -hessian, outcome, extra, blocked),
        newton,
        jnp.where(steady & ~first, 2.0 * search.stretch, 1.0),
        jnp.maximum(search.radius, 2.0 * size(step)),
        search.iteration + 1,
    )
    # If so small a share of Newton's step leads no higher, the search is at a wall or lost in rounding.
    stuck = size(step) < jnp.maximum(noise, _LEAST_SHARE * jnp.minimum(size(search.newton), 1.0))
    count = jnp.where(stuck, iterations, search.iteration + 1)
    rejected = Search(best._replace(blocked=blocked), search.newton, jnp.ones(()), size(step) / 4.0, count)
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), accepted, rejected)


def maximise(
    f: Callable[[Array], object],
    start: Array,
    *,
    unit: Scalar = 1.0,
    tolerance: float | None = None,
    iterations: int = MOST_STEPS,
    has_aux: bool = False,
) -> Maximum:
    """Maximise ``f`` from ``start``, which has shape (d,).

    ``unit`` is the size of a large change in each coordinate: 1 for a logarithm. The search
    stops once a step is below ``tolerance``, and then takes that step, which squares the error.
    A step must be small in the coordinates, not only in the objective: that is what tells a
    maximum from an asymptote. Not differentiable; see `jaxrel._numerics.roots.implicit`.

    With ``has_aux``, which needs d = 1, ``f`` returns a second number. It and the value are carried
    through the last step by their Taylor series, which spares an evaluation at the maximum.
    """
    unit = jnp.broadcast_to(jnp.asarray(unit, float), start.shape)
    climb = Climb(f, start, unit, tolerance, iterations, has_aux)
    return climb.result(lax.while_loop(climb.goes_on, climb.step, climb.first()))


class Climb(NamedTuple):
    """The steps of `maximise`, whose arguments these are, for any loop to run."""

    f: Callable[[Array], Any]
    start: Array
    unit: Array
    tolerance: float | None = None
    iterations: int = MOST_STEPS
    has_aux: bool = False

    def first(self) -> Search:
        start, extra = self.start, jnp.zeros(()) if self.has_aux else ()
        running = jnp.array(int(Outcome.RUNNING))
        nothing = Maximum(start, jnp.array(-jnp.inf), jnp.zeros(start.shape * 2), running, extra, jnp.array(False))
        return Search(nothing, jnp.zeros_like(start), jnp.ones(()), jnp.full((), 2.0), jnp.array(0))

    def goes_on(self, search: Search) -> Array:
        return (search.best.outcome == Outcome.RUNNING) & (search.iteration < self.iterations)

    def step(self, search: Search) -> Search:
        step = computed_once(_next_step(search, self.unit))
        x = search.best.x + step
        series: Any
        if self.has_aux:
            (value, slope, bend), series = zip(*_along_line(self.f, x), strict=True)
            found = value, slope.reshape(1), bend.reshape(1, 1)
        else:
            found, series = expand(self.f, x), ()
        tolerance = self.tolerance or min(eps() ** (1 / 3), 2e-3)
        return _judge(search, step, found, series, self.start, self.unit, tolerance, self.iterations)

    def result(self, search: Search) -> Maximum:
        best = search.best
        ran_away = (best.outcome == Outcome.RUNNING) & (_size(best.x - self.start, self.unit) > 8.0)
        return best._replace(outcome=jnp.where(ran_away, Outcome.UNBOUNDED, best.outcome))


def line_mode(f: Objective, start: Array, unit: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The mode of a function of one number, its standard deviation, and whether it settled to ``tolerance`` of one.

    A light search, which does not say why it fails. In placing nodes, a poor mode shows up as quadrature error.
    """

    def iterate(state: Array) -> Array:
        x, _, last, proposed, steps_left = state
        _, (slope,), ((bend,),) = computed_once(expand(lambda y: f(y[0]), x[None]))
        scale, newton = computed_once((lax.rsqrt(-bend), jnp.where(bend < 0, -slope / bend, jnp.sign(slope) * 1e30)))
        reach = jnp.abs(last) * jnp.where(newton * last < 0, 0.6, 2.0)
        step = jnp.where(newton / proposed > 0.8, 2.0 * last, jnp.clip(newton, -reach, reach))
        lost = ~jnp.isfinite(newton)
        step = computed_once(jnp.where(lost, -jnp.sign(x - start) * jnp.abs(last) / 2, step))
        done = (jnp.abs(newton) < tolerance * scale) | (step == 0)
        steps_left = jnp.where(done, 0.0, steps_left - 1)
        return jnp.stack([x + jnp.where(done & ~lost, newton, step), scale, step, newton, steps_left])

    first = jnp.stack([start, unit, 2.0 * unit, jnp.full((), jnp.nan), jnp.full((), 40.0)])
    x, scale, _, newton, _ = lax.while_loop(lambda state: state[-1] > 0, iterate, first)
    return x, jnp.where(jnp.isfinite(scale), scale, unit), (jnp.abs(newton) < tolerance * scale) & (scale < jnp.inf)
