"""What all plans share."""

import itertools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._model.columns import Numbers, namespace, require
from jaxrel._model.conditions import Conditions, only
from jaxrel._model.data import LifeData, assemble, is_weighted, labelled
from jaxrel._model.distribution import standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Model
from jaxrel._model.params import Params
from jaxrel._model.ready import check_model
from jaxrel._model.rows import Rows
from jaxrel._numerics.checks import check_key
from jaxrel._numerics.programs import program
from jaxrel._numerics.record import Record, arguments, as_floats, as_scalar, internal, is_concrete, quoted, show
from jaxrel._numerics.special import stored

Blocks = dict[str, Rows]


class Plan(Record):
    """How a life test is run and stopped.

    A plan's numbers are inputs to compiled programs, so plans of one kind and size share them.
    """

    def observe(self, times: Numbers) -> LifeData:
        """Check the observed failure times against the plan, and add the units that it censored."""
        return Plan._observe(self.frozen(), self._ordered(read_times(times)))

    def _observe(self, times: Any) -> LifeData:
        if is_concrete(self, times):
            self._check_observed(times)
        xp = namespace(times)
        unseen = xp.full(self.slots - times.size, np.inf)
        return assemble(**self._record(xp.concatenate([times, unseen])), pad=True)

    def sample(self, key: Array, family: Model, params: Mapping[str, Any] | None = None) -> LifeData:
        """Simulate one test. Use ``jax.vmap`` over keys for many."""
        check_model(family)
        key, family = check_key(key, "sampling"), family.frozen().resolved(self.conditions)
        values = family.checked(params)
        for name in (name for name, value in values.items() if np.ndim(value)):
            raise ValueError(
                f"{name} is an array, but a test has one value of each parameter: use jax.vmap for several"
            )
        return Plan._sample(self.frozen(), key, family, values)

    @program
    def _sample(self, key: Array, family: Model, params: dict[str, Array]) -> LifeData:
        return self.simulate(key, family, family.derive(Params(params)))

    @internal
    def frozen(self) -> Self:
        """The plan with any user's functions as they are now, ready to enter a compiled program."""
        return self

    @internal
    def simulate(self, key: Array, model: Model, params: Params) -> LifeData:
        return model.with_causes(key, self.run(key, model, params, {}), params)

    @internal
    def run(self, key: Array, model: Model, params: Params, conditions: Conditions) -> LifeData:
        """Simulate the test under conditions that an enclosing plan has set."""
        life = model.under(only(conditions, model.needs))
        return labelled(assemble(**self._simulate(key, life, params), pad=False), conditions)

    @property
    @internal
    def conditions(self) -> Conditions:
        """A row for each set of conditions under which it runs units."""
        return {}

    @property
    @internal
    def parts(self) -> list[tuple[Any, Conditions]]:
        """The independent tests of which it consists."""
        return [(self, {})]

    @internal
    def check_produced(self, data: LifeData) -> None:
        """Raise unless the plan could have produced these known data."""
        given = self.observation(data)
        replayed = self.observe(*given) if isinstance(given, tuple) else self.observe(given)
        for ours, theirs in zip(replayed.blocks, data.blocks, strict=True):
            left, right = unit_times(ours), unit_times(theirs)
            if left.shape != right.shape or not np.allclose(left, right, rtol=1e-5, atol=0):
                raise ValueError(f"{self!r} cannot have produced these data: it would give {replayed!r} at other times")

    @property
    @internal
    def stops(self) -> tuple[list[Any], list[Any]] | None:
        """The times and the fractions failed near which `chance_seen` falls, or None if it has no formula."""
        return None

    @internal
    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        """The chance that a unit whose life is t is timed when it fails."""
        raise NotImplementedError

    @property
    @internal
    def slots(self) -> int:
        """The most failures that the test can record."""
        raise NotImplementedError

    @property
    @internal
    def draws(self) -> int:
        """How many random numbers one simulated test takes."""
        return self.slots

    @internal
    def widened(self, rows: int) -> Self:
        """The same plan with spare rows, if it can have them, so that it shares a program with a larger one."""
        return self

    @internal
    def observation(self, data: LifeData) -> Any:
        """What `observe` would be given to record these data: a tuple, if it takes several arguments."""
        return unit_times(data.exact)

    def __repr__(self) -> str:
        given = arguments(self)
        texts = {name: in_shorthand(x) if name == "removals" else show(x) for name, x in given.items()}
        # With the total beside it, a shorthand that is pasted into code is refused, and not read as a product.
        total = {"n": show(getattr(self, "n", None))} if "*" in texts.get("removals", "") else {}
        return f"{type(self).__name__}({', '.join(f'{name}={text}' for name, text in (texts | total).items())})"

    def _ordered(self, times: Any) -> Any:
        return namespace(times).sort(times)

    def _check_observed(self, times: Any) -> None:
        raise NotImplementedError

    def _record(self, times: Any) -> Blocks:
        """The rows that result when the failures would come at these increasing times."""
        raise NotImplementedError

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        raise NotImplementedError


