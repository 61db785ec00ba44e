"""A target of one tested lot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.arrays import Real
from jaxrel._data.life_data import LifeData
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params, Range
from jaxrel._model.parts import EFFECT
from jaxrel._numerics.special import log_sum_exp, nan_unless
from jaxrel.targets._base import At, Target
from jaxrel.targets._scale import Scale


class OfLot(Target):
    """It depends on the lot's effect. Unless the parameters carry one, each value is the mean given the lot's data."""

    target: At
    rows: LifeData
    """They hold those of the lots that it names."""

    reads_effect, exact_logs = True, False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape

    def element(self, index: Real) -> Target:
        return self._replace(target=self.target.element(index))

    def range(self, family: object) -> Range:
        return self.target.range(family)

    def scale(self, family: FullModel) -> Scale:
        return self.target.scale(family)

    @property
    def more_is_better(self) -> bool | None:  # type: ignore[override]
        return self.target.more_is_better

    def masses_below_zero(self, model: FullModel) -> list[tuple[Target, Real]]:
        return [(self._replace(target=mass), allowed) for mass, allowed in self.target.masses_below_zero(model)]

    def _effect(self, family: Any) -> Any:
        return family.effects.effect_of(self.rows, self.target.conditions)

    def averaged(self, family: FullModel, params: Params, function: Callable[[Params], Array], in_logs: bool) -> Array:
        if EFFECT in params:
            return function(params)
        effects, weights = (table[:, 0] for table in self._effect(family).nodes(params))
        values = jax.vmap(lambda z: function(params.with_value(EFFECT, z)))(effects)
        mean = log_sum_exp(values, weights) if in_logs else jnp.sum(weights * values)
        # If the last nodes still count, the mean lies beyond them, and may be infinite.
        sizes = lax.stop_gradient(weights * (jnp.exp(values - mean) if in_logs else jnp.abs(values)))
        return nan_unless(~(sizes[0] + sizes[-1] > 1e-3 * jnp.sum(sizes)), mean)

    def drawn(self, family: FullModel, params: Params, p: Array) -> Params:
        """The parameters, with the effect that has the probability ``p`` below it."""
        return params.with_value(EFFECT, self._effect(family).quantiles(params, p)[0])

    def _mean(self, measure: str, family: Any, params: Params) -> Array:
        def given(point: Params) -> Array:
            life = family.effects.given(self.target.conditions, lambda _: point[EFFECT])
            return getattr(self.target.target, measure)(life, point)

        return self.averaged(family, params, given, measure == "log_value")

    def log_value(self, family: FullModel, params: Params) -> Array:
        return self._mean("log_value", family, params)

    def value(self, family: FullModel, params: Params) -> Array:
        return self._mean("value", family, params)

    def link(self, family: Any, params: Params) -> Array:
        return self._mean("link", family, params)

    def __repr__(self) -> str:
        return repr(self.target)
