"""The posterior under a prior with several smooth parts: a mixture of their posteriors, weighted by evidence."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.batching import map_alike
from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Solution, draws_of_parts
from jaxrel._inference.bayes.quadrature.grid import MARGIN, Grid
from jaxrel._inference.bayes.quadrature.marginal import LatticeMarginal
from jaxrel._inference.estimate import Checked
from jaxrel._numerics.special import eps, finite_or, log_sum_exp
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity


class GridMixture(Solution):
    grids: list[Grid]
    weights: Array
    """Each part's prior probability."""
    log_factors: Array
    """What the data multiply those by."""
    errors: Array
    """The relative error of each part's evidence."""
    log_total: Array

    @classmethod
    def of(cls, problem: Problem, grids: list[Grid]) -> "GridMixture":
        present = jnp.stack([part.has_weight() for part in problem.parts()])
        values, _, errors = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(grid.evidence for grid in grids))
        values, codes = jnp.where(present, values, -jnp.inf), flag(present, jnp.stack([grid.code for grid in grids]))
        weights = jnp.stack([part.apart_from_weight()[1] for part in problem.parts()])
        code, total = worst(flag(~present.any(), Status.INVALID_INPUT), *codes), log_sum_exp(values, weights)
        return cls(code, grids, weights, values - total, jnp.where(present, errors, 0.0), total)

    @property
    def shares(self) -> Array:
        """Each part's posterior probability."""
        return self.weights * jnp.exp(self.log_factors)

    def log_evidence(self, problem: Problem) -> Checked:
        error = jnp.sum(lax.stop_gradient(self.shares) * self.errors)
        return Checked(self.log_total, flag(~(error <= self.grids[0].settings.limit), Status.INACCURATE), error)

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        pairs = list(zip(problem.unweighted_parts(), self.grids, strict=True))
        results = map_alike(lambda pair: pair[1].expect(pair[0], integrand), pairs)
        present, shares = self.log_factors > -jnp.inf, self.shares
        values, codes, errors = (jnp.where(present, jnp.stack(column), 0) for column in zip(*results, strict=True))
        if integrand.in_logs:
            # Close to 1 the mean lies in digits that a sum of exponentials would round away.
            small = jnp.all(jnp.abs(values) < 1.0)
            close = jnp.log1p(jnp.sum(shares * jnp.expm1(jnp.where(small, values, 0.0))))
            mean = jnp.where(small, close, log_sum_exp(values + self.log_factors, self.weights))
            portions = self.weights * jnp.exp(self.log_factors + values - finite_or(mean, 0.0))
            error = jnp.sum(portions * errors + self.errors * jnp.abs(portions - shares))
            size = jnp.sum(portions * jnp.minimum(jnp.abs(values), 1.0)) if integrand.near_one else 1.0
        else:
            mean, size = jnp.sum(shares * values), jnp.sum(shares * jnp.abs(values))
            portions = shares * jnp.abs(values) / size
            error = jnp.sum(shares * (errors + self.errors * jnp.abs(values - mean)))
        # A part that is too rough matters only if it adds anything.
        ignored = (codes == Status.INACCURATE) & (jnp.maximum(portions, shares) < eps() ** 0.75)
        limit = self.grids[0].settings.limit
        rough = ~(self.log_evidence(problem).error < 100 * limit) | (
            (error > MARGIN * limit * size) & integrand.in_logs
        )
        rough &= mean > -jnp.inf
        return Checked(mean, worst(*flag(~ignored, codes), flag(rough, Status.INACCURATE)), lax.stop_gradient(error))

    def sample(self, problem: Problem, key: Array, count: int) -> tuple[dict[str, Array], Array]:
        first, second = jax.random.split(key)
        pairs = list(zip(problem.unweighted_parts(), self.grids, strict=True))
        points, codes = zip(*map_alike(lambda pair: pair[1].random_points(pair[0], first, count), pairs), strict=True)
        parts = jax.random.choice(second, len(pairs), (count,), p=self.shares)
        return draws_of_parts(problem, list(points), parts), worst(*flag(self.shares > 2e-9, jnp.stack(codes)))

    def weighted_points(self, problem: Problem) -> tuple[Array, Array]:
        pairs = zip(problem.unweighted_parts(), self.grids, strict=True)
        points, logs = zip(*(grid.weighted_points(part) for part, grid in pairs), strict=True)
        return jnp.vstack(points), finite_or(jnp.stack(logs) + jnp.log(self.shares)[:, None], -jnp.inf).ravel()

    def marginal(self, problem: Problem, quantity: Quantity) -> LatticeMarginal:
        return _marginal(self, problem, quantity)


@program_with(small=TABLE)
def _marginal(blend: GridMixture, problem: Problem, quantity: Quantity) -> LatticeMarginal:
    pairs = list(zip(problem.unweighted_parts(), blend.grids, strict=True))
    found = map_alike(lambda pair: pair[1].marginal(pair[0], quantity), pairs)
    shares = zip(found, blend.shares, blend.errors, strict=True)
    return found[0]._replace(parts=[marginal.parts[0].scaled(share, error) for marginal, share, error in shares])
