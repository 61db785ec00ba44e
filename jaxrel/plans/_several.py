"""Plans for units under several conditions."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import AnyArray, namespace
from jaxrel._core.checks import as_list, whole
from jaxrel._core.record import as_floats, internal, is_concrete, quoted, static
from jaxrel._data import conditions as settings
from jaxrel._data.columns import Numbers
from jaxrel._data.conditions import GROUP, Conditions, Labels
from jaxrel._data.life_data import CONDITIONED, LifeData, assemble, every_condition, named_blocks
from jaxrel._data.reshaping import labelled
from jaxrel._data.rows import Rows
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import standard_exponential
from jaxrel._model.params import Params
from jaxrel.plans._built_in import BuiltInPlan, in_shorthand, whole_numbers
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import Plan, is_built_in
from jaxrel.plans._progressive import ProgressiveTypeII


def _combined(tests: Sequence[LifeData], pad: bool) -> LifeData:
    def joined(*leaves: Array) -> Array:
        return namespace(leaves).concatenate(leaves)

    kinds = CONDITIONED if tests[0].conditions else ()
    conditions = {kind: settings.concatenate([(test.conditions or {})[kind] for test in tests]) for kind in kinds}
    return assemble(conditions, pad=pad, **jax.tree.map(joined, *map(named_blocks, tests)))


class Arms(BuiltInPlan):
    """Independent tests side by side: stress levels, groups or blocks.

    Each of the ``arms`` is a pair of a plan and a dict of conditions.

    >>> from jaxrel.plans import TypeI
    >>> plan = Arms([(TypeI(10, 100.0), {"celsius": c}) for c in (60, 80)])
    >>> plan.observe([[71.0], [12.0, 30.5, 88.0]])
    LifeData(4 failures, 16 suspensions; celsius)
    """

    arms: list[tuple[Any, Conditions]]

    def __post_init__(self) -> None:
        for arm in (given := as_list(self.arms, "arms")):
            if not isinstance(arm, list | tuple) or len(arm) != 2 or not isinstance(arm[0], Plan):
                raise ValueError(
                    f'an arm is a pair such as (plans.TypeI(30, 5000), {{"celsius": 60}}), not {quoted(arm)}'
                )
            if is_built_in(arm[0]) and arm[0].data_kind is not LifeData:  # type: ignore[attr-defined]
                raise ValueError(f"{arm[0]!r} cannot be an arm: give it covariates= instead")
            if not is_built_in(arm[0]):
                raise ValueError(f"{arm[0]!r} cannot be an arm: let one plan of your own simulate all the conditions")
        self._set(arms=[(plan, settings.read_conditions(conditions, ())) for plan, conditions in given])
        for plan, conditions in self.arms:
            for name in conditions.keys() & plan.conditions.keys():
                raise ValueError(f"{name} is set both by an arm and by its plan")
        settings.concatenate(self._tables())

    def traced(self) -> Self:
        return self._replace(arms=[(plan.traced(), conditions) for plan, conditions in self.arms])

    def _tables(self) -> list[Conditions]:
        return [
            settings.spread(c, settings.shape_of(plan.conditions) or (1,)) | plan.conditions for plan, c in self.arms
        ]

    @property
    def conditions(self) -> Conditions:
        return settings.concatenate(self._tables())

    @property
    def n(self) -> Any:
        """The number of units on test, in all arms."""
        return sum(plan.n for plan, _ in self.arms)

    @property
    def slots(self) -> int:
        return sum(plan.slots for plan, _ in self.arms)

    @property
    def draws(self) -> int:
        return sum(plan.draws for plan, _ in self.arms)

    @property
    def parts(self) -> list[tuple[FullPlan, Conditions]]:
        return [(part, conditions | own) for plan, conditions in self.arms for part, own in plan.parts]

    def observe(self, times: Sequence[object]) -> LifeData:  # type: ignore[override]
        """Record the ``times``: a list of what each arm's own ``observe`` takes. Give several arguments as a dict."""
        if not hasattr(times, "__len__") or len(times) != len(self.arms):
            raise ValueError(f"there are {len(self.arms)} arms, so observe needs a list with the times of each")
        tests = []
        for index, ((plan, conditions), own) in enumerate(zip(self.arms, times, strict=True)):
            try:
                tests.append(
                    labelled(plan.observe(**own) if isinstance(own, Mapping) else plan.observe(own), conditions)
                )
            except ValueError as error:
                raise ValueError(f"arm {index}: {error}") from None
        return _combined(tests, pad=True)

    def run(self, key: Array, model: FullModel, params: Params, conditions: Conditions) -> LifeData:
        pairs = zip(jax.random.split(key, len(self.arms)), self.arms, strict=True)
        return _combined([plan.run(own, model, params, conditions | arm) for own, (plan, arm) in pairs], pad=False)

    @internal
    def check_produced(self, data: LifeData) -> None:
        """Arms under equal conditions cannot be told apart in the data, so only their units are counted."""
        known, parts = every_condition(data), self.parts
        for name in self.conditions.keys() - known.keys():
            raise ValueError(f"{quoted(self)} cannot have produced these data, which have no {name}")
        for _, wanted in parts if data.units == self.n else ():
            alike = [plan for plan, other in parts if np.all(settings.matching(other, wanted))]
            own = data.at(**settings.as_given(wanted))
            if len(alike) == 1:
                alike[0].check_produced(own)
            elif own.units != sum(plan.n for plan in alike):
                raise ValueError(f"{quoted(self)} cannot have produced {own!r} at {settings.in_words(wanted)}")
        if data.units != self.n:
            raise ValueError(f"{quoted(self)} has {self.n} units, so it cannot have produced {data!r}")

    def __repr__(self) -> str:
        return f"Arms({'; '.join(f'{plan!r} at {settings.in_words(c)}' if c else repr(plan) for plan, c in self.arms)})"


