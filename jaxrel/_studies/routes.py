"""The ways in which an estimator is tried on a cell's replicates, from the quickest to the most careful.

Each attempt marks the replicates that it cannot vouch for, and only those go on to the next. Which attempts there are
depends on the cell alone, so a replicate's result does not depend on the others.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._core.arrays import Numeric
from jaxrel._core.status import Status
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.classical.bootstrap import Refitted
from jaxrel._inference.classical.many import Starts, count_starts
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.table import laying, maxima, solution
from jaxrel._numerics.special import eps
from jaxrel._seam.kernels import Kernels, has_kernels, samples_of, some_of
from jaxrel._seam.problem import Problem
from jaxrel._seam.surface import Observed
from jaxrel._studies import kept_tables
from jaxrel._studies.calls import Caller, Run, count, on_host, one_of, taken
from jaxrel._studies.prepared import Bayesian, Classical, Known
from jaxrel._studies.program import Estimation, Scored, Simulated, Task
from jaxrel._studies.stages import Climbing, Finishing, Reading, Resampling, Starting
from jaxrel.future._events import Event

PILOT = 256
"""Tests that are simulated to lay a cell's tables."""
_WORTH_A_DEVICE = 2e7
"""Replicates times nodes. For fewer, the host reads a table in less time than an accelerator compiles for it."""
_CLOSE_PEAK = 6.0
"""If a pilot's likelihood has a second peak within this of its highest, others may have one that the nodes miss."""
_SCREENED = 100
"""So many of the pilot are searched from all sides for such peaks."""
_RESAMPLED_FITS = 32
"""The pilot of a bootstrap is drawn from this many of the cell's pilot's fits."""


class Setting(NamedTuple):
    """What a route knows of its cell."""

    caller: Caller
    example: Simulated
    """The shapes of one test."""
    pilot: Callable[[], Simulated]
    """Tests from the cell, on the host, that are the same in every run."""
    truth: Mapping[str, Numeric]
    uses: float
    """About how many replicates each program will see."""


class Programs:
    """Each task's program for calls of about one size, compiled when it is first needed."""

    def __init__(self, caller: Caller, size: int, uses: float) -> None:
        self._caller, self._size, self._uses = caller, size, uses
        self._runs: dict[int, tuple[Task, Run]] = {}

    def compile(self, task: Task, example: Any) -> Run:
        if id(task) not in self._runs:
            self._runs[id(task)] = task, self._caller.program(task, example, self._uses, self._size)
        return self._runs[id(task)][1]

    def __call__(self, task: Task, given: Any) -> Any:
        if isinstance(task, Reading):
            if self._caller.hardware.is_cpu or self._uses * task.table.size < _WORTH_A_DEVICE:
                return task.on_host(given)
        return self.compile(task, one_of(given))(given)


class Attempt(NamedTuple):
    run: Callable[[Programs, Any], Any]
    """From the inputs of some replicates to results that have a field ``rough``."""
    task: Task
    """The one that sets how many replicates are done again together."""


