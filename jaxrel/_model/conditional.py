"""The likelihood of a model in which each row has a lifetime of its own."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxrel._compile import fast
from jaxrel._core.arrays import Flag
from jaxrel._data.conditions import CAUSE
from jaxrel._data.life_data import LifeData, conditions_of, named_blocks, used_kinds
from jaxrel._data.rows import Rows
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import ALL_ROWS, by_row
from jaxrel._model.params import Params, without_gradients


def lives_by_kind(model: FullModel, data: LifeData) -> dict[str, Lifetime]:
    """The lifetimes of the rows in each block that has any."""
    kinds = used_kinds(data)
    return {kind: model.under(conditions_of(data, kind, model.needs)) for kind in kinds}


def with_digits(value: Array, lives: dict[str, Lifetime], data: LifeData, params: Params) -> Array:
    """The log-likelihood ``value``, or NaN if it is infinite or a user's formula has lost its digits in any row."""
    held = without_gradients(params)
    checks = [life.has_digits(getattr(data, kind).time, held) for kind, life in lives.items()]
    return value + jnp.where(functools.reduce(jnp.logical_and, checks, value < jnp.inf), 0.0, jnp.nan)


class ConditionalLikelihood(Likelihood):
    def __init__(self, model: FullModel, data: LifeData) -> None:
        super().__init__(model, data)
        self._lives = lives_by_kind(model, data)
        self.steady = not any(life.changes for life in self._lives.values())
        # XLA cancels log(exp(x)), so a curve's log t is taken once and not in every step of a search.
        smooth = model.hints.keeps_digits and not model.data_bound and self.steady
        self._logs = {kind: fast.log(rows.time) for kind, rows in named_blocks(data).items() if smooth and rows.size}

    def __call__(self, params: Params) -> Array:
        blocks = {kind: Rows(jnp.exp(log_t), getattr(self.data, kind).count) for kind, log_t in self._logs.items()}
        value = by_row(
            {kind: life.curves for kind, life in self._lives.items()}, self.data._replace(**blocks), params, ALL_ROWS
        )
        return value if self.model.hints.keeps_digits else with_digits(value, self._lives, self.data, params)

    def is_spike(self, params: Params, converged: Array) -> Flag:
        """A model that wraps a mixture has its spikes."""
        wraps = self.model.is_mixed and not self.model.components
        return wraps and self.model.member.likelihood(self.data).is_spike(params, converged)

    def irregular(self, params: Params) -> Flag:
        """Just past a threshold, H grows as a power of the gap. The theory needs a power above 2."""
        model, found = self.model, jnp.array(False)
        for name in (
            sorted({*model.hints.boundary_parameters} & {*model.data_bound} & {*model.free})
            if self.data.exact.size
            else ()
        ):
            gap = 1e-3 * (self.data.duration - params[name]) * jnp.ones(self.data.exact.size)
            near, far = (
                self._lives["exact"].curve("log_cumulative_hazard", params[name] + k * gap, params) for k in (1, 2)
            )
            found |= jnp.any(far - near < 2.001 * math.log(2))
        return found


def total(model: FullModel, data: LifeData, params: Params) -> Array:
    """The log-likelihood as it is defined, without the shortcuts and the checks that a search needs."""
    if CAUSE in model.accepts or model.lots:
        return model.likelihood(data)(params)
    return by_row({kind: life.curves for kind, life in lives_by_kind(model, data).items()}, data, params, ALL_ROWS)
