"""Plans that withdraw running units at failures."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._model.columns import namespace
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel._model.rows import Rows
from jaxrel._numerics.checks import whole
from jaxrel._numerics.record import is_concrete, static
from jaxrel.plans._base import (
    Blocks,
    Plan,
    check_increasing,
    expect_before,
    expect_failures,
    one_row,
    ordered_hazards,
    positive_time,
    whole_numbers,
)

_FEW = 4


class Progressive(Plan):
    """``removals[i]`` running units are withdrawn at the i-th observed failure."""

    removals: Any
    _failures: Any = dataclasses.field(default=None, init=False)
    """Set in a widened plan, whose further removals are padding."""

    def __post_init__(self) -> None:
        self._set(removals=whole_numbers(self.removals, "removals"))
        if hasattr(self, "T"):
            self._set(T=positive_time(self.T, "T"))

    @property
    def n(self) -> Any:
        """The number of units on test."""
        total = (self.slots if self._failures is None else self._failures) + self.removals.sum()
        return int(total) if is_concrete(total) else total

    @property
    def slots(self) -> int:
        return int(self.removals.shape[-1])

    def widened(self, rows: int) -> Self:
        if not (type(self).__module__ == __name__ and is_concrete(self.removals)):
            return self
        return self._replace(removals=np.pad(self.removals, (0, rows - self.slots)), _failures=np.array(self.slots))

    @property
    def _planned(self) -> Any:
        """1 for each row that has a failure, and 0 for padding."""
        return np.ones(self.slots) if self._failures is None else 1.0 * (jnp.arange(self.slots) < self._failures)

    def _at_risk(self, removals: Array) -> Array:
        return jnp.maximum(jnp.cumsum((removals + self._planned)[::-1])[::-1], 1.0)

    def _ordered(self, times: Any) -> Any:
        return check_increasing(times)

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, self.slots, self.slots)

    def _record(self, times: Any) -> Blocks:
        return {"exact": Rows(times, self._planned), "right": Rows(times, self.removals)}

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        return self._record(family.time_at(ordered_hazards(key, self._at_risk(self.removals)), params))


class ProgressiveTypeII(Progressive):
    """General progressive Type-II censoring, as in Kim (2006).

    The first ``unobserved`` failures are missed. At each later one, ``removals[i]`` running
    units are withdrawn. Give ``n`` to have the total checked.

    >>> ProgressiveTypeII(removals=(0, 3, 0, 3, 0, 0, 5), unobserved=1).n
    19
    """

    unobserved: int = static(default=0)
    _places: Any = dataclasses.field(default=None, init=False)
    """Set in a widened plan that withdraws units at only a few failures: those, and then others as padding."""

    def __init__(self, removals: Sequence[int] | Any, unobserved: int = 0, *, n: int | None = None) -> None:
        self._set(removals=whole_numbers(removals, "removals"), unobserved=whole(unobserved, "unobserved", 0))
        if n is not None and whole(n, "n") != self.n:
            raise ValueError(
                f"the removals do not add up: {self.unobserved} unobserved, {self.slots} observed and"
                f" {self.removals.sum():g} removed make {self.n} units, not n = {n}"
            )

    @property
    def n(self) -> Any:
        """The number of units on test."""
        return super().n + self.unobserved

    @property
    def draws(self) -> int:
        return self.slots + self.unobserved

    def _record(self, times: Any) -> Blocks:
        blocks = super()._record(times)
        if self._places is not None:
            blocks["right"] = Rows(*(jnp.asarray(column)[self._places] for column in blocks["right"]))
        return blocks | ({"left": one_row(times[0], self.unobserved)} if self.unobserved else {})

    def widened(self, rows: int) -> Self:
        plan = super().widened(rows)
        if plan is self or rows < 4 * _FEW or np.count_nonzero(plan.removals) > _FEW:
            return plan
        return plan._replace(_places=np.argsort(plan.removals == 0, kind="stable")[:_FEW])

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        at_risk = self._at_risk(self.removals)
        at_risk = jnp.concatenate([at_risk[0] + np.arange(self.unobserved, 0, -1), at_risk])
        return self._record(family.time_at(ordered_hazards(key, at_risk)[self.unobserved :], params))


class ProgressiveHybrid(Progressive):
    """A progressive Type-II test that stops at time ``T`` if it has not finished by then."""

    T: float

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, 0, self.slots)
        expect_before(self, times, self.T)

    def _record(self, times: Any) -> Blocks:
        xp, seen = namespace(self, times), (times <= self.T) & (self._planned > 0)
        remaining = xp.sum(~seen * (self.removals + self._planned))
        right = Rows(xp.append(times, self.T), xp.append(seen * self.removals, remaining))
        return {"exact": Rows(times, seen), "right": right}


class AdaptiveProgressiveTypeII(Progressive):
    """A progressive Type-II test that, after time ``T``, withdraws no unit until its last failure."""

    T: float

    def _applied(self, times: Any) -> Any:
        xp = namespace(self, times)
        goes_on = xp.append(self._planned[1:], 0.0)
        early = xp.where(times < self.T, self.removals, 0.0) * goes_on
        return early + (self._planned - goes_on) * (self.removals.sum() - early.sum())

    def _record(self, times: Any) -> Blocks:
        return super()._record(times) | {"right": Rows(times, self._applied(times))}

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        # With the same draws, the planned and the actual test agree up to the first failure after T.
        planned = family.time_at(ordered_hazards(key, self._at_risk(self.removals)), params)
        return self._record(family.time_at(ordered_hazards(key, self._at_risk(self._applied(planned))), params))


class ProgressiveFirstFailure(Progressive):
    """Groups of ``k`` units. At each failure its group and ``removals[i]`` other groups are withdrawn."""

    k: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(k=whole(self.k, "k"))

    @property
    def n(self) -> Any:
        """The number of units on test, in all groups."""
        return super().n * self.k

    def _record(self, times: Any) -> Blocks:
        return super()._record(times) | {"right": Rows(times, self.k * (self.removals + self._planned) - self._planned)}

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        return self._record(family.time_at(ordered_hazards(key, self.k * self._at_risk(self.removals)), params))


def removal_schemes(n: int, m: int) -> list[ProgressiveTypeII]:
    """Every progressive Type-II plan with ``n`` units and ``m`` failures.

    >>> removal_schemes(4, 2)[1]
    ProgressiveTypeII(removals=(1, 1))
    """
    n, m = whole(n, "n"), whole(m, "m")
    if m > n:
        raise ValueError(f"m = {m} failures cannot come from n = {n} units")
    if (count := math.comb(n - 1, m - 1)) > 100_000:
        raise ValueError(f"there are {count:,} schemes, more than the 100,000 that can be listed: choose some yourself")
    return [ProgressiveTypeII(np.diff((0, *cuts, n)) - 1) for cuts in itertools.combinations(range(1, n), m - 1)]
