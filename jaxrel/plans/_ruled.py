"""Plans that are one rule for withdrawing units and one for stopping. X_i is the i-th failure time."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._model.columns import namespace
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel._model.rows import Rows
from jaxrel._numerics.checks import whole
from jaxrel._numerics.record import is_concrete, show, static
from jaxrel.plans._base import (
    Blocks,
    Plan,
    check_increasing,
    expect_before,
    expect_failures,
    one_row,
    ordered_hazards,
    positive_time,
    running_sum,
    whole_numbers,
)


class Ruled(Plan):
    """Both rules read the failure times, in which one that never comes is infinite."""

    _rows: int = static(init=False)
    _passes: ClassVar[int] = 1
    """How many times the lives must be drawn before they and the withdrawals agree."""

    if TYPE_CHECKING:

        @property
        def n(self) -> Any: ...

    @property
    def slots(self) -> int:
        return self._rows

    def _withdrawals(self, times: Any) -> Any:
        """The units withdrawn at each of the first few failures."""
        return np.zeros(0)

    def _end(self, times: Any) -> Any:
        """When the survivors are withdrawn."""
        raise NotImplementedError

    def _check_settings(self, most: int, limit: str) -> None:
        """``k <= r <= most`` and ``T1 <= T2``, for those of them that the plan has."""
        for name in filter(vars(self).__contains__, ("r", "k")):
            self._set(**{name: whole(getattr(self, name), name)})
            if getattr(self, name) > most:
                raise ValueError(f"{name} = {getattr(self, name)} must not be above {limit} = {most}")
            most, limit = getattr(self, name), name
        times = {name: positive_time(vars(self)[name], name) for name in ("T", "T1", "T2") if name in vars(self)}
        self._set(**times)
        if "T1" in times and namespace(times) is np and times["T1"] > times["T2"]:
            raise ValueError(f"T1 = {show(times['T1'])} must not be above T2 = {show(times['T2'])}")

    def _ordered(self, times: Any) -> Any:
        return check_increasing(times) if hasattr(self, "removals") else super()._ordered(times)

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, 0, self.slots)
        padded = np.append(times, np.full(self.slots - times.size, np.inf))
        withdrawn, end = self._followed(padded)
        expect_before(self, times, end)
        left = self.n - times.size - np.sum(withdrawn[: times.size])
        if left < 0:
            raise ValueError(f"{self!r} has no unit left for the last of {times.size} failures")
        if left and end == np.inf:
            raise ValueError(f"{self!r} does not stop after these {times.size} failures: it waits for more")

    def _followed(self, times: Any) -> tuple[Any, Any]:
        return self._withdrawals(times), self._end(times)

    def _record(self, times: Any) -> Blocks:
        return tally(self.n, times, *self._followed(times))

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        times = jnp.zeros(self.slots)
        for _ in range(self._passes):
            times = failure_times(key, self.n, self.slots, self._withdrawals(lax.stop_gradient(times)), family, params)
        return self._record(times)


def failure_times(key: Array, n: Any, slots: int, withdrawn: Any, family: Lifetime, params: Params) -> Array:
    """As if the test never stopped. They are infinite once no unit is left."""
    at_risk = n - jnp.arange(slots, dtype=float)
    if withdrawn.size:
        at_risk -= running_sum(jnp.pad(withdrawn, (1, slots - 1 - withdrawn.size)))
    return jnp.where(at_risk > 0, family.time_at(ordered_hazards(key, jnp.maximum(at_risk, 1.0)), params), jnp.inf)


def tally(n: Any, times: Any, withdrawn: Any, end: Any) -> Blocks:
    xp = namespace(n, times, withdrawn, end)
    seen = (times <= end) & (times < np.inf)
    taken = xp.where(seen[: withdrawn.size], withdrawn, 0.0)
    left = n - xp.sum(seen) - xp.sum(taken)
    if not withdrawn.size:
        return {"exact": Rows(times, seen), "right": one_row(end, left)}
    # If any unit is left, the last slot is free or holds the failure that ended the test.
    times = xp.where(seen, times, end)
    right = xp.concatenate([taken, xp.zeros(times.size - 1 - taken.size), xp.reshape(left, 1)])
    return {"exact": Rows(times, seen), "right": Rows(times, right)}


def _later(a: Any, b: Any) -> Any:
    return namespace(a, b).maximum(a, b)


def _earlier(a: Any, b: Any) -> Any:
    return namespace(a, b).minimum(a, b)


class _Hybrid(Ruled):
    """No unit is withdrawn before the end."""

    n: int
    _ends_by_r: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(n=whole(self.n, "n"))
        self._check_settings(self.n, "n")
        self._set(_rows=vars(self)["r"] if self._ends_by_r else self.n)

    def widened(self, rows: int) -> Self:
        return self._replace(_rows=rows)


class GeneralizedHybridTypeI(_Hybrid):
    """Stops at max(X_k, min(X_r, T)): a Type-I hybrid test that waits for at least ``k`` failures.

    >>> GeneralizedHybridTypeI(n=10, k=2, r=5, T=6.0).observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    k: int
    r: int
    T: float
    _ends_by_r = True

    def _end(self, x: Any) -> Any:
        return _later(x[self.k - 1], _earlier(x[self.r - 1], self.T))


