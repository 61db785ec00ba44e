"""Predictions with no formula, from draws: for units in lots, and for systems that a repair makes younger."""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._core.arrays import ByName, Data
from jaxrel._core.record import static
from jaxrel._data.life_data import LifeData
from jaxrel._inference.estimate import Checked, without_derivative
from jaxrel._inference.prediction import Forecast
from jaxrel._model.draws import DRAWS, drawn_effects, last_rows, simulated_repairs
from jaxrel._model.full import FullModel
from jaxrel._model.parts import EFFECT
from jaxrel.future._events import Event
from jaxrel.future._processes import MoreRepairs
from jaxrel.targets._base import Target


class _FromDraws(Forecast):
    _kind: str = static()
    _data: Data
    code: Array

    @property
    def remedy(self) -> str:
        return "Use a posterior."

    @property
    def kind(self) -> str:
        return self._kind

    @property
    def data(self) -> Data:
        return self._data


class _Counts(_FromDraws):
    counts: Array
    """Simulated outcomes."""

    def expect(self, event: Target, x: Array | None) -> Checked:
        found = self.counts if x is None else 1.0 * (self.counts <= x) + 0.0 * self.counts
        return Checked(jnp.mean(found), self.code, jnp.std(found) / DRAWS**0.5)


class _OverLots(_FromDraws):
    """The mean of an event's distribution over draws of the parameters and the effects."""

    model: FullModel
    params: ByName
    effects: Array
    """Shape (draws, lots)."""

    def expect(self, event: Any, x: Array | None) -> Checked:
        lots = self.model.effects
        assert lots
        model, running = lots.given_effects(), lots.places(self.data)[0]["right"]

        def one(values: ByName, effects: Array) -> Array:
            own, data, params = event, self.data, model.completed(values)
            if event.reads_fleet:
                assert data.conditions
                right = data.conditions["right"] | {EFFECT: effects[running]}
                data = data._replace(conditions=data.conditions | {"right": right})
            else:
                own = event._replace(conditions=event.conditions | {EFFECT: effects[0]})
            return own.mean(model, data, params) if x is None else own.cdf(x, model, data, params)

        found = map_in_blocks(one, (self.params, self.effects), max(2**16 // max(self.data.right.size, 1), 1))
        return Checked(jnp.mean(found), self.code, jnp.std(found) / DRAWS**0.5)


def by_draws(kind: str, model: Any, data: Any, event: Event, params: ByName, code: Any) -> Forecast:
    """``params`` holds some draws of each free parameter, which are used in turn."""
    model, conditions = model.without_hyperparameters, getattr(event, "conditions", None)
    params = {name: jnp.resize(without_derivative(params[name]), (DRAWS,)) for name in model.free}
    rows = model.effects.tested(conditions) if conditions and model.lots in conditions else data
    effects = drawn_effects(model, rows, conditions, params) if model.lots else None
    if isinstance(data, LifeData):
        return _OverLots(kind, data, code, model, params, effects)  # type: ignore[arg-type]
    return _Counts(
        kind,
        data,
        code,
        simulated_repairs(model, data, last_rows(data), cast(MoreRepairs, event).within, params, effects),
    )
