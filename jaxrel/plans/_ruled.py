"""How a plan that times its failures in order works: by one rule for withdrawing units, and one for stopping."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._core.arrays import AnyArray, Real, Values, namespace
from jaxrel._core.checks import whole
from jaxrel._core.record import show, static
from jaxrel._data.rows import Rows
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel.plans._built_in import (
    Blocks,
    BuiltInPlan,
    expect_before,
    expect_failures,
    one_row,
    ordered_hazards,
    positive_time,
    running_sum,
)


class Ruled(BuiltInPlan):
    """Both rules read the failure times, in which one that never comes is infinite."""

    _rows: int = static(init=False)
    """The most failures that it can record, and then any spare rows."""

    _passes: ClassVar[int] = 1
    """How many times the lives must be drawn before they and the withdrawals agree."""

    if TYPE_CHECKING:

        @property
        def n(self) -> Any: ...

    @property
    def slots(self) -> int:
        return self._rows

    @property
    def draws(self) -> int:
        return self._missed + self._rows

    @property
    def _most(self) -> Any:
        """The number of the failure beyond which it never runs."""
        return self.n

    @property
    def _fewest(self) -> int:
        """The number of the failure before which it never stops."""
        return 0 if self._has_stopping_rule else self._most

    def _withdrawals(self, times: AnyArray) -> AnyArray:
        """The units withdrawn at each of the first few failures."""
        return np.zeros(0)

    def _end(self, times: Any) -> AnyArray:
        """When the survivors are withdrawn. A plan that does not define it always runs to the failure `_most`."""
        return times[self._most - 1]

    @property
    def _has_stopping_rule(self) -> bool:
        return type(self)._end is not Ruled._end  # noqa: SLF001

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

    def _check_observed(self, times: Values) -> None:
        expect_failures(self, times, self._fewest, self.slots)
        padded = np.append(times, np.full(self.slots - times.size, np.inf))
        withdrawn, end = self._followed(padded)
        expect_before(self, times, end)
        left = self.n - self._missed - times.size - np.sum(withdrawn[: times.size])
        if left < 0:
            raise ValueError(f"{self!r} has no unit left for the last of {times.size} failures")
        if left and end == np.inf:
            raise ValueError(f"{self!r} does not stop after these {times.size} failures: it waits for more")

    def _followed(self, times: AnyArray) -> tuple[AnyArray, AnyArray]:
        """What the two rules make of these times."""
        return self._withdrawals(times), self._end(times)

    def _record(self, times: AnyArray) -> Blocks:
        withdrawn, end = self._followed(times)
        xp = namespace(self.n, self._most, withdrawn)
        planned = namespace(self._most).arange(times.size) < self._most
        if self._has_stopping_rule:
            return tally(self.n, namespace(times, planned).where(planned, times, np.inf), withdrawn, end)
        # Every planned failure is seen, so the counts do not depend on chance, and a sweep's replicates share them.
        left = self.n - self._missed - self._most - xp.sum(withdrawn)
        if not self._withdraws:
            return {"exact": Rows(times, planned), "right": one_row(end, left)}
        right = xp.append(withdrawn, 0.0) + left * (xp.arange(times.size) == self._most - 1)
        return {"exact": Rows(times, planned), "right": Rows(times, right)}

    @property
    def _withdraws(self) -> bool:
        return type(self)._withdrawals is not Ruled._withdrawals  # noqa: SLF001

    @property
    def _missed(self) -> int:
        """The first failures, which are counted but not timed."""
        return 0

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        times = jnp.zeros(self.slots)
        for _ in range(self._passes):
            withdrawn = self._withdrawals(lax.stop_gradient(times))
            withdrawn = jnp.pad(withdrawn, (self._missed, 0)) if self._missed else withdrawn
            times = failure_times(key, self.n, self.draws, withdrawn, family, params, self._has_stopping_rule)
            times = times[self._missed :]
        return self._record(times)


def failure_times(
    key: Array, n: Real, slots: int, withdrawn: AnyArray, family: Lifetime, params: Params, may_run_out: bool = True
) -> Array:
    """As if the test never stopped. If it ``may_run_out`` of units, they are infinite from then on."""
    at_risk = n - jnp.arange(slots, dtype=float)
    if withdrawn.size:
        at_risk -= running_sum(jnp.pad(withdrawn, (1, slots - 1 - withdrawn.size)))
    times = family.time_at(ordered_hazards(key, jnp.maximum(at_risk, 1.0)), params)
    return jnp.where(at_risk > 0, times, jnp.inf) if may_run_out else times


def tally(n: Real, times: AnyArray, withdrawn: AnyArray, end: AnyArray) -> Blocks:
    """The rows of a test of ``n`` units that stops at ``end``."""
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


def later(a: ArrayLike, b: ArrayLike) -> Array:
    return namespace(a, b).maximum(a, b)


def earlier(a: Array, b: ArrayLike) -> Array:
    return namespace(a, b).minimum(a, b)
