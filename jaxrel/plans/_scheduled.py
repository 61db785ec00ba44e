"""Plans that act at set times."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import AnyArray, Pair, Real, Values, namespace
from jaxrel._core.checks import whole
from jaxrel._core.record import as_floats, as_scalar, is_concrete, show, static
from jaxrel._data.columns import Numbers, require
from jaxrel._data.life_data import LifeData, assemble
from jaxrel._data.rows import Rows
from jaxrel._model.life_model import standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps
from jaxrel.plans._built_in import Blocks, BuiltInPlan, expect_before, expect_failures, running_sum, whole_numbers


class Scheduled(BuiltInPlan):
    """At each of ``times`` but the last, up to ``removals[j]`` units are withdrawn; at the last, all."""

    n: int = static()
    times: Any
    removals: Any = None

    acts_at_failures = False

    def __post_init__(self) -> None:
        times = as_floats(self.times, "times")
        if times.ndim != 1 or times.size == 0:
            raise ValueError("times must be a non-empty list of numbers")
        earlier = namespace(times).append(0.0, times[:-1])
        require((times > earlier) & (times < np.inf), times, "times must be positive and increasing, but one is")
        none = self.removals is None or np.size(self.removals) == 0
        removals = np.zeros(times.size - 1) if none else whole_numbers(self.removals, "removals")
        if removals.size != times.size - 1:
            raise ValueError(
                f"{times.size} times need {times.size - 1} removals, not {removals.size}: the last removes every unit"
            )
        self._set(n=whole(self.n, "n"), times=times, removals=removals)
        if is_concrete(removals) and removals.sum() > self.n:
            raise ValueError(f"the removals do not add up: {removals.sum():g} cannot be taken from n = {self.n} units")

    @property
    def slots(self) -> int:
        return self.n

    def _quota(self) -> Array:
        return namespace(self).append(self.removals, self.n)

    def _withdrawn(self, failures: AnyArray) -> Rows:
        """The units withdrawn at each time, given the failures since the one before."""
        xp = namespace(self, failures)
        failed = xp.cumsum(failures)
        ran_out = self.n - failed - xp.cumsum(self._quota())
        impossible = (failures > 0) & (ran_out + self._quota() < 0)
        require(~impossible, self.times, "there are more failures than units left on test by time")
        return Rows(self.times, xp.clip(ran_out + self._quota(), 0.0, self._quota()))

    def _hazard_steps(self, family: Lifetime, params: Params) -> Array:
        """H at each time, kept finite beyond the end of a bounded support."""
        return jnp.minimum(-family.curve("log_reliability", self.times, params), 1e30)


class ProgressiveTypeI(Scheduled):
    """Failures of ``n`` units are timed exactly, and units are withdrawn at set ``times``.

    ``removals`` has one entry for each time but the last, which ends the test. If fewer units
    are running than are due, all of them are withdrawn.

    >>> ProgressiveTypeI(n=10, times=(5.0, 9.0), removals=(3,)).observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    @property
    def draws(self) -> int:
        return self.n * self.times.size

    def _check_observed(self, times: Values) -> None:
        expect_failures(self, times, 0, self.n)
        expect_before(self, times, self.times[-1])

    def _record(self, times: AnyArray) -> Blocks:
        xp = namespace(self, times)
        failures = xp.diff(xp.sum(times <= self.times[:, None], axis=1), prepend=0)
        return {"exact": Rows(times, times <= self.times[-1]), "right": self._withdrawn(failures)}

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        slot = jnp.arange(self.n)

        def stage(
            state: tuple[Array, Array, Array, Array], inputs: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array, Array, Array], Array]:
            (hazards, failed, removed, start), (draws, end, quota) = state, inputs
            at_risk = self.n - removed - slot
            waiting = (slot >= failed) & (at_risk > 0)
            candidates = start + running_sum(jnp.where(waiting, draws / jnp.maximum(at_risk, 1), 0.0))
            fails = waiting & (candidates <= end)
            state = jnp.where(fails, candidates, hazards), failed + fails.sum(), removed + quota, end
            return state, fails.sum()

        draws = standard_exponential(key, (self.times.size, self.n))
        begin = jnp.ones(self.n), jnp.zeros(()), jnp.zeros(()), jnp.zeros(())
        (hazards, failed, _, _), failures = lax.scan(
            stage, begin, (draws, self._hazard_steps(family, params), self._quota())
        )
        return {"exact": Rows(family.time_at(hazards, params), slot < failed), "right": self._withdrawn(failures)}


class Inspection(Scheduled):
    """``n`` units are inspected at set ``times``, so only the number failing in each interval is seen.

    ``removals`` is as in `ProgressiveTypeI`, and by default none.

    >>> Inspection(n=20, times=(100, 200, 300)).observe([2, 0, 5])
    LifeData(7 failures, 13 suspensions)
    """

    def observe(self, failures: Numbers) -> LifeData:
        """Record the number of new failures found at each inspection."""
        counts = whole_numbers(failures, "failures")
        if counts.size != self.times.size:
            raise ValueError(f"{self!r} has {self.times.size} inspections, but {counts.size} counts were given")
        return assemble(**self._tally(counts), pad=True)

    @property
    def draws(self) -> int:
        return self.times.size

    def observation(self, data: LifeData) -> object:
        ends = [
            np.isclose(rows.time, self.times[:, None], rtol=1e-5, atol=0) @ rows.count for rows in data.failure_rows
        ]
        return sum(ends)

    def _chances(self, family: Lifetime, params: Params) -> Array:
        """That a unit which passed one inspection fails by the next."""
        return lax.stop_gradient(-jnp.expm1(-jnp.diff(self._hazard_steps(family, params), prepend=0.0)))

    def _tally(self, failures: Array) -> Blocks:
        return {
            "left": Rows(self.times[:1], failures[:1]),
            "lower": Rows(self.times[:-1], failures[1:]),
            "upper": Rows(self.times[1:], failures[1:]),
            "right": self._withdrawn(failures),
        }

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        def stage(running: Array, inputs: tuple[Array, ...]) -> Pair:
            key, chance, quota = inputs
            failures = jax.random.binomial(key, running, chance)
            return jnp.maximum(running - failures - quota, 0.0), failures

        inputs = jax.random.split(key, self.times.size), self._chances(family, params), self._quota()
        return self._tally(lax.scan(stage, jnp.full((), float(self.n)), inputs)[1])


