"""A list of NumPy steps, and the count of the work that it does."""

import contextlib
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

Value = np.ndarray | np.generic


class Step(NamedTuple):
    function: Callable[..., Any]
    inputs: tuple[int, ...]
    """The numbers of the values that it reads."""
    output: int
    work: float
    """Roughly the nanoseconds that it takes. Work is counted and never timed, so that a run can be repeated exactly."""


def work_to_compile(steps: int) -> float:
    """Roughly the nanoseconds that XLA takes to compile so many steps."""
    return 4e7 + 1.5e6 * steps


class Run:
    """One call of a program on the host."""

    def __init__(self) -> None:
        self.work = 0.0
        self.work_of_loops = Counter[object]()
        self.underflowed = False

    def note_underflow(self, *_: object) -> None:
        self.underflowed = True


current_run = ContextVar[Run]("run")


@contextlib.contextmanager
def running() -> Iterator[Run]:
    token = current_run.set(run := Run())
    try:
        with np.errstate(all="ignore", under="call", call=run.note_underflow):
            yield run
    finally:
        current_run.reset(token)


class Routine:
    """A function from arrays to a list of arrays. Call it inside `running`."""

    def __init__(
        self, inputs: Sequence[int], constants: dict[int, Value], steps: Sequence[Step], outputs: Sequence[int]
    ) -> None:
        steps = _needed(steps, outputs)
        read = {*outputs, *(number for step in steps for number in step.inputs)}
        constants = {number: value for number, value in constants.items() if number in read}
        places = _places([*inputs, *constants], steps, outputs)
        self._start = [*constants.values(), *[None] * (len(set(places.values())) - len(inputs) - len(constants))]
        self._steps = [
            (step.function, _getter([places[n] for n in step.inputs]), places[step.output]) for step in steps
        ]
        self._outputs = _getter([places[number] for number in outputs])
        self.work = sum(step.work for step in steps)
        """Of one call, apart from its loops and branches."""
        self.size: int = sum(getattr(step.function, "size", 1) for step in steps)
        """How many steps it holds, with those of its loops and branches."""

    def __call__(self, *inputs: Value) -> Sequence[Value]:
        run, values = current_run.get(), [*inputs, *self._start]
        run.work += self.work
        for function, inputs_of, place in self._steps:
            values[place] = function(*inputs_of(values))
            if run.underflowed:
                values[place], run.underflowed = _flushed(values[place]), False
        return self._outputs(values)


def _flushed(value: Any) -> Any:
    """With subnormal numbers taken to be 0, as XLA takes them. So both routes have the same infinite logarithms."""
    if not isinstance(value, Value) or value.dtype.kind != "f":
        return value
    return value * ~(np.abs(value) < np.finfo(value.dtype.name).tiny)


def _needed(steps: Sequence[Step], outputs: Sequence[int]) -> list[Step]:
    wanted, kept = set(outputs), []
    for step in reversed(steps):
        if step.output in wanted:
            wanted.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _places(given: Sequence[int], steps: Sequence[Step], outputs: Sequence[int]) -> dict[int, int]:
    """Where each value is kept. A place is used again once its value has been read for the last time."""
    last_reader = {number: index for index, step in enumerate(steps) for number in step.inputs}
    last_reader |= dict.fromkeys(outputs, len(steps))
    places, free, count = {number: place for place, number in enumerate(given)}, [], len(given)
    for index, step in enumerate(steps):
        free += [places[number] for number in set(step.inputs) if last_reader[number] == index]
        if not free:
            free, count = [count], count + 1
        places[step.output] = free.pop()
    return places


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """It gives a sequence, also for one place or none."""
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
