"""The compiled parts of a study: one program simulates tests, and one for each estimator applies and scores it.

An estimator's program sees only data, so it serves every plan and truth whose data have the same `Layout`.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jax.typing import ArrayLike

from jaxrel._compile import hardware
from jaxrel._compile.barriers import computed_once
from jaxrel._compile.batching import map_in_blocks
from jaxrel._core.arrays import AnyArray, Data, Real, namespace
from jaxrel._core.checks import THREEFRY, as_threefry
from jaxrel._core.record import Record, same_tree, static
from jaxrel._data.life_data import LifeData, named_blocks
from jaxrel._data.reshaping import resized
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._studies.applied import Testing
from jaxrel._studies.prepared import Known, Prepared
from jaxrel.future._events import Event
from jaxrel.losses import Loss
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import Plan
from jaxrel.priors._drawn import DrawnTruth
from jaxrel.targets._base import Target


class Layout(NamedTuple):
    """The shape of a simulated test's data."""

    sizes: tuple[int, ...]
    """The rows in each block."""
    same_times: bool
    """Whether the suspensions have the times of the failures, row by row. Work on those is then done once."""


class Simulated(NamedTuple):
    """One replicate, or many along a first axis."""

    key: Any
    """As plain integers."""
    data: Any
    """Its suspensions have no times of their own if the layout has ``same_times``."""
    truth: Any
    """Each target's true value."""
    duration: Array
    known: Known = Known()

    @property
    def whole_data(self) -> Any:
        if not isinstance(self.data, LifeData):
            return self.data
        time, right = self.data.exact.time, self.data.right
        return self.data._replace(right=right._replace(time=time)) if right.time is None else self.data


class Scored(NamedTuple):
    """One estimator's results. A rule is an estimator with one of its losses."""

    values: Any
    """Shape (rules, targets)."""
    codes: Any
    intervals: Any
    interval_codes: Any
    losses: Any
    """Shape (losses, rules, targets): every estimate scored under every loss of the study."""
    rough: Any
    """Whether a more careful method should do the replicate again."""

    @classmethod
    def joined(cls, parts: list["Scored"]) -> "Scored":
        """Several estimators' results, for one replicate or many. ``rough`` gains a last axis for the estimators."""
        xp, lead = namespace(parts), parts[0].rough.ndim
        parts = [part._replace(rough=part.rough[..., None]) for part in parts]
        axes = (lead + (name == "losses") for name in cls._fields)
        return cls(
            *(
                fields[0] if fields[0] is None or len(fields) == 1 else xp.concatenate(fields, axis)
                for axis, fields in zip(axes, zip(*parts, strict=True), strict=True)
            )
        )

    def of_estimator(self, place: int, rules: slice) -> "Scored":
        """Views of one estimator's part of many replicates' `joined` results."""
        by_rule = (None if field is None else field[:, rules] for field in self[:4])
        return Scored(*by_rule, self.losses[:, :, rules], self.rough[:, place])  # type: ignore[call-arg]


