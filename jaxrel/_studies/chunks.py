"""One chunk of a cell's replicates, computed within the devices' memory."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._compile import hardware
from jaxrel._compile.batching import side_by_side
from jaxrel._compile.programs import compiled_for
from jaxrel._studies.program import Cell, Estimation, JoinedTask, Scored, Simulated, Simulation, Task, placement, sweep
from jaxrel._studies.sharing import Shared, shapes
from jaxrel._studies.tally import Outcomes

Run = Callable[[Any], Any]
"""From the inputs of any number of replicates, up to the size that it was made for, to at least as many results."""
Attempt = Callable[[Any], tuple[Scored, Any, Any, Callable[[], Simulated]]]
"""From replicates' indices to their first scores, durations and truths, and a function that gives their tests."""

_WORTH_OPTIMISING = 3e7
"""Evaluations of a curve. On fewer, unoptimised code loses less time than optimising it would take."""
_LONG, _CHEAP = 100_000, 300
"""With this many replicates, each of at most this many passes over its data, storing the data is much of the work."""
_INDEX = jax.ShapeDtypeStruct((), np.uint32)


class Chunks:
    """For a study with about this many replicates in each cell."""

    def __init__(self, key: Array, devices: tuple[Any, ...], replicates: float) -> None:
        self.hardware = hardware.of(devices[0])
        self._devices, self._key, self._replicates = devices, key, replicates
        self._compiling = threading.Lock()
        # An accelerator's memory is sized for one program at a time.
        self._running = contextlib.nullcontext() if self.hardware.is_cpu else threading.Lock()

    def _sized(self) -> Any:
        """On the default device nothing is described, so that traces are shared with plain calls."""
        return contextlib.nullcontext() if self.hardware == hardware.current() else hardware.described(self.hardware)

    def prepare(self, shared: Shared, size: int) -> Callable[[Any], Outcomes]:
        """Compile the first passes. The result may be called in any thread, with replicates' indices."""
        simulation, tasks = shared.cell.simulation(self._key, shared.layout), shared.cell.estimations(shared.layout)
        with self._sized():
            first = [task.first_pass() or task for task in tasks]
        uses = self._replicates * shared.estimated_alike
        together = JoinedTask.of(simulation, first)
        # Apart, an estimator's program can serve other kinds of plan. With none, a long, cheap sweep joins them.
        alone = shared.simulated_alike == shared.estimated_alike
        with self._compiling:
            if alone and uses >= _LONG and together.passes <= _CHEAP:
                attempt = self._joined(together, uses, size)
            else:
                attempt = self._apart(simulation, first, self._replicates * shared.simulated_alike, uses, size)

        ends = np.cumsum([0, *(len(task.estimator.losses) for task in tasks)])

        def run(indices: Any) -> Outcomes:
            results, duration, truth, tests = attempt(indices)
            if (rough := np.flatnonzero(results.rough.any(axis=0))).size:
                results = jax.tree.map(np.array, results)
            for place in rough.tolist():
                careful = tasks[place].refined() if first[place] is tasks[place] else tasks[place]
                self._retry(careful, tests(), results.of_estimator(place, slice(*ends[place : place + 2])), uses)
            return Outcomes(*results[:5], duration, truth)

        return run

    def simulate(self, simulation: Simulation, indices: Any, size: int) -> Simulated:
        return self._compile(simulation, _INDEX, self._replicates, size, self._devices)(indices)

    def _joined(self, together: JoinedTask, uses: float, size: int) -> Attempt:
        run = self._compile(together, _INDEX, uses, size, self._devices)

        def attempt(indices: Any) -> Any:
            tests = functools.cache(lambda: self.simulate(together.simulation, indices, size))
            return *_on_host(run(indices), indices.size), tests

        return attempt

    def _apart(
        self, simulation: Simulation, tasks: list[Estimation], simulations: float, uses: float, size: int
    ) -> Attempt:
        """The programs compile side by side."""
        example = shapes(simulation)
        wanted: list[tuple[Task, Any, float]] = [
            (simulation, _INDEX, simulations),
            *((x, example, uses) for x in tasks),
        ]
        # The longest goes first, so that the others are traced while it compiles.
        *others, longest = sorted(range(len(wanted)), key=lambda place: wanted[place][0].passes)
        order = [longest, *others]
        jobs = (functools.partial(self._compile, *wanted[place], size, self._devices) for place in order)
        found = dict(zip(order, side_by_side(jobs, self.hardware.compilers, "compile"), strict=True))
        simulate, *estimates = (found[place] for place in range(len(wanted)))

        def attempt(indices: Any) -> Any:
            tests = simulate(indices)
            results = Scored.joined([_on_host(estimate(tests), indices.size) for estimate in estimates])
            return results, *_on_host((tests.duration, tests.truth), indices.size), lambda: tests

        return attempt

    def _compile(self, task: Task, example: Any, uses: float, size: int, devices: tuple[Any, ...]) -> Run:
        """``example`` has the shapes of one replicate's inputs, and the program will see about ``uses`` of them."""
        size = -(-size // len(devices)) * len(devices)
        place = placement(devices)
        with self._sized():
            lanes = min(task.width, size // len(devices))

        @functools.cache
        def halved() -> Run:
            return self._compile(task._replace(most_lanes=max(lanes // 2, 1)), example, uses, -(-size // 2), devices)

        def in_halves(given: Any) -> Any:
            halves = [rows for rows in np.array_split(np.arange(min(_count(given), size)), 2) if rows.size]
            parts = [_on_host(halved()(_taken(given, rows)), rows.size) for rows in halves]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        blank = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype, sharding=place), example)
        quick = uses * task.rows * task.passes < _WORTH_OPTIMISING
        light = task.light or not isinstance(task, JoinedTask)
        try:
            with self._sized():
                executable = compiled_for(sweep(devices), task, blank, light=light, quick=quick)
        except Exception as error:
            if not hardware.is_exhausted(error) or size == len(devices):
                raise
            return in_halves
        if (fitting := self.hardware.fitting(lanes, executable)) < lanes:
            return self._compile(task._replace(most_lanes=fitting), example, uses, size, devices)

        def run(given: Any) -> Any:
            if halved.cache_info().currsize:
                return in_halves(given)
            full = given if _count(given) == size else _taken(given, np.arange(size) % _count(given))
            try:
                with self._running:
                    return jax.block_until_ready(executable(task, jax.device_put(full, place)))
            except Exception as error:
                if not hardware.is_exhausted(error) or size == len(devices):
                    raise
                return in_halves(given)

        return run

    def _retry(self, task: Estimation | None, tests: Simulated, results: Scored, uses: float) -> None:
        """Overwrite the rough results with those of this task, and then of finer ones. The data stay the same."""
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tests)
        while task and (rough := np.flatnonzero(results.rough)).size:
            with self._sized():
                size = self.hardware.retries(rough.size, task.width, task.light)
            run = self._compile(task, example, uses * rough.size / results.rough.size, size, self._devices[:1])
            for rows in np.split(rough, np.arange(size, rough.size, size)):
                found = _on_host(run(_taken(tests, rows)), rows.size)
                for old, new in zip(*map(jax.tree.leaves, (results, found)), strict=True):
                    old[rows] = new
            task = task.refined()


def _count(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def _taken(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def _on_host(tree: Any, size: int) -> Any:
    return _taken(tree, slice(size))


def replay(cell: Cell, key: Array, index: int) -> tuple[Any, Outcomes]:
    """One replicate's data, and its outcomes along a first axis of length 1."""
    chunks, indices = Chunks(key, tuple(jax.local_devices()[:1]), 1), np.array([index], dtype=np.uint32)
    outcomes = chunks.prepare(Shared(cell, None, 1, 1), 1)(indices)
    return jax.device_put(_taken(chunks.simulate(cell.simulation(key), indices, 1), 0).whole_data), outcomes
