"""Expectations as weighted sums over the lattice."""

import functools
import math
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._inference.estimate import Checked
from jaxrel._inference.integrand import Integrand
from jaxrel._inference.method import Marginal, Method, Solution
from jaxrel._inference.problem import Density, Problem
from jaxrel._inference.quadrature import rule, sums
from jaxrel._inference.quadrature.lattice import Lattice, axes_read, build, obstacle, spread, tabulate
from jaxrel._inference.quadrature.marginal import LatticeMarginal
from jaxrel._inference.quadrature.survey import Survey, diverges, survey
from jaxrel._model.status import Status, flag, worst
from jaxrel._model.targets import Target
from jaxrel._numerics import fast
from jaxrel._numerics.checks import whole
from jaxrel._numerics.record import as_scalar, static
from jaxrel._numerics.special import eps, finite_or, stored

_RECENTRE_FROM = 100


class Quadrature(Method):
    """The exact posterior, for one or two free parameters or the KIE's three.

    It places its own nodes, estimates its own error, and detects integrals that diverge.

    Parameters
    ----------
    nodes : per axis. Outside ``jit`` and ``vmap`` it is raised as needed. From 100 up, an
        expectation that lies far out in a tail also gets nodes of its own.
    tolerance : the largest relative error to accept: by default 1e-5, or 1e-3 in float32. A result
        that misses it is NaN. Errors are usually far smaller; `Posterior.assess` reports them.
    """

    nodes: int = static(default=41)
    tolerance: float | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(nodes=whole(self.nodes, "nodes", 11))
        if self.tolerance is not None and not as_scalar(self.tolerance, "tolerance") > 0:
            raise ValueError(f"tolerance must be positive, got {self.tolerance}")

    def _refined(self) -> "Quadrature | None":
        return self._replace(nodes=3 * self.nodes) if 3 * self.nodes <= 500 else None

    def _check(self, problem: Problem) -> None:
        if reason := obstacle(Density(problem)):
            raise ValueError(f"{reason}. Use method=methods.NUTS() with a key, or fix a parameter.")

    def _solve(self, problem: Problem, key: Array | None) -> "Grid":
        found = survey(problem)
        return Grid(found.code, found, _weigh(problem, found, self._drop, self.nodes), self)

    @property
    def _drop(self) -> float:
        """The range covers densities down to exp(-drop) of the peak."""
        return min(0.8 * self.nodes, 200.0) * math.log(eps()) / math.log(2.0**-52)

    @property
    def _limit(self) -> float:
        return self.tolerance or (1e-5 if eps() < 1e-10 else 1e-3)


class Weighed(NamedTuple):
    """A lattice whose weights are probabilities along each axis."""

    lattice: Lattice
    evidence: Checked
    probabilities: list[Array]
    """The outer weights, and each inner axis's given the outer one."""
    marginals: list[Array]

    def on(self, axes: list[int]) -> sums.Weights:
        """The weights of the outer axis and these inner ones, shaped as `tabulate` shapes values."""
        lattice, (outer, *inner) = self.lattice, self.probabilities
        logs = spread(axes, lattice.log_weight, [axis.log_weight for axis in lattice.inner])
        return sums.Weights(logs, spread(axes, outer, inner), [outer, *(self.marginals[index + 1] for index in axes)])


def _normalise(log_weight: Array) -> tuple[Array, Array, Array]:
    """Probabilities along the last axis, their logarithms, and the logarithm of each total."""
    log_weight = stored(_known(log_weight))
    shift = stored(lax.stop_gradient(finite_or(jnp.max(log_weight, axis=-1, keepdims=True), 0.0)))
    weight = jnp.exp(log_weight - shift)
    total = jnp.maximum(jnp.sum(weight, axis=-1, keepdims=True), 1e-30)
    share, log_total = stored((1 / total, shift + fast.log(total)))
    return weight * share, log_weight - log_total, jnp.where(total > 1e-30, log_total, -jnp.inf)[..., 0]


def _weigh(problem: Problem, found: Survey, drop: float, nodes: int, precise: bool = False) -> Weighed:
    (offsets, log_steps), *inner = [rule.nodes(extent, nodes) for extent in found.extents(drop)]
    outer = found.peak[0] + found.scale * offsets, log_steps + stored(jnp.log(found.scale))
    lattice = build(Density(problem), Density(problem.frozen()), found.peak, outer, inner, precise=precise)

    log_mass, axes, conditionals = lattice.log_weight, [], []
    for axis in lattice.inner:
        conditional, log_conditional, log_total = _normalise(axis.log_weight)
        axes.append(axis._replace(log_weight=log_conditional, centre=stored(axis.centre)))
        conditionals.append(conditional)
        log_mass += log_total
    mass, log_mass, evidence = stored(_normalise(log_mass))
    marginals = [mass, *(c[0] if len(c) == 1 else jnp.sum(mass[:, None] * c, axis=0) for c in conditionals)]
    # With no weight anywhere there is nothing to be accurate about.
    error = jnp.where(evidence > -jnp.inf, sum(map(rule.error, marginals)), jnp.nan)
    checked = Checked(evidence, jnp.zeros((), jnp.int32), stored(lax.stop_gradient(error)))
    return Weighed(Lattice(lattice.outer, log_mass, tuple(axes)), checked, [mass, *conditionals], marginals)