class Route:
    """The estimator as a plain call has it: perhaps a lean pass first, and then ever finer settings."""

    def __init__(self, task: Estimation, setting: Setting) -> None:
        self.task, self.setting = task, setting
        self._made, self._making, self._lock = list[Attempt](), self._attempts(), threading.RLock()
        self._retries: dict[tuple[int, int], Programs] = {}
        self._kernels: Kernels | None = None

    def warm_up(self) -> list[Callable[[], object]]:
        """Jobs that compile the kernels of its tables."""
        return self._kernels.warm_up() if self._kernels else []

    @functools.cached_property
    def _lean(self) -> Estimation | None:
        with self.setting.caller.sized():
            return self.task.first_pass()

    def first_tasks(self) -> list[tuple[Task, Any]]:
        """Those that are sure to be needed, each with the shapes of its inputs. They can compile side by side."""
        return [(self._lean or self.task, self.setting.example)]

    def _attempts(self) -> Iterator[Attempt]:
        task: Estimation | None = self.task
        if self._lean:
            yield _whole(self._lean)
        while task:
            yield _whole(task)
            task = task.refined()

    def attempts(self) -> Iterator[Attempt]:
        """Each is made once, when some replicate first needs it."""
        for place in itertools.count():
            if place >= len(self._made):
                with self._lock:
                    self._made += itertools.islice(self._making, int(place >= len(self._made)))
            if place >= len(self._made):
                return
            yield self._made[place]

    def first(self, programs: Programs, tests: Simulated) -> Scored:
        return next(self.attempts()).run(programs, tests)

    def settle(self, results: Scored, tests: Callable[[], Simulated]) -> None:
        """Overwrite the rough ones among the first attempt's ``results``."""
        self._go_on(itertools.islice(self.attempts(), 1, None), results, tests)

    def _go_on(self, attempts: Iterable[Attempt], results: Any, inputs: Callable[[], Any]) -> None:
        later = iter(attempts)
        while (rough := np.flatnonzero(results.rough)).size and (attempt := next(later, None)):
            found = attempt.run(self._for_retries(attempt.task, rough.size, results.rough.size), taken(inputs(), rough))
            for old, new in zip(jax.tree.leaves(results), jax.tree.leaves(on_host(found)), strict=True):
                old[rough] = new

    def _for_retries(self, task: Task, rough: int, among: int) -> Programs:
        caller = self.setting.caller
        with caller.sized():
            size = caller.hardware.retries(rough, task.width, task.light)
        # A stage's program is the one that every replicate used.
        uses = self.setting.uses * (1.0 if isinstance(task, Finishing) else rough / among)
        return self._retries.setdefault((id(task), size), Programs(Caller(caller.devices[:1]), size, uses))

    def _finishing(self) -> Finishing:
        return Finishing(**vars(self.task._replace(light=False)))

    def _reading(self, table: Any) -> Reading:
        return Reading(self.task.rows, False, None, table, self.task.estimator.family.accepts)


def _whole(task: Estimation) -> Attempt:
    return Attempt(lambda programs, tests: programs(task, tests), task)


class _Maxima(NamedTuple):
    optimum: Optimum
    rough: Numeric


