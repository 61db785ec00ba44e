"""What all routes share: programs that are compiled on demand, and attempts that are made in turn."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._core.arrays import Numeric
from jaxrel._studies.calls import Caller, Run, one_of, taken
from jaxrel._studies.program import Estimation, Scored, Simulated, Task
from jaxrel._studies.routes.stages import Finishing, Reading

PILOT = 256
"""Tests that are simulated to lay a cell's tables."""
_WORTH_A_DEVICE = 2e7
"""Replicates times nodes. For fewer, the host reads a table in less time than an accelerator compiles for it."""

Compiling = tuple[Task, object]
"""A task, and the shapes of one replicate's inputs to it."""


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

    def compile(self, task: Task, example: object) -> Run:
        if id(task) not in self._runs:
            self._runs[id(task)] = task, self._caller.program(task, example, self._uses, self._size)
        return self._runs[id(task)][1]

    def __call__(self, task: Task, given: object) -> Any:
        if isinstance(task, Reading) and (self._caller.hardware.is_cpu or self._uses * task.passes < _WORTH_A_DEVICE):
            return task.on_host(given)
        return self.compile(task, one_of(given))(given)


class Attempt(NamedTuple):
    run: Callable[[Programs, Any], Any]
    """From the inputs of some replicates to results that have a field ``rough``."""
    task: Task
    """The one that sets how many replicates are done again together."""


class Retries:
    """It gives rough replicates to later attempts, in small calls on one device."""

    def __init__(self, setting: Setting) -> None:
        self._caller, self._uses = Caller(setting.caller.devices[:1]), setting.uses
        self._programs: dict[tuple[int, int], Programs] = {}

    def programs(self, task: Task, rough: int, among: int) -> Programs:
        with self._caller.sized():
            size = self._caller.hardware.retries(rough, task.width, task.light)
        # A stage has the program that every replicate used.
        uses = self._uses * (1.0 if isinstance(task, Finishing) else rough / among)
        return self._programs.setdefault((id(task), size), Programs(self._caller, size, uses))

    def settle(self, results: Scored, attempts: Iterable[Attempt], inputs: Callable[[], object]) -> None:
        """Overwrite the rough ``results``, which are on the host, until none is left or no attempt is."""
        later = iter(attempts)
        while (rough := np.flatnonzero(results.rough)).size and (attempt := next(later, None)):
            found = attempt.run(self.programs(attempt.task, rough.size, results.rough.size), taken(inputs(), rough))
            for old, new in zip(jax.tree.leaves(results), jax.tree.leaves(jax.device_get(found)), strict=True):
                old[rough] = new


class Route:
    """The estimator as a plain call has it: perhaps a lean pass first, and then ever finer settings."""

    def __init__(self, task: Estimation, setting: Setting) -> None:
        self.task, self.setting, self.retries = task, setting, Retries(setting)
        self._made, self._lock = list[Attempt](), threading.RLock()
        self._making = self._attempts()
        with setting.caller.sized():
            self._lean = task.first_pass()

    def first_tasks(self) -> list[Compiling]:
        """Those that are sure to be needed. They can compile side by side."""
        return [(self._lean or self.task, self.setting.example)]

    def warm_up(self) -> list[Callable[[], object]]:
        """Jobs that compile the kernels of any tables."""
        return []

    def _attempts(self) -> Iterator[Attempt]:
        if self._lean:
            yield _in_one_program(self._lean)
        yield from self._plain_attempts()

    def _plain_attempts(self) -> Iterator[Attempt]:
        task: Estimation | None = self.task
        while task:
            yield _in_one_program(task)
            task = task.refined()

    def attempts(self) -> Iterator[Attempt]:
        """Each is made once, when some replicate first needs it."""
        for place in itertools.count():
            if place == len(self._made):
                self._make(place)
            if place == len(self._made):
                return
            yield self._made[place]

    def _make(self, place: int) -> None:
        with self._lock:
            try:
                if place == len(self._made):
                    self._made += itertools.islice(self._making, 1)
            except BaseException:
                # A generator that has raised is spent, and another thread would take that for the last attempt.
                self._making = itertools.islice(self._attempts(), len(self._made), None)
                raise

    def release(self) -> None:
        """Drop the attempts, and any tables that they hold."""
        self._made, self._making = [], iter(())

    def first(self, programs: Programs, tests: Simulated) -> Scored:
        return next(self.attempts()).run(programs, tests)

    def settle(self, results: Scored, tests: Callable[[], Simulated]) -> None:
        """Overwrite the rough ones among the first attempt's ``results``."""
        self.retries.settle(results, itertools.islice(self.attempts(), 1, None), tests)


def _in_one_program(task: Estimation) -> Attempt:
    return Attempt(lambda programs, tests: programs(task, tests), task)
