"""A smooth posterior on one lattice."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.latest import keeping_the_latest
from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._core.arrays import Pair
from jaxrel._core.record import static
from jaxrel._core.status import Status, flag, no_flag, usable, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Solution, draws_of_parts, free_vector
from jaxrel._inference.bayes.quadrature import sampling, sums
from jaxrel._inference.bayes.quadrature.cuts import Lines
from jaxrel._inference.bayes.quadrature.lattice import spread, tabulate
from jaxrel._inference.bayes.quadrature.marginal import LatticeMarginal
from jaxrel._inference.bayes.quadrature.tail_scan import TailScan, scan_tails
from jaxrel._inference.bayes.quadrature.weights import WeightedLattice, weigh
from jaxrel._inference.estimate import Checked
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity

_RECENTRE_FROM = 100
_SURE_FROM = 80
MARGIN = 4.0
"""The estimate of an error can be a few times too small, so the stated one is this many times as large."""

_MOST_STEPS = 2400, 600, 160
"""Along each axis of a marginal's lattice, if the target reads 1, 2 or 3 axes. Its size is their product."""


class Settings(NamedTuple):
    nodes: int
    drop: float
    """The range covers densities down to exp(-drop) of the peak."""
    limit: float
    """The largest relative error to accept."""
    lean: bool = False
    """For a sweep's first pass: place the nodes by plain searches, and read quantiles from the same lattice."""


