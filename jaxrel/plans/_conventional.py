"""Plans that remove no unit until the test ends."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc

from jaxrel._model.columns import namespace
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel._model.rows import Rows
from jaxrel._numerics.checks import whole
from jaxrel._numerics.record import static
from jaxrel._numerics.special import eps
from jaxrel.plans._base import Blocks, Plan, expect_before, expect_failures, one_row, ordered_hazards, positive_time


class Conventional(Plan):
    """``n`` units run together until one stopping time."""

    n: int
    _rows: int = static(init=False)

    def __post_init__(self) -> None:
        self._set(n=whole(self.n, "n"))
        if hasattr(self, "r"):
            self._set(r=whole(self.r, "r"))
            if self.r > self.n:
                raise ValueError(f"r = {self.r} failures cannot come from n = {self.n} units")
        if hasattr(self, "T"):
            self._set(T=positive_time(self.T, "T"))
        self._set(_rows=self._most)

    @property
    def _most(self) -> int:
        return self.n

    @property
    def slots(self) -> int:
        return self._rows

    def widened(self, rows: int) -> Self:
        return self._replace(_rows=rows)

    @property
    def stops(self) -> tuple[list[Any], list[Any]]:
        return [self.T] if hasattr(self, "T") else [], [self.r / (self.n + 1)] if hasattr(self, "r") else []

    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        return (t <= self._stop(t)) * (self._among_first(self.r, cumulative_hazard) if hasattr(self, "r") else 1.0)

    def _among_first(self, r: Any, cumulative_hazard: Array) -> Array:
        """The chance that fewer than r of the other units have failed."""
        running = jnp.minimum(jnp.exp(-cumulative_hazard), 1 - eps())
        return jnp.where(r < self.n, betainc(jnp.maximum(self.n - r, 1) * 1.0, r * 1.0, running), 1.0)

    def _stop(self, times: Any) -> Any:
        """When the test ends, if it ends at a set time or not at all."""
        return float("inf")

    def _limit(self, times: Any) -> Any:
        """The most failures that this run can record."""
        return self._most

    def _record(self, times: Any) -> Blocks:
        xp, stop = namespace(self, times), self._stop(times)
        seen = (xp.arange(times.size) < self._limit(times)) & (times <= stop)
        failures = seen.sum()
        end = xp.where(failures == self._limit(times), xp.where(seen, times, 0.0).max(), stop)
        return {"exact": Rows(times, seen), "right": one_row(end, self.n - failures)}

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        at_risk = jnp.maximum(self.n - jnp.arange(self._rows), 1.0)
        return self._record(family.time_at(ordered_hazards(key, at_risk), params))


class Complete(Conventional):
    """All ``n`` units run to failure."""

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, self.n, self.n)

    def _record(self, times: Any) -> Blocks:
        return {"exact": super()._record(times)["exact"]}


class TypeI(Conventional):
    """``n`` units run until time ``T``."""

    T: float

    def _stop(self, times: Any) -> Any:
        return self.T

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, 0, self.n)
        expect_before(self, times, self.T)


class TypeII(Conventional):
    """``n`` units run until the ``r``-th failure.

    >>> TypeII(n=10, r=3).observe([4.1, 7.7, 9.2])
    LifeData(3 failures, 7 suspensions)
    """

    r: int

    @property
    def _most(self) -> int:
        return self.r

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, self.r, self.r)


class HybridTypeI(TypeII):
    """``n`` units run until the ``r``-th failure or time ``T``, whichever comes first."""

    T: float

    def _stop(self, times: Any) -> Any:
        return self.T

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, 0, self.r)
        expect_before(self, times, self.T)


class HybridTypeII(Conventional):
    """``n`` units run until the ``r``-th failure or time ``T``, whichever comes last."""

    r: int
    T: float

    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        return jnp.where(t <= self.T, 1.0, self._among_first(self.r, cumulative_hazard))

    def _stop(self, times: Any) -> Any:
        return namespace(self, times).maximum(self.T, times[self.r - 1])

    def _limit(self, times: Any) -> Any:
        return namespace(self, times).where(times[self.r - 1] > self.T, self.r, self.n)

    def _check_observed(self, times: Any) -> None:
        expect_failures(self, times, self.r, self.n)
        if times.size > self.r:
            expect_before(self, times, self.T)
