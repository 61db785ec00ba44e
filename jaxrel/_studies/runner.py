"""Dividing a study into chunks, and gathering them."""

import functools
import itertools
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from jaxrel._compile import hardware
from jaxrel._compile.batching import side_by_side
from jaxrel._compile.progress import is_watched, watching
from jaxrel._core.status import warn
from jaxrel._studies.calls import Caller
from jaxrel._studies.checkpoint.folder import Checkpoint
from jaxrel._studies.chunks import Chunks
from jaxrel._studies.program import Cell
from jaxrel._studies.sharing import share
from jaxrel._studies.tally import KEPT, Tally, add, risks

Span = tuple[int, int, int]
"""A cell, and the start and stop of a range of its replicates."""
Save = Callable[[int, int, int, Tally], None]
Compute = Callable[[Iterable[Span], Save], Iterator[tuple[Span, Tally]]]
"""It saves each chunk as soon as that is finished."""


class Sizes(NamedTuple):
    call: int
    """Replicates in one call of a program."""
    chunk: int
    """Replicates that are added up, and saved, together."""


class Sizing(NamedTuple):
    """What decides the `Sizes`."""

    replicates: int
    cells: int
    slow: bool
    rows: int
    """The most numbers in one test."""
    chosen: int | None
    """The user's own choice of a chunk."""

    def on(self, devices: Sequence[jax.Device] | None = None, processes: int = 1) -> Sizes:
        """By default, on the devices of the process that asks."""
        devices = devices or jax.local_devices()
        device = hardware.of(devices[0])
        if device.is_cpu:
            chunk = self.chosen or device.chunk(self.replicates, self.cells, self.slow, processes)
            return Sizes(chunk, chunk)
        share = self.chosen or -(-self.replicates // -(-processes // self.cells))
        call = device.call(share, self.rows, self.slow, len(devices))
        most = call * (1 if self.slow else hardware.CALLS_IN_A_CHUNK)
        return Sizes(call, min(share, most))


def chunk_job(
    cells: list[Cell], key: Array, replicates: float, size: int, keep: bool, devices: tuple[object, ...]
) -> Callable[[Span], Tally]:
    """A function that compiles what a span needs, and computes it. Any thread may call it."""
    caller, shared, lock = Caller(devices), share(cells, key), threading.Lock()

    @functools.lru_cache(maxsize=3)
    def ready(cell: int) -> Callable[[int, int], Tally]:
        """A cell holds its tables for as long as this cache or some thread holds the result."""
        chunks = Chunks(shared[cell], key, caller, replicates, size)
        weakref.finalize(tally := functools.partial(chunks.tally, keep=keep), chunks.release)
        return tally

    def job(span: Span) -> Tally:
        with lock:
            tally = ready(span[0])
        return tally(span[1], span[2])

    return job


def _one_cell_ahead(spans: Iterable[Span]) -> Iterator[Span]:
    """The same chunks, with each cell's first moved ahead of the previous cell's other chunks.

    A cell's first chunk lays its tables, and the others wait for those. In this order they find the tables ready.
    """
    rest: list[Span] = []
    for _, own in itertools.groupby(spans, operator.itemgetter(0)):
        first, *following = own
        yield from (first, *rest)
        rest = following
    yield from rest


def local_chunks(job: Callable[[Span], Tally], device: hardware.Hardware) -> Compute:
    def finish(span: Span, save: Save) -> tuple[Span, Tally]:
        save(*span, sums := job(span))
        return span, sums

    def compute(spans: Iterable[Span], save: Save) -> Iterator[tuple[Span, Tally]]:
        # Each thread has a core, so the matrix products of the tables must not start threads of their own.
        with _thread_pools().limit(limits=1, user_api="blas"):
            jobs = (functools.partial(finish, span, save) for span in _one_cell_ahead(spans))
            yield from side_by_side(jobs, device.threads)

    return compute


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Finding the libraries takes milliseconds."""
    return ThreadpoolController()


class Totals(NamedTuple):
    """For each cell, its sums and any estimates that were kept."""

    sums: list[Tally]
    kept: list[Tally] | None


class Runner:
    def __init__(self, cells: int, compute: Compute, size: int, keep: bool, store: Checkpoint | None) -> None:
        self.compute, self.size, self.keep, self.store = compute, size, keep, store
        self.sums: list[Tally] = [{} for _ in range(cells)]
        self._kept: list[dict[int, Tally]] = [{} for _ in range(cells)]

    def run(self, replicates: int, precision: float | None, limit: int, progress: bool | None) -> Totals:
        from tqdm import tqdm

        wanted = [(cell, 0, replicates) for cell in range(len(self.sums))]
        hidden = not (is_watched() if progress is None else progress)
        # The bar starts by saying so, since tracing comes first, and since a cluster compiles out of sight.
        with (
            tqdm(total=0, desc="compiling", unit=" replicates", unit_scale=True, disable=hidden) as bar,
            watching(lambda busy: bar.set_description("compiling" if busy or not bar.n else ""), after=0.2),
        ):
            while wanted:
                bar.total += sum(stop - start for _, start, stop in wanted)
                bar.refresh()
                for span, sums in self.compute(
                    self._missing(wanted, bar), self.store.save if self.store else lambda *_: None
                ):
                    self._take(span, sums, bar)
                rough = [(cell, stop) for cell, _, stop in wanted if precision and self._too_rough(cell, precision)]
                wanted = [(cell, stop, min(2 * stop, limit)) for cell, stop in rough if stop < limit]
                if len(rough) > len(wanted):
                    warn(f"the study stopped at {limit:,} replicates, short of its precision: raise max_replicates")
        return Totals(self.sums, self._in_order() if self.keep else None)

    def _too_rough(self, cell: int, precision: float) -> bool:
        mse, error = (values[0] for values in risks(self.sums[cell]))
        return bool(np.any(error > precision * mse))

    def _take(self, span: Span, sums: Tally, bar: Any) -> None:
        cell, start, stop = span
        self.sums[cell] = add(self.sums[cell], sums)
        if self.keep:
            self._kept[cell][start] = {name: sums[name] for name in KEPT if name in sums}
        if not bar.n:
            bar.set_description("", refresh=False)
        bar.update(stop - start)

    def _missing(self, wanted: list[Span], bar: object) -> Iterator[Span]:
        """Take what the checkpoint holds, and yield the gaps in chunks."""
        stored = self.store.stored() if self.store else []
        for cell, position, end in wanted:
            for span in stored:
                fits = span[0] == cell and position <= span[1] < span[2] <= end
                if fits and self.store and (sums := self.store.load(*span, self.keep)):
                    yield from self._split(cell, position, span[1])
                    self._take(span, sums, bar)
                    position = span[2]
            yield from self._split(cell, position, end)

    def _split(self, cell: int, start: int, stop: int) -> Iterator[Span]:
        return ((cell, first, min(first + self.size, stop)) for first in range(start, stop, self.size))

    def _in_order(self) -> list[Tally]:
        chunks = [[parts[start] for start in sorted(parts)] for parts in self._kept]
        return [jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) for parts in chunks]