def _known(log_weight: Array) -> Array:
    """A formula that overflows has no weight there. If that cuts off real mass, the error estimate sees the jump."""
    return finite_or(log_weight, -jnp.inf)


class Grid(Solution):
    survey: Survey
    weighed: Weighed
    method: Quadrature

    @property
    def evidence(self) -> Checked:
        return self.weighed.evidence

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        result = self._weighted_sum(problem, integrand)
        separable = len(axes_read(Density(problem), integrand.target.reads(problem.family))) < 2
        if self.method.nodes < _RECENTRE_FROM or not integrand.in_logs or not separable:
            return result
        # A strongly asymmetric loss puts the integrand where the posterior has no nodes, so it gets its own.
        top = self.method._solve(problem._replace(tilt=integrand), None)
        mean, error = top.evidence.value - self.evidence.value, top.evidence.error + self.evidence.error
        accurate = error < self.method._limit * (jnp.abs(mean) if integrand.near_one else 1.0)
        better = (result.code == Status.INACCURATE) & (top.code == 0) & accurate
        return Checked(*(jnp.where(better, new, old) for new, old in zip((mean, top.code, error), result, strict=True)))

    def _weighted_sum(self, problem: Problem, integrand: Integrand) -> Checked:
        density = Density(problem)
        axes = axes_read(density, integrand.target.reads(problem.family))
        values = tabulate(density, self.weighed.lattice, axes, lambda params: integrand(problem.family, params))
        weights = self.weighed.on(axes)
        if integrand.near_one:
            mean, profiles = sums.log_mean_near_one(values, weights)
            size = jnp.abs(mean) + jnp.sum(jnp.abs(profiles[-1]))
        elif integrand.in_logs:
            (mean, profiles), size = sums.log_mean(values, weights), jnp.ones(())
        else:
            (mean, profiles), size = sums.mean(values, weights)

        profiles, size, log_size = lax.stop_gradient((profiles, size, mean if integrand.in_logs else 0.0))
        variation = sum(jnp.sum(jnp.abs(profile)) for profile in profiles)
        error = sum(map(rule.error, profiles)) + self.evidence.error * variation
        code = jnp.zeros((), jnp.int32)
        if not integrand.bounded(problem.family):
            log_terms = self.survey.log_terms(Density(problem.frozen()), integrand)
            code = flag(diverges(log_terms), Status.DOES_NOT_EXIST)
            missed = jnp.exp(self._largest_beyond(log_terms, axes) - log_size)
            error += 0.0 if integrand.near_one else missed
            code = worst(code, flag(integrand.near_one & (missed > self.method._limit), Status.INACCURATE))
        # A target that is 0 everywhere, as R(t) is beyond the support, is exact.
        error = jnp.where(mean == -jnp.inf, 0.0, error)
        # On a lattice that has missed the posterior's shape, a small variation of the integrand proves nothing.
        code = worst(code, flag(~(self.evidence.error < 100 * self.method._limit), Status.INACCURATE))
        rough = (error > self.method._limit * size) | (mean == jnp.inf)
        return Checked(mean, worst(code, flag(rough, Status.INACCURATE)), error)

    def _largest_beyond(self, log_terms: Array, axes: list[int]) -> Array:
        """The largest term that the survey saw outside the lattice."""
        extents = self.survey.extents(self.method._drop)
        outside = [(-left > rule.ladder()) | (right < rule.ladder()) for left, right in extents]
        masks = spread(axes, outside[0], [mask[None] for mask in outside[1:]])
        return rule.known_max(jnp.where(functools.reduce(operator.or_, masks), log_terms, -np.inf))

    def marginal(self, problem: Problem, target: Target) -> Marginal:
        density = Density(problem)
        axes = axes_read(density, target.reads(problem.family))
        nodes = min((6 if len(density.names) == 1 else 3) * (self.method.nodes - 1), (2400, 600, 160)[len(axes)]) + 1
        fine = _weigh(problem, self.survey, min(self.method._drop, 50.0), nodes, precise=True)
        links = tabulate(density, fine.lattice, axes, lambda params: target.link(problem.family, params))
        weights, limit = fine.on(axes).joint[0], 10 * self.method._limit
        return LatticeMarginal.of(problem.family, target, links, weights, fine.evidence.error, limit)

    def log_evidence(self, problem: Problem) -> Checked:
        return self.evidence._replace(code=flag(~(self.evidence.error <= self.method._limit), Status.INACCURATE))