class SearchRoute(Route):
    """For a maximum that a plain call seeks from several starts. The searches of all replicates share a queue.

    They start from a table's peaks. A replicate that then has no clear maximum gets the starts of a plain call.
    """

    def __init__(self, task: Estimation, setting: Setting, starts: int) -> None:
        super().__init__(task, setting)
        assert isinstance(task.estimator, Classical)
        self._estimator, self._starts = task.estimator, starts
        # A search reads no target, so every study of the model shares its programs.
        searcher = task.estimator._replace(targets=[], losses=[], interval="", resamples=0, corrected=False)
        self._starting, self._climbing = (kind(task.rows, False, None, searcher) for kind in (Starting, Climbing))
        self._finish = self._finishing()
        bound, model = _bound(task.estimator, setting.example), task.estimator.family.identified()
        plain = not (bound.criterion or model.hints.boundary_parameters or bound.model.basis)
        if plain and eps() < 1e-10 and has_kernels(model, bound.data):
            self._kernels = Kernels(model, None, None, bound.data)

    def first_tasks(self) -> list[tuple[Task, Any]]:
        test, searched = self.setting.example, len(self._observed.searched)
        starts = Starts(_shaped(self._starts, searched), _shaped(self._starts, kind=bool))
        optimum = Optimum(_shaped(len(self._observed.model.identified().free)), _shaped(), _shaped(kind=np.int32))
        finish = [] if self._estimator.resamples else [(self._finish, test._replace(known=Known(optimum)))]
        starting = [] if self._kernels else [(self._starting, test.whole_data)]
        return [(self._climbing, (test.whole_data, starts)), *starting, *finish]

    @property
    def _observed(self) -> Any:
        """With the shapes of the data in place of their numbers."""
        return Observed(self._estimator.family, self.setting.example.whole_data, self._estimator.criterion)

    def _attempts(self) -> Iterator[Attempt]:
        searches = self._searches(self.setting.pilot().whole_data if self._kernels else None)
        if self._estimator.resamples:
            yield self._bootstrap(searches)
            return
        for search in searches:
            yield Attempt(functools.partial(self._finished, search), self._finish)

    def _finished(self, search: Attempt, programs: Programs, tests: Simulated) -> Scored:
        optimum, rough = search.run(programs, tests.whole_data)
        scored = programs(self._finish, tests._replace(known=Known(optimum)))
        return scored._replace(rough=rough)

    def _searches(self, pilot: Any) -> list[Attempt]:
        """Attempts that go from data to `_Maxima`."""

        def from_plain_starts(programs: Programs, data: Any) -> _Maxima:
            optimum = programs(self._climbing, (data, programs(self._starting, data))).optimum
            return _Maxima(optimum, np.zeros(count(data), bool))

        table = None if pilot is None else kept_tables.recall(self._climbing, pilot, lambda: self._table(pilot))
        if table is None:
            return [Attempt(from_plain_starts, self._finish)]
        reading = self._reading(table)

        def from_peaks(programs: Programs, data: Any) -> _Maxima:
            optimum = programs(self._climbing, (data, programs(reading, data))).optimum
            return _Maxima(optimum, optimum.code != Status.OK.value)

        return [Attempt(from_peaks, self._finish), Attempt(from_plain_starts, self._finish)]

    def _table(self, pilot: Any) -> maxima.PeakTable | None:
        """A table, if the pilot's likelihoods have one peak each, and the searches from the table end there."""
        assert self._kernels
        truth, searched, few = self.setting.truth, self._observed.searched, taken(pilot, slice(_SCREENED))
        programs = self._for_retries(self._finish, PILOT, PILOT)
        scattered = maxima.scattered_starts(self._kernels, truth, searched, self._starts)
        starts = Starts(*(np.broadcast_to(field, (count(few), *field.shape)) for field in scattered))
        wide = on_host(programs(self._climbing, (few, starts)))
        clear = wide.optimum.code == Status.OK
        if np.any(wide.lower_peak < _CLOSE_PEAK) or clear.mean() < 0.3:
            return None
        samples = samples_of(pilot, self._estimator.family.accepts)
        if (table := maxima.lay(self._kernels, samples, truth, searched, self._starts)) is None:
            return None
        ours = on_host(programs(self._climbing, (few, self._reading(table).on_host(few)))).optimum
        same = clear & np.isclose(ours.log_likelihood, wide.optimum.log_likelihood, rtol=1e-10, atol=1e-8)
        return table if np.all(same[ours.code == Status.OK]) else None

    def _maxima(self, searches: list[Attempt], programs: Programs, data: Any) -> Optimum:
        found = jax.tree.map(np.array, searches[0].run(programs, data))
        self._go_on(searches[1:], found, lambda: data)
        return found.optimum

    def _bootstrap(self, searches: list[Attempt]) -> Attempt:
        """The resamples of all replicates are further samples of one model, with a table of their own."""
        resampling, resamples = Resampling(**vars(self._finish)), self._estimator.resamples
        caller = self.setting.caller
        with caller.sized():
            together = resampling.width
        outer = Programs(caller, together, self.setting.uses)
        inner = Programs(caller, together * resamples, self.setting.uses * resamples)

        def fitted(tests: Simulated) -> Simulated:
            programs = self._for_retries(self._finish, PILOT, PILOT)
            return tests._replace(known=Known(self._maxima(searches, programs, tests.whole_data)))

        pilot = None
        if self._kernels:
            tests = fitted(self.setting.pilot())
            good = np.flatnonzero(tests.known.optimum.code == Status.OK)[:_RESAMPLED_FITS]
            if good.size:
                drawn, each = on_host(outer(resampling, taken(tests, good))), min(PILOT // good.size, resamples)
                pilot = jax.tree.map(lambda leaf: leaf[:, :each].swapaxes(0, 1).reshape(-1, *leaf.shape[2:]), drawn)
        refits = SearchRoute(self.task, self.setting, self._starts)
        again = refits._searches(pilot)

        def some(tests: Simulated) -> Scored:
            drawn = on_host(outer(resampling, tests))
            flat = jax.tree.map(lambda leaf: leaf.reshape(count(drawn) * resamples, *leaf.shape[2:]), drawn)
            found = refits._maxima(again, inner, flat)
            found = jax.tree.map(lambda leaf: leaf.reshape(-1, resamples, *leaf.shape[1:]), found)
            return on_host(outer(self._finish, tests._replace(known=tests.known._replace(refits=Refitted(drawn, found)))))

        def run(_: Programs, tests: Simulated) -> Scored:
            tests = fitted(on_host(tests))
            parts = [some(taken(tests, slice(start, start + together))) for start in range(0, count(tests), together)]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        return Attempt(run, self._finish)


class PosteriorRoute(Route):
    """For an exact posterior: the cell's table, a wider and finer one, a replicate's own, and then the quadrature."""

    def __init__(self, task: Estimation, setting: Setting) -> None:
        super().__init__(task, setting)
        assert isinstance(task.estimator, Bayesian)
        self._estimator, self._finish = task.estimator, self._finishing()
        self._wanted = task.estimator.wanted(task.level is not None)
        self._kernels = Kernels(task.estimator.family, task.estimator.prior, self._wanted, setting.example.whole_data)

    def first_tasks(self) -> list[tuple[Task, Any]]:
        return [(self._finish, self.setting.example._replace(known=Known(reading=solution.blank(self._wanted))))]

    def _attempts(self) -> Iterator[Attempt]:
        estimator, pilot = self._estimator, self.setting.pilot().whole_data
        assert isinstance(estimator.method, Quadrature)
        assert self._kernels
        layer = laying.Layer(self._kernels, self._wanted, self.setting.truth, estimator.method.limit)
        samples, name = samples_of(pilot, estimator.family.accepts), (estimator, self._wanted.quantiles)
        if laid := kept_tables.recall(name, pilot, lambda: layer.usual(samples)):
            yield self._from(self._reading(laid.table))
            if wider := kept_tables.recall((name, "wider"), pilot, lambda: layer.wider(samples, laid)):
                yield self._from(self._reading(wider))
            if laid.served >= laying.NEARLY_ALL:
                yield Attempt(functools.partial(self._from_own_tables, layer), self._finish)
        yield from super()._attempts()

    def _from(self, reading: Reading) -> Attempt:
        def run(programs: Programs, tests: Simulated) -> Scored:
            return programs(self._finish, tests._replace(known=Known(reading=programs(reading, tests.whole_data))))

        return Attempt(run, self._finish)

    def _from_own_tables(self, layer: laying.Layer, programs: Programs, tests: Simulated) -> Scored:
        samples = samples_of(tests.whole_data, self._estimator.family.accepts)
        unserved = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), solution.blank(self._wanted))
        readings = [layer.own(some_of(samples, slice(row, row + 1))) or unserved for row in range(count(tests))]
        reading = jax.tree.map(lambda *leaves: np.concatenate(leaves), *readings)
        return programs(self._finish, tests._replace(known=Known(reading=reading)))


