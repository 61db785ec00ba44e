"""Plans in which chance, and not the tester, censors units."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import AnyArray, namespace, on_host
from jaxrel._core.checks import whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_scalar, is_concrete, show, static
from jaxrel._data import conditions as settings
from jaxrel._data.columns import Numbers
from jaxrel._data.conditions import CAUSE, NO_CAUSE, Labels
from jaxrel._data.life_data import CONDITIONED, LifeData, assemble, check_single, every_condition
from jaxrel._data.rows import Rows
from jaxrel._model.life_model import LifeModel, check_life_model, standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import join
from jaxrel._model.params import Params
from jaxrel.plans._built_in import (
    Blocks,
    BuiltInPlan,
    check_increasing,
    expect_failures,
    read_times,
    unit_times,
    whole_numbers,
)
from jaxrel.plans._progressive import ProgressiveTypeII
from jaxrel.plans._ruled import failure_times, tally


class RemovalRate(NamedTuple):
    """The MLE of p, whose likelihood is p^removed (1 - p)^kept."""

    p: AnyArray
    standard_error: AnyArray
    removed: AnyArray
    kept: AnyArray


class BinomialRemovals(BuiltInPlan):
    """``n`` units run until the ``m``-th failure. At each earlier one, each spare unit is withdrawn with chance ``p``.

    The spare units are the n - m that need not fail, less those withdrawn so far. p does not enter the likelihood of
    the lives, so any value will do for `observe` and `estimate_p`.

    >>> plan = BinomialRemovals(n=10, m=3, p=0.5)
    >>> float(plan.estimate_p(plan.observe([4.1, 7.7, 9.2], removals=[2, 1, 4])).p)
    0.25
    """

    n: int = static()
    m: int = static()
    p: float

    def __post_init__(self) -> None:
        self._set(n=whole(self.n, "n"), m=whole(self.m, "m"), p=as_scalar(self.p, "p"))
        if self.m > self.n:
            raise ValueError(f"m = {self.m} failures cannot come from n = {self.n} units")
        if is_concrete(self.p) and not 0 <= self.p <= 1:
            raise ValueError(f"p must be from 0 to 1, got {show(self.p)}")

    @property
    def slots(self) -> int:
        return self.m

    @property
    def draws(self) -> int:
        return self.n

    def observe(self, times: Numbers, removals: Numbers) -> LifeData:  # type: ignore[override]
        """Record the m failure ``times``, and the ``removals``: how many units were withdrawn at each."""
        times, removals = check_increasing(read_times(times)), whole_numbers(removals, "removals")
        expect_failures(self, times, self.m, self.m)
        if removals.size != self.m:
            raise ValueError(f"{self!r} needs {self.m} removals, one for each failure, not {removals.size}")
        if is_concrete(removals):
            ProgressiveTypeII(removals, n=self.n)
        return assemble(exact=Rows(times, np.ones(self.m)), right=Rows(times, removals))

    def estimate_p(self, data: LifeData) -> RemovalRate:
        """The MLE ``p`` from the ``data``, with its ``standard_error``.

        Under a Beta(a, b) prior, the posterior of p is Beta(a + removed, b + kept).

        Of the chances to withdraw a unit, ``removed`` were taken and ``kept`` were not.
        """
        check_single(data)
        if is_concrete(data):
            self.check_produced(data := on_host(data))
        xp, removals = namespace(data), self._removals(data)
        removed, kept = xp.sum(removals[:-1]), removals @ np.arange(self.m)
        with np.errstate(invalid="ignore"):
            p = removed / (removed + kept)
            return RemovalRate(p, xp.sqrt(p * (1 - p) / (removed + kept)), removed, kept)

    def _removals(self, data: LifeData) -> AnyArray:
        """This plan's own data keep a row for each failure. In others, the times tell where each removal belongs."""
        xp, (time, count) = namespace(data), data.right
        if data.exact.size == time.size == self.m and (xp is jnp or np.all((time == data.exact.time) | (count == 0))):
            return count
        rank = xp.sum(data.exact.count * (data.exact.time <= time[:, None]), axis=1)
        return count @ (rank[:, None] == 1 + np.arange(self.m))

    def observation(self, data: LifeData) -> object:
        return super().observation(data), self._removals(data)

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        # Each spare unit leaves at a geometric number of failures, which is faster to draw than a chain of binomials.
        lives, chances = jax.random.split(key)
        leaves = jnp.floor(standard_exponential(chances, (self.n - self.m,)) / jnp.abs(jnp.log1p(-self.p)))
        if self.n * self.m <= 10_000:
            withdrawn = jnp.sum(leaves[:, None] == np.arange(self.m - 1), axis=0, dtype=float)
        else:
            withdrawn = jnp.zeros(self.m).at[jnp.minimum(leaves, self.m - 1).astype(int)].add(1.0)[:-1]
        times = failure_times(lives, self.n, self.m, withdrawn, family, params)
        return tally(self.n, times, withdrawn, times[-1])


