"""Ranked-set sampling."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Values
from jaxrel._core.checks import whole
from jaxrel._core.record import as_floats, static
from jaxrel._data.life_data import LifeData, assemble
from jaxrel._data.rows import Rows
from jaxrel._model.life_model import standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel.plans._built_in import Blocks, BuiltInPlan, read_times


class RankedSet(BuiltInPlan):
    """In each of ``cycles``, ``size`` sets of ``size`` units are ranked, and the i-th life of the i-th set is measured.

    The ranking is taken to be perfect. The other units of a set are censored at the measured life, to the left or the
    right, so the data and ``n`` count all size^2 units of a cycle.

    >>> RankedSet(size=2, cycles=1).observe([[4.1, 7.7]])
    LifeData(3 failures, 1 suspension)
    """

    size: int = static()
    cycles: int = static(default=1)

    def __post_init__(self) -> None:
        self._set(size=whole(self.size, "size"), cycles=whole(self.cycles, "cycles"))

    @property
    def n(self) -> int:
        """The number of units that are ranked."""
        return self.size * self.slots

    @property
    def slots(self) -> int:
        return self.size * self.cycles

    @property
    def draws(self) -> int:
        return self.n

    @property
    def _below(self) -> Values:
        """How many units of its set rank below each measured one."""
        return np.tile(np.arange(self.size), self.cycles)

    def observe(self, times: Any) -> LifeData:
        """Record the measured ``times``: a row for each cycle, in order of rank, or those rows end to end."""
        if (times := as_floats(times, "times")).shape not in ((self.cycles, self.size), (self.slots,)):
            raise ValueError(f"{self!r} needs times of shape {(self.cycles, self.size)}, not {times.shape}")
        blocks = self._record(read_times(times.reshape(-1)))
        return assemble(None, (dict.fromkeys(blocks, np.arange(self.slots)), self.slots), pad=True, **blocks)

    def observation(self, data: LifeData) -> Values:
        return np.asarray(data.exact.time)[np.asarray(data.exact.count) > 0]

    def check_produced(self, data: LifeData) -> None:
        found = [float(np.sum(rows.count)) for rows in (data.exact, data.left, data.right)]
        if found != [self.slots, self._below.sum(), self._below.sum()] or data.units != self.n:
            raise ValueError(f"{self!r} cannot have produced {data!r}")

    def _record(self, times: ArrayLike) -> Blocks:
        others = {"left": Rows(times, self._below), "right": Rows(times, self.size - 1 - self._below)}
        return {"exact": Rows(times, np.ones(self.slots))} | (others if self.size > 1 else {})

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        # H at a set's i-th failure is the sum of its first i spacings, each exponential over the number at risk.
        weights = (np.arange(self.size) <= self._below[:, None]) / np.arange(self.size, 0, -1)
        return self._record(family.time_at(jnp.sum(weights * standard_exponential(key, weights.shape), axis=1), params))