def _shaped(*shape: int, kind: Any = float) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.numpy.result_type(kind))


def _bound(estimator: Classical, example: Simulated) -> Any:
    return _traced_observed.eval_shape(estimator, example.whole_data)


_traced_observed = jax.jit(Classical.observed)


def route_for(task: Estimation, setting: Setting) -> Route:
    estimator, data = task.estimator, setting.example.whole_data
    if isinstance(estimator, Classical):
        starts = 1 if estimator.family.hints.well_behaved else count_starts(_bound(estimator, setting.example))
        # A resample's coordinates must be those of its test, since it is fitted apart from that.
        apart = not (estimator.resamples and (_bound(estimator, setting.example).model.basis))
        return SearchRoute(task, setting, starts) if starts > 1 and apart else Route(task, setting)
    if type(estimator) is Bayesian and _has_table(estimator, data, task.level is not None):
        return PosteriorRoute(task, setting)
    return Route(task, setting)


def _has_table(estimator: Bayesian, data: Any, intervals: bool) -> bool:
    prior, model = estimator.prior, estimator.family
    if not (isinstance(estimator.method, Quadrature) and has_kernels(model, data) and eps() < 1e-10):
        return False
    if len(prior.parts()) > 1 or prior.plug_in or model.unidentified:
        return False
    if any(isinstance(target, Event) for target in estimator.targets):
        return False
    # A model that is known to be well behaved has a quadrature for means that is quicker than reading a table.
    quick = Problem(model, None, prior).well_behaved and len(prior.order) < 3
    return estimator.wanted(intervals).quantiles or not quick
