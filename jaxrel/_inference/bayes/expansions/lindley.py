"""Lindley's (1980) approximation.

With L the log-likelihood, rho the log prior and sigma = (-L'')^-1, all at the MLE,

    E[u] = u + sum_ij (u_ij / 2 + u_i rho_j) sigma_ij + sum_ijkl L_ijk sigma_ij sigma_kl u_l / 2.

The terms in u_i gather into one ``shift`` of the parameters, which serves every u. Derivatives
are in the family's own parameters, each rescaled by its MLE, which changes no result.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Pair
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.bayes.expansions.expansion import Expanding, Expansion
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.tails import Tails
from jaxrel._inference.classical.optimum import Optimum, find_optimum
from jaxrel._inference.estimate import Checked
from jaxrel._model.params import Params
from jaxrel._numerics.linalg import dot, factor, quadratic_form
from jaxrel._numerics.newton import expand
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity


class Lindley(Expanding):
    """Lindley's expansion about the MLE, with an error of order 1 / n^2 for a smooth target.

    It has no quantiles, and its intervals are normal on the target's link scale. On the KIE it
    works in s = a lam and b, with the prior that a and lam induce on s; a and lam themselves
    are NOT_IDENTIFIED.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0], count=10), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, Lindley())
    >>> print(f"{post.estimate('rate'):.2f}")
    0.54
    """

    needs_mle = True

    def check(self, problem: Problem) -> None:
        if problem.hyperparameters:
            raise ValueError(
                f"Lindley expands about the MLE, and the hyperparameter {problem.hyperparameters[0]} has none: use"
                " methods.TierneyKadane() or an exact method"
            )
        if not problem.chart().has_identified_prior:
            raise ValueError("Lindley needs a regular MLE, which the ridge denies: put the prior on the product s")

    def _expand(self, problem: Problem, tails: Tails, optimum: Optimum | None) -> "AroundMLE":
        observed, density = problem.observed, problem.density()
        x, _, code = optimum or find_optimum(observed)
        surface, origin = observed.surface(), jnp.zeros(x.size)

        def hessian(z: Array) -> tuple[Array, Pair]:
            value, _, second = expand(lambda step: surface.at(observed.near(x, step)), z)
            return second, (value, second)

        third, (peak, second) = jax.jacfwd(hessian, has_aux=True)(origin)
        factors = factor(-second)
        sigma = factors.inverse()
        log_prior, rho = jax.value_and_grad(lambda z: density.identified_log_prior(observed.near(x, z)))(origin)
        shift = dot(sigma, rho + jnp.sum(third * sigma[:, :, None], axis=(0, 1)) / 2)

        params = observed.params(x)
        inside = jnp.isfinite(log_prior) & jnp.all(jnp.isfinite(rho)) & problem.allows(params)
        code = worst(
            density.checks(),
            tails.verdict(problem),
            flag(observed.at_an_end(x), Status.BOUNDARY_MODE),
            code,
            flag(problem.jumps(params), Status.SPLIT_PRIOR),
            flag(~jnp.all(factors.pivots > 0), Status.SINGULAR_HESSIAN),
            flag(~inside, Status.BOUNDARY_MODE),
        )
        log_volume = observed.log_stretch(x) + (x.size * np.log(2 * np.pi) - factors.log_determinant()) / 2
        return AroundMLE(code, tails, peak + log_prior + log_volume, x, sigma, shift)


class AroundMLE(Expansion):
    x: Array
    sigma: Array
    shift: Array

    def _terms(self, problem: Problem, u: Callable[[Params], Array]) -> tuple[Array, Array, Array]:
        """u at the MLE, Lindley's correction to it, and its first-order variance."""
        value, gradient, hessian = expand(lambda z: u(problem.observed.near(self.x, z)), jnp.zeros(self.x.size))
        correction = jnp.sum(gradient * self.shift) + jnp.sum(hessian * self.sigma) / 2
        return value, correction, quadratic_form(gradient, self.sigma)

    def _expect(self, problem: Problem, integrand: Integrand) -> Checked:
        value, correction, variance = self._terms(problem, integrand)
        # For u = exp(v), u_i = u v_i and u_ij = u (v_ij + v_i v_j).
        mean = value + (jnp.log1p(correction + variance / 2) if integrand.in_logs else correction)
        # The same formula gives E[g^2] - E[g]^2 = variance - correction^2.
        _, correction, variance = self._terms(problem, integrand.quantity.value)
        on_ridge = problem.observed.may_not_identify(integrand.quantity)
        code = worst(flag(on_ridge, Status.NOT_IDENTIFIED), flag(variance < correction**2, Status.NEGATIVE_VARIANCE))
        return Checked(jnp.where(value == -jnp.inf, value, mean), code)

    def link_variance(self, problem: Problem, quantity: Quantity) -> Array:
        return self._terms(problem, quantity.link)[2]
