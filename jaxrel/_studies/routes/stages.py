"""The tasks that do part of an estimator's work for many replicates together."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import hardware
from jaxrel._compile.batching import in_blocks, map_in_blocks
from jaxrel._core.arrays import Data, Numeric
from jaxrel._core.record import static
from jaxrel._inference.bayes.quadrature.tail_scan import find_mode
from jaxrel._inference.classical import bootstrap
from jaxrel._inference.classical.many import Starts, climb_all, plain_starts
from jaxrel._inference.classical.optimum import Optimum, find_optimum
from jaxrel._inference.table.maxima import PeakTable
from jaxrel._inference.table.posteriors import PosteriorTable
from jaxrel._model.full import FullModel
from jaxrel._model.likelihood import FURTHER_GUESSES
from jaxrel._model.params import Names
from jaxrel._numerics.newton import Maximum, Outcome
from jaxrel._seam.criterion import Criterion
from jaxrel._seam.kernels import samples_of, some_of
from jaxrel._seam.problem import Problem
from jaxrel._seam.surface import Observed
from jaxrel._studies.calls import joined
from jaxrel._studies.prepared import Classical
from jaxrel._studies.program import Estimation, Simulated, Task
from jaxrel.priors._prior import Prior

_QUEUE = 500
"""Samples whose searches share one queue on a CPU."""


class Stage(Task):
    """On a CPU its program has one size, which serves a few replicates that are done again as well as a whole chunk."""

    def call_size(self, wanted: int) -> int:
        return self.width if hardware.current().is_cpu else wanted


class _Searching(Stage):
    """It reads no target, so every study of the model shares its program."""

    model: FullModel
    criterion: Criterion | None

    def observed(self, data: Data) -> Observed:
        return Observed(self.model.bound(data), data, self.criterion)


class Starting(_Searching):
    """From data to the starts of a plain call."""

    @property
    def passes(self) -> int:
        return min(FURTHER_GUESSES ** len(self.model.free), 1000)

    def over(self, given: Data) -> Starts:
        return map_in_blocks(lambda data: plain_starts(self.observed(data)), (given,), self.narrow_width)


class Climbed(NamedTuple):
    optimum: Optimum
    lower_peak: Numeric
    """How far below the highest search another one ended, or inf."""


class Climbing(_Searching):
    """From data and starts to the maximum."""

    @property
    def passes(self) -> int:
        return 300

    def call_size(self, wanted: int) -> int:
        return min(_QUEUE, 4 * self.width) if hardware.current().is_cpu else wanted

    def filled(self, given: tuple[Data, Starts], size: int) -> tuple[Data, Starts]:
        """The added replicates have no start, and so take no time."""
        data, starts = super().filled(given, size)
        return data, starts._replace(wanted=starts.wanted & (np.arange(size) < len(given[1].z))[:, None])

    def over(self, given: tuple[Data, Starts]) -> Climbed:
        def conclude(data: Data, climbs: Maximum) -> Climbed:
            gaps = jnp.max(jnp.where(jnp.isfinite(climbs.value), climbs.value, -jnp.inf)) - climbs.value
            lower_peak = jnp.min(jnp.where((climbs.outcome != Outcome.RUNNING) & (gaps > 1e-3), gaps, jnp.inf))
            return Climbed(find_optimum(self.observed(data), climbs=climbs), lower_peak)

        climbs = climb_all(self.observed, *given, self.rows)
        return map_in_blocks(conclude, (given[0], climbs), _QUEUE if hardware.current().is_cpu else self.width)


class ModeSearch(Stage):
    """From data to the status that a plain call's search for the posterior's modes gives."""

    model: FullModel
    prior: Prior

    @property
    def passes(self) -> int:
        return 1000

    @property
    def heavy(self) -> bool:
        return True

    def __call__(self, data: Data) -> Array:
        return find_mode(Problem(self.model.bound(data), data, self.prior).without_gradients().density())[1]


class Finishing(Stage, Estimation):
    """An estimation whose hard part is `Known`."""

    @classmethod
    def of(cls, task: Estimation) -> Self:
        return cls(**vars(task._replace(light=False)))

    @property
    def passes(self) -> int:
        return 200 if self.estimator.prior else self.estimator.passes

    @property
    def heavy(self) -> bool:
        return self.estimator.replays

    @property
    def width(self) -> int:
        return self.usual_width


class Resampling(Finishing):
    """From a test and its maximum to its resamples."""

    estimator: Classical

    def __call__(self, test: Simulated) -> Any:
        assert test.known.optimum
        replay = self.plan, self.estimator.keys(self.key(test))
        return bootstrap.draw(self.estimator.observed(test.whole_data), test.known.optimum, replay)


class Reading(Task):
    """From data to what a table says of them. NumPy does this on a CPU, with no program."""

    table: PeakTable | PosteriorTable
    conditions: Names = static()

    @property
    def passes(self) -> int:
        return self.table.size

    @property
    def width(self) -> int:
        return min(hardware.current().table_lanes(self.table.size), self.most_lanes or 1 << 30)

    def over(self, given: Data) -> object:
        return in_blocks(self.table.read, samples_of(given, self.conditions), self.width)

    def on_host(self, data: Data) -> Any:
        samples, width = samples_of(jax.device_get(data), self.conditions), hardware.HOST_TABLE_LANES
        with np.errstate(all="ignore"):
            blocks = range(0, len(data.exact.time), width)
            found = [self.table.read(some_of(samples, slice(start, start + width))) for start in blocks]
        return joined(found)
