"""A gamma factor on each lot's hazard."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._core.record import internal
from jaxrel._data.conditions import Conditions, only
from jaxrel._data.life_data import LifeData
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime, reachable_log_time, with_hazard
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps, log_huge, log_softplus
from jaxrel._numerics.stirling import exp_remainder, log1p_ratio, log_gamma_density, log_gamma_moment
from jaxrel.models._lots import InLots


class Frailty(InLots):
    """Each lot's hazard is multiplied by a gamma factor with mean 1, whose variance is ``"lot.variance"``.

    The factors are integrated out, in closed form unless failures are found at inspections. A target is that of a unit
    from a new lot, and ``target.at(lot="7")`` that of a tested one. See also `jaxrel.lot_effects`.

    Parameters
    ----------
    model : a family, or a model such as a `Regression`.
    by, nodes : as in `RandomEffect`.

    Examples
    --------
    >>> from jaxrel import families
    >>> Frailty(families.weibull, by="lot").parameters
    ('shape', 'scale', 'lot.variance')
    """

    has_closed_form = True
    needs_replicates: ClassVar[bool] = False

    def __init__(self, model: LifeModel, by: str = "lot", nodes: int = 41) -> None:
        self._in_lots(model, by, nodes)

    @property
    def name(self) -> str:
        return f"{self.base.name} with a {self.by} frailty"

    def _arguments(self) -> str:
        return self._options()

    @property
    def spreads(self) -> dict[str, int]:
        return {f"{self.by}.variance": 2}

    def _deviation(self, params: Params) -> Array:
        """It is kept just above 0, where a root has no derivative."""
        return jnp.sqrt(params[self.spread] + eps() ** 0.65)

    @internal
    def given(self, conditions: Conditions, effect: Callable[[Params], Any]) -> Lifetime:
        base = self.base.under(only(conditions, self.base.accepts))
        return with_hazard(base, lambda params: self.shift(effect(params), params))

    @property
    def shifted(self) -> None:
        return None

    def shift(self, z: Array, params: Params) -> Array:
        return self._deviation(params) * z

    log_factor = internal(shift)

    @internal
    def log_density(self, z: Array, params: Params) -> Array:
        return log_gamma_density(z, self._deviation(params))

    @internal
    def draw(self, key: Array, params: Params) -> Array:
        deviation = self._deviation(params)
        return (jax.random.loggamma(key, deviation**-2) + 2 * jnp.log(deviation)) / deviation

    @internal
    def scales_hazard(self, steady: bool) -> bool:
        return True

    @internal
    def usual_deviation(self, pooled: Params, data: LifeData) -> Array:
        return jnp.full((), 0.6)

    @internal
    def integrated(self, failures: Array, log_hazards: Array, exposure: Array, params: Params) -> Array:
        """The logarithm of E[Z^d exp(-Z A)] = E[Z^d] (1 + variance A)^-(d + 1 / variance), plus the log hazards."""
        variance = jnp.asarray(params[self.spread])
        survival = -exposure * log1p_ratio(variance * exposure) - failures * jnp.log1p(variance * exposure)
        return log_hazards + log_gamma_moment(failures, variance) + survival

    def _of_new_lot(self, conditions: Conditions) -> Lifetime:
        """R(t) = (1 + variance H(t))^(-1 / variance)."""
        base = self.base.under(conditions)

        def log_cumulative_hazard(t: Array, params: Params) -> Array:
            level, variance = base.curve("log_cumulative_hazard", t, params), params[self.spread]
            huge = (level > log_huge() / 2) & (variance > 0)
            log_variance = jnp.log(jnp.where(huge, variance, 1.0))
            usual = level + jnp.log(log1p_ratio(variance * jnp.exp(jnp.minimum(level, log_huge() / 2))))
            return jnp.where(huge, log_softplus(jnp.where(huge, level, 0.0) + log_variance) - log_variance, usual)

        def log_hazard(t: Array, params: Params) -> Array:
            survivors = params[self.spread] * jnp.exp(log_cumulative_hazard(t, params))
            return base.curve("log_hazard", t, params) - survivors

        def log_time(level: Array, params: Params) -> Array:
            x = params[self.spread] * jnp.exp(level)
            return reachable_log_time(base, level + x + jnp.log1p(-x * exp_remainder(-x)), params)

        curves = {"log_cumulative_hazard": log_cumulative_hazard, "log_hazard": log_hazard, "log_time": log_time}
        return Derived([base], base.has_digits, (), **curves)