@takes_model
class RandomCensoring(BuiltInPlan):
    """Each of ``n`` units has its own independent censoring time, from ``family`` at ``params``.

    >>> from jaxrel import families
    >>> RandomCensoring(3, families.exponential, {"rate": 0.1}).observe([4.1, 7.7, 2.0], failed=[1, 0, 1])
    LifeData(2 failures, 1 suspension)
    """

    n: int = static()
    family: LifeModel
    params: Any = None

    acts_at_failures = False

    def __post_init__(self) -> None:
        check_life_model(self.family, "RandomCensoring")
        values = self.family.traced().resolved({}).checked(self.params)
        free = {name: as_scalar(values[name], name) for name in self.family.reading(values).free}
        self._set(n=whole(self.n, "n"), family=self.family.reading(values), params=free)

    def traced(self) -> Self:
        return self._replace(family=self.family.traced().resolved({}))

    @property
    def slots(self) -> int:
        return self.n

    def observe(self, times: Numbers, failed: object) -> LifeData:  # type: ignore[override]
        """Record the units' ``times``, and whether each ``failed`` then or was censored."""
        data = LifeData.from_times(times, failed)
        if np.size(times) != self.n:
            raise ValueError(f"{self!r} records a time for each of {self.n} units, but {np.size(times)} were given")
        return data

    def with_censoring(self, data: LifeData) -> LifeData:
        """The data with every unit ended by the cause ``"life"`` or ``"censoring"``.

        Fit them with ``models.CompetingRisks({"life": ..., "censoring": ...})`` to estimate both distributions.
        """
        check_single(data)
        if is_concrete(data):
            self.check_produced(data)
        if CAUSE in every_condition(data):
            raise ValueError("these data have causes already")
        own = data.conditions or {kind: {} for kind in CONDITIONED}
        codes = np.repeat(np.array([2, 1], np.int32), [data.exact.size, data.right.size])
        table = settings.concatenate([own["exact"], own["right"]]) | {
            CAUSE: Labels(codes, (NO_CAUSE, "censoring", "life"))
        }
        rows = join(data.exact, data.right)
        return assemble({"exact": table}, pad=True, exact=jax.tree.map(namespace(data).asarray, rows))

    def observation(self, data: LifeData) -> object:
        ends = unit_times(data.exact), unit_times(data.right)
        return np.concatenate(ends), np.repeat([1, 0], [times.size for times in ends])

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        draws = computed_once(standard_exponential(key, (2 * self.n,))).reshape(2, self.n)
        life, end = (
            family.time_at(draws[0], params),
            self.family.under({}).time_at(draws[1], self.family.read(self.params)),
        )
        time, failed = computed_once((jnp.minimum(life, end), 1.0 * (life <= end)))
        return {"exact": Rows(time, failed), "right": Rows(time, 1.0 - failed)}

    def __repr__(self) -> str:
        return f"RandomCensoring(n={self.n}, {self.family.fix(**self.params)!r})"
