"""Plans that remove no unit until the test ends. X_i is the i-th failure time."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc
from jax.typing import ArrayLike

from jaxrel._core.arrays import AnyArray, Scalar
from jaxrel._core.checks import whole
from jaxrel._numerics.special import eps
from jaxrel.plans._built_in import Blocks
from jaxrel.plans._ruled import Ruled, earlier, later


class Conventional(Ruled):
    """``n`` units run together until one stopping time."""

    n: int

    _ends_by_r: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(n=whole(self.n, "n"))
        self._check_settings(self.n, "n")
        self._set(_rows=self._most)

    @property
    def _most(self) -> Scalar:
        return vars(self)["r"] if self._ends_by_r else self.n

    def widened(self, rows: int, withdrawals: int) -> Self:
        return self._replace(_rows=rows)

    def _among_first(self, r: Scalar, cumulative_hazard: Array) -> Array:
        """The chance that fewer than r of the other units have failed."""
        running = jnp.minimum(jnp.exp(-cumulative_hazard), 1 - eps())
        return jnp.where(r < self.n, betainc(jnp.maximum(self.n - r, 1) * 1.0, r * 1.0, running), 1.0)


def _check_failures(r: int, n: int) -> None:
    if whole(n, "n") < whole(r, "r"):
        raise ValueError(f"r = {int(r)} failures cannot come from n = {int(n)} units")


class Complete(Conventional):
    """All ``n`` units run to failure.

    >>> Complete(n=3).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 0 suspensions)
    """

    acts_at_failures = False

    def _record(self, times: AnyArray) -> Blocks:
        return {"exact": super()._record(times)["exact"]}

    @property
    def stops(self) -> tuple[list[Any], list[Any]]:
        return [], []

    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        return jnp.ones_like(t)


class TypeI(Conventional):
    """``n`` units run until time ``T``.

    >>> TypeI(n=10, T=8.0).observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    T: float

    acts_at_failures = False

    def _end(self, x: ArrayLike) -> Any:
        return self.T

    @property
    def stops(self) -> tuple[list[ArrayLike], list[ArrayLike]]:
        return [self.T], []

    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        return 1.0 * (t <= self.T)


class TypeII(Conventional):
    """``n`` units run until the ``r``-th failure.

    >>> TypeII(n=10, r=3).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 7 suspensions)
    """

    r: int

    _ends_by_r = True

    def __post_init__(self) -> None:
        _check_failures(self.r, self.n)
        super().__post_init__()

    @property
    def stops(self) -> tuple[list[Any], list[Any]]:
        return [], [self.r / (self.n + 1)]

    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        return self._among_first(self.r, cumulative_hazard)


class HybridTypeI(TypeII):
    """``n`` units run until the ``r``-th failure or time ``T``, whichever comes first.

    >>> HybridTypeI(n=10, r=3, T=8.0).observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    T: float

    def _end(self, x: Array) -> Array:
        return earlier(x[self.r - 1], self.T)

    @property
    def stops(self) -> tuple[list[ArrayLike], list[ArrayLike]]:
        return [self.T], [self.r / (self.n + 1)]

    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        return (t <= self.T) * self._among_first(self.r, cumulative_hazard)


class HybridTypeII(Conventional):
    """``n`` units run until the ``r``-th failure or time ``T``, whichever comes last.

    >>> HybridTypeII(n=10, r=2, T=9.5).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 7 suspensions)
    """

    r: int
    T: float

    def __post_init__(self) -> None:
        _check_failures(self.r, self.n)
        super().__post_init__()

    @property
    def _fewest(self) -> int:
        return self.r

    def _end(self, x: Array) -> Array:
        return later(x[self.r - 1], self.T)

    @property
    def stops(self) -> tuple[list[ArrayLike], list[ArrayLike]]:
        return [self.T], [self.r / (self.n + 1)]

    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        return jnp.where(t <= self.T, 1.0, self._among_first(self.r, cumulative_hazard))


class GeneralizedHybridTypeI(Conventional):
    """``n`` units run until max(X_k, min(X_r, T)): the ``r``-th failure or time ``T``, but at least ``k`` failures.

    >>> GeneralizedHybridTypeI(n=10, k=2, r=5, T=6.0).observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    k: int
    r: int
    T: float

    _ends_by_r = True

    def _end(self, x: Array) -> Array:
        return later(x[self.k - 1], earlier(x[self.r - 1], self.T))


class GeneralizedHybridTypeII(Conventional):
    """``n`` units run until min(max(X_r, T1), T2): the later of the ``r``-th failure and ``T1``, but at most ``T2``.

    >>> GeneralizedHybridTypeII(n=10, r=5, T1=6.0, T2=9.0).observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    r: int
    T1: float
    T2: float

    def _end(self, x: Array) -> Array:
        return earlier(later(x[self.r - 1], self.T1), self.T2)


class UnifiedHybrid(Conventional):
    """``n`` units run until max(X_k, min(max(X_r, T1), T2)), for failures ``k`` <= ``r`` and times ``T1`` <= ``T2``.

    >>> UnifiedHybrid(n=10, k=2, r=5, T1=5.0, T2=6.0).observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    k: int
    r: int
    T1: float
    T2: float

    def _end(self, x: Array) -> Array:
        return later(x[self.k - 1], earlier(later(x[self.r - 1], self.T1), self.T2))