class _Withdrawing(Inspection):
    """The number that is withdrawn at an inspection depends on the survivors."""

    removals: Any = dataclasses.field(default=None, init=False)

    @property
    def _shares(self) -> Real:
        raise NotImplementedError

    def _leaving(self, key: Array, survivors: Array, share: Array) -> Array:
        raise NotImplementedError

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        def stage(running: Array, inputs: tuple[Array, ...]) -> tuple[Array, Pair]:
            (first, second), chance, share = jax.random.split(inputs[0]), *inputs[1:]
            failures = jax.random.binomial(first, running, chance)
            withdrawn = self._leaving(second, running - failures, share)
            return running - failures - withdrawn, (failures, withdrawn)

        inputs = (
            jax.random.split(key, self.times.size),
            self._chances(family, params),
            jnp.resize(self._shares, self.times.size),
        )
        failures, withdrawn = lax.scan(stage, jnp.full((), float(self.n)), inputs)[1]
        return self._replace(removals=withdrawn[:-1])._tally(failures)  # noqa: SLF001


class BinomialInspection(_Withdrawing):
    """``n`` units are inspected at set ``times``. At each but the last, each survivor is withdrawn with chance ``p``.

    p does not enter the likelihood of the lives, so any value will do for `observe`.

    >>> BinomialInspection(n=20, times=(100, 200, 300), p=0.2).observe([2, 0, 5], removals=[4, 3])
    LifeData(7 failures, 13 suspensions)
    """

    p: float = dataclasses.field(kw_only=True)

    def __init__(self, n: int, times: Numbers, p: float) -> None:
        self._set(n=n, times=times, removals=None, p=as_scalar(p, "p"))
        self.__post_init__()
        if is_concrete(self.p) and not 0 <= self.p <= 1:
            raise ValueError(f"p must be from 0 to 1, got {show(self.p)}")

    def observe(self, failures: Numbers, removals: Numbers) -> LifeData:  # type: ignore[override]
        """Record the new ``failures`` found at each inspection, and the ``removals`` at each but the last."""
        data = Inspection(self.n, self.times, removals).observe(failures)
        if is_concrete(failures, removals) and np.sum(failures) + np.sum(removals) > self.n:
            raise ValueError(f"the failures and the removals add up to more than n = {self.n} units")
        return data

    def observation(self, data: LifeData) -> object:
        withdrawn = np.isclose(data.right.time, self.times[:-1, None], rtol=1e-5, atol=0) @ data.right.count
        return super().observation(data), withdrawn

    @property
    def _shares(self) -> Real:
        return self.p

    def _leaving(self, key: Array, survivors: Array, share: Array) -> Array:
        return jax.random.binomial(key, survivors, share)


class ProportionalInspection(_Withdrawing):
    """``n`` units are inspected at set ``times``. At each but the last, a ``share`` of the survivors is withdrawn.

    That number is rounded down. ``share`` is one number, or a list with one for each of those inspections.

    >>> ProportionalInspection(n=20, times=(100, 200, 300), share=0.25).observe([2, 0, 5])
    LifeData(7 failures, 13 suspensions)
    """

    share: AnyArray = dataclasses.field(kw_only=True)

    def __init__(self, n: int, times: Numbers, share: float | Numbers) -> None:
        self._set(n=n, times=times, removals=None, share=as_floats(share, "share"))
        self.__post_init__()
        if np.shape(self.share) not in ((), (self.times.size - 1,)):
            raise ValueError(f"{self.times.size} times need one share, or a list of {self.times.size - 1}")
        if is_concrete(self.share) and not np.all((self.share >= 0) & (self.share <= 1)):
            raise ValueError(f"share must be from 0 to 1, got {show(self.share)}")

    def observe(self, failures: Numbers) -> LifeData:
        """Record the number of new failures found at each inspection."""
        running, removals, counts = self.n, list[object](), whole_numbers(failures, "failures")
        for failed, share in zip(counts, namespace(self).resize(self.share, self.times.size - 1), strict=False):
            removals.append(leaving := _share_of(namespace(self, counts).maximum(running - failed, 0.0), share))
            running -= failed + leaving
        removals += [0.0] * (self.times.size - 1 - len(removals))
        return Inspection(self.n, self.times, namespace(removals).array(removals)).observe(counts)

    @property
    def _shares(self) -> Real:
        return self.share

    def _leaving(self, key: Array, survivors: Array, share: Array) -> Array:
        return _share_of(survivors, share)


def _share_of(survivors: Array, share: Array) -> Array:
    """Rounded down, but for the error by which 0.29 times 100 falls short of 29."""
    return namespace(survivors, share).floor(survivors * share * (1 + 4 * eps()))
