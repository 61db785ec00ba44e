"""Progressive plans with time limits. X_i is the i-th failure time, and m is the length of the removals."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import AnyArray
from jaxrel.plans._progressive import Progressive
from jaxrel.plans._ruled import earlier, later


class ProgressiveHybrid(Progressive):
    """A progressive Type-II test with these ``removals``, which stops at time ``T`` if it has not finished by then.

    >>> ProgressiveHybrid(removals=(2, 0, 3), T=8.0).observe([4.1, 7.7])
    LifeData(2 failures, 6 suspensions)
    """

    T: float

    def _end(self, x: Array) -> Array:
        return earlier(self._last(x), self.T)


class GeneralizedProgressiveHybrid(Progressive):
    """Withdraws ``removals[i]`` units at the i-th failure, and stops at max(X_k, min(X_m, T)).

    That is the m-th failure or time ``T``, whichever comes first, but not before ``k`` failures.

    >>> GeneralizedProgressiveHybrid(removals=(2, 0, 3), k=2, T=6.0).observe([4.1, 7.7])
    LifeData(2 failures, 6 suspensions)
    """

    k: int
    T: float

    def _end(self, x: Array) -> Array:
        return later(x[self.k - 1], earlier(self._last(x), self.T))


class GeneralizedProgressiveHybridTypeII(Progressive):
    """Withdraws ``removals[i]`` units at each failure before the m-th, and stops at max(T1, min(X_m, T2)).

    It runs until at least ``T1`` and at most ``T2``. The last removal only sets the number of units.

    >>> GeneralizedProgressiveHybridTypeII(removals=(2, 3), T1=9.5, T2=12.0).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 4 suspensions)
    """

    T1: float
    T2: float

    _ends_by_m = False

    def _end(self, x: Array) -> Array:
        return later(self.T1, earlier(self._last(x), self.T2))


class UnifiedProgressiveHybrid(Progressive):
    """Withdraws ``removals[i]`` units at each failure before the m-th, and stops at max(X_k, T1, min(X_m, T2)).

    It runs until at least ``T1``, and beyond ``T2`` only to reach ``k`` failures.

    >>> UnifiedProgressiveHybrid(removals=(2, 0, 3), k=2, T1=5.0, T2=6.0).observe([4.1, 7.7])
    LifeData(2 failures, 6 suspensions)
    """

    k: int
    T1: float
    T2: float

    _ends_by_m = False

    def _end(self, x: Array) -> Array:
        return later(later(x[self.k - 1], self.T1), earlier(self._last(x), self.T2))


class ImprovedAdaptiveProgressive(Progressive):
    """Withdraws ``removals[i]`` units at a failure before ``T1`` and none later, and stops at X_m or by ``T2``.

    >>> ImprovedAdaptiveProgressive(removals=(2, 1, 2), T1=5.0, T2=8.0).observe([4.1, 7.7])
    LifeData(2 failures, 6 suspensions)
    """

    T1: float
    T2: float

    # With the same draws, the planned and the actual test agree up to the first failure after T1.
    _passes = 2

    def _withdrawals(self, x: AnyArray) -> AnyArray:
        return (x[: self.removals.size - 1] < self.T1) * super()._withdrawals(x)

    def _end(self, x: Array) -> Array:
        return earlier(self._last(x), self.T2)


class AdaptiveProgressiveTypeI(Progressive):
    """Withdraws ``removals[i]`` units at each failure before the m-th, and stops at ``T``.

    >>> AdaptiveProgressiveTypeI(removals=(2, 3), T=9.5).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 4 suspensions)
    """

    T: float

    _ends_by_m = False

    def _end(self, x: ArrayLike) -> Any:
        return self.T


class ProgressiveHybridTypeII(Progressive):
    """Withdraws ``removals[i]`` units at each failure before the m-th, and stops at max(X_m, T).

    If the m-th failure comes before ``T``, the survivors run on until then. The last removal only sets n. Some papers
    call the plan that stops at min(X_m, T) "Type-II progressive hybrid". That one is `ProgressiveHybrid`.

    >>> ProgressiveHybridTypeII(removals=(2, 3), T=9.5).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 4 suspensions)
    """

    T: float

    _ends_by_m = False

    def _end(self, x: Array) -> Array:
        return later(self._last(x), self.T)
