"""A test in which only some failures are timed."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Values, namespace
from jaxrel._core.checks import whole
from jaxrel._core.record import internal, is_concrete, show, static
from jaxrel._data.columns import require
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel.plans._built_in import (
    Blocks,
    BuiltInPlan,
    expect_failures,
    one_row,
    ordered_hazards,
    unit_times,
    whole_numbers,
)


class MultiplyTypeII(BuiltInPlan):
    """Of ``n`` units, only the failures of these ``ranks`` are timed, counting from 1. The last ends the test.

    >>> MultiplyTypeII(n=10, ranks=[2, 3, 6]).observe([4.1, 7.7, 9.2])
    LifeData(6 failures, 4 suspensions)
    """

    n: int
    ranks: Sequence[int] = static()

    def __post_init__(self) -> None:
        n, ranks = whole(self.n, "n"), whole_numbers(self.ranks, "ranks")
        if not is_concrete(ranks):
            raise ValueError("ranks set the size of arrays, so they cannot be traced")
        require(np.diff(ranks, prepend=0) > 0, ranks, "ranks must increase from 1 or more, but one is")
        require(ranks <= n, ranks, f"ranks must not be above n = {n}, but one is")
        self._set(n=n, ranks=tuple(map(int, ranks)))

    @property
    def slots(self) -> int:
        return len(self.ranks)

    @property
    def draws(self) -> int:
        return self.ranks[-1]

    @internal
    def observation(self, data: LifeData) -> Values:
        """A missed failure sorts beside the timed one that follows it."""
        times = np.sort(np.concatenate(list(map(unit_times, data.failure_rows))))
        if times.size != self.ranks[-1]:
            raise ValueError(f"{self!r} ends at failure {self.ranks[-1]}, so it cannot have produced {data!r}")
        return times[np.array(self.ranks) - 1]

    def _check_observed(self, times: Values) -> None:
        expect_failures(self, times, self.slots, self.slots)

    def _record(self, times: Array) -> Blocks:
        missed = np.diff(self.ranks, prepend=0) - 1.0
        blocks = {"exact": Rows(times, np.ones(self.slots)), "right": one_row(times[-1], self.n - self.ranks[-1])}
        if missed[0]:
            blocks["left"] = one_row(times[0], missed[0])
        if (gaps := np.flatnonzero(missed[1:]) + 1).size:
            # Failures between two tied ones are timed after all.
            tied = namespace(times).append(False, times[1:] == times[:-1])
            count = (missed * ~tied)[gaps]
            blocks |= {"exact": Rows(times, 1 + missed * tied), "lower": Rows(times[gaps - 1], count)}
            blocks["upper"] = Rows(times[gaps], count)
        return blocks

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        hazards = ordered_hazards(key, self.n - jnp.arange(self.draws, dtype=float))
        return self._record(family.time_at(hazards[np.array(self.ranks) - 1], params))

    def __repr__(self) -> str:
        return f"MultiplyTypeII(n={show(self.n)}, ranks={show(np.array(self.ranks))})"
