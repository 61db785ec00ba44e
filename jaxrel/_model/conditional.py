"""The likelihood of a model in which each row has a lifetime of its own."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._model.conditions import CAUSE, only
from jaxrel._model.data import CONDITIONED, LifeData, check_single, every_condition, named_blocks
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import ALL_ROWS, by_row
from jaxrel._model.model import Likelihood, Model
from jaxrel._model.params import Params
from jaxrel._model.ready import check_model, resolved_for_data
from jaxrel._model.rows import Rows
from jaxrel._numerics import fast


def lives_by_kind(model: Model, data: LifeData) -> dict[str, Lifetime]:
    """The lifetimes of the rows in each block that has any."""
    kinds = [kind for kind in CONDITIONED if getattr(data, kind).size]
    return {kind: model.under(only(data.conditions[kind], model.needs) if data.conditions else {}) for kind in kinds}


class ConditionalLikelihood(Likelihood):
    def __init__(self, model: Model, data: LifeData) -> None:
        super().__init__(model, data)
        self._lives = lives_by_kind(model, data)
        self.steady = not any(life.changes for life in self._lives.values())
        # XLA cancels log(exp(x)), so a curve's log t is taken once and not in every step of a search.
        smooth = model.keeps_digits and not model.data_bound and self.steady
        self._logs = {kind: fast.log(rows.time) for kind, rows in named_blocks(data).items() if smooth and rows.size}

    def __call__(self, params: Params) -> Array:
        blocks = {kind: Rows(jnp.exp(log_t), getattr(self.data, kind).count) for kind, log_t in self._logs.items()}
        value = by_row(
            {kind: life.curves for kind, life in self._lives.items()}, self.data._replace(**blocks), params, ALL_ROWS
        )
        if self.model.keeps_digits:
            return value
        held = Params(*lax.stop_gradient((dict(params), params.logs)))
        checks = [life.has_digits(getattr(self.data, kind).time, held) for kind, life in self._lives.items()]
        return value + jnp.where(functools.reduce(jnp.logical_and, checks, value < jnp.inf), 0.0, jnp.nan)

    def is_spike(self, params: Params, converged: Array) -> Any:
        """A model that wraps a mixture has its spikes."""
        wraps = self.model.is_mixed and not self.model.components
        return wraps and self.model.member.likelihood(self.data).is_spike(params, converged)

    def irregular(self, params: Params) -> Any:
        """Just past a threshold, H grows as a power of the gap. The theory needs a power above 2."""
        model, found = self.model, jnp.array(False)
        for name in sorted({*model.closed} & {*model.data_bound} & {*model.free}) if self.data.exact.size else ():
            gap = 1e-3 * (self.data.duration - params[name]) * jnp.ones(self.data.exact.size)
            near, far = (
                self._lives["exact"].curve("log_cumulative_hazard", params[name] + k * gap, params) for k in (1, 2)
            )
            found |= jnp.any(far - near < 2.001 * math.log(2))
        return found


def log_likelihood(family: Model, data: LifeData, params: Mapping[str, Any] | None = None) -> Array:
    """The log-likelihood, without the plan's combinatorial constant.

    It sums log f(t) over failures, log R(t) over suspensions, log F(t) over left-censored rows
    and log(F(upper) - F(lower)) over intervals, and subtracts log R(entry). In a NumPyro model
    of your own, pass it to ``numpyro.factor``.

    Examples
    --------
    >>> from jaxrel import families
    >>> data = LifeData.from_times([1.0, 2.0], failed=[1, 0])
    >>> print(f"{log_likelihood(families.exponential, data, {'rate': 1.0}):.1f}")
    -3.0
    """
    check_model(family)
    check_single(data)
    for name, value in (params or {}).items():
        if np.size(value) > 1:
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but a likelihood takes one value of each parameter. For a"
                " grid use jax.vmap, and for a value that differs between rows models.Regression or models.Groups"
            )
    conditions = every_condition(data)
    if conditions or not isinstance(family, Lifetime):
        family = resolved_for_data(family.frozen(), conditions)
    if CAUSE in family.accepts:
        return family.likelihood(data)(family.read(params))
    curves = {kind: life.curves for kind, life in lives_by_kind(family, data).items()}
    return by_row(curves, data, family.read(params), ALL_ROWS)