class Task(Record):
    """Work on one replicate. Every number here is an input, so like tasks share a program."""

    rows: int = static()
    """How many numbers a replicate's data hold."""
    light: bool = static()
    """Whether a replicate takes only microseconds."""
    most_lanes: int | None = static()
    """Set where the usual `width` would not fit in memory."""

    @property
    def passes(self) -> int:
        """Roughly how often one replicate evaluates a curve at each of its rows."""
        raise NotImplementedError

    @property
    def heavy(self) -> bool:
        return False

    @property
    def width(self) -> int:
        """How many replicates to vectorise."""
        return self.usual_width

    @property
    def usual_width(self) -> int:
        device = hardware.current()
        lanes = device.lanes(self.rows, self.heavy, self.light)
        if device.platform == "gpu" and not self.heavy:
            # A search makes some fifty passes in turn. Whatever makes more holds a table of them, or of draws.
            lanes = max(lanes, device.filling(self.rows * max(self.passes // 50, 1)))
        return min(lanes, self.most_lanes or lanes)

    @property
    def narrow_width(self) -> int:
        """For a task that makes all its passes at once. A CPU's cache holds those of only a few replicates."""
        device = hardware.current()
        return min(self.usual_width, device.lanes(self.rows * self.passes)) if device.is_cpu else self.usual_width

    def call_size(self, wanted: int) -> int:
        """How many replicates its program takes, if it is mostly given this many."""
        return wanted

    def filled(self, given: Any, size: int) -> Any:
        """Too few replicates, on the host, with others added whose results are dropped."""
        return jax.tree.map(lambda leaf: leaf[np.arange(size) % len(leaf)], given)

    def __call__(self, given: Any) -> Any:
        raise NotImplementedError

    def over(self, given: Any) -> Any:
        """For many replicates along a first axis."""
        return map_in_blocks(type(self).__call__, (given,), self.width, shared=(self,))


class Simulation(Task):
    family: FullModel
    truth: dict[str, Any]
    plan: FullPlan
    targets: list[Target]
    key: Array
    stream: AnyArray
    layout: Layout | None = static()
    """None keeps the plan's own."""
    prior: DrawnTruth | None = None

    @property
    def passes(self) -> int:
        """A model that is not built in may need a search for each time."""
        return 10 if self.family.hints.well_behaved else 100

    @property
    def width(self) -> int:
        """Such a search may take an integral at each step."""
        return self.usual_width if self.family.hints.well_behaved else self.narrow_width

    def __call__(self, index: ArrayLike) -> Simulated:
        key = jax.random.fold_in(functools.reduce(jax.random.fold_in, self.stream, self.key), index)
        model, drawn = self.family.resolved(self.plan.conditions), self.prior(key) if self.prior else {}
        values = {name: drawn.get(name, value) for name, value in self.truth.items()}
        params = model.derive(Params(drawn | model.checked(values)))
        if type(self.plan).sample in (Plan.sample, FullPlan.sample):
            data = self.plan.simulate(key, model, params)
        else:
            data = self.plan.sample(key, self.family, values)

        def true_value(target: Target) -> Array:
            if not isinstance(target, Event):
                return target.value(self.family, params)
            # One uniform for all events, so that none changes another's draws.
            return target.draw(jax.random.fold_in(key, 2**32 - 2), self.family, data, params)

        truth = jnp.stack(list(map(true_value, self.targets)))
        return Simulated(jax.random.key_data(key), self._laid_out(data), truth, _duration(data))

    def _laid_out(self, data: Data) -> Any:
        if not isinstance(data, LifeData):
            return data
        same_times = self.layout.same_times if self.layout else data.right.time is data.exact.time
        data = resized(data, dict(zip(named_blocks(data), self.layout.sizes, strict=True))) if self.layout else data
        return data._replace(right=data.right._replace(time=None)) if same_times else data


def _duration(data: Data) -> Array:
    """NaN unless the data state how long their test took."""
    duration = getattr(data, "duration", None)
    return jnp.full((), jnp.nan) if duration is None or np.ndim(duration) else duration


class Estimation(Task):
    estimator: Prepared
    plan: FullPlan | None
    """Only for an estimator that simulates tests of its own."""
    losses: list[Loss]
    level: Any
    substream: ArrayLike

    @property
    def passes(self) -> int:
        return self.estimator.passes

    @property
    def heavy(self) -> bool:
        return self.estimator.heavy

    @property
    def width(self) -> int:
        nodes = self.estimator.nodes * hardware.current().is_cpu
        return min(self.usual_width, hardware.current().lanes(nodes)) if nodes > 128 else self.usual_width

    def first_pass(self) -> Self | None:
        """The task with a leaner method, if there is one."""
        leaner = self.estimator.first_pass(self.level is not None)
        return self._replace(estimator=leaner) if leaner else None

    def refined(self) -> Self | None:
        """The task with a more accurate method, if there is one."""
        finer = self.estimator.refined()
        return self._replace(estimator=finer) if finer else None

    def key(self, test: Simulated) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(test.key, impl=THREEFRY), self.substream)

    def __call__(self, test: Simulated) -> Scored:
        known = test.known._replace(truth=test.truth)
        found = self.estimator(test.whole_data, self.plan, self.key(test), self.level, known)
        values, codes, intervals, interval_codes, rough = found
        flat = computed_once((values.ravel(), jnp.tile(test.truth, len(values))))
        losses = jnp.stack(computed_once(self.estimator.scores(self.losses, *flat))).reshape(-1, *values.shape)
        return Scored(values, codes, intervals, interval_codes, losses, rough)


class JoinedTask(Task):
    """A simulation and its estimations in one program, so that the tests are never written out to memory."""

    simulation: Simulation
    estimations: list[Estimation]
    fits_simulated: tuple[bool, ...] = static()
    """Such an estimator gets the simulation's very inputs, so that XLA sees what the estimators have in common."""

    @classmethod
    def of(cls, simulation: Simulation, estimations: list[Estimation]) -> "JoinedTask":
        tasks: list[Task] = [simulation, *estimations]
        sizing = max(task.rows for task in tasks), all(task.light for task in tasks), None
        same = tuple(same_tree(task.estimator.family, simulation.family) for task in estimations)
        return cls(*sizing, simulation, estimations, same)

    @property
    def passes(self) -> int:
        return self.simulation.passes + sum(task.passes for task in self.estimations)

    def call_size(self, wanted: int) -> int:
        """Whole blocks. If the results had to be cut to size, XLA would work in their memory, with slow loops."""
        blocks = -(-wanted // self.width)
        return blocks * -(-wanted // blocks)

    def __call__(self, index: Array) -> tuple[Scored, Real, Real]:
        """The scores, the test's duration and the truth."""
        test = self.simulation(index)
        test = test._replace(data=computed_once(test.data))
        tasks = [
            task._replace(estimator=task.estimator._replace(family=self.simulation.family)) if same else task
            for task, same in zip(self.estimations, self.fits_simulated, strict=True)
        ]
        return Scored.joined([task(test) for task in tasks]), test.duration, test.truth


class Cell(Record):
    """One plan at one truth."""

    family: FullModel
    truth: dict[str, Any]
    plan: FullPlan
    targets: list[Target]
    estimators: list[Prepared]
    losses: list[Loss]
    level: Any
    stream: AnyArray
    """Two words made from the plan and the truth, so that a cell's draws do not depend on the other cells."""
    substreams: Array
    """One word for each estimator, made from its label."""
    prior: DrawnTruth | None = None
    """If there is one, each replicate draws its truth from it, and ``truth`` is only an example."""

    def _is_light(self, rows: int, estimators: list[Prepared]) -> bool:
        simple = (len(e.family.free) == 1 and not (e.heavy or (e.method and e.method.random)) for e in estimators)
        return rows <= 128 and self.level is None and all(simple)

    def simulation(self, key: Array, layout: Layout | None = None) -> Simulation:
        sizing = self.plan.draws, self._is_light(self.plan.slots, self.estimators), None
        return Simulation(
            *sizing, self.family, self.truth, self.plan, self.targets, as_threefry(key), self.stream, layout, self.prior
        )

    def estimations(self, layout: Layout | None = None) -> list[Estimation]:
        rows = max(layout.sizes) if layout else self.plan.slots

        def one(estimator: Prepared, word: Array) -> Estimation:
            plan = self.plan if estimator.replays else None
            sizing = rows, self._is_light(rows, [estimator]), None
            return Estimation(*sizing, estimator, plan, self.losses, self.level, word)

        return list(map(one, self.estimators, self.substreams))

    def data(self, key: Array, index: Array) -> LifeData:
        return self.simulation(key)(index).whole_data

    def replicate(self, key: Array, index: Array) -> list[Scored]:
        """All of one replicate, for a caller that compiles or differentiates it as a whole."""
        if any(isinstance(estimator, Testing) for estimator in self.estimators):
            raise ValueError("the power of a Test has no derivative here: make a study without its tests")
        test = self.simulation(key)(index)
        return [estimation(test) for estimation in self.estimations()]


def over_replicates(task: Task, given: object) -> Any:
    return task.over(given)


def mesh_of(devices: tuple[object, ...]) -> Mesh:
    return Mesh(np.array(devices), ("replicates",))


def placement(devices: tuple[object, ...]) -> Sharding:
    """How an array with the replicates along its first axis is split over the devices."""
    if len(devices) == 1:
        return SingleDeviceSharding(devices[0])
    return NamedSharding(mesh_of(devices), PartitionSpec("replicates"))


def replicated(devices: tuple[object, ...]) -> Sharding:
    """Where an array goes that every device needs whole."""
    return placement(devices) if len(devices) == 1 else NamedSharding(mesh_of(devices), PartitionSpec())


@functools.cache
def sweep(devices: tuple[object, ...]) -> Any:
    """`over_replicates`, with the replicates split over the devices."""
    if len(devices) == 1:
        return over_replicates
    whole, split = PartitionSpec(), PartitionSpec("replicates")
    # Without the inner jit, constants become inputs of the map, and jaxlib 0.11.2 crashes when it drops an unused one.
    return jax.shard_map(
        jax.jit(over_replicates), mesh=mesh_of(devices), in_specs=(whole, split), out_specs=split, check_vma=False
    )
