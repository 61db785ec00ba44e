"""A sweep's first pass over one parameter: a fixed rule about the mode.

It diagnoses nothing. Whatever it cannot vouch for is INACCURATE, and the sweep gives that replicate
to the full quadrature, which is compiled only then.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Values
from jaxrel._core.record import static
from jaxrel._core.status import Status, flag
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Method, Solution
from jaxrel._inference.estimate import Checked
from jaxrel._model.params import Params
from jaxrel._numerics import trapezoid
from jaxrel._numerics.newton import line_mode
from jaxrel._numerics.special import eps
from jaxrel._seam.problem import Problem

_NODES, _REACH = 32, 2.4
_FAR = trapezoid.scan_points()[-4:]
_RULE, _CENTRE = slice(_FAR.size, -_FAR.size), _FAR.size + _NODES // 2


def _offsets() -> Values:
    """The rule's nodes, and on each side the four farthest scan points, at which the tails are checked."""
    return np.concatenate([-_FAR[::-1], 3 * np.sinh(np.linspace(-_REACH, _REACH, _NODES)), _FAR])


def _falls_away(log_terms: Array) -> Array:
    """Whether every step outwards in the tails goes down, or is lost in rounding."""
    floor, steps = log_terms[_CENTRE] + 2 * math.log(eps()), int(np.sum(_offsets() > 8))
    pairs = (log_terms[:steps], log_terms[1 : steps + 1]), (log_terms[-steps:], log_terms[-steps - 1 : -1])
    left, right = ((outer > floor) & ~(outer < inner - 1e-2) for outer, inner in pairs)
    return ~jnp.any(left | right)


class FixedRuleSolution(Solution):
    x: Array
    log_density: Array
    weights: Array
    error: Array
    limit: float = static()

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        """Sums are of differences from the centre, which keeps the last digits of a LINEX estimate."""
        chart, probed = problem.chart(), not integrand.bounded

        def at(function: Callable[[Params], Array], x: Array) -> Array:
            return jax.vmap(lambda node: function(chart.params([node])))(x)

        plain = integrand.is_log_of_target
        function = integrand.quantity.value if plain else integrand
        everywhere = at(function, self.x if probed else self.x[_RULE])
        values = everywhere[_RULE] if probed else everywhere
        centre, near = values[_NODES // 2], jnp.abs(values[_NODES // 2 + 2] - values[_NODES // 2 - 2])
        if plain:
            change = values * computed_once(1 / centre) - 1
        else:
            change = fast.expm1(values - computed_once(centre)) if integrand.in_logs else values - centre
        total, error = trapezoid.integrate(self.weights * change)
        error = computed_once(error + self.error * jnp.abs(total))
        gain, slope = (fast.log1p(total), 1 + total) if integrand.in_logs else (total, 1.0)
        mean = computed_once(fast.log(centre * slope) if plain else centre + gain)
        size = 1.0 if integrand.in_logs and not integrand.near_one else jnp.abs(mean) + near
        sound = (error <= self.limit * size * slope) & jnp.isfinite(mean)
        if probed:
            far = at(integrand, self.x) if plain else everywhere
            sound &= _falls_away(self.log_density + (far if integrand.in_logs else fast.log1p(jnp.abs(far))))
        return Checked(mean, flag(~sound, Status.INACCURATE), error / slope)


class FixedRule(Method):
    limit: float = static()
    """The largest relative error to accept."""
    has_quantiles = False

    def passes(self, parameters: int) -> int:
        return 2 * _NODES

    def solve(self, problem: Problem, key: Array | None) -> FixedRuleSolution:
        density = problem.density()
        start = density.start()
        start = density.at(start)[1]
        mode, scale = computed_once(line_mode(lambda x: density([x]), start[0], density.chart.unit(start)[0], 0.3)[:2])
        x = mode + scale * _offsets()
        log_density = computed_once(jax.vmap(lambda node: density([node]))(x))
        steps = np.cosh(np.linspace(-_REACH, _REACH, _NODES))
        weights = computed_once(fast.exp(log_density[_RULE] - log_density[_CENTRE]) * steps)
        total, error = trapezoid.integrate(weights)
        sound = (density.checks() == 0) & (error / total < self.limit) & _falls_away(log_density)
        found = flag(~sound, Status.INACCURATE), x, log_density, weights / total, error / total
        return FixedRuleSolution(*found, self.limit)