class JointProgressive(BuiltInPlan):
    """Groups on one rig. At the i-th failure, ``removals[i]`` units are withdrawn at random from all that are running.

    ``sizes`` is a dict from each group's label to its number of units.

    >>> plan = JointProgressive({"a": 3, "b": 2}, removals=(1, 2))
    >>> plan.observe([4.1, 7.7], group=["b", "a"], withdrawn={"a": (1, 1), "b": (0, 1)})
    LifeData(2 failures, 3 suspensions; group)
    """

    sizes: tuple[tuple[str, int], ...] = static()
    removals: Array

    def __init__(self, sizes: Mapping[str, int], removals: Numbers) -> None:
        if not isinstance(sizes, Mapping) or not sizes:
            raise ValueError('JointProgressive needs a dict from each group to its number of units, such as {"a": 20}')
        pairs = sorted((settings.as_label(label), whole(n, f"the size of {label}")) for label, n in sizes.items())
        self._set(sizes=tuple(pairs), removals=whole_numbers(removals, "removals"))
        if is_concrete(self) and self.slots + self.removals.sum() != self.n:
            raise ValueError(
                f"the removals do not add up: {self.slots} failures and {self.removals.sum():g} removed"
                f" are not the {self.n} units of the groups"
            )

    @property
    def n(self) -> int:
        """The number of units on test, in all groups."""
        return sum(n for _, n in self.sizes)

    @property
    def slots(self) -> int:
        return int(self.removals.shape[-1])

    @property
    def draws(self) -> int:
        return self.n

    @property
    def conditions(self) -> Conditions:
        return {GROUP: Labels(np.arange(len(self.sizes), dtype=np.int32), tuple(label for label, _ in self.sizes))}

    def observe(self, times: Numbers, group: Sequence[str], withdrawn: Mapping[str, Numbers]) -> LifeData:  # type: ignore[override]
        """Record the failure times, the group of each, and how many of each group were withdrawn at each."""
        ProgressiveTypeII(self.removals).observe(times)
        labels = [label for label, _ in self.sizes]
        failed = settings.read_conditions({GROUP: group}, (self.slots,))[GROUP]
        counts = {settings.as_label(k): whole_numbers(x, "withdrawn") for k, x in dict(withdrawn).items()}
        for label in (set(failed.names) | set(counts)) - set(labels):
            raise ValueError(f"unknown group {quoted(label)}: the groups are {', '.join(map(quoted, labels))}")
        if set(counts) != set(labels) or any(x.size != self.slots for x in counts.values()):
            raise ValueError(f"withdrawn needs {self.slots} counts for each of {', '.join(map(quoted, labels))}")
        codes = np.array([labels.index(label) for label in failed.names], np.int32)[failed.codes]
        data = self._tally(as_floats(times, "times"), codes, np.stack([counts[k] for k in labels], axis=1), pad=True)
        if is_concrete(self, data):
            self.check_produced(data)
        return data

    def _tally(self, times: Array, codes: Array, withdrawn: AnyArray, pad: bool) -> LifeData:
        groups, size = self.conditions, len(self.sizes)
        every = np.tile(np.arange(size), self.slots)
        return assemble(
            {"exact": settings.take(groups, codes), "right": settings.take(groups, every)},
            exact=Rows(times, np.ones(self.slots)),
            right=Rows(namespace(times).repeat(times, size), withdrawn.reshape(-1)),
            pad=pad,
        )

    def run(self, key: Array, model: FullModel, params: Params, conditions: Conditions) -> LifeData:
        keys = jax.random.split(key, len(self.sizes) + 1)
        lives = [
            model.under(conditions | settings.read_conditions({GROUP: label})).time_at(
                standard_exponential(own, (n,)), params
            )
            for own, (label, n) in zip(keys[1:], self.sizes, strict=True)
        ]
        # In a random order, the first units that are still running are a random choice of them.
        order = jax.random.permutation(keys[0], self.n)
        groups = jnp.asarray(np.repeat(np.arange(len(self.sizes), dtype=np.int32), [n for _, n in self.sizes]))[order]
        life, members = jnp.concatenate(lives)[order], groups == np.arange(len(self.sizes))[:, None]

        def stage(running: Array, quota: Array) -> tuple[Array, tuple[Array, ...]]:
            first = jnp.argmin(jnp.where(running, life, jnp.inf))
            running &= jnp.arange(self.n) != first
            leaving = running & (jnp.cumsum(running) <= quota)
            return running & ~leaving, (life[first], groups[first], jnp.sum(members & leaving, axis=1))

        times, codes, withdrawn = lax.scan(stage, jnp.ones(self.n, bool), self.removals)[1]
        return labelled(self._tally(times, codes, withdrawn, pad=False), conditions)

    def check_produced(self, data: LifeData) -> None:
        ProgressiveTypeII(self.removals).check_produced(data)
        for label, n in self.sizes:
            if (units := data.at(group=label).units) != n:
                raise ValueError(f"{self!r} has {n} units of {quoted(label)}, but {units:g} failed or were withdrawn")

    def __repr__(self) -> str:
        return f"JointProgressive({dict(self.sizes)}, removals={in_shorthand(self.removals)})"
