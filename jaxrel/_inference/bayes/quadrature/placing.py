"""Where a line's nodes go: a centre and a scale. A poor choice shows up as quadrature error."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.linalg import factor
from jaxrel._numerics.newton import line_mode, maximise
from jaxrel._numerics.special import finite_or, stored
from jaxrel._seam.density import Line

_SCAN = (0.0, *(side * step for step in (1.0, 3.0, 7.0, 15.0, 32.0) for side in (-1, 1)))


def _highest(log_density: Callable[[Array], Array], points: Array) -> Array:
    return points[jnp.argmax(finite_or(jax.vmap(log_density)(points), -jnp.inf))]


def best_guess(line: Line) -> Array:
    first, *others = line.guesses()
    return _highest(line.log_density, jnp.stack([first, *others])) if others else first


def place(line: Line, unit: Array, precise: bool, wary: bool) -> tuple[Array, Array]:
    """A line's centre and scale."""
    start = best_guess(line)
    if line.width is not None:
        return stored((start, line.width))
    if not wary:
        return stored(line_mode(line.log_density, start, unit, 1e-5 if precise else 0.1))
    centre, step = explore(lambda x: line.log_density(x[0]), start[None], unit[None], precise)
    return centre[0], step[0]


def explore(log_density: Callable[[Array], Array], guess: Array, unit: Array, precise: bool) -> tuple[Array, Array]:
    """The mode and the `stride` of a density that may have no value at the guess, or near it."""
    scan = np.array(list(itertools.product(_SCAN, repeat=guess.size)))
    start, tolerance = _highest(log_density, guess + unit * scan), 1e-4 if precise else 0.03
    found = maximise(log_density, start, unit=unit, tolerance=tolerance, iterations=24)
    return stored((found.x, stride(log_density, found.x, found.curvature, unit)))


def stride(log_density: Callable[[Array], Array], mode: Array, curvature: Array, unit: Array) -> Array:
    """A step of about one standard deviation in the first coordinate, which the others follow along the ridge.

    A vague prior makes a plateau that ends in a cliff, and the curvature at the mode says nothing of
    that. So the step shrinks by the logarithm of the fall across it.
    """
    column = factor(curvature).solve(jnp.eye(mode.size)[0])
    step = finite_or(column * lax.rsqrt(column[0]), 0.0)
    step = jnp.where(step[0] > 0, step / jnp.maximum(step[0] / (100 * unit[0]), 1.0), unit * jnp.eye(mode.size)[0])
    heights = jax.vmap(log_density)(mode + np.array([[-1.0], [0.0], [1.0]]) * step)
    fall = jnp.maximum(2 * heights[1] - heights[0] - heights[2], 0.0)
    blind = jnp.maximum(step[0] / unit[0], 1.0)
    return step / jnp.where(jnp.isfinite(fall), jnp.minimum(jnp.hypot(1.0, jnp.log1p(fall) / 2), 1.5 * blind), blind)
