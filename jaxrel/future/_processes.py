"""Things that have yet to happen to repaired systems and to wearing units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jaxrel._core.arrays import Data, Real
from jaxrel._core.record import show, static
from jaxrel._data.conditions import only
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._numerics.roots import least_count
from jaxrel._numerics.special import eps
from jaxrel.future._events import Cdf, Event


class MoreRepairs(Event):
    within: ArrayLike

    discrete, reads_fleet, data_kind = True, False, Repairs

    def is_simulated(self, model: Any) -> bool:
        return bool(model.lots) or model.repairs.repair != "minimal"

    def mean(self, model: FullModel, data: Data, params: Params) -> Array:
        life = model.under(only(data.conditions, model.needs))
        now, then = (life.curve("log_reliability", t, params) for t in (data.time, data.time + self.within))
        return jnp.sum(jnp.where(data.is_last, now - then, 0.0))

    def cdf(self, x: Array, model: FullModel, data: Data, params: Params) -> Array:
        """Under minimal repair the count is Poisson."""
        return jnp.where(x < 0, 0.0, gammaincc(jnp.maximum(jnp.floor(x), 0.0) + 1, self.mean(model, data, params)))

    def invert(self, cdf: Cdf, inputs: object, data: Data, p: Real) -> Array:
        count = least_count(cdf, inputs, p, most := 0.1 / eps())
        return jnp.where(count >= most / 2, jnp.inf, count)

    def __repr__(self) -> str:
        return f"repairs({show(self.within)})"


class RemainingLife(Event):
    label: str = static()
    place: Array | None = None

    reads_fleet, data_kind = False, Readings

    def located(self, model: Any, data: Any) -> Event:
        place = data.place(self.label)
        model.wear.check_in_service(data, place, self.label)
        return self._replace(place=np.int32(place))

    def cdf(self, x: Array, model: Any, data: Any, params: Params) -> Array:
        unit = jax.tree.map(lambda leaf: jnp.asarray(leaf)[self.place][None], data._replace(baseline=None))
        chance = model.wear.passes_within(unit, jnp.where(x > 0, x, data.duration), params)
        return jnp.where(x > 0, chance, 0.0)

    def __repr__(self) -> str:
        return f"remaining_life({self.label!r})"
