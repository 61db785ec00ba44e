"""A posterior held as weighted points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.batching import map_alike
from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.status import Status, flag, no_flag, worst
from jaxrel._inference.bayes.importance.marginal import WeightedMarginal, stated_error
from jaxrel._inference.bayes.importance.pareto import tail
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Solution, draws_of_parts, free_vector
from jaxrel._inference.bayes.quadrature import sums
from jaxrel._inference.bayes.tails import Tails
from jaxrel._inference.estimate import Checked
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps, finite_or, log_sum_exp
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity


class Part(NamedTuple):
    """The points of one smooth part of the prior, with shape (copies, points, coordinates)."""

    x: Array
    log_weight: Array
    code: Array


class WeightDiagnostics(NamedTuple):
    """How even the importance weights are."""

    pareto_k: Array
    effective_size: Array

    def __str__(self) -> str:
        return (
            f"Pareto k at most {np.max(self.pareto_k):.2f}, at least {np.min(self.effective_size):.0f} effective points"
        )


class WeightedPoints(Solution):
    x: list[Array]
    weight: Array
    """Normalised, with the parts side by side along the second axis."""
    log_weight: Array
    """It has no derivative in a part's prior probability, which may be 0."""
    log_total: Array
    diagnostics: WeightDiagnostics
    tails: Tails

    @classmethod
    def of(cls, problem: Problem, parts: list[Part], tails: Tails) -> "WeightedPoints":
        """The ``parts`` leave out their prior probabilities."""
        present = [part.has_weight() for part in problem.parts()]
        raw = jnp.hstack([jnp.where(there, p.log_weight, -jnp.inf) for there, p in zip(present, parts, strict=True)])
        shares = jnp.repeat(jnp.stack([part.apart_from_weight()[1] for part in problem.parts()]), len(parts[0].x[0]))
        # The largest is taken off first, since adding a small logarithm to it would round that away.
        top = lax.stop_gradient(finite_or(jnp.max(finite_or(raw, -jnp.inf)), 0.0))
        log_sum = log_sum_exp(finite_or(raw, -jnp.inf) - top, shares)
        log_factor, log_total = (finite_or(raw, -jnp.inf) - top) - log_sum, top + log_sum
        weight, log_weight = shares * jnp.exp(log_factor), log_factor + jnp.log(lax.stop_gradient(shares))
        (k, spike), size = tail(log_weight), lax.stop_gradient(1 / jnp.sum(jnp.exp(2 * log_weight)))
        spiky = spike > 20 * len(parts)
        code = worst(
            flag(~jnp.stack(present).any(), Status.INVALID_INPUT),
            tails.verdict(problem),
            *(flag(there, part.code) for there, part in zip(present, parts, strict=True)),
            flag(jnp.mean(~(raw < jnp.inf)) > 0.05, Status.ROUNDING),
            flag((spiky & (k > 0.7)) | ~(size > 100), Status.UNEVEN_WEIGHTS),
            flag(spiky & (k > 0.5), Status.DOUBTFUL_WEIGHTS),
        )
        return cls(code, [part.x for part in parts], weight, log_weight, log_total, WeightDiagnostics(k, size), tails)

    def tabulate(self, problem: Problem, function: Callable[[Params], Array]) -> Array:
        def on_part(pair: tuple[Problem, Array]) -> Array:
            chart = pair[0].chart()
            return jax.vmap(jax.vmap(lambda x: function(chart.params(x))))(pair[1])

        # A point with no weight may have no value either, which would poison a gradient.
        points = [
            jnp.where(weight[..., None] > jnp.max(weight) - 200.0, x, lax.stop_gradient(x[0, jnp.argmax(weight[0])]))
            for x, weight in zip(self.x, jnp.split(self.log_weight, len(self.x), axis=1), strict=True)
        ]
        return jnp.hstack(map_alike(on_part, list(zip(problem.parts(), points, strict=True))))

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        values, weight = self.tabulate(problem, integrand), self.weight
        weights = sums.Weights([self.log_weight], [weight], [jnp.sum(weight, axis=1), jnp.sum(weight, axis=0)])
        mean, profiles = sums.log_mean_near_one(values, weights) if integrand.in_logs else sums.mean(values, weights)[0]
        k, spike = tail(self.log_weight + (values if integrand.in_logs else jnp.log(jnp.abs(values))))
        share = spike / values.size
        heavy = ((k > 0.7) & (share > 0.01)) | (share > 0.1) | (mean == jnp.inf)
        code = worst(
            self.tails.existence(problem, integrand),
            flag(heavy, Status.TOO_FEW_DRAWS if integrand.bounded else Status.HEAVY_TAIL),
            flag((k > 0.5) & (spike > 50 * len(self.x)), Status.DOUBTFUL_WEIGHTS),
        )
        rounding = 2 * eps() * finite_or(jnp.abs(lax.stop_gradient(mean)), 0.0)
        return Checked(mean, code, stated_error(profiles[0]) + rounding)

    def marginal(self, problem: Problem, quantity: Quantity) -> WeightedMarginal:
        return _marginal(self, problem, quantity)

    def sample(self, problem: Problem, key: Array, count: int) -> tuple[dict[str, Array], Array]:
        """The points, drawn with replacement by their weights."""
        copies, points = self.x[0].shape[:2]
        chosen = jax.random.choice(key, self.log_weight.size, (count,), p=self.weight.ravel())
        copy, part, point = jnp.unravel_index(chosen, (copies, len(self.x), points))
        return draws_of_parts(problem, [x[copy, point] for x in self.x], part), no_flag()

    def weighted_points(self, problem: Problem) -> tuple[Array, Array]:
        points = self.tabulate(problem, functools.partial(free_vector, problem))
        return points.reshape(-1, points.shape[-1]), self.log_weight.ravel()

    def log_evidence(self, problem: Problem) -> Checked:
        error = stated_error(jnp.sum(self.weight, axis=1))
        return Checked(self.log_total, no_flag(), error)


@program_with(small=TABLE)
def _marginal(cloud: WeightedPoints, problem: Problem, quantity: Quantity) -> WeightedMarginal:
    links, weights = cloud.tabulate(problem, quantity.link), cloud.weight
    return WeightedMarginal(jnp.where(jnp.isnan(links) & (weights < 1e-12), jnp.inf, links), weights)
