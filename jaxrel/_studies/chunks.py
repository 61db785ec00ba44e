"""One chunk of a cell's replicates, computed within the devices' memory."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._numerics import hardware
from jaxrel._numerics.programs import compiled_for, program
from jaxrel._studies.program import Cell, Outcomes, replicates, sweep

Run = Callable[[Any], Outcomes]
"""From any indices, up to the size that it was made for, to their outcomes."""


class Chunks:
    def __init__(self, key: Array, devices: tuple[Any, ...]) -> None:
        self.hardware = hardware.of(devices[0])
        self._devices, self._key = devices, key
        self._placed_key = jax.device_put(key, devices[0])
        """A program for one device runs where its key is."""

    def _sized(self) -> Any:
        """On the default device nothing is described, so that traces are shared with plain calls."""
        return contextlib.nullcontext() if self.hardware == hardware.current() else hardware.described(self.hardware)

    def prepare(self, cell: Cell, size: int) -> Callable[[Any], Outcomes]:
        """Compile the first pass. The result gives final outcomes on the host, and may be called in any thread."""
        first = self._compile(cell.first_pass(), size, self._devices)
        return lambda indices: self.with_retries(cell, indices, _on_host(first(indices), indices.size))

    def _compile(self, cell: Cell, size: int, devices: tuple[Any, ...]) -> Run:
        size = -(-size // len(devices)) * len(devices)
        key, padding = self._placed_key if len(devices) == 1 else self._key, np.zeros(size, np.uint32)
        with self._sized():
            lanes = min(cell.width, size // len(devices))

        @functools.cache
        def halved() -> Run:
            return self._compile(cell._replace(most_lanes=max(lanes // 2, 1)), -(-size // 2), devices)

        def in_halves(indices: Any) -> Outcomes:
            parts = [_on_host(halved()(part), part.size) for part in np.array_split(indices, 2) if part.size]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        try:
            with self._sized():
                executable = compiled_for(sweep(devices), cell, key, padding, light=cell.light)
        except Exception as error:
            if not hardware.is_exhausted(error) or size == len(devices):
                raise
            return in_halves
        if (fitting := self.hardware.fitting(lanes, executable)) < lanes:
            return self._compile(cell._replace(most_lanes=fitting), size, devices)

        def run(indices: Any) -> Outcomes:
            if halved.cache_info().currsize:
                return in_halves(indices)
            try:
                return jax.block_until_ready(executable(cell, key, np.resize(indices, size)))
            except Exception as error:
                if not hardware.is_exhausted(error) or size == len(devices):
                    raise
                return in_halves(indices)

        return run

    def with_retries(self, cell: Cell, indices: Any, outcomes: Outcomes) -> Outcomes:
        """The first pass's outcomes, redone where they are rough. The data stay the same."""
        if not outcomes.rough.any():
            return outcomes
        finer, whole = (cell.refined(), False) if cell.first_pass() is cell else (cell, True)
        while finer and (rough := np.flatnonzero(outcomes.rough)).size:
            with self._sized():
                size = finer.width if whole and self.hardware.is_cpu else self.hardware.retries(rough.size, finer.width)
            run, outcomes = self._compile(finer, size, self._devices[:1]), jax.tree.map(np.array, outcomes)
            for rows in np.split(rough, np.arange(size, rough.size, size)):
                found = _on_host(run(indices[rows]), rows.size)
                for old, new in zip(*map(jax.tree.leaves, (outcomes, found)), strict=True):
                    old[rows] = new
            finer, whole = finer.refined(), False
        return outcomes


def _on_host(outcomes: Outcomes, size: int) -> Outcomes:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:size], outcomes)


@program
def _once(cell: Cell, key: Array, indices: Any) -> tuple[Any, Outcomes]:
    return cell.data(key, indices[0]), replicates(cell, key, indices)


def replay(cell: Cell, key: Array, index: int) -> tuple[Any, Outcomes]:
    """One replicate's data, and its outcomes along a first axis of length 1."""
    indices = np.array([index], dtype=np.uint32)
    data, outcomes = _once(cell.first_pass(), key, indices)
    return data, Chunks(key, tuple(jax.local_devices()[:1])).with_retries(cell, indices, _on_host(outcomes, 1))
