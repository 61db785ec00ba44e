"""One chunk of a cell's replicates: simulated, estimated and added up."""

import functools
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxrel._compile.batching import side_by_side
from jaxrel._compile.hardware import CALLS_IN_A_CHUNK
from jaxrel._core.arrays import Values
from jaxrel._core.checks import as_threefry
from jaxrel._data.life_data import LifeData
from jaxrel._studies.calls import Caller, taken
from jaxrel._studies.device_tally import DeviceTally
from jaxrel._studies.program import Cell, JoinedTask, Scored, Simulated
from jaxrel._studies.routes.attempts import PILOT, Programs, Route, Setting
from jaxrel._studies.routes.choice import route_for
from jaxrel._studies.sharing import Shared, shapes
from jaxrel._studies.tally import Outcomes, Tally, add, joined, tally

_LONG, _CHEAP = 100_000, 300
"""With this many replicates, each of at most this many passes over its data, storing the data is much of the work."""
_INDEX = jax.ShapeDtypeStruct((), np.uint32)


class Chunks:
    """One cell of a study that has about so many ``replicates`` in each, ready for calls of this ``size``."""

    def __init__(self, shared: Shared, key: Array, caller: Caller, replicates: float, size: int) -> None:
        cell, self._caller, self._size = shared.cell, caller, size
        self._simulation = cell.simulation(key, shared.layout)
        self._uses = replicates * shared.estimated_alike
        example = shared.example or shapes(self._simulation)
        setting = Setting(caller, example, functools.cache(self._pilot), cell.truth, self._uses)
        self._routes = [route_for(task, setting) for task in cell.estimations(shared.layout)]
        self._ends = np.cumsum([0, *(len(estimator.losses) for estimator in cell.estimators)])
        self._staged = any(type(route) is not Route for route in self._routes)
        # The pilot and the replicates share a program.
        self._simulated = min(size, PILOT) if self._staged and caller.hardware.is_cpu else size
        self._simulating = functools.cache(lambda size: Programs(caller, size, replicates * shared.simulated_alike))
        self._estimating = functools.cache(lambda size: Programs(caller, size, self._uses))
        self._joined = self._joined_task() if shared.simulated_alike == shared.estimated_alike else None
        self._compiled, self._compiling = False, threading.Lock()

    def _joined_task(self) -> JoinedTask | None:
        """Apart, an estimator's program can serve other kinds of plan. With none, a long, cheap sweep joins them."""
        if self._staged or not self._caller.hardware.is_cpu:
            return None
        together = JoinedTask.of(self._simulation, [route.first_tasks()[0][0] for route in self._routes])  # type: ignore[misc]
        return together if self._uses >= _LONG and together.passes <= _CHEAP else None

    def _compile(self) -> None:
        """The first programs compile side by side. The longest goes first, so that the others are traced meanwhile."""
        with self._compiling:
            if self._compiled or self._joined:
                return
            estimating = self._estimating(self._size)
            tasks = [pair for route in self._routes for pair in route.first_tasks()]
            tasks.sort(key=lambda pair: -pair[0].passes)
            jobs: list[Callable[[], object]] = [functools.partial(estimating.compile, *pair) for pair in tasks]
            jobs.insert(
                0 if self._staged else 1, lambda: self._simulating(self._simulated).compile(self._simulation, _INDEX)
            )
            jobs += [job for route in self._routes for job in route.warm_up()]
            list(side_by_side(jobs, self._caller.hardware.compilers, "compile"))
            self._compiled = True

    def release(self) -> None:
        """Free the tables now. The routes refer to themselves, so Python might keep them long after their last use."""
        while self._routes:
            self._routes.pop().release()

    def _pilot(self) -> Simulated:
        indices = np.arange(max(PILOT, self._simulated), dtype=np.uint32)
        piloting = self._simulation._replace(key=as_threefry(jax.random.key(0)))
        return taken(self._simulating(self._simulated)(piloting, indices), slice(PILOT))

    def simulate(self, indices: Values | Array, size: int | None = None) -> Simulated:
        return self._simulating(size or self._simulated)(self._simulation, indices)

    def outcomes(self, indices: Values, size: int | None = None) -> Outcomes:
        """Of these replicates, on the host. ``size`` is that of a call, if not the usual one."""
        self._compile()
        wanted, estimating = slice(len(indices)), self._estimating(size or self._size)
        if not self._caller.hardware.is_cpu:
            # Only a full call leaves its results on the device.
            indices = np.resize(indices, max(size or self._size, len(indices)))
        tests = functools.cache(lambda: self.simulate(indices, size))
        if self._joined:
            results, duration, truth = jax.device_get(estimating(self._joined, indices))
        else:
            results = Scored.joined([taken(route.first(estimating, tests()), wanted) for route in self._routes])
            duration, truth = taken((tests().duration, tests().truth), wanted)
        if results.rough.any():
            results = jax.tree.map(np.array, results)
            for place, route in enumerate(self._routes):
                route.settle(results.of_estimator(place, slice(*self._ends[place : place + 2])), tests)
        return Outcomes._make((*results[:5], duration, truth))

    def tally(self, start: int, stop: int, keep: bool) -> Tally:
        """Of the replicates from ``start`` up to ``stop``."""
        firsts = range(start, stop, self._size)
        if keep or self._caller.hardware.is_cpu or not self._caller.hardware.adds_up(self._uses):
            calls = (np.arange(first, min(first + self._size, stop), dtype=np.uint32) for first in firsts)
            return joined([tally(self.outcomes(indices), keep) for indices in calls])
        if len(firsts) > CALLS_IN_A_CHUNK:
            middle = firsts[CALLS_IN_A_CHUNK]
            return add(self.tally(start, middle, keep), self.tally(middle, stop, keep))
        self._compile()
        sums, estimating = DeviceTally(self._caller, self._size), self._estimating(self._size)
        for first in firsts:
            indices = sums.indices(first)
            tests = self.simulate(indices)
            sums.add(indices, stop, [route.first(estimating, tests) for route in self._routes], tests)
        total, left = sums.fetch()
        if not left.size:
            return total
        size = min(self._caller.hardware.retries(left.size, self._size), self._size)
        again = np.split(left, np.arange(size, left.size, size))
        return functools.reduce(add, (tally(self.outcomes(indices, size), False) for indices in again), total)


def replay(cell: Cell, key: Array, index: int) -> tuple[LifeData, Outcomes]:
    """One replicate's data, and its outcomes along a first axis of length 1."""
    chunks = Chunks(Shared(cell, None, 1, 1), key, Caller(tuple(jax.local_devices()[:1])), 1, 1)
    indices = np.array([index], dtype=np.uint32)
    outcomes = chunks.outcomes(indices)
    return jax.device_put(
        jax.tree.map(lambda leaf: leaf[0], jax.device_get(chunks.simulate(indices))).whole_data
    ), outcomes