class GeneralizedHybridTypeII(_Hybrid):
    """Stops at min(max(X_r, T1), T2): a Type-II hybrid test that ends by ``T2``."""

    r: int
    T1: float
    T2: float

    def _end(self, x: Any) -> Any:
        return _earlier(_later(x[self.r - 1], self.T1), self.T2)


class UnifiedHybrid(_Hybrid):
    """Stops at max(X_k, min(max(X_r, T1), T2))."""

    k: int
    r: int
    T1: float
    T2: float

    def _end(self, x: Any) -> Any:
        return _later(x[self.k - 1], _earlier(_later(x[self.r - 1], self.T1), self.T2))


class _ProgressiveHybrid(Ruled):
    """``removals[i]`` units are withdrawn at each of the first m - 1 failures. The last entry only sets n."""

    removals: Any
    _failures: Any = dataclasses.field(default=None, init=False)
    """m, in a widened plan, whose further removals are padding."""
    _ends_by_m: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(removals=whole_numbers(self.removals, "removals"))
        self._check_settings(self.removals.size, "the number of removals m")
        spare = 0 if self._ends_by_m else whole(self.removals[-1], "the last removal", 0)
        self._set(_rows=self.removals.size + spare)

    @property
    def n(self) -> Any:
        """The number of units on test."""
        total = self._m + self.removals.sum()
        return int(total) if namespace(total) is np else total

    @property
    def _m(self) -> Any:
        return self.removals.shape[-1] if self._failures is None else self._failures

    def widened(self, rows: int) -> Self:
        if not (type(self).__module__ == __name__ and is_concrete(self.removals)):
            return self
        return self._replace(
            removals=np.pad(self.removals, (0, rows - self._m)), _failures=np.array(self._m), _rows=rows
        )

    def _withdrawals(self, times: Any) -> Any:
        return self.removals[:-1] * (np.arange(self.removals.size - 1) < self._m - 1)

    def _last(self, x: Any) -> Any:
        return x[self._m - 1]


class GeneralizedProgressiveHybrid(_ProgressiveHybrid):
    """Withdraws ``removals[i]`` units at the i-th of m failures, and stops at max(X_k, min(X_m, T))."""

    k: int
    T: float
    _ends_by_m = True

    def _end(self, x: Any) -> Any:
        return _later(x[self.k - 1], _earlier(self._last(x), self.T))


class GeneralizedProgressiveHybridTypeII(_ProgressiveHybrid):
    """Withdraws ``removals[i]`` units at each failure before the m-th, and stops at max(T1, min(X_m, T2))."""

    T1: float
    T2: float

    def _end(self, x: Any) -> Any:
        return _later(self.T1, _earlier(self._last(x), self.T2))


class UnifiedProgressiveHybrid(_ProgressiveHybrid):
    """Withdraws ``removals[i]`` units at each failure before the m-th, and stops at max(X_k, T1, min(X_m, T2))."""

    k: int
    T1: float
    T2: float

    def _end(self, x: Any) -> Any:
        return _later(_later(x[self.k - 1], self.T1), _earlier(self._last(x), self.T2))


class ImprovedAdaptiveProgressive(_ProgressiveHybrid):
    """Withdraws ``removals[i]`` units at a failure before ``T1`` and none later, and stops at min(X_m, T2)."""

    T1: float
    T2: float
    _ends_by_m = True
    # With the same draws, the planned and the actual test agree up to the first failure after T1.
    _passes = 2

    def _withdrawals(self, x: Any) -> Any:
        return (x[: self.removals.size - 1] < self.T1) * super()._withdrawals(x)

    def _end(self, x: Any) -> Any:
        return _earlier(self._last(x), self.T2)


class AdaptiveProgressiveTypeI(_ProgressiveHybrid):
    """Withdraws ``removals[i]`` units at each failure before the m-th, and stops at ``T``."""

    T: float

    def _end(self, x: Any) -> Any:
        return self.T
