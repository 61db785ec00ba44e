"""Many integrals over the real line at once, each by a rule that is centred on its integrand's mode.

The rule is the trapezoid rule in x, where z = mode + width sinh(x), between the points at which the integrand has
fallen by exp(-24). Unlike Gauss-Hermite's, it keeps its accuracy where one tail is far longer than the other.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair, Real
from jaxrel._numerics import trapezoid
from jaxrel._numerics.roots import solve_keeping, with_slope
from jaxrel._numerics.special import eps, finite_or

LogIntegrand = Callable[[Array], Array]
"""From a value of z for each integral to the logarithm of each integrand. None may read another's z."""


class Rule(NamedTuple):
    """Where the nodes of each integral go. It has no derivative."""

    mode: Array
    height: Array
    width: Array
    first: Array
    last: Array
    """The ends, in x."""

    def at(self, share: Real) -> Pair:
        """z at this share of the way between the ends, and its slope in that share."""
        rise = fast.exp(self.first + share * (self.last - self.first))
        z, slope = self.width * (rise - 1 / rise) / 2, self.width * (rise + 1 / rise) / 2
        return self.mode + z, slope * (self.last - self.first)

    def _term(self, log_integrand: LogIntegrand, count: int, share: Real) -> Pair:
        z, slope = self.at(share)
        return z, slope / (count - 1) * fast.exp(log_integrand(z) - self.height)

    def terms(self, log_integrand: LogIntegrand, count: int) -> Pair:
        """The nodes along a first axis, and their terms relative to the integrand's ``height``."""
        return jax.vmap(functools.partial(self._term, log_integrand, count))(np.linspace(0.0, 1.0, count))

    def log_integral(self, log_integrand: LogIntegrand, count: int) -> Array:
        """It has no check, so that a search can call it often. Ask `misses_tolerance` where the search ends."""
        return self._log_of(jnp.sum(self.terms(log_integrand, count)[1], axis=0))

    def checked_log_integral(self, log_integrand: LogIntegrand, count: int) -> Array:
        """NaN where it is too rough. It takes the nodes in turn, which saves memory in a large table of integrals."""

        def add(sums: Pair, node: Pair) -> tuple[Pair, None]:
            term, waves = self._term(log_integrand, count, node[0])[1], node[1].reshape(-1, *[1] * self.mode.ndim)
            return (sums[0] + term, sums[1] + waves * lax.stop_gradient(term)), None

        zeros = jnp.zeros_like(self.mode), jnp.zeros((4, *self.mode.shape))
        total, waves = lax.scan(add, zeros, (jnp.linspace(0.0, 1.0, count), jnp.asarray(trapezoid.waves(count))))[0]
        # Far in a tail the terms carry the rounding error of their large logarithms, and so does the result.
        allowed = jnp.maximum(trapezoid.tolerance(), 30 * eps() * jnp.abs(self.height))
        return self._log_of(jnp.where(trapezoid.aliasing(waves / lax.stop_gradient(total)) > allowed, jnp.nan, total))

    def _log_of(self, total: Array) -> Array:
        # A term can overflow only if the search has missed the mode.
        total = jnp.where(total < jnp.inf, total, jnp.nan)
        return self.height + jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1.0, total)))

    def misses_tolerance(self, log_integrand: LogIntegrand, count: int) -> Array:
        """Whether twice as many nodes would change any of the integrals."""
        terms = lax.stop_gradient(self.terms(log_integrand, 2 * count - 1)[1])
        errors = jnp.abs(2 * jnp.sum(terms[::2], axis=0) / jnp.sum(terms, axis=0) - 1)
        return jnp.any(errors > jnp.maximum(3e-6, 30 * eps() * (1 + jnp.abs(self.height))))

    def share_below(self, log_integrand: LogIntegrand, z: Array, count: int = 48) -> Array:
        """For each integrand, taken as a density, the probability below ``z``."""
        end = jnp.clip((jnp.arcsinh((z - self.mode) / self.width) - self.first) / (self.last - self.first), 0.0, 1.0)
        points, weights = np.polynomial.legendre.leggauss(count)

        def integral(end: Real) -> Array:
            terms = jax.vmap(lambda share: self._term(log_integrand, 2, end * share)[1])(jnp.asarray(points + 1) / 2)
            return jnp.tensordot(weights, terms, 1) * end

        return integral(end) / integral(1.0)

    def quantiles(self, log_integrand: LogIntegrand, p: Array, count: int = 161) -> Array:
        """For each integrand, taken as a density, the z with the probability ``p`` below it."""
        terms = self.terms(log_integrand, count)[1]
        sums = jnp.cumsum(terms, axis=0)
        passed = jnp.clip((p * sums[-1] - sums + terms) / jnp.maximum(terms, 1e-30), 0.0, 1.0)
        return self.at((jnp.sum(passed, axis=0) - 0.5) / (count - 1))[0]


