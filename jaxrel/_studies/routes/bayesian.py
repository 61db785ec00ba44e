"""Routes for posteriors that shared tables serve."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._core.arrays import leading_size
from jaxrel._core.status import Status
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.table import laying, solution
from jaxrel._inference.table.integrands import Wanted
from jaxrel._inference.table.posteriors import PosteriorTable
from jaxrel._inference.table.posteriors import Reading as TableReading
from jaxrel._seam.kernels import Kernels, samples_of, some_of
from jaxrel._studies.calls import joined, taken
from jaxrel._studies.prepared import Averaged, Bayesian, Known
from jaxrel._studies.program import Estimation, Scored, Simulated
from jaxrel._studies.routes import kept_tables
from jaxrel._studies.routes.attempts import Attempt, Compiling, Programs, Route, Setting
from jaxrel._studies.routes.searches import Searches
from jaxrel._studies.routes.stages import Finishing, ModeSearch, Reading
from jaxrel.priors._hyperprior import Hyperprior

_DIAGNOSIS = 1e-3
"""The relative error of a table that only shows that a posterior has one mode, and that its means exist."""
_MOST_PRIORS = 128
"""Each node of an E-Bayes estimate has a table, and this many take as long to lay as the quadrature to compile."""


class _Tables:
    """A cell's tables under one prior."""

    def __init__(self, estimator: Bayesian, wanted: Wanted, limit: float, rows: int, setting: Setting) -> None:
        self._setting, self._rows, self._conditions = setting, rows, estimator.family.accepts
        self._name = estimator.family, estimator.prior, wanted, limit
        self.kernels = Kernels(estimator.family, estimator.prior, wanted, setting.example.whole_data)
        self._layer = laying.Layer(self.kernels, wanted, setting.truth, limit)
        self.blank = solution.blank(wanted)
        self._laid: laying.Laid | None = None
        self._has_tried = False

    @property
    def laid(self) -> laying.Laid | None:
        # In Python 3.11 a cached property has one lock for all its objects, so cells would lay their tables in turn.
        if not self._has_tried:
            pilot = self._setting.pilot().whole_data
            samples = samples_of(pilot, self._conditions)
            self._laid = kept_tables.recall(self._name, pilot, lambda: self._layer.usual(samples))
            self._has_tried = True
        return self._laid

    def _wider(self, laid: laying.Laid) -> PosteriorTable | None:
        pilot = self._setting.pilot().whole_data
        samples = samples_of(pilot, self._conditions)
        return kept_tables.recall((self._name, "wider"), pilot, lambda: self._layer.wider(samples, laid))

    def readings(self) -> Iterator[Reading]:
        """The usual table, and then a wider and finer one. Each is laid when it is reached."""
        if self.laid:
            yield Reading(self._rows, False, None, self.laid.table, self._conditions)
            if wider := self._wider(self.laid):
                yield Reading(self._rows, False, None, wider, self._conditions)

    def read_each_alone(self, tests: Simulated) -> TableReading:
        samples = samples_of(tests.whole_data, self._conditions)
        unserved = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), self.blank)
        assert self.laid
        alone = (some_of(samples, slice(k, k + 1)) for k in range(leading_size(tests)))
        return joined([self._layer.own(sample, self.laid) or unserved for sample in alone])


def _tables_for(estimator: Bayesian, task: Estimation, setting: Setting) -> _Tables:
    assert isinstance(estimator.method, Quadrature)
    return _Tables(estimator, estimator.wanted(task.level is not None), estimator.method.limit, task.rows, setting)


