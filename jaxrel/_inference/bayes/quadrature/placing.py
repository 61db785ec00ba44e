"""Where a line's nodes go: a centre and a scale. A poor choice shows up as quadrature error."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair
from jaxrel._numerics.linalg import factor
from jaxrel._numerics.newton import line_mode, maximise
from jaxrel._numerics.special import finite_or
from jaxrel._seam.density import Line

_SCAN = (0.0, *(side * step for step in (1.0, 3.0, 7.0, 15.0, 32.0) for side in (-1, 1)))


def _highest(log_density: Callable[[Array], Array], points: Array) -> Array:
    return points[jnp.argmax(finite_or(jax.vmap(log_density)(points), -jnp.inf))]


def best_guess(line: Line) -> Array:
    first, *others = line.guesses()
    return _highest(line.log_density, jnp.stack([first, *others])) if others else first


def place(line: Line, unit: Array, precise: bool, well_behaved: bool) -> Pair:
    """A line's centre and scale."""
    start = best_guess(line)
    if line.width is not None:
        return computed_once((start, line.width))
    if well_behaved:
        return computed_once(line_mode(line.log_density, start, unit, 1e-5 if precise else 0.1)[:2])
    centre, step = explore(lambda x: line.log_density(x[0]), start[None], unit[None], precise)
    return centre[0], step[0]


def explore(log_density: Callable[[Array], Array], guess: Array, unit: Array, precise: bool) -> Pair:
    """`centre_and_step`, for a density that may have no value at the guess, or near it."""
    scan = np.array(list(itertools.product(_SCAN, repeat=guess.size)))
    return centre_and_step(log_density, _highest(log_density, guess + unit * scan), unit, 1e-4 if precise else 0.03)


def centre_and_step(log_density: Callable[[Array], Array], start: Array, unit: Array, tolerance: float) -> Pair:
    """A centre near ``start``, and a step of one standard deviation in the first coordinate, along the ridge.

    A vague prior makes a plateau that ends in a cliff. Its mode can be anywhere, while the nodes are
    needed at the cliff. So where the density falls much faster on one side, a second search tilts it that way.
    """
    first = np.eye(start.size)[0]

    def search(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _step, tilt = state
        found = maximise(lambda y: log_density(y) + tilt * y[0], x, unit=unit, tolerance=tolerance, iterations=20)
        column = factor(found.curvature).solve(jnp.asarray(first))
        step = finite_or(column * lax.rsqrt(column[0]), 0.0)
        step = jnp.where((step[0] > 0) & (step[0] < 1e3 * unit[0]), step, 8 * unit * first)
        trial = step / jnp.maximum(step[0] / (8 * unit[0]), 1.0)
        left, middle, right = jax.vmap(log_density)(found.x + np.array([[-1.0], [0.0], [1.0]]) * trial)
        falls = jnp.log(jnp.clip(finite_or(middle - jnp.stack([left, right]), 1e3), 1e-3, 1e3))
        return found.x, step, 0.7 * jnp.tanh(((falls[1] - falls[0]) / 3) ** 3) / unit[0]

    return computed_once(lax.fori_loop(0, 2, search, (start, start, jnp.zeros(())))[:2])
