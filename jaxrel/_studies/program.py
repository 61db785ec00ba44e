"""The compiled part of a study: simulate a test, apply every estimator, and score it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxrel._model.data import LifeData
from jaxrel._model.events import Event
from jaxrel._model.model import Model
from jaxrel._model.targets import Target
from jaxrel._numerics import hardware, threefry
from jaxrel._numerics.batching import map_in_blocks
from jaxrel._numerics.record import Record, static
from jaxrel._numerics.special import stored
from jaxrel._studies.prepared import Prepared
from jaxrel.losses import Loss
from jaxrel.plans import Plan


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
    most_lanes: int | None = static(default=None)
    """Set where the usual `width` would not fit in memory."""

    def refined(self) -> "Cell | None":
        """The cell with more accurate methods, if there are any."""
        return self._with([item.refined() for item in self.estimators])

    def first_pass(self) -> "Cell":
        """The cell with leaner methods, or else itself."""
        leaner = [item.first_pass() if self.level is None else None for item in self.estimators]
        # Beside an estimator with retries of its own, a lean MLE would only add a program to compile.
        pays = all(leaner) or any(item and item.method for item in leaner)
        return (pays and self._with(leaner)) or self

    def _with(self, changed: list[Prepared | None]) -> "Cell | None":
        estimators = [new or item for item, new in zip(self.estimators, changed, strict=True)]
        return self._replace(estimators=estimators) if any(changed) else None

    @property
    def light(self) -> bool:
        """Whether a replicate takes only microseconds."""
        simple = (len(e.family.free) == 1 and not (e.heavy or (e.method and e.method.random)) for e in self.estimators)
        return self.plan.slots <= 128 and self.level is None and all(simple)

    @property
    def width(self) -> int:
        """How many replicates to vectorise."""
        lanes = hardware.current().lanes(self.plan.draws, any(item.heavy for item in self.estimators), self.light)
        return min(lanes, self.most_lanes or lanes)

    def key(self, key: Array) -> Array:
        """The cell's own, from the study's."""
        return functools.reduce(threefry.fold_in, self.stream, key)

    def data(self, key: Array, index: Any) -> LifeData:
        return self._key_and_data(self.key(key), index)[1]

    def _key_and_data(self, own: Array, index: Any) -> tuple[Array, LifeData]:
        key = threefry.fold_in(own, index)
        return key, self.plan.sample(key, self.family, self.truth)

    def replicate(self, own: Array, index: Any) -> Outcomes:
        """``own`` is the cell's `key`."""
        (key, data), params = self._key_and_data(own, index), self.family.read(self.truth)
        found = [
            estimator.sharing(self.family)(data, self.plan, jax.random.fold_in(key, word), self.level)
            for estimator, word in zip(self.estimators, self.substreams, strict=True)
        ]
        values, codes, intervals, rough = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)

        def true_value(target: Target) -> Array:
            if not isinstance(target, Event):
                return target.value(self.family, params)
            # One uniform for all events, so that none changes another's draws.
            return target.draw(jax.random.fold_in(key, 2**32 - 2), self.family, data, params)

        truth = jnp.stack(list(map(true_value, self.targets)))
        flat = stored((values.ravel(), jnp.tile(truth, len(values))))
        losses = jnp.stack(stored([loss(*flat) for loss in self.losses])).reshape(-1, *values.shape)
        return Outcomes(values, codes, intervals, losses, data.duration, truth, rough.any())


def replicates(cell: Cell, key: Array, indices: Array) -> Outcomes:
    return map_in_blocks(Cell.replicate, (indices,), cell.width, shared=(cell, cell.key(key)))


@functools.cache
def sweep(devices: tuple[Any, ...]) -> Any:
    """``(cell, key, indices) -> Outcomes``, with the indices split over the devices."""
    if len(devices) == 1:
        return replicates
    whole, split = PartitionSpec(), PartitionSpec("replicates")
    mesh = Mesh(np.array(devices), ("replicates",))
    return jax.shard_map(replicates, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
