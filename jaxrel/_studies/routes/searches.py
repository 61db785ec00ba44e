"""The maxima of many samples, for a model that a plain call searches from several starts.

The searches of all samples share a queue. They start from a table's peaks, and a sample that then has no clear maximum
gets the starts of a plain call.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._core.arrays import Data, Numeric, leading_size, shaped
from jaxrel._core.status import Status
from jaxrel._data.life_data import LifeData
from jaxrel._inference.classical.many import Starts, count_starts
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.table import maxima
from jaxrel._model.full import FullModel
from jaxrel._numerics.special import eps
from jaxrel._seam.criterion import Criterion
from jaxrel._seam.kernels import Kernels, has_kernels, samples_of
from jaxrel._seam.surface import Observed
from jaxrel._studies.calls import taken
from jaxrel._studies.program import Task
from jaxrel._studies.routes import kept_tables
from jaxrel._studies.routes.attempts import PILOT, Attempt, Compiling, Programs, Retries, Setting
from jaxrel._studies.routes.stages import Climbing, Reading, Starting

_CLOSE_PEAK = 6.0
"""If a pilot's likelihood has a second peak within this of its highest, others may have one that the nodes miss."""
_SCREENED = 100
"""So many of the pilot are searched from all sides for such peaks."""
_FEWEST_CLEAR = 0.3
"""A table is no help if a smaller share of the samples than this has a clear maximum."""


class Maxima(NamedTuple):
    optimum: Optimum
    rough: Numeric


class Searches:
    """For data with the shapes of the setting's example. ``finish`` is the task that takes their results."""

    def __init__(self, model: FullModel, criterion: Criterion | None, finish: Task, setting: Setting) -> None:
        self._data, self._truth, self._finish = setting.example.whole_data, setting.truth, finish
        self._retries = Retries(setting)
        self._starting, self._climbing = (
            kind(finish.rows, False, None, model, criterion) for kind in (Starting, Climbing)
        )
        self._observed, bound = Observed(model, self._data, criterion), _bound.eval_shape(self._climbing, self._data)
        self.starts = count_starts(bound)
        """How many a plain call has."""
        self.has_fixed_coordinates = bound.model.basis is None
        """Whether a search's coordinates mean the same for every sample."""
        plain = self.has_fixed_coordinates and not (criterion or model.hints.boundary_parameters)
        tabled = plain and eps() < 1e-10 and has_kernels(model.identified(), self._data)
        self.kernels = Kernels(model.identified(), None, None, self._data) if tabled else None

    @property
    def blank(self) -> Optimum:
        """The shapes of one sample's result."""
        return Optimum(shaped(len(self._observed.model.identified().free)), shaped(), shaped(kind=np.int32))

    def first_tasks(self) -> list[Compiling]:
        starts = Starts(shaped(self.starts, len(self._observed.searched)), shaped(self.starts, kind=bool))
        climbing: Compiling = self._climbing, (self._data, starts)
        return [climbing] if self.kernels else [climbing, (self._starting, self._data)]

    def warm_up(self) -> list[Callable[[], object]]:
        return self.kernels.warm_up() if self.kernels else []

    def attempts(self, pilot: Callable[[], Data]) -> list[Attempt]:
        """Each goes from stacked data to `Maxima`. ``pilot`` gives data like those, or None."""

        def from_plain_starts(programs: Programs, data: Mapping[str, Array]) -> Maxima:
            optimum = programs(self._climbing, (data, programs(self._starting, data))).optimum
            return Maxima(optimum, np.zeros(leading_size(data), bool))

        def from_peaks(programs: Programs, data: Data) -> Maxima:
            optimum = programs(self._climbing, (data, programs(reading, data))).optimum
            return Maxima(optimum, optimum.code != Status.OK.value)

        last, data = Attempt(from_plain_starts, self._finish), pilot() if self.kernels else None
        if data is None or (table := kept_tables.recall(self._climbing, data, lambda: self._table(data))) is None:
            return [last]
        reading = self._reading(table)
        return [Attempt(from_peaks, self._finish), last]

    def settled(self, attempts: list[Attempt], data: Data, programs: Programs | None = None) -> Optimum:
        """Every sample's maximum, on the host."""
        found = jax.tree.map(np.array, attempts[0].run(programs or self._small_programs, data))
        self._retries.settle(found, attempts[1:], lambda: data)
        return found.optimum

    @property
    def _small_programs(self) -> Programs:
        return self._retries.programs(self._finish, PILOT, PILOT)

    def _reading(self, table: maxima.PeakTable) -> Reading:
        return Reading(self._finish.rows, False, None, table, self._observed.model.accepts)

    def _table(self, pilot: LifeData) -> maxima.PeakTable | None:
        """A table, if the pilot's likelihoods have one peak each, and the searches from the table end there."""
        assert self.kernels
        searched, few, programs = self._observed.searched, taken(pilot, slice(_SCREENED)), self._small_programs
        scattered = maxima.scattered_starts(self.kernels, self._truth, searched, self.starts)
        starts = Starts(*(np.broadcast_to(field, (leading_size(few), *field.shape)) for field in scattered))
        wide = jax.device_get(programs(self._climbing, (few, starts)))
        clear = wide.optimum.code == Status.OK
        if np.any(wide.lower_peak < _CLOSE_PEAK) or clear.mean() < _FEWEST_CLEAR:
            return None
        samples = samples_of(pilot, self._observed.model.accepts)
        if (table := maxima.lay(self.kernels, samples, self._truth, searched, self.starts)) is None:
            return None
        ours = jax.device_get(programs(self._climbing, (few, self._reading(table).on_host(few)))).optimum
        same = clear & np.isclose(ours.log_likelihood, wide.optimum.log_likelihood, rtol=1e-10, atol=1e-8)
        return table if np.all(same[ours.code == Status.OK]) else None


_bound = jax.jit(Climbing.observed)