def placed(log_integrand: LogIntegrand, shape: tuple[int, ...]) -> Rule:
    """The rule for integrands whose spread is about 1 or less. What they read must have no derivative."""

    def descent(z: Array) -> tuple[Array, Array, Array]:
        (value, slope), (_, bend) = with_slope(with_slope(log_integrand))(z)  # type: ignore[arg-type]
        return -slope, -bend, value

    mode, curvature, height = _zeros(descent, jnp.zeros(shape), lambda step, slope: step**2 * slope < 1e-3)
    spread, drop = lax.rsqrt(jnp.maximum(finite_or(curvature, 1.0), 0.25)), min(24.0, -0.9 * math.log(eps()))
    is_lost = jnp.isnan(height)
    height, sides = finite_or(height, jnp.nan), np.array([-1.0, 1.0]).reshape(2, *[1] * len(shape))

    def excess(log_distance: Array) -> tuple[Array, Array, Array]:
        """In these logarithms both a normal tail and an exponential one are straight lines."""
        distance = sides * spread * fast.exp(log_distance)
        value, slope = jax.vmap(with_slope(log_integrand))(mode + distance)
        fall = jnp.maximum(jnp.where(jnp.isnan(value), jnp.inf, height - value), 1e-10)
        return fast.log(fall / drop) + 0 * height, -slope * distance / fall, height + 0 * sides

    ends = _zeros(excess, jnp.full((2, *shape), math.log(2 * drop) / 2), lambda step, _: jnp.abs(step) < 0.05)[0]
    # A wall beside the mode is sharper than the curvature there shows.
    width = jnp.minimum(1.5, 0.3 * fast.exp(jnp.min(ends, axis=0)))
    first, last = sides * jnp.arcsinh(fast.exp(ends) / width)
    # An integrand that is 0 everywhere has an integral. One whose mode was not found has none.
    width += jnp.where(is_lost, jnp.nan, 0.0)
    return Rule(mode, finite_or(height, 0.0), width * spread, first, last)


def _zeros(
    evaluate: Callable[[Array], tuple[Array, Array, Array]], start: Array, is_small: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """The zeros of increasing functions, to within a step that `is_small`, and the last slopes and third results.

    A search whose third result is NaN at the start stops at once. One that fails makes that result NaN.
    """

    def roughly(x: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        value, slope, other = evaluate(x)
        near = (slope > 0) & (slope < jnp.inf) & is_small(value / slope, slope)
        stop = near | (jnp.isnan(other) & (x == start)) | (jnp.abs(x) > 1e6)
        return jnp.where(stop, 0.0, value), slope, (jnp.where(near, -value / slope, 0.0), slope, other)

    x, (last_step, slope, other) = solve_keeping(roughly, (start, start, start), start, 1.0, tolerance=1e-6)
    return finite_or(x + last_step, start), slope, jnp.where(jnp.isnan(x), jnp.nan, other)
