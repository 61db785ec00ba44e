"""Loops and branches on the host. A loop that proves to be real work is compiled, by itself."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel._compile import options
from jaxrel._compile.host.routine import Routine, Value, current_run, work_to_compile
from jaxrel._compile.memory_cache import recent
from jaxrel._core.arrays import Values

_MUCH_ARITHMETIC = 5000.0
"""With more work than this in a loop's average step, its arrays are large enough to repay optimised code."""


class UntracedError(Exception):
    """A routine that came from the disk needs a part of it compiled, and has no trace to compile."""


class Kernel:
    """One operation, which XLA compiles when it is first called."""

    def __init__(self, function: Callable[..., list[Any]] | None, wanted: options.Options = options.QUICK) -> None:
        self._function, self._wanted = function, wanted
        self._compiled: Any = None

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def __reduce__(self) -> tuple[type, tuple[None]]:
        if self.is_compiled:
            raise TypeError("a routine that needs a compiled kernel is not stored")
        return Kernel, (None,)

    def __call__(self, *inputs: Value) -> list[Value]:
        if self._function is None:
            raise UntracedError
        if self._compiled is None:
            recent.make_room()
            self._compiled = options.compile_with(jax.jit(self._function).lower(*inputs), self._wanted)
        return list(map(np.asarray, self._compiled(*inputs)))


class _Loop:
    def __init__(self, body: Routine, whole: Callable[..., list[Any]]) -> None:
        self.body, self.size = body, body.size + 1
        self.kernel = Kernel(whole, options.MIDDLING if body.work > _MUCH_ARITHMETIC * body.size else options.QUICK)

    def is_worth_compiling(self, ahead: float) -> bool:
        """Whether its work in this call of the program, with what lies ``ahead``, is more than that of compiling it."""
        return self.kernel.is_compiled or current_run.get().work_of_loops[self] + ahead > work_to_compile(self.size)

    def turn(self, *inputs: Value) -> Sequence[Value]:
        run = current_run.get()
        before, results = run.work, self.body(*inputs)
        run.work_of_loops[self] += int(run.work - before)
        return results


class While(_Loop):
    def __init__(self, test: Routine, body: Routine, counts: tuple[int, int], whole: Callable[..., list[Any]]) -> None:
        """The inputs are the test's constants and the body's, in these ``counts``, and then the state."""
        super().__init__(body, whole)
        self.test, self.counts = test, counts

    def __call__(self, *inputs: Value) -> Sequence[Value]:
        first, second = self.counts[0], sum(self.counts)
        of_test, of_body, state = inputs[:first], inputs[first:second], list(inputs[second:])
        while (going := self.test(*of_test, *state)[0]).any():
            if self.is_worth_compiling(self.body.work):
                return self.kernel(*of_test, *of_body, *state)
            moved = self.turn(*of_body, *state)
            # Under vmap each lane stops by itself.
            state = list(moved if going.all() else map(functools.partial(_where_going, going), moved, state))
        return state


def _where_going(going: Value, new: Value, old: Value) -> Value:
    return np.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)


class Scan(_Loop):
    def __init__(
        self,
        body: Routine,
        counts: tuple[int, int],
        order: range,
        results: list[tuple[tuple[int, ...], np.dtype]],
        whole: Callable[..., list[Any]],
    ) -> None:
        """The inputs are the constants and the state, of which there are these ``counts``, and then the sequences."""
        super().__init__(body, whole)
        self.counts, self.order, self.results = counts, order, results

    def __call__(self, *inputs: Values) -> Sequence[Value]:
        if self.is_worth_compiling(len(self.order) * self.body.work):
            return self.kernel(*inputs)
        first, carried = self.counts
        constants, sequences = inputs[:first], inputs[first + carried :]
        state: Sequence[Value] = inputs[first : first + carried]
        tables = [np.empty(shape, dtype) for shape, dtype in self.results]
        for index in self.order:
            # The loops inside may prove to be real work only as they run. Starting again wastes what was done, so the
            # bar for that is twice as high.
            if self.is_worth_compiling(-work_to_compile(self.size)):
                return self.kernel(*inputs)
            found = self.turn(*constants, *state, *[sequence[index] for sequence in sequences])
            state = found[:carried]
            for table, row in zip(tables, found[carried:], strict=True):
                table[index] = row
        return [*state, *tables]


class Switch:
    def __init__(self, branches: list[Routine]) -> None:
        self.branches, self.size = branches, sum(branch.size for branch in branches)

    def __call__(self, index: Value, *inputs: Value) -> Sequence[Value]:
        return self.branches[int(index.item())](*inputs)
