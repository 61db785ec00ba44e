"""Targets that compare lives: under two sets of conditions, or of competing modes."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Pair
from jaxrel._core.record import show, static
from jaxrel._data.conditions import CAUSE, Conditions, in_words, read_conditions
from jaxrel._model.full import FullModel
from jaxrel._model.lifetime import Lifetime, hazard_nodes
from jaxrel._model.params import PROBABILITY, Params, Range
from jaxrel._model.parts import Modes
from jaxrel._model.support import NEGLIGIBLE_MASS
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps, finite_or, log1mexp_of_log, nan_unless
from jaxrel.targets._base import Allowed, Pointwise, Target, check_conditions


class Incidence(Pointwise):
    """The mean, over failures up to t, of the cause's share of the hazard."""

    cause: str = static()

    more_is_better = False

    def range(self, family: object) -> Range:
        return PROBABILITY

    def check(self, model: FullModel, conditions: Conditions) -> None:
        if CAUSE in conditions or not any(CAUSE in own for own in model.components.values()):
            raise ValueError(f"{self!r} needs models.CompetingRisks, with all its modes acting")
        model.resolved(conditions | read_conditions({CAUSE: self.cause}))

    def prepared(self, family: FullModel) -> Target:
        return self.at().prepared(family)

    def log_value(self, family: Lifetime, params: Params) -> Array:
        forever, most = self.point == math.inf, -0.8 * math.log(eps())
        times = [jnp.where(forever, 1.0, self.point), *family.changes]
        end, *breaks = (jnp.exp(family.curve("log_cumulative_hazard", t, params)) for t in times)
        end = jnp.where(forever, most, jnp.minimum(end, most))
        hazards, weights = hazard_nodes(breaks, end)
        levels = jnp.log(jnp.maximum(hazards.ravel(), end * eps() ** 0.7))
        t = jnp.exp(family.curves.log_time(levels, params))
        mode = cast(Modes, family).modes[self.cause]
        log_share = mode.curve("log_hazard", t, params) - family.curve("log_hazard", t, params)
        terms = weights * jnp.exp(log_share).reshape(weights.shape)
        return jnp.log(nan_unless(~trapezoid.is_rough(terms), jnp.sum(terms)))

    def __repr__(self) -> str:
        return f"incidence({self.cause!r}, {show(self.point)})"


class Comparison(Target):
    first: Conditions
    second: Conditions

    def prepared(self, family: FullModel) -> Target:
        if family.life is None:
            raise ValueError(family.lacks_life(f"the target {self!r}"))
        if family.is_discrete:
            raise ValueError(f"{self!r} needs a continuous life")
        for conditions in (self.first, self.second):
            check_conditions(family, conditions)
        return self

    def allowed_below_zero(self) -> Allowed:
        return [(self.first, NEGLIGIBLE_MASS), (self.second, NEGLIGIBLE_MASS)]

    def _sides(self) -> str:
        return "; ".join(map(in_words, (self.first, self.second)))


class AccelerationFactor(Comparison):
    p: Array

    def allowed_below_zero(self) -> Allowed:
        return [(self.first, self.p), (self.second, self.p)]

    def log_value(self, family: FullModel, params: Params) -> Array:
        level = jnp.log(-jnp.log1p(-self.p))
        test, use = (family.under(x).curve("log_time", level, params) for x in (self.first, self.second))
        return use - test

    def __repr__(self) -> str:
        return f"acceleration_factor({self._sides()}; p={show(self.p)})"


class StressStrength(Comparison):
    """The chance that the s-th largest of k strengths exceeds the stress.

    It is a mean over either one of those two, by the trapezoid rule in log H. That converges fast over the
    narrower one, so both are tried, and the one with the smaller error is kept.
    """

    s: int = static()
    k: int = static()

    more_is_better = True

    def range(self, family: object) -> Range:
        return PROBABILITY

    def prepared(self, family: FullModel) -> Target:
        super().prepared(family)
        if any(jax.eval_shape(lambda x=x: family.under(x).changes) for x in (self.first, self.second)):
            raise ValueError("stress_strength needs constant conditions, with no steps or change")
        return self

    def log_value(self, family: object, params: Params) -> Array:
        return jax.nn.log_sigmoid(self.link(family, params))

    def link(self, family: Any, params: Params) -> Array:
        strength, stress = family.under(self.first), family.under(self.second)
        ways = [
            _log_odds(stress, (1, 1), strength, (self.s, self.k), params),
            _log_odds(strength, (self.s, self.k), stress, (1, 1), params),
        ]
        (one, error), (other, other_error) = ways
        best = jnp.where(error <= other_error, one, -other)
        return jnp.where(jnp.minimum(error, other_error) < eps() ** 0.25, best, jnp.nan)

    def __repr__(self) -> str:
        return f"stress_strength({self._sides()}" + (f"; {self.s} of {self.k}" if self.k > 1 else "") + ")"


def _binomial_terms(log_h: Array, k: int) -> Array:
    """The log probabilities that 0 to k units of k survive."""
    survivors = np.arange(k + 1)
    ways = np.array([math.log(math.comb(k, j)) for j in range(k + 1)])
    return ways - survivors * jnp.exp(log_h) + (k - survivors) * log1mexp_of_log(log_h)


def _log_odds(over: Lifetime, rank: tuple[int, int], other: Lifetime, needed: tuple[int, int], params: Params) -> Pair:
    """The log odds that s of k from ``other`` exceed the s-th largest of k from ``over``, and their error."""
    step = 0.2 / max(rank[1], needed[1]) ** 0.35
    count = int((math.log(-0.87 * math.log(eps())) - 1.1 * math.log(eps())) / (2 * step))
    nodes = math.log(-0.87 * math.log(eps())) - step * np.arange(2 * count).reshape(count, 2)
    median = lax.stop_gradient(other.curves.log_time(jnp.full((), -0.37), params))

    def add(sums: Array, u: Array) -> tuple[Array, None]:
        log_time = over.curves.log_time(u, params)
        seen = lax.stop_gradient(other.curves.log_cumulative_hazard(jnp.exp(log_time), params))
        # Beyond the reach of the other's formula, its level is held still, which keeps a NaN out of the gradient.
        inside = (seen > -600) & (seen < 6)
        level = other.curves.log_cumulative_hazard(jnp.exp(jnp.where(inside, log_time, median)), params)
        level = jnp.where(inside, level, jnp.clip(seen, -600, 6))
        chances = jnp.exp(jax.vmap(_binomial_terms, (0, None))(level, needed[1]))
        density = jnp.exp(u + jax.vmap(_binomial_terms, (0, None))(u, rank[1])[:, rank[0]])
        return sums + density * jnp.stack([chances[:, needed[0] :].sum(1), chances[:, : needed[0]].sum(1)]), None

    sums = lax.scan(add, jnp.full((2, 2), jnp.finfo(jnp.result_type(float)).tiny ** 0.4), nodes)[0]
    totals = sums.sum(1)
    error = jnp.max(jnp.abs(sums[:, 0] - sums[:, 1]) / (totals + eps() ** 0.6 * totals.sum()))
    return jnp.log(totals[0]) - jnp.log(totals[1]), finite_or(lax.stop_gradient(error), jnp.inf)
