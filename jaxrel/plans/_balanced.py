"""The balanced joint progressive plan, of Mondal and Kundu (2019)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Pair, namespace
from jaxrel._core.record import as_floats, quoted, static
from jaxrel._data import conditions as settings
from jaxrel._data.columns import Numbers
from jaxrel._data.conditions import GROUP, Conditions, Labels
from jaxrel._data.life_data import LifeData, assemble
from jaxrel._data.reshaping import labelled
from jaxrel._data.rows import Rows
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import standard_exponential
from jaxrel._model.params import Params
from jaxrel.plans._built_in import BuiltInPlan, in_shorthand, unit_times, whole_numbers
from jaxrel.plans._progressive import ProgressiveTypeII


class BalancedJoint(BuiltInPlan):
    """Groups of equal size on one rig, which stay equal. At the i-th failure, ``removals[i]`` units are withdrawn from
    the group of the unit that failed, and one more than that from each other group.

    ``groups`` is a list of labels. Each starts with as many units as there are failures and removals.

    >>> BalancedJoint(["a", "b"], removals=(1, 2)).observe([4.1, 7.7], group=["b", "a"])
    LifeData(2 failures, 8 suspensions; group)
    """

    groups: tuple[str, ...] = static()
    removals: Array
    _size: int = static()

    def __init__(self, groups: Sequence[str], removals: Numbers) -> None:
        labels = sorted(map(settings.as_label, groups)) if isinstance(groups, list | tuple) else []
        if len(labels) < 2 or len(set(labels)) < len(labels):
            raise ValueError(f"BalancedJoint needs a list of two or more different groups, not {quoted(groups)}")
        removals = whole_numbers(removals, "removals")
        self._set(groups=tuple(labels), removals=removals, _size=int(removals.size + removals.sum()))

    @property
    def n(self) -> int:
        """The number of units on test, in all groups."""
        return self._size * len(self.groups)

    @property
    def slots(self) -> int:
        return int(self.removals.shape[-1])

    @property
    def draws(self) -> int:
        return self.slots * len(self.groups)

    @property
    def conditions(self) -> Conditions:
        return {GROUP: Labels(np.arange(len(self.groups), dtype=np.int32), self.groups)}

    def observe(self, times: Numbers, group: Sequence[str]) -> LifeData:  # type: ignore[override]
        """Record the failure times, and the group of each."""
        ProgressiveTypeII(self.removals).observe(times)
        failed = settings.read_conditions({GROUP: group}, (self.slots,))[GROUP]
        for label in set(failed.names) - set(self.groups):
            raise ValueError(f"unknown group {quoted(label)}: the groups are {', '.join(map(quoted, self.groups))}")
        codes = np.array([self.groups.index(label) for label in failed.names], np.int32)[failed.codes]
        return self._tally(as_floats(times, "times"), codes, pad=True)

    def _tally(self, times: Array, codes: Array, pad: bool) -> LifeData:
        every = np.arange(len(self.groups))
        withdrawn = self.removals[:, None] + (codes[:, None] != every)
        return assemble(
            {
                "exact": settings.take(self.conditions, codes),
                "right": settings.take(self.conditions, np.tile(every, self.slots)),
            },
            exact=Rows(times, np.ones(self.slots)),
            right=Rows(namespace(times).repeat(times, every.size), withdrawn.reshape(-1)),
            pad=pad,
        )

    def run(self, key: Array, model: FullModel, params: Params, conditions: Conditions) -> LifeData:
        lives = [model.under(conditions | settings.read_conditions({GROUP: label})) for label in self.groups]

        def stage(now: Array, hazards: Array) -> tuple[Array, Pair]:
            """Each group's next failure is drawn anew, given that its units have lasted until now."""
            levels = [
                own - life.curve_anywhere("log_reliability", now, params)
                for life, own in zip(lives, hazards, strict=True)
            ]
            times = jnp.stack([life.time_at(level, params) for life, level in zip(lives, levels, strict=True)])
            return times.min(), (times.min(), times.argmin().astype(jnp.int32))

        at_risk = jnp.cumsum(self.removals[::-1] + 1)[::-1]
        hazards = standard_exponential(key, (self.slots, len(lives))) / at_risk[:, None]
        return labelled(self._tally(*lax.scan(stage, jnp.zeros(()), hazards)[1], pad=False), conditions)

    def check_produced(self, data: LifeData) -> None:
        times = unit_times(data.exact)
        for label in self.groups:
            own = data.at(group=label)
            exits = np.sort(np.append(unit_times(own.exact), unit_times(own.right)))
            expected = np.repeat(times, np.asarray(self.removals, int) + 1) if times.size == self.slots else None
            if expected is None or exits.shape != expected.shape or not np.allclose(exits, expected, rtol=1e-5, atol=0):
                raise ValueError(f"{self!r} cannot have produced the units of {quoted(label)} in these data")

    def __repr__(self) -> str:
        return f"BalancedJoint({list(self.groups)}, removals={in_shorthand(self.removals)})"
