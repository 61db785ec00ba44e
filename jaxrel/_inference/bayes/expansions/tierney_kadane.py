"""The approximation of Tierney and Kadane (1986).

Laplace's method is applied to both integrals of E[u] = int u exp(L) / int exp(L), where L is the
log posterior in the family's own parameters. With L* = L + log u, each at its own maximum,

    E[u] = sqrt(det(-L'') / det(-L*'')) exp(L* - L).

A u that may be negative goes through its moment generating function (Tierney, Kass and Kadane
1989): E[u] is the derivative of log E[exp(s u)] at s = 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Pair
from jaxrel._core.status import Status, flag, no_flag, worst
from jaxrel._inference.bayes.expansions.expansion import Expanding, Expansion
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.peak import too_large
from jaxrel._inference.bayes.tails import Tails
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.estimate import Checked, outcome_status
from jaxrel._model.params import Params
from jaxrel._numerics.linalg import factor
from jaxrel._numerics.newton import expand, maximise
from jaxrel._numerics.roots import implicit, with_slope
from jaxrel._numerics.special import eps
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity

Tilted = tuple[Problem, tuple[Integrand, ...], Any]
"""The posterior times exp(sum(s * v)), for some functions v and a vector s."""


def _params(problem: Problem, y: Array) -> tuple[Params, Array, Array]:
    density = problem.density()
    value, x = density.at(y)
    params, log_jacobian = density.chart.point(x)
    return params, value - log_jacobian, log_jacobian


def _objective(y: Array, tilted: Tilted) -> Array:
    problem, integrands, s = tilted
    params, value, _ = _params(problem, y)
    return value + sum(s[index] * integrand(params) for index, integrand in enumerate(integrands))


_score = jax.grad(_objective)


def _climb(tilted: Tilted, start: Array) -> Pair:
    detached, start = lax.stop_gradient((tilted, start))
    found = maximise(lambda y: _objective(y, detached), start, unit=detached[0].chart().unit(start))
    return found.x, outcome_status(found.outcome, Status.BOUNDARY_MODE, Status.SINGULAR_HESSIAN)


def _laplace(tilted: Tilted, mode: Array) -> Array:
    """The log integral. At a maximum, the Hessians in two sets of coordinates differ only by the Jacobian."""
    y = implicit(_score, mode, tilted)
    value, _, hessian = expand(lambda point: _objective(point, tilted), y)
    return value + _params(tilted[0], y)[2] + (y.size * np.log(2 * np.pi) - factor(-hessian).log_determinant()) / 2


class TierneyKadane(Expanding):
    """The ratio of two Laplace approximations, with a relative error of order 1 / n^2.

    It expands about the posterior mode, so it needs no MLE. It has no quantiles, and its
    intervals are normal on the target's link scale.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, TierneyKadane())
    >>> print(f"{post.estimate('rate'):.1f}")
    0.8
    """

    def _expand(self, problem: Problem, tails: Tails, optimum: Optimum | None) -> "AroundMode":
        density = problem.density()
        mode, code = _climb((problem, (), None), density.start())
        jump = flag(problem.jumps(_params(problem, mode)[0]), Status.SPLIT_PRIOR)
        # An estimate is the difference of two log integrals, so their rounding is its relative error.
        laplace = _laplace((problem, (), None), mode)
        code = worst(density.checks(), tails.verdict(problem), jump, too_large(laplace, 1e-3), code)
        return AroundMode(code, tails, laplace, mode)


class AroundMode(Expansion):
    mode: Array

    def _by_slope(self, problem: Problem, integrand: Integrand) -> Array:
        return with_slope(lambda s: _laplace((problem, (integrand,), s), self.mode))(jnp.zeros(1))[1]

    def _expect(self, problem: Problem, integrand: Integrand) -> Checked:
        positive = integrand.quantity.scale.range.low >= 0
        variance = (
            positive and integrand.kind == "incurred" and getattr(integrand.loss, "estimate_kind", None) == "mean"
        )
        if not (integrand.in_logs or variance):
            return Checked(self._by_slope(problem, integrand), no_flag())

        # For a positive g, E[g] and E[g^2] come along, to see whether they imply a negative variance.
        parts = (integrand,) * integrand.in_logs + (Integrand("log", integrand.quantity),) * positive
        powers = [[1.0], [2.0]] if variance else [[1.0, 0.0], [0.0, 1.0], [0.0, 2.0]] if positive else [[1.0]]

        def log_mean(s: Array) -> Pair:
            mode, code = _climb((problem, parts, s), self.mode)
            return _laplace((problem, parts, s), mode) - self.laplace, code

        means, codes = jax.vmap(log_mean)(jnp.array(powers))
        noise = 100 * eps() * (1 + jnp.abs(self.laplace))
        mean, code = means[0], codes[0]
        if positive:
            excess = means[-1] - 2 * means[-2]
            code = worst(code, flag((excess < -noise) & jnp.all(codes == 0), Status.NEGATIVE_VARIANCE))
        if variance:
            bias = jnp.exp(mean) - integrand.estimate
            return Checked(jnp.exp(2 * mean) * jnp.expm1(excess) + bias**2, worst(code, codes[1]))
        if integrand.near_one:
            # A tiny difference of two large logarithms is lost to rounding; its first order is not.
            mean = jnp.where(mean**2 < noise, self._by_slope(problem, integrand), mean)
        return Checked(mean, code)

    def link_variance(self, problem: Problem, quantity: Quantity) -> Array:
        tilted = problem, (), None
        y = implicit(_score, self.mode, tilted)
        gradient = jax.grad(lambda point: quantity.link(_params(problem, point)[0]))(y)
        return jnp.sum(gradient * factor(-expand(lambda point: _objective(point, tilted), y)[2]).solve(gradient))
