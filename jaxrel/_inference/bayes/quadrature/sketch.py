"""A sweep's first pass over one parameter: a fixed rule about the mode.

It diagnoses nothing. Whatever it cannot vouch for is INACCURATE, and the sweep gives that replicate
to the full quadrature, which is compiled only then.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Method, Solution
from jaxrel._inference.estimate import Checked
from jaxrel._model.status import Status, flag
from jaxrel._numerics import fast, trapezoid
from jaxrel._numerics.newton import line_mode
from jaxrel._numerics.record import static
from jaxrel._numerics.special import eps, stored
from jaxrel._seam.problem import Problem

_NODES, _REACH = 32, 2.4
_FAR = trapezoid.ladder()[-4:]
_RULE, _CENTRE = slice(_FAR.size, -_FAR.size), _FAR.size + _NODES // 2


def _offsets() -> Any:
    """The rule, between the far rungs of the survey's ladder."""
    return np.concatenate([-_FAR[::-1], 3 * np.sinh(np.linspace(-_REACH, _REACH, _NODES)), _FAR])


def _falls_away(log_terms: Array) -> Array:
    """Whether every step outwards in the tails goes down, or is lost in rounding. The survey asks less."""
    offsets, floor = _offsets(), log_terms[_CENTRE] + 2 * math.log(eps())
    left, right = log_terms[:-1], log_terms[1:]
    rises_left = (offsets[:-1] < -8) & (left > floor) & ~(left < right - 1e-2)
    rises_right = (offsets[1:] > 8) & (right > floor) & ~(right < left - 1e-2)
    return ~jnp.any(rises_left | rises_right)


class Sketched(Solution):
    x: Array
    log_density: Array
    weights: Array
    error: Array
    limit: float = static()

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        """Sums are of differences from the centre, which keeps the last digits of a LINEX estimate."""
        chart, probed = problem.chart(), not integrand.bounded
        values = stored(jax.vmap(lambda x: integrand(chart.params([x])))(self.x if probed else self.x[_RULE]))
        values = values if probed else jnp.pad(values, _FAR.size)
        centre, near = values[_CENTRE], jnp.abs(values[_CENTRE + 2] - values[_CENTRE - 2])
        change = fast.expm1(values[_RULE] - centre) if integrand.in_logs else values[_RULE] - centre
        total, error = trapezoid.integrate(self.weights * change)
        error += self.error * jnp.abs(total)
        mean, error = (centre + jnp.log1p(total), error / (1 + total)) if integrand.in_logs else (centre + total, error)
        size = 1.0 if integrand.in_logs and not integrand.near_one else jnp.abs(mean) + near
        sound = (error <= self.limit * size) & (error >= 0) & jnp.isfinite(mean)
        if probed:
            sound &= _falls_away(self.log_density + (values if integrand.in_logs else jnp.log1p(jnp.abs(values))))
        return stored(Checked(mean, flag(~sound, Status.INACCURATE), error))


class Sketch(Method):
    limit: float = static()
    """The largest relative error to accept."""
    has_quantiles = False

    def solve(self, problem: Problem, key: Array | None) -> Sketched:
        density = problem.density()
        start = density.start()
        start = density.at(start)[1]
        mode, scale = stored(line_mode(lambda x: density([x]), start[0], density.chart.unit(start)[0], 0.3))
        x = mode + scale * _offsets()
        log_density = stored(jax.vmap(lambda node: density([node]))(x))
        steps = np.cosh(np.linspace(-_REACH, _REACH, _NODES))
        weights = stored(jnp.exp(log_density[_RULE] - log_density[_CENTRE]) * steps)
        total, error = trapezoid.integrate(weights)
        sound = (density.checks() == 0) & (error / total < self.limit) & _falls_away(log_density)
        found = flag(~sound, Status.INACCURATE), x, log_density, weights / total, error / total
        return Sketched(*found, self.limit)