class Grid(Solution):
    scan: TailScan
    weighed: WeightedLattice
    settings: Settings = static()

    @classmethod
    def of(cls, problem: Problem, settings: Settings, found: TailScan | None = None) -> "Grid":
        cliffs = settings.nodes >= _SURE_FROM and not problem.chart().well_behaved
        found = (found or scan_tails(problem, settings.lean))._replace(cliffs=jnp.asarray(cliffs))
        weighed = weigh(problem, found, settings.drop, settings.nodes, precise=settings.lean, lean=settings.lean)
        # Between few nodes a cliff can pass for the edge of a formula, so there the result is only inaccurate.
        rounding = (settings.nodes >= _SURE_FROM) & (weighed.rounded > settings.limit / 2)
        code = worst(found.code, flag(rounding, Status.ROUNDING))
        return cls(_unless_in_doubt(code, problem, settings), found, weighed, settings)

    @property
    def evidence(self) -> Checked:
        return self.weighed.evidence

    def log_evidence(self, problem: Problem) -> Checked:
        return self.evidence._replace(code=flag(~(self.evidence.error <= self.settings.limit), Status.INACCURATE))

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        result, tilted = self._weighted_sum(problem, integrand), problem._replace(tilt=integrand)
        if self.settings.nodes < _RECENTRE_FROM or not integrand.in_logs or not tilted.chart().has_sections:
            return result
        if not tilted.chart().well_behaved and integrand.is_moment:
            # A parameter's mean lies where the nodes are, and a second lattice for such a density is slow to compile.
            return result
        # A strongly asymmetric loss puts the integrand where the posterior has no nodes, so it gets its own.
        top = Grid.of(tilted, self.settings)
        mean, error = top.evidence.value - self.evidence.value, top.evidence.error + self.evidence.error
        accurate = error < self.settings.limit * (jnp.abs(mean) if integrand.near_one else 1.0)
        better = (result.code == Status.INACCURATE) & usable(top.code) & accurate
        found = mean, top.code, MARGIN * error
        return Checked(*(jnp.where(better, new, old) for new, old in zip(found, result, strict=True)))

    def _weighted_sum(self, problem: Problem, integrand: Integrand) -> Checked:
        chart, limit = problem.chart(), self.settings.limit
        axes = chart.axes_read(integrand.reads)
        values, weights = tabulate(chart, self.weighed.lattice, axes, integrand), self.weighed.on(axes)
        if integrand.near_one:
            mean, profiles = sums.log_mean_near_one(values, weights)
            size = jnp.abs(mean) + jnp.sum(jnp.abs(profiles[-1]))
        elif integrand.in_logs:
            (mean, profiles), size = sums.log_mean(values, weights), jnp.ones(())
        else:
            (mean, profiles), size = sums.mean(values, weights)

        profiles, size, log_size = lax.stop_gradient((profiles, size, mean if integrand.in_logs else 0.0))
        variation = sum(jnp.sum(jnp.abs(profile)) for profile in profiles)
        error = trapezoid.error(profiles, chart.well_behaved) + (self.evidence.error + self.weighed.noise) * variation
        # A line that holds too little mass to spoil the evidence may still hold much of the integrand.
        error += jnp.sum(self.weighed.line_errors * jnp.abs(profiles[0]))
        error += (
            self.weighed.lost + eps() * (1.0 + finite_or(jnp.abs(log_size), 0.0) * (not integrand.near_one))
        ) * size
        code = no_flag()
        if not integrand.bounded:
            log_terms, diverges = self.scan.probe(problem, integrand)
            code = flag(diverges, Status.DOES_NOT_EXIST)
            missed = jnp.exp(self._largest_beyond(log_terms, axes) - log_size)
            error += 0.0 if integrand.near_one else missed
            code = worst(code, flag(integrand.near_one & (missed > limit), Status.INACCURATE))
        # A target that is 0 everywhere, as R(t) is beyond the support, is exact.
        error = jnp.where(mean == -jnp.inf, 0.0, error)
        # On a lattice that has missed the posterior's shape, a small variation of the integrand proves nothing.
        rough = ~(self.evidence.error < 100 * limit) | (error > limit * size) | (mean == jnp.inf)
        code = _unless_in_doubt(code, problem, self.settings)
        return Checked(mean, worst(code, flag(rough, Status.INACCURATE)), MARGIN * error)

    def _largest_beyond(self, log_terms: Array, axes: Sequence[int]) -> Array:
        """The largest term that the tail scan saw outside the lattice."""
        extents = self.scan.extents(self.settings.drop)
        outside = [(-left > trapezoid.scan_points()) | (right < trapezoid.scan_points()) for left, right in extents]
        masks = spread(axes, outside[0], [mask[None] for mask in outside[1:]])
        return trapezoid.known_max(jnp.where(functools.reduce(operator.or_, masks), log_terms, -jnp.inf))

    def sample(self, problem: Problem, key: Array, count: int) -> tuple[dict[str, Array], Array]:
        x, code = self.random_points(problem, key, count)
        return draws_of_parts(problem, [x], jnp.zeros(count)), code

    def weighted_points(self, problem: Problem) -> tuple[Array, Array]:
        axes = range(len(self.weighed.lattice.inner))
        points = tabulate(problem.chart(), self.weighed.lattice, axes, functools.partial(free_vector, problem))
        log_weights = jnp.broadcast_to(self.weighed.on(axes).joint[1], points.shape[:-1])
        return points.reshape(-1, points.shape[-1]), log_weights.ravel()

    def random_points(self, problem: Problem, key: Array, count: int) -> Pair:
        chart = problem.chart()
        nodes = max(self.settings.nodes, 121 if chart.nested else 801 if chart.size == 1 else 241)
        fine = weigh(problem, self.scan, min(self.settings.drop, 22.0), nodes, precise=True)
        rough = ~(fine.evidence.error < 10 * self.settings.limit)
        return sampling.draw(fine, key, count), flag(rough, Status.INACCURATE)

    def marginal(self, problem: Problem, quantity: Quantity) -> LatticeMarginal:
        chart = problem.chart()
        axes = chart.axes_read(quantity.reads)
        nodes = min((6 if chart.size == 1 else 3) * (self.settings.nodes - 1), _MOST_STEPS[len(axes)]) + 1
        nodes = min(2 * self.settings.nodes - 1, max(self.settings.nodes, 161)) if chart.nested else nodes
        fine = (
            self.weighed
            if self.settings.lean
            else _weigh_finely(problem, self.scan, min(self.settings.drop, 50.0), nodes)
        )
        return LatticeMarginal([_lines(*_links(problem, fine, quantity))], 10 * self.settings.limit)


def _unless_in_doubt(code: Array, problem: Problem, settings: Settings) -> Array:
    """A lean pass leaves each diagnosis to the full one, if that would have placed its nodes with more care."""
    return flag(code != 0, Status.INACCURATE) if settings.lean and not problem.chart().well_behaved else code


@keeping_the_latest
@program_with(static=(2, 3))
def _weigh_finely(problem: Problem, found: TailScan, drop: float, nodes: int) -> WeightedLattice:
    """The limits of one target after another are read from the same lattice."""
    return weigh(problem, found, drop, nodes, precise=True)


@program_with(small=TABLE)
def _links(problem: Problem, fine: WeightedLattice, quantity: Quantity) -> tuple[Array, Array, Array]:
    chart = problem.chart()
    axes = chart.axes_read(quantity.reads)
    return (
        tabulate(chart, fine.lattice, axes, quantity.link),
        fine.on(axes).joint[0],
        fine.evidence.error + fine.noise / 4,
    )


_lines = program(Lines.of, small=TABLE)