def in_shorthand(removals: Any) -> str:
    """As papers print them: (10, 0*49) has 49 zeros."""
    if np.ndim(removals) != 1 or not is_concrete(removals):
        return show(removals)
    runs = [(show(value), len(list(run))) for value, run in itertools.groupby(np.asarray(removals))]
    return f"({', '.join(f'{x}*{count}' if count > 4 else ', '.join([x] * count) for x, count in runs)})"


def read_times(times: Numbers) -> Any:
    values = as_floats(times, "times")
    if values.ndim != 1:
        raise ValueError(f"times must be a list of numbers, but has shape {values.shape}")
    require(values == values, values, "a failure time must not be NaN, but is")
    require((values > 0) & (values < np.inf), values, "a failure time must be positive and finite, but is")
    return values


def check_increasing(times: Any) -> Any:
    """Sorting would silently pair the times with other removals."""
    require(times[1:] >= times[:-1], times[:-1], "times must increase, to match the removals, but fall after")
    return times


def running_sum(x: Array) -> Array:
    """A cumulative sum. For short rows a triangular product is faster than ``cumsum`` on CPU."""
    if x.size > 128:
        return jnp.cumsum(x)
    return jnp.matmul(x, np.triu(np.ones((x.size, x.size))), precision="highest")


def ordered_hazards(key: Array, at_risk: Array) -> Array:
    """H(T) at successive failures, when ``at_risk[i]`` units are running before the i-th.

    H(T) is standard exponential, so its spacings are independent exponentials and need no sort.
    """
    return stored(running_sum(standard_exponential(key, at_risk.shape) / at_risk))


def one_row(time: Any, count: Any) -> Rows:
    xp = namespace(time, count)
    return Rows(xp.reshape(time, 1), xp.reshape(count, 1))


def whole_numbers(values: Any, name: str) -> Any:
    values = as_floats(values, name)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a non-empty list of whole numbers")
    ok = (values >= 0) & (values < np.inf) & (values == namespace(values).floor(values))
    require(ok, values, f"{name} must be whole numbers, 0 or more, but one is")
    return values


def positive_time(value: Any, name: str) -> Any:
    value = as_scalar(value, name)
    if is_concrete(value) and value <= 0:
        raise ValueError(f"{name} must be positive, got {show(value)}")
    return value


def expect_failures(plan: Plan, times: Any, least: int, most: int) -> None:
    if not least <= times.size <= most:
        wanted = f"{most}" if least == most else f"from {least} to {most}"
        raise ValueError(f"{plan!r} records {wanted} failure times, but {times.size} were given")


def expect_before(plan: Plan, times: Any, end: Any) -> None:
    if times.size and times[-1] > end:
        raise ValueError(f"{plan!r} ends by time {show(end)}, but a failure is given at {times[-1]:g}")


def check_untruncated(data: LifeData, user: str) -> None:
    if data.entry.size:
        raise ValueError(f"{user} cannot replay left-truncated data")


def read_plan(plan: Any) -> Plan:
    if not isinstance(plan, Plan):
        raise ValueError(f"a plan is one of jaxrel.plans, such as plans.TypeII(n=20, r=10), not {quoted(plan)}")
    return plan.frozen()


def plan_of(data: LifeData, plan: Any, user: str) -> Plan:
    """The frozen plan, if it could have produced the data."""
    if not isinstance(plan, Plan):
        raise ValueError(f"{user} replays the test, so it needs the plan, such as plan=plans.TypeII(n=20, r=10)")
    check_untruncated(data, user)
    if is_concrete(plan := plan.frozen(), data) and data.exact.time.ndim == 1:
        plan.check_produced(jax.tree.map(np.asarray, data))
    return plan


def unit_times(rows: Rows) -> Any:
    """One time for each unit, in order."""
    if is_weighted(rows):
        raise ValueError("this needs whole units, and the data have fractional weights")
    return np.sort(np.repeat(np.asarray(rows.time), np.asarray(rows.count).astype(int)))
