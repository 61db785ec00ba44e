"""The likelihood of units in lots: for each lot, an integral over its effect."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import ByName, Flag, Pair, Scalar
from jaxrel._core.status import Status, StatusCode, flag, worst
from jaxrel._data.conditions import only
from jaxrel._data.life_data import LifeData, named_blocks, used_kinds
from jaxrel._data.rows import Rows
from jaxrel._model.conditional import lives_by_kind, with_digits
from jaxrel._model.full import Likelihood
from jaxrel._model.likelihood import ALL_ROWS, row_terms
from jaxrel._model.params import Params, without_gradients
from jaxrel._numerics.peaked import LogIntegrand, Rule, placed
from jaxrel._numerics.special import log_huge

_MOST_BY_PRODUCT = 32
"""Up to this many lots, a matrix product adds up their rows faster than a scatter does."""


class LotLikelihood(Likelihood):
    """With z a lot's standardised effect, the integrand is z's density times the likelihood of the lot's rows.

    A late entry divides by R(entry | z) inside the integral: lots are sampled first, and then their survivors.
    """

    def __init__(self, model: Any, data: LifeData, as_one_lot: bool = False) -> None:
        super().__init__(model, data)
        self._kinds = used_kinds(data)
        places: tuple[ByName, int] = ({}, 1) if as_one_lot else model.places(data)
        self._places, self.count = places
        self._conditions = {kind: only((data.conditions or {}).get(kind, {}), model.needs) for kind in self._kinds}
        self._lives = lives_by_kind(model.base, data)
        steady = not any(life.changes for life in self._lives.values())
        self.is_proportional = {*self._kinds} <= {"exact", "right", "entry"} and model.scales_hazard(steady)
        """Whether a lot's rows enter only through its number of failures and the sum of its cumulative hazards."""
        # XLA cancels log(exp(x)), so a curve's log t is taken once and not in every step of a search.
        smooth = steady and model.hints.keeps_digits and not model.data_bound
        blocks = {kind: rows for kind, rows in named_blocks(data).items() if smooth and rows.size}
        self._log_times = {kind: fast.log(rows.time) for kind, rows in blocks.items()}

    @property
    def _rows(self) -> LifeData:
        blocks = {kind: Rows(jnp.exp(x), getattr(self.data, kind).count) for kind, x in self._log_times.items()}
        return self.data._replace(**blocks)

    def _by_lot(self, kind: str, values: Scalar) -> Array:
        """Each lot's sum over the units in a block."""
        count = getattr(self.data, kind).count
        terms = count * jnp.where(count > 0, values, 0.0)
        if not self._places:
            return jnp.sum(terms, keepdims=True)
        if self.count > _MOST_BY_PRODUCT:
            return jax.ops.segment_sum(terms, self._places[kind], self.count)
        # An infinity times 0 would spoil the other lots.
        members, most = 1.0 * (self._places[kind][:, None] == np.arange(self.count)), math.exp(log_huge() / 2)
        return jnp.matmul(jnp.where(jnp.abs(terms) > most, jnp.sign(terms) * most, terms), members, precision="highest")

    def _units(self, *kinds: str) -> Array:
        return sum((self._by_lot(kind, 1.0) for kind in kinds if kind in self._kinds), jnp.zeros(self.count))

    def hazard_sums(self, params: Params) -> tuple[Array, Array, Array]:
        """For each lot with no effect: its failures, the sum of their log hazards, and its cumulative hazard."""
        data, log_hazards, exposure = self._rows, jnp.zeros(self.count), jnp.zeros(self.count)
        for kind, life in self._lives.items():
            time = getattr(data, kind).time
            sums = self._by_lot(kind, -life.curve("log_reliability", time, params))
            exposure += -sums if kind == "entry" else sums
            if kind == "exact":
                log_hazards = self._by_lot(kind, life.curve("log_hazard", time, params))
        # Where a sum has left the floating-point numbers, an effect could bring it back, so the value is not known.
        failures, most = self._units("exact"), math.exp(log_huge() / 3)
        known = (exposure < most) & ((exposure > 1 / most) | (failures == 0) | (self.data.entry.size > 0))
        return failures, jnp.where(known, log_hazards, jnp.nan), jnp.clip(exposure, 0.0, most)

    def _integrand(self, params: Params) -> LogIntegrand:
        model = self.model
        if self.is_proportional:
            failures, log_hazards, exposure = computed_once(self.hazard_sums(params))

            def proportional(z: Array) -> Array:
                log_factor = model.log_factor(z, params)
                # A lot with no exposure, such as one that is padding, must not meet an infinite factor.
                hazard = exposure * fast.exp(jnp.minimum(log_factor, log_huge() / 2))
                return log_hazards + failures * log_factor - hazard + model.log_density(z, params)

            return proportional

        def by_rows(z: Array) -> Array:
            effects = {kind: z[self._places[kind]] if self._places else z[0] for kind in self._kinds}
            curves = {k: model.given(self._conditions[k], lambda _, x=x: x).curves for k, x in effects.items()}
            terms = row_terms(curves, self._rows, params, ALL_ROWS)
            return sum((sign * self._by_lot(kind, x) for kind, sign, x in terms), model.log_density(z, params))

        return by_rows

    def _rule(self, params: Params) -> Rule:
        still = LotLikelihood(*lax.stop_gradient((self.model, self.data)), as_one_lot=not self._places)
        vars(still).update(_places=self._places, _log_times=lax.stop_gradient(self._log_times))
        return placed(LotLikelihood._integrand(still, without_gradients(params)), (self.count,))

    def terms(self, params: Params, nodes: int | None = None) -> Array:
        """The log-likelihood of each lot."""
        if self.is_proportional and self.model.has_closed_form:
            return self.model.integrated(*self.hazard_sums(params), params)
        found = self._rule(params).log_integral(self._integrand(params), nodes or self.model.nodes)
        return jnp.where(self._units(*self._kinds) > 0, found, 0.0)

    def __call__(self, params: Params) -> Array:
        value = jnp.sum(self.terms(params))
        return value if self.model.hints.keeps_digits else with_digits(value, self._lives, self.data, params)

    def nodes(self, params: Params) -> Pair:
        """The distribution of each lot's z given its data: values along a first axis, and their probabilities."""
        z, terms = self._rule(params).terms(self._integrand(params), self.model.nodes)
        return z, terms / jnp.sum(terms, axis=0)

    def quantiles(self, params: Params, p: Array) -> Array:
        """Of each lot's z given its data."""
        return self._rule(params).quantiles(self._integrand(params), p)

    def inexact(self, params: Params) -> StatusCode:
        if self.is_proportional and self.model.has_closed_form:
            return 0
        missed = self._rule(params).misses_tolerance(self._integrand(params), self.model.nodes)
        return flag(missed, Status.INEXACT_EFFECTS)

    @functools.cached_property
    def _pooled(self) -> Likelihood:
        return self.model.member.likelihood(self.data)

    def starts(self) -> list[Params]:
        return [self._start(pooled, 1.0) for pooled in self._pooled.starts()]

    def all_starts(self) -> list[Params]:
        """A spread of 0 may be a second maximum."""
        pooled = self._pooled.all_starts()
        first, *others = (self._start(start, 1.0) for start in pooled)
        return [first, *([self._start(pooled[0], 0.03)] if self.model.spread in self.model.free else []), *others]

    def _start(self, pooled: Params, share: float) -> Params:
        model = self.model
        usual = (share * model.usual_deviation(pooled, self.data)) ** model.spreads[model.spread]
        return pooled.with_value(model.spread, model.fixed.get(model.spread, usual))

    def valid(self) -> Array:
        within = [jnp.all(places < self.count) for places in self._places.values()]
        return jnp.stack([super().valid(), self._pooled.valid(), *within]).all()

    @property
    def _sizes(self) -> Array:
        return self._units("exact", "right", "left", "lower")

    def flaw(self) -> Array:
        too_few = (jnp.sum(self._sizes > 0) < 2) | (jnp.all(self._sizes <= 1) & self.model.needs_replicates)
        return worst(flag(too_few & (self.model.spread in self.model.free), Status.TOO_FEW_LOTS), self._pooled.flaw())

    def suspected_flaw(self) -> Array:
        single = jnp.all(self._sizes <= 1) & (self.model.spread in self.model.free)
        return worst(self._pooled.suspected_flaw(), flag(single, Status.TOO_FEW_LOTS))

    def irregular(self, params: Params) -> Flag:
        return self._pooled.irregular(params)
