"""What the built-in plans share."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import AnyArray, Numeric, Real, Values, namespace
from jaxrel._core.record import arguments, as_floats, as_scalar, internal, is_concrete, show
from jaxrel._data.columns import Numbers, require
from jaxrel._data.conditions import Conditions, only
from jaxrel._data.life_data import LifeData, assemble, is_weighted
from jaxrel._data.reshaping import labelled
from jaxrel._data.rows import Rows
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params, ParamValues
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import Plan

Blocks = dict[str, Rows]


class BuiltInPlan(Plan, FullPlan):
    """Its numbers are inputs to compiled programs, so plans of one kind and size share them."""

    def observe(self, times: Numbers) -> LifeData:
        return BuiltInPlan._observe(self.traced(), self._ordered(read_times(times)))

    def _observe(self, times: Numeric) -> LifeData:
        if is_concrete(self, times):
            self._check_observed(times)
        xp = namespace(times)
        unseen = xp.full(self.slots - times.size, np.inf)
        return assemble(**self._record(xp.concatenate([times, unseen])), pad=True)

    def simulate(self, key: Array, model: Any, params: ParamValues) -> LifeData:
        params = Params.of(params)
        effects = model.effects.given_effects(jax.random.fold_in(key, 2**32 - 4)) if model.effects else model
        data = self.run(key, effects, params, {})
        return model.lives.with_causes(key, data, params) if model.lives else data

    @internal
    def run(self, key: Array, model: FullModel, params: Params, conditions: Conditions) -> LifeData:
        """Simulate the test under conditions that an enclosing plan has set."""
        life = model.under(only(conditions, model.needs))
        return labelled(assemble(**self._simulate(key, life, params), pad=False), conditions)

    def check_produced(self, data: LifeData) -> None:
        given = self.observation(data)
        replayed = self.observe(*given) if isinstance(given, tuple) else self.observe(given)
        for ours, theirs in zip(replayed.blocks, data.blocks, strict=True):
            left, right = unit_times(ours), unit_times(theirs)
            if left.shape != right.shape or not np.allclose(left, right, rtol=1e-5, atol=0):
                raise ValueError(f"{self!r} cannot have produced these data: it would give {replayed!r} at other times")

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

    def _ordered(self, times: Array) -> Array:
        return namespace(times).sort(times)

    def _check_observed(self, times: Values) -> None:
        raise NotImplementedError

    def _record(self, times: Array) -> Blocks:
        """The rows that result when the failures would come at these increasing times."""
        raise NotImplementedError

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        raise NotImplementedError


def in_shorthand(removals: AnyArray) -> str:
    """As papers print them: (10, 0*49) has 49 zeros."""
    if np.ndim(removals) != 1 or not is_concrete(removals):
        return show(removals)
    runs = [(show(value), len(list(run))) for value, run in itertools.groupby(np.asarray(removals))]
    return f"({', '.join(f'{x}*{count}' if count > 4 else ', '.join([x] * count) for x, count in runs)})"


def read_times(times: Numbers) -> Array:
    values = as_floats(times, "times")
    if values.ndim != 1:
        raise ValueError(f"times must be a list of numbers, but has shape {values.shape}")
    require(values == values, values, "a failure time must not be NaN, but is")
    require((values > 0) & (values < np.inf), values, "a failure time must be positive and finite, but is")
    return values


def check_increasing(times: Array) -> Array:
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
    return computed_once(running_sum(standard_exponential(key, at_risk.shape) / at_risk))


def one_row(time: AnyArray, count: Real) -> Rows:
    xp = namespace(time, count)
    return Rows(xp.reshape(time, 1), xp.reshape(count, 1))


def whole_numbers(values: object, name: str) -> Array:
    values = as_floats(values, name)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a non-empty list of whole numbers")
    ok = (values >= 0) & (values < np.inf) & (values == namespace(values).floor(values))
    require(ok, values, f"{name} must be whole numbers, 0 or more, but one is")
    return values


def positive_time(value: object, name: str) -> AnyArray:
    value = as_scalar(value, name)
    if is_concrete(value) and value <= 0:
        raise ValueError(f"{name} must be positive, got {show(value)}")
    return value


def expect_failures(plan: Plan, times: Any, least: int, most: int) -> None:
    if not least <= times.size <= most:
        wanted = f"{most}" if least == most else f"from {least} to {most}"
        raise ValueError(f"{plan!r} records {wanted} failure times, but {times.size} were given")


def expect_before(plan: Plan, times: Values, end: Real) -> None:
    if times.size and times[-1] > end:
        raise ValueError(f"{plan!r} ends by time {show(end)}, but a failure is given at {times[-1]:g}")


def unit_times(rows: Rows) -> Values:
    """One time for each unit, in order."""
    if is_weighted(rows):
        raise ValueError("this needs whole units, and the data have fractional weights")
    return np.sort(np.repeat(np.asarray(rows.time), np.asarray(rows.count).astype(int)))
