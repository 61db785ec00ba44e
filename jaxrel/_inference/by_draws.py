"""Predictions with no formula, from draws: for units in lots, and for systems that a repair makes younger."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program
from jaxrel._core.record import is_concrete, static
from jaxrel._data import protocol
from jaxrel._data.conditions import Conditions
from jaxrel._data.histories import size_class
from jaxrel._data.life_data import LifeData
from jaxrel._data.repairs import Repairs
from jaxrel._inference.estimate import Checked, without_derivative
from jaxrel._inference.prediction import Forecast
from jaxrel._model.params import Params
from jaxrel.future._events import Event

DRAWS = 4000


class _FromDraws(Forecast):
    _kind: str = static()
    _data: Any
    code: Array

    @property
    def remedy(self) -> str:
        return "Use a posterior."

    @property
    def kind(self) -> str:
        return self._kind

    @property
    def data(self) -> Any:
        return self._data


class _Counts(_FromDraws):
    counts: Array
    """Simulated outcomes."""

    def expect(self, event: Any, x: Any) -> Checked:
        found = self.counts if x is None else 1.0 * (self.counts <= x) + 0.0 * self.counts
        return Checked(jnp.mean(found), self.code, jnp.std(found) / DRAWS**0.5)


class _OverLots(_FromDraws):
    """The mean of an event's distribution over draws of the parameters and the effects."""

    model: Any
    params: dict[str, Array]
    effects: Array
    """Shape (draws, lots)."""

    def expect(self, event: Any, x: Any) -> Checked:
        model, running = self.model.given_effects(), self.model.places(self.data)[0]["right"]

        def one(values: dict[str, Array], effects: Array) -> Array:
            own, data, params = event, self.data, model.derive(Params(values | model.fixed))
            if event.reads_fleet:
                assert data.conditions
                right = data.conditions["right"] | {model.effect: effects[running]}
                data = data._replace(conditions=data.conditions | {"right": right})
            else:
                own = event._replace(conditions=event.conditions | {model.effect: effects[0]})
            return own.mean(model, data, params) if x is None else own.cdf(x, model, data, params)

        found = map_in_blocks(one, (self.params, self.effects), max(2**16 // max(self.data.right.size, 1), 1))
        return Checked(jnp.mean(found), self.code, jnp.std(found) / DRAWS**0.5)


def by_draws(kind: str, model: Any, data: Any, event: Event, params: dict[str, Array], code: Any) -> Forecast:
    """``params`` holds some draws of each free parameter, which are used in turn."""
    model, conditions = model.without_hyperparameters, getattr(event, "conditions", None)
    params = {name: jnp.resize(without_derivative(params[name]), (DRAWS,)) for name in model.free}
    rows = model.tested(conditions) if conditions and model.lots in conditions else data
    effects = drawn_effects(model, rows, conditions, params) if model.lots else None
    if isinstance(data, LifeData):
        return _OverLots(kind, data, code, model, params, effects)  # type: ignore[arg-type]
    return _Counts(kind, data, code, _simulated(model, data, _last_rows(data), event, params, effects))


def _last_rows(data: Repairs) -> Array:
    """The place of each system's last row, with others to make up one of a few sizes. If the data are traced, all."""
    if not is_concrete(data):
        return jnp.arange(data.time.size)
    is_last = np.asarray(data.is_last)
    return jax.device_put(np.argsort(~is_last, kind="stable")[: size_class(int(is_last.sum()), 16)])


@functools.partial(program, small=0)
def _simulated(
    model: Any, data: Any, rows: Array, event: Any, params: dict[str, Array], effects: Array | None
) -> Array:
    def one(key: Array, values: dict[str, Array], own: Array | None) -> Array:
        return model.further_repairs(key, data, rows, event.within, model.derive(Params(values | model.fixed)), own)

    keys = jax.random.split(jax.random.key(1), DRAWS)
    return map_in_blocks(one, (keys, params, effects), max(2**16 // protocol.size(data), 1))


@functools.partial(program, small=0)
def drawn_effects(model: Any, data: Any, conditions: Conditions | None, params: dict[str, Array]) -> Array:
    """For each draw of the parameters, a standardised effect for every lot, or for the one that ``conditions`` name.

    Each lot's draws are stratified, and are the same at every call.
    """

    def lots(values: dict[str, Array]) -> tuple[Any, Params]:
        point = model.derive(Params(values | model.fixed))
        return model.lot_likelihood(data, point) if conditions is None else model.effect_of(data, conditions), point

    def one(values: dict[str, Array], p: Array) -> Array:
        likelihood, point = lots(values)
        return likelihood.quantiles(point, p)

    count, size = len(jax.tree.leaves(params)[0]), lots({name: x[0] for name, x in params.items()})[0].count
    grid = jnp.broadcast_to((jnp.arange(count)[:, None] + 0.5) / count, (count, size))
    levels = jax.random.permutation(jax.random.key(0), grid, axis=0, independent=True)
    return map_in_blocks(one, (params, levels), max(2**11 // protocol.size(data), 1))