class PosteriorRoute(Route):
    """For an exact posterior: the cell's tables, a replicate's own, and then the quadrature."""

    def __init__(self, task: Estimation, setting: Setting, estimator: Bayesian) -> None:
        super().__init__(task, setting)
        self._finish, self._tables = Finishing.of(task), _tables_for(estimator, task, setting)
        self._search = ModeSearch(task.rows, False, None, estimator.family, estimator.prior)

    def first_tasks(self) -> list[Compiling]:
        return [(self._finish, self.setting.example._replace(known=Known(reading=self._tables.blank)))]

    def warm_up(self) -> list[Callable[[], object]]:
        return self._tables.kernels.warm_up()

    def _attempts(self) -> Iterator[Attempt]:
        def from_table(reading: Reading, programs: Programs, tests: Simulated) -> Scored:
            return self._finished(programs(reading, tests.whole_data), programs, tests)

        def with_search(reading: Reading, programs: Programs, tests: Simulated) -> Scored:
            return self._finished(self._with_modes(reading.on_host(tests.whole_data), tests), programs, tests)

        def from_own_tables(programs: Programs, tests: Simulated) -> Scored:
            return self._finished(self._with_modes(self._tables.read_each_alone(tests), tests), programs, tests)

        if not (laid := self._tables.laid):
            yield from super()._attempts()
            return
        for place, reading in enumerate(self._tables.readings()):
            yield Attempt(functools.partial(from_table, reading), self._finish)
            if place == 0 and laid.is_worth_searching_first:
                yield Attempt(functools.partial(with_search, reading), self._finish)
        yield Attempt(functools.partial(with_search, reading), self._finish)
        if laid.is_worth_own_tables:
            yield Attempt(from_own_tables, self._finish)
        # What the tables leave mostly needs a diagnosis, so a lean pass would only be one more program to compile.
        yield from self._plain_attempts()

    def _finished(self, reading: TableReading, programs: Programs, tests: Simulated) -> Scored:
        return programs(self._finish, tests._replace(known=Known(reading=reading)))

    def _with_modes(self, reading: TableReading, tests: Simulated) -> TableReading:
        """Where a table shows several peaks, the search of a plain call tells whether they are modes."""
        codes = reading.mode_code.copy()
        if (doubtful := np.flatnonzero(reading.sound & (codes != Status.OK))).size:
            search = self.retries.programs(self._search, doubtful.size, len(codes))
            found = np.asarray(search(self._search, taken(tests.whole_data, doubtful)))
            codes[doubtful] = np.where(np.isin(found, [Status.OK, Status.SECOND_MODE]), found, Status.INACCURATE)
        return reading._replace(mode_code=codes)


class AveragedRoute(Route):
    """For E-Bayes: the cell's tables under the prior at each node, then the same with more nodes, and so on."""

    def __init__(self, task: Estimation, setting: Setting, estimator: Averaged) -> None:
        super().__init__(task, setting)
        self._estimator = estimator

    def first_tasks(self) -> list[Compiling]:
        return []

    def _attempts(self) -> Iterator[Attempt]:
        def from_tables(
            finish: Finishing, readings: tuple[Reading, ...], programs: Programs, tests: Simulated
        ) -> Scored:
            found = [programs(reading, tests.whole_data) for reading in readings]
            xp = np if isinstance(found[0].sound, np.ndarray) else jnp
            stacked = jax.tree.map(lambda *leaves: xp.stack(leaves, axis=1), *found)
            return programs(finish, tests._replace(known=Known(reading=stacked)))

        estimator = self._estimator
        hyper: Hyperprior | None = estimator.hyper
        while hyper and (nodes := leading_size(hyper.points)) <= _MOST_PRIORS:
            priors = (hyper.at({name: values[k] for name, values in hyper.points.items()}) for k in range(nodes))
            tables = [_tables_for(estimator._replace(prior=prior), self.task, self.setting) for prior in priors]
            finish = Finishing.of(self.task._replace(estimator=estimator._replace(hyper=hyper)))
            if not all(own.laid and own.laid.served >= laying.NEARLY_ALL for own in tables):
                break
            for readings in zip(*(own.readings() for own in tables), strict=False):
                yield Attempt(functools.partial(from_tables, finish, readings), finish)
            hyper = hyper.refined()
        yield from super()._attempts()


class ExpansionRoute(Route):
    """For Lindley and Tierney-Kadane. A table takes the place of the tail scan, and `Searches` give Lindley's MLE."""

    def __init__(
        self, task: Estimation, setting: Setting, estimator: Bayesian, searches: Searches | None, tabled: bool
    ) -> None:
        super().__init__(task, setting)
        self._finish, self._searches = Finishing.of(task), searches
        self._tables = _Tables(estimator, estimator.wanted(False), _DIAGNOSIS, task.rows, setting) if tabled else None

    def first_tasks(self) -> list[Compiling]:
        searches, tables = self._searches, self._tables
        known = Known(optimum=searches.blank if searches else None, reading=tables.blank if tables else None)
        return [
            *(searches.first_tasks() if searches else ()),
            (self._finish, self.setting.example._replace(known=known)),
        ]

    def _attempts(self) -> Iterator[Attempt]:
        searches = self._searches
        attempts = searches.attempts(lambda: self.setting.pilot().whole_data) if searches else []

        def run(reading: Reading | None, programs: Programs, tests: Simulated) -> Scored:
            data = tests.whole_data
            optimum = searches.settled(attempts, data, programs) if searches else None
            known = Known(optimum=optimum, reading=programs(reading, data) if reading else None)
            return programs(self._finish, tests._replace(known=known))

        for reading in self._tables.readings() if self._tables else [None]:
            yield Attempt(functools.partial(run, reading), self._finish)
        yield from super()._attempts()
