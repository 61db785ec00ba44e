"""Plans that withdraw running units at failures."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import AnyArray, Real, Values
from jaxrel._core.checks import whole
from jaxrel._core.record import is_concrete, static
from jaxrel._data.rows import Rows
from jaxrel.plans._built_in import (
    Blocks,
    check_increasing,
    one_row,
    whole_numbers,
)
from jaxrel.plans._ruled import Ruled


class Progressive(Ruled):
    """``removals[i]`` running units are withdrawn at each of the first m - 1 failures. The last entry only sets n."""

    removals: Array
    _failures: Values | None = dataclasses.field(default=None, init=False)
    """m, in a widened plan, whose further removals are padding."""

    _ends_by_m: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(removals=whole_numbers(self.removals, "removals"))
        self._check_settings(self.removals.size, "the number of removals m")
        spare = 0 if self._ends_by_m else whole(self.removals[-1], "the last removal", 0)
        self._set(_rows=self.removals.size + spare)

    @property
    def n(self) -> Real:
        """The number of units on test."""
        total = self._missed + self._m + self.removals.sum()
        return int(total) if is_concrete(total) else total

    @property
    def _m(self) -> Any:
        return self.removals.shape[-1] if self._failures is None else self._failures

    @property
    def _most(self) -> int:
        return self._m if self._ends_by_m else self._rows

    def widened(self, rows: int, withdrawals: int) -> Self:
        if not (type(self).__module__.startswith("jaxrel.") and is_concrete(self.removals)):
            return self
        return self._replace(
            removals=np.pad(self.removals, (0, rows - self._m)), _failures=np.array(self._m), _rows=rows
        )

    def _ordered(self, times: Array) -> Array:
        return check_increasing(times)

    def _withdrawals(self, times: AnyArray) -> AnyArray:
        return self.removals[:-1] * self._goes_on

    @property
    def _goes_on(self) -> Values:
        """Whether each failure comes before the m-th."""
        return np.arange(self.removals.size - 1) < self._m - 1

    def _last(self, times: AnyArray) -> Array:
        """X_m."""
        return times[self._m - 1]


class ProgressiveTypeII(Progressive):
    """General progressive Type-II censoring, as in Kim (2006).

    The first ``unobserved`` failures are missed. At each later one, ``removals[i]`` running
    units are withdrawn. Give ``n`` to have the total checked.

    >>> ProgressiveTypeII(removals=(0, 3, 0, 3, 0, 0, 5), unobserved=1).n
    19
    """

    unobserved: int = static(default=0)
    _places: Array | None = dataclasses.field(default=None, init=False)
    """Set in a widened plan that withdraws units at only a few failures: those, and then others as padding."""

    def __init__(self, removals: Sequence[int] | Any, unobserved: int = 0, *, n: int | None = None) -> None:
        self._set(removals=whole_numbers(removals, "removals"), unobserved=whole(unobserved, "unobserved", 0))
        self._set(_rows=self.removals.size)
        if n is not None and whole(n, "n") != self.n:
            raise ValueError(
                f"the removals do not add up: {self.unobserved} unobserved, {self.slots} observed and"
                f" {self.removals.sum():g} removed make {self.n} units, not n = {n}"
            )

    @property
    def _missed(self) -> int:
        return self.unobserved

    def _record(self, times: AnyArray) -> Blocks:
        blocks = super()._record(times)
        if self._places is not None:
            blocks["right"] = Rows(*(jnp.asarray(column)[self._places] for column in blocks["right"]))
        return blocks | ({"left": one_row(times[0], self.unobserved)} if self.unobserved else {})

    def widened(self, rows: int, withdrawals: int) -> Self:
        plan = super().widened(rows, withdrawals)
        if plan is self or not withdrawals or np.count_nonzero(plan.removals) > withdrawals:
            return plan
        return plan._replace(_places=np.argsort(plan.removals == 0, kind="stable")[:withdrawals])


class AdaptiveProgressiveTypeII(Progressive):
    """A progressive Type-II test with these ``removals``. After time ``T`` it withdraws no unit until its last failure.

    >>> AdaptiveProgressiveTypeII(removals=(2, 1, 2), T=5.0).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 5 suspensions)
    """

    T: float

    # With the same draws, the planned and the actual test agree up to the first failure after T.
    _passes = 2

    def _withdrawals(self, times: AnyArray) -> AnyArray:
        return (times[:-1] < self.T) * super()._withdrawals(times)


class ProgressiveFirstFailure(Progressive):
    """Groups of ``k`` units. At each failure its group and ``removals[i]`` other groups are withdrawn.

    >>> ProgressiveFirstFailure(removals=(1, 2), k=4).observe([4.1, 7.7])
    LifeData(2 failures, 18 suspensions)
    """

    k: int

    def __post_init__(self) -> None:
        self._set(removals=whole_numbers(self.removals, "removals"), k=whole(self.k, "k"))
        self._set(_rows=self.removals.size)

    @property
    def n(self) -> Real:
        """The number of units on test, in all groups."""
        return super().n * self.k

    def _withdrawals(self, times: AnyArray) -> AnyArray:
        return (self.k * (self.removals[:-1] + 1) - 1) * self._goes_on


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
