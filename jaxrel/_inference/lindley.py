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
from jax import Array, lax

from jaxrel._inference.estimate import Checked
from jaxrel._inference.expansion import Expansion
from jaxrel._inference.integrand import Integrand
from jaxrel._inference.method import Method
from jaxrel._inference.optimum import find_optimum, full_space
from jaxrel._inference.problem import Density, Problem
from jaxrel._inference.quadrature import rule
from jaxrel._inference.quadrature.survey import impropriety, survey_if_possible
from jaxrel._model.params import Params
from jaxrel._model.prior import support
from jaxrel._model.status import Status, flag, worst
from jaxrel._model.targets import Target
from jaxrel._numerics.linalg import dot, factor, quadratic_form
from jaxrel._numerics.newton import expand, maximise
from jaxrel._numerics.special import finite_or, log_sum_exp


class Lindley(Method):
    """Lindley's expansion about the MLE, with an error of order 1 / n^2 for a smooth target.

    It has no quantiles, and its intervals are normal on the target's link scale. On the KIE it
    works in s = a lam and b, with the prior that a and lam induce on s; a and lam themselves
    are NOT_IDENTIFIED.
    """

    has_quantiles = False

    def _check(self, problem: Problem) -> None:
        if problem.family.unidentified and not Density(problem).ridge:
            raise ValueError("Lindley needs a regular MLE, which the ridge denies: put the prior on the product s")

    def _solve(self, problem: Problem, key: Array | None) -> "AroundMLE":
        family, density = problem.family.identified(), Density(problem)
        x, _, code = find_optimum(family, problem.data)
        likelihood, origin = full_space(family, problem.data).likelihood, jnp.zeros(x.size)

        def log_likelihood(z: Array) -> Array:
            return likelihood(_near(problem, x, z))

        def hessian(z: Array) -> tuple[Array, tuple[Array, Array]]:
            value, _, second = expand(log_likelihood, z)
            return second, (value, second)

        third, (peak, second) = jax.jacfwd(hessian, has_aux=True)(origin)
        factors = factor(-second)
        sigma = factors.inverse()
        log_prior, rho = jax.value_and_grad(lambda z: _log_prior(density, _near(problem, x, z)))(origin)
        shift = dot(sigma, rho + jnp.sum(third * sigma[:, :, None], axis=(0, 1)) / 2)

        params, found = _near(problem, x, origin), survey_if_possible(problem)
        inside = jnp.isfinite(log_prior) & jnp.all(jnp.isfinite(rho))
        for name in set(family.free) & set(problem.prior.order):
            inside &= support(problem.prior.entry(name, params)).contains(params[name])
        code = worst(
            density.checks(),
            impropriety(found),
            code,
            flag(~jnp.all(factors.pivots > 0), Status.SINGULAR_HESSIAN),
            flag(~inside, Status.BOUNDARY_MODE),
        )
        log_scales = sum(params.log(name) for name in family.free if family._ranges[name].is_positive)
        laplace = peak + log_prior + log_scales + (x.size * np.log(2 * np.pi) - factors.log_determinant()) / 2
        return AroundMLE(code, found, laplace, x, sigma, shift)


def _near(problem: Problem, x: Array, z: Array) -> Params:
    """The MLE with each positive parameter times 1 + z, and each other one plus z."""
    family = problem.family.identified()
    params = full_space(family, problem.data).point(x)[0]
    for name, step in zip(family.free, z, strict=True):
        if family._ranges[name].is_positive:
            params = params.with_log(name, params.log(name) + jnp.log1p(step))
        else:
            params = params.with_value(name, params[name] + step)
    for name in problem.family.unidentified:
        params = params.with_log(name, params.log(family.free[0]) / 2)
    return family._derive(params)


def _log_prior(density: Density, params: Params) -> Array:
    """The log prior of the identified parameters: any ridge is integrated out."""
    if not density.ridge:
        return density.prior.log_density(params)
    product, first, second = density.ridge

    def along(log_first: Array) -> Array:
        point = params.with_log(first, log_first).with_log(second, params.log(product) - log_first)
        return density.prior.log_density(point)

    found = lax.stop_gradient(maximise(lambda v: along(v[0]), params.log(first)[None]))
    centre, scale = found.x[0], jnp.minimum(lax.rsqrt(found.curvature[0, 0]), 2.0)
    extent = rule.extent(lax.stop_gradient(jax.vmap(along)(centre + scale * rule.ladder())), 40.0)
    offsets, log_steps = rule.nodes(extent, 101)
    return log_sum_exp(finite_or(jax.vmap(along)(centre + scale * offsets), -jnp.inf) + log_steps) + jnp.log(scale)


class AroundMLE(Expansion):
    x: Array
    sigma: Array
    shift: Array

    def _terms(self, problem: Problem, u: Callable[[Params], Array]) -> tuple[Array, Array, Array]:
        """u at the MLE, Lindley's correction to it, and its first-order variance."""
        value, gradient, hessian = expand(lambda z: u(_near(problem, self.x, z)), jnp.zeros(self.x.size))
        correction = jnp.sum(gradient * self.shift) + jnp.sum(hessian * self.sigma) / 2
        return value, correction, quadratic_form(gradient, self.sigma)

    def _expect(self, problem: Problem, integrand: Integrand) -> Checked:
        family, target = problem.family, integrand.target
        value, correction, variance = self._terms(problem, lambda params: integrand(family, params))
        # For u = exp(v), u_i = u v_i and u_ij = u (v_ij + v_i v_j).
        mean = value + (jnp.log1p(correction + variance / 2) if integrand.in_logs else correction)
        # The same formula gives E[g^2] - E[g]^2 = variance - correction^2.
        _, correction, variance = self._terms(problem, lambda params: target.value(family, params))
        on_ridge = bool(target.reads(family) & set(family.unidentified))
        code = worst(flag(on_ridge, Status.NOT_IDENTIFIED), flag(variance < correction**2, Status.NEGATIVE_VARIANCE))
        return Checked(jnp.where(value == -jnp.inf, value, mean), code)

    def link_variance(self, problem: Problem, target: Target) -> Array:
        return self._terms(problem, lambda params: target.link(problem.family, params))[2]
