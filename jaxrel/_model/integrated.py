"""The two tails of a distribution whose author gave only its density."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._compile.internals.rules import without_closure
from jaxrel._core.arrays import Pair, Scalar, Values
from jaxrel._model.support import Support
from jaxrel._numerics.roots import precomputed
from jaxrel._numerics.special import eps, finite_or, log1mexp, log_huge
from jaxrel._numerics.trapezoid import Rule

LogDensity = Callable[[Array], Array]

_NOTHING = -1e30
"""The logarithm of a density that is 0 or has no value. Unlike -inf, it has derivatives."""


class Density(NamedTuple):
    log_pdf: LogDensity
    """As a function of log t."""
    support: Support
    exact: bool = False
    """Whether it keeps the digits of a time that is closer to the end than rounding can tell."""

    def unbounded(self, x: Array) -> Array:
        """The log density of the support's coordinate."""
        log_t, log_slope = self.support.log_time(x)
        return self.log_pdf(log_t) + log_slope

    @property
    def resolved(self) -> tuple[float, float]:
        """The coordinates between which the density has digits."""
        lowest, highest = self.support.resolved()
        return lowest, log_huge() if self.exact else highest


def _spreading_rule() -> Rule:
    """The distance is exp(u - exp(-4 u) / 4), in units of that over which the density falls by a factor e."""
    step = 1 / 30
    u = np.arange(-38, 169) * step
    distances = np.exp(u - np.exp(-4 * u) / 4)
    return Rule(distances, step * distances * (1 + np.exp(-4 * u)))


def _even_rule() -> Rule:
    """The nodes crowd at the point, are 0.008 apart out to a distance of 16, and then spread."""
    step = 0.25
    u = np.arange(-32.0, 540.0, step)
    further = np.exp((u - 500.0) / 4)
    return Rule(0.032 * np.logaddexp(0.0, u) + 0.128 * further, step * 0.032 * (1 / (1 + np.exp(-u)) + further))


_WIDTHS = 2.0 ** np.arange(-16, 12, 1.5)


def _along(density: Density, start: Array, side: Scalar, distances: Values, unit: Scalar = 1.0) -> Array:
    """The log density at these distances, along a new first axis.

    Past the times that can be told apart, it goes on along its last slope, which one more point gives.
    """
    # XLA does not vectorise a loop that joins arrays, so that point is added to the constants.
    distances, is_extra = np.append(distances, distances[-1]), np.arange(len(distances) + 1) == len(distances)
    start, side, step = computed_once((start, side, side * unit))
    x = start + step * _first_axis(distances, start)
    inside = jnp.clip(x, *density.resolved)
    points = inside - side * _first_axis(is_extra, start)
    values = _where_known(density, points, start)
    return (values + jnp.abs(x - inside) * jnp.minimum(values[-2] - values[-1], 0.0))[:-1]


def _where_known(density: Density, points: Array, safe: Array) -> Array:
    """The log density. Where it has no value, as where its formula overflows, derivatives are taken at ``safe``."""
    unbounded, constants = without_closure(density.unbounded, points)

    def without_gaps(inputs: tuple[Array, Array, Array, object]) -> Array:
        known, points, safe, constants = inputs
        return jnp.where(known, unbounded(jnp.where(known, points, safe), constants), _NOTHING)

    values = unbounded(*lax.stop_gradient((points, constants)))
    # The square of a slope must not overflow either, or a second derivative would be 0 times infinity.
    known = (values < jnp.inf) & (values > max(_NOTHING, -math.exp(log_huge() / 3)))
    return precomputed(without_gaps, jnp.where(known, values, _NOTHING), (known, points, safe, constants))


def _held(function: Callable[[Array], Array], x: Array) -> Array:
    """``function(x)``, treated as a constant. Unlike ``stop_gradient`` on the result, this traces no derivative."""
    closed, constants = without_closure(function, x)
    return closed(*lax.stop_gradient((x, constants)))


def _first_axis(values: Values, beside: Array) -> Values:
    return values.reshape((-1,) + (1,) * beside.ndim)


def _log_sum(density: Density, start: Array, side: Scalar, rule: Rule, unit: Scalar = 1.0) -> Pair:
    """From ``start`` to the infinity on that ``side``, and its relative error."""
    log_weights = _first_axis(np.log(rule.weights), start)
    log_terms = computed_once(_along(density, start, side, rule.points, unit) + log_weights)
    shift = lax.stop_gradient(finite_or(jnp.max(log_terms, axis=0), 0.0))
    terms = fast.exp(log_terms - shift)
    total = jnp.sum(terms, axis=0)
    # The rule converges so fast that its error is about the square of that of every other node.
    error = (2 * jnp.sum(terms[::2], axis=0) / total - 1) ** 2 + terms[-1] / total
    return shift + jnp.log(total * unit), lax.stop_gradient(error)


