"""Calling a task's program: compiled once, padded to its size, and kept within the devices' memory."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel._compile import hardware
from jaxrel._compile.programs import compiled_for
from jaxrel._core.arrays import Values, leading_size
from jaxrel._studies.program import JoinedTask, Task, placement, replicated, sweep

Run = Callable[[Any], Any]
"""From the inputs of some replicates to their results. Both are trees whose leaves have those along a first axis."""

_WORTH_OPTIMISING = 3e7
"""Evaluations of a curve. On fewer, unoptimised code loses less time than optimising it would take."""


class Caller:
    """It runs tasks on these devices. A full call's results stay there, and may not be ready yet."""

    def __init__(self, devices: tuple[object, ...]) -> None:
        self.hardware, self.devices = hardware.of(devices[0]), devices
        # An accelerator's memory is sized for one program at a time.
        self._running = contextlib.nullcontext() if self.hardware.is_cpu else threading.Lock()

    def sized(self) -> contextlib.AbstractContextManager[object]:
        """On the default device nothing is described, so that traces are shared with plain calls."""
        return contextlib.nullcontext() if self.hardware == hardware.current() else hardware.described(self.hardware)

    def program(self, task: Task, example: object, uses: float, size: int) -> Run:
        """``example`` has the shapes of one replicate's inputs. The program will see about ``uses`` of them in all."""
        with self.sized():
            size = task.call_size(size)
        return self._compile(task, example, uses, size)

    def _compile(self, task: Task, example: object, uses: float, size: int) -> Run:
        devices, place = self.devices, placement(self.devices)
        size = -(-size // len(devices)) * len(devices)
        with self.sized():
            lanes = min(task.width, size // len(devices))

        @functools.cache
        def halved() -> Run:
            return self._compile(task._replace(most_lanes=max(lanes // 2, 1)), example, uses, -(-size // 2))

        blank = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype, sharding=place), example)
        quick = uses * task.rows * task.passes < _WORTH_OPTIMISING
        light = task.light or not isinstance(task, JoinedTask)
        try:
            with self.sized():
                executable = compiled_for(sweep(devices), task, blank, light=light, quick=quick)
        except Exception as error:
            if not hardware.is_exhausted(error) or size == len(devices):
                raise
            return halved()
        if (fitting := self.hardware.fitting(lanes, executable)) < lanes:
            return self._compile(task._replace(most_lanes=fitting), example, uses, size)
        numbers = task if self.hardware.is_cpu else jax.device_put(task, replicated(devices))
        has_run = threading.Event()

        def call(full: object) -> Any:
            if halved.cache_info().currsize:
                return halved()(full)
            try:
                with self._running:
                    results = executable(numbers, jax.device_put(full, place))
                    # Every call needs the same memory, so on an accelerator only the first is waited for.
                    if self.hardware.is_cpu or not has_run.is_set():
                        jax.block_until_ready(results)
                        has_run.set()
                    return results
            except Exception as error:
                if not hardware.is_exhausted(error) or size == len(devices):
                    raise
                return halved()(full)

        def run(given: object) -> Any:
            if (total := leading_size(given)) == size:
                return call(given)
            given, parts = jax.device_get(given), []
            for start in range(0, total, size):
                rows = min(size, total - start)
                piece = taken(given, slice(start, start + size))
                parts.append(
                    taken(jax.device_get(call(task.filled(piece, size) if rows < size else piece)), slice(rows))
                )
            return joined(parts)

        return run


def joined(parts: list[Any]) -> Any:
    """Parts that are on the host."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def one_of(tree: object) -> Any:
    """The shapes of one replicate's part."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tree)


def taken(tree: object, rows: slice | Values) -> Any:
    """Some rows, on the host. If they are few, only they leave an accelerator."""
    leaves = jax.tree.leaves(tree)
    far = isinstance(leaves[0], jax.Array) and next(iter(leaves[0].devices())).platform != "cpu"
    if far and (places := np.arange(len(leaves[0]))[rows]).size * 8 < len(leaves[0]):
        tree, rows = (
            _gathered(tree, np.resize(places, max(1 << (places.size - 1).bit_length(), 512))),
            slice(places.size),
        )
    return jax.tree.map(lambda leaf: leaf[rows], jax.device_get(tree))


@jax.jit
def _gathered(tree: Any, rows: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)
