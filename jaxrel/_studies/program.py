"""The compiled part of a study: simulate a test, apply every estimator, and score it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxrel._model.data import LifeData
from jaxrel._model.events import Event
from jaxrel._model.model import Model
from jaxrel._model.targets import Target
from jaxrel._numerics.batching import default_width, map_in_blocks
from jaxrel._numerics.programs import compiled, on_cpu, program
from jaxrel._numerics.record import Record
from jaxrel._studies.prepared import Prepared
from jaxrel.losses import Loss
from jaxrel.plans import Plan

_MOST_AT_ONCE = 4_000_000
"""Simulated lifetimes in one block, which bounds its memory."""
_RETRIES = 8
"""Replicates in one call with more nodes."""


class Outcomes(NamedTuple):
    """One replicate, or many along a first axis. A rule is an estimator with one of its losses."""

    values: Any
    """Shape (rules, targets)."""
    codes: Any
    intervals: Any
    losses: Any
    """Shape (losses, rules, targets): every estimate scored under every loss of the study."""
    duration: Any
    truth: Any
    rough: Any


class Cell(Record):
    """One plan at one truth. Every number here is an input, so like cells share a program."""

    family: Model
    truth: dict[str, Any]
    plan: Plan
    targets: list[Target]
    estimators: list[Prepared]
    losses: list[Loss]
    level: Any
    stream: Any
    """Two words made from the plan and the truth, so that a cell's draws do not depend on the other cells."""
    substreams: Any
    """One word for each estimator, made from its label."""

    def refined(self) -> "Cell | None":
        """The cell with more accurate methods, if there are any."""
        return self._with([item.refined() for item in self.estimators])

    def first_pass(self) -> "Cell":
        """The cell with leaner methods, or else itself."""
        return (self.level is None and self._with([item.first_pass() for item in self.estimators])) or self

    def _with(self, changed: list[Prepared | None]) -> "Cell | None":
        estimators = [new or item for item, new in zip(self.estimators, changed, strict=True)]
        return self._replace(estimators=estimators) if any(changed) else None

    @property
    def width(self) -> int:
        """How many replicates to vectorise. Where each takes little memory, more share the cost of starting a loop."""
        if any(item.heavy for item in self.estimators):
            return 1 if on_cpu() else _RETRIES
        simple = (len(e.family.free) == 1 and not (e.method and e.method.random) for e in self.estimators)
        light = on_cpu() and self.plan.slots <= 128 and self.level is None and all(simple)
        return max(min(default_width() * (4 if light else 1), _MOST_AT_ONCE // self.plan.draws), 1)

    def key(self, key: Array, index: Any) -> Array:
        own = lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, self.stream)[0]
        return jax.random.fold_in(own, index)

    def data(self, key: Array, index: Any) -> LifeData:
        return self.plan.sample(self.key(key, index), self.family, self.truth)

    def replicate(self, key: Array, index: Any) -> Outcomes:
        data, params = self.data(key, index), self.family.read(self.truth)
        found = [
            estimator.sharing(self.family)(data, self.plan, jax.random.fold_in(self.key(key, index), word), self.level)
            for estimator, word in zip(self.estimators, self.substreams, strict=True)
        ]
        values, codes, intervals, rough = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)

        def true_value(target: Target) -> Array:
            if not isinstance(target, Event):
                return target.value(self.family, params)
            # One uniform for all events, so that none changes another's draws.
            return target.draw(jax.random.fold_in(self.key(key, index), 2**32 - 2), self.family, data, params)

        truth = jnp.stack(list(map(true_value, self.targets)))
        losses = jnp.stack([loss(values, truth) for loss in self.losses])
        return Outcomes(values, codes, intervals, losses, data.duration, truth, rough.any())


def _replicates(cell: Cell, key: Array, indices: Array) -> Outcomes:
    return map_in_blocks(lambda index: cell.replicate(key, index), (indices,), cell.width)


@functools.cache
def sweep(devices: tuple[Any, ...]) -> Any:
    """``(cell, key, indices) -> Outcomes``, with the indices split over the devices."""
    if len(devices) == 1:
        return jax.jit(_replicates)
    whole, split = PartitionSpec(), PartitionSpec("replicates")
    mesh = Mesh(np.array(devices), ("replicates",))
    return jax.jit(
        jax.shard_map(_replicates, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    )


def with_retries(cell: Cell, key: Array, indices: Any, outcomes: Outcomes) -> Outcomes:
    """The first pass's outcomes at ``indices`` on the host, redone where they are rough. The data stay the same."""
    outcomes = jax.tree.map(lambda leaf: np.asarray(leaf)[: indices.size], outcomes)
    few = min(_RETRIES, cell.width)
    finer, size = (cell.refined(), few) if cell.first_pass() is cell else (cell, cell.width)
    while finer and (rough := np.flatnonzero(outcomes.rough)).size:
        outcomes, inputs = jax.tree.map(np.array, outcomes), jax.device_put(finer)
        run = compiled(sweep((None,)).trace(inputs, key, np.resize(indices, size)))
        for start in range(0, rough.size, size):
            rows = np.resize(rough[start : start + size], size)
            for old, new in zip(*map(jax.tree.leaves, (outcomes, run(inputs, key, indices[rows]))), strict=True):
                old[rows] = new
        finer, size = finer.refined(), few
    return outcomes


@program
def _once(cell: Cell, key: Array, indices: Any) -> tuple[LifeData, Outcomes]:
    return cell.data(key, indices[0]), _replicates(cell, key, indices)


def replay(cell: Cell, key: Array, index: int) -> tuple[LifeData, Outcomes]:
    """One replicate's data, and its outcomes along a first axis of length 1."""
    indices = np.array([index], dtype=np.uint32)
    data, outcomes = _once(cell.first_pass(), key, indices)
    return data, with_retries(cell, key, indices, outcomes)