def _log_falling_integral(density: Density, start: Array, height: Array, side: Array) -> Pair:
    """``height`` is the log density at the ``start``."""
    falls = height - _held(lambda x: _along(density, x, side, _WIDTHS), start)
    unit = jnp.max(jnp.where(falls < 1.0, _first_axis(_WIDTHS, start), _WIDTHS[0]), axis=0)
    return _log_sum(density, start, side, _spreading_rule(), unit)


def _coordinate(density: Density, t: Array) -> Array:
    x = density.support.coordinate(t)
    return jnp.broadcast_to(x, jax.eval_shape(density.unbounded, x).shape)


def _from_one_side(near: Array, is_upper: Array) -> Pair:
    far = log1mexp(jnp.minimum(-near, 1e4))
    return jnp.where(is_upper, far, near), jnp.where(is_upper, near, far)


def log_tails(density: Density, t: Array) -> Pair:
    """log F and log R, for one mode. The side on which the density falls is integrated. NaN if that is too rough."""
    x, (lowest, highest) = _coordinate(density, t), density.resolved
    below, height, above = _held(density.unbounded, x + _first_axis(np.array([-1e-3, 0.0, 1e-3]), x))
    fall = below - above
    is_upper = ((fall > 0) & (x > lowest)) | (x > highest)
    near, error = _log_falling_integral(density, x, height, jnp.where(is_upper, 1.0, -1.0))
    # A tail that is too steep for the rule, and far too small to represent, is the density over its rate of fall.
    steep = finite_or(height, 0.0) - jnp.log(jnp.maximum(finite_or(jnp.abs(fall), 1.0), 1e-3) / 2e-3)
    near = jnp.where(error < eps() ** 0.45, near, jnp.where(height < -1e3, steep, near + jnp.nan))
    # Where there is no density, all the mass is on the side that has some.
    lost, mass = ~(height > _NOTHING), _where_there_is_mass(density, x.ndim)
    nothing = jnp.where(jnp.isnan(mass), jnp.nan, _NOTHING)
    return _from_one_side(jnp.where(lost, nothing, near), jnp.where(lost, x > mass, is_upper))


def _where_there_is_mass(density: Density, rank: int) -> Array:
    """The best of some coordinates, or NaN if the density has no value at any."""
    probes = np.sinh(np.linspace(-4.0, 4.0, 41)).reshape((-1,) + (1,) * rank)
    heights = finite_or(_held(density.unbounded, jnp.asarray(probes)), -jnp.inf)
    best = jnp.max(heights, axis=0)
    return jnp.where(best > -jnp.inf, jnp.max(jnp.where(heights == best, probes, -jnp.inf), axis=0), jnp.nan)


def rough_log_time(density: Density, log_level: Array) -> Array:
    """About the log t at which log H has each level, from one pass over the density. A search for it starts there."""

    def heights(x: Array) -> Array:
        return finite_or(density.unbounded(jnp.clip(x, *density.resolved)), _NOTHING)

    probes, u = jnp.linspace(-40.0, 40.0, 321), np.linspace(-6.0, 6.0, 385)
    centre, middles = probes[jnp.argmax(heights(probes))], (u[1:] + u[:-1]) / 2
    log_masses = heights(centre + np.sinh(middles) / 4) + np.log(np.cosh(middles))
    masses = jnp.exp(log_masses - jnp.max(log_masses))
    odds = jnp.cumsum(masses)[:-1] / lax.cumsum(masses, reverse=True)[1:]
    levels = jnp.clip(jnp.log(jnp.log1p(odds)), -log_huge(), log_huge())
    x = jnp.interp(log_level, levels, centre + np.sinh(u[1:-1]) / 4)
    return finite_or(density.support.log_time(x)[0], 0.0)


def log_tails_of_several_modes(density: Density, t: Array) -> Pair:
    """log F and log R. Both sides are integrated, and both are NaN unless they add up to 1."""
    x = _coordinate(density, t)
    (lower, _), (upper, _) = (_log_sum(density, x, side, _even_rule()) for side in (-1.0, 1.0))
    whole = jnp.abs(jnp.logaddexp(lower, upper)) < eps() ** 0.45
    return _from_one_side(jnp.minimum(lower, upper) + jnp.where(whole, 0.0, jnp.nan), upper < lower)


def total_mass(density: Density) -> Pair:
    """The integral of the density, which is NaN if it is too rough, and whether a deep valley lies between modes."""
    x = jnp.linspace(-15.0, 15.0, 601)
    lowest, highest = density.resolved
    heights = finite_or(density.unbounded(jnp.clip(x, lowest, highest)), -jnp.inf)
    mode = jnp.full(2, x[jnp.argmax(heights)])
    sides, errors = _log_falling_integral(density, mode, density.unbounded(mode), jnp.array([-1.0, 1.0]))
    # Far below the top, a formula's rounding makes valleys of its own.
    rims = jnp.minimum(lax.cummax(heights), lax.cummax(heights, reverse=True))
    has_valley = jnp.any((heights < rims - 3.0) & (rims > jnp.max(heights) - 10.0))
    return jnp.where(jnp.max(errors) < 1e-4, jnp.sum(jnp.exp(sides)), jnp.nan), has_valley
