"""Things that have yet to happen, and their distributions given the parameters."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Data, Real
from jaxrel._core.record import arguments, is_concrete, quoted, show, static
from jaxrel._data.conditions import CAUSE, Conditions, in_words, read_conditions
from jaxrel._data.life_data import LifeData, conditions_of, is_weighted
from jaxrel._model.full import FullModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params, Range
from jaxrel._model.parts import Modes
from jaxrel._model.support import NEGLIGIBLE_MASS
from jaxrel._numerics.counts import at_most, deviate
from jaxrel._numerics.roots import implicit, least_count, solve_increasing
from jaxrel._numerics.special import eps, log_huge
from jaxrel.targets._base import Allowed, Target, check_conditions

Cdf = Callable[[Array, Any], Array]
"""From a value and any inputs to a probability."""


class Event(Target):
    """Make one with the functions of `jaxrel.future`."""

    discrete: ClassVar[bool] = False
    reads_fleet: ClassVar[bool] = True
    """Whether it concerns the units of life data that are still running."""
    data_kind: ClassVar[type] = LifeData

    def is_simulated(self, model: FullModel) -> bool:
        """Whether its distribution has no formula, even given the parameters."""
        return bool(model.lots)

    def located(self, model: FullModel, data: Data) -> "Event":
        """The event with whatever it names looked up in the data."""
        return self

    def log_value(self, family: FullModel, params: Params) -> Array:
        raise ValueError(f"{self!r} is an event, not a function of the parameters: give it to predict")

    def counted(self, x: Array, model: FullModel, data: LifeData, params: Params) -> tuple[Any, Array, Array]:
        """A number, and rows of units with their log chances of surviving.

        A count is at most x if at most that number fail. A time is at most x if more do.
        """
        raise NotImplementedError

    def cdf(self, x: Array, model: Any, data: LifeData, params: Params) -> Array:
        number, trials, log_survival = self.counted(x, model, data, params)
        few = at_most(number, trials, -jnp.expm1(log_survival))
        return few if self.discrete else 1 - few

    def deviate(self, x: Array, model: FullModel, data: LifeData, params: Params) -> Array:
        """Roughly the normal quantile of `cdf`, which keeps its order far into the tails."""
        return deviate(*self.counted(x, model, data, params)) * (1 if self.discrete else -1)

    def possible(self, data: LifeData) -> bool:
        return True

    def check(self, data: Data) -> None:
        if is_concrete(self, data) and not self.possible(data):
            raise ValueError(f"{self!r} cannot happen, with {_running(data):g} units still running")

    def check_model(self, model: FullModel) -> None:
        if model.life is None:
            raise ValueError(model.lacks_life(f"a prediction of {self!r}"))
        if model.is_on_real_line and not self.discrete:
            raise ValueError(f"{self!r} needs positive lives, and those of {model.name} may be negative")
        if model.is_discrete and not self.discrete:
            raise ValueError(f"{self!r} needs a continuous life: for a discrete one, predict future.failures")

    def origin(self, data: LifeData) -> float:
        """The least time at which it can come."""
        return 0.0

    def invert(self, cdf: Cdf, inputs: object, data: LifeData, p: Real) -> Array:
        """Where a cdf of this event, or any increasing function of it, reaches ``p``. A time may be infinite."""
        origin, unit, detached = lax.stop_gradient((self.origin(data), data.duration, (inputs, p)))

        def gap(u: Array) -> tuple[Array, None]:
            value = cdf(origin + unit * jnp.exp(jnp.minimum(u, log_huge() / 2)), detached[0]) - detached[1]
            return jnp.where(jnp.abs(u) > log_huge() / 2, jnp.sign(u), value), None

        u = solve_increasing(gap, jnp.zeros(()), 1.0)
        time = implicit(lambda x, given: cdf(x, given[0]) - given[1], origin + unit * jnp.exp(u), (inputs, p))
        return jnp.where(u > log_huge() / 2 - 1, jnp.inf, time)

    def draw(self, key: Array, model: FullModel, data: LifeData, params: Params) -> Array:
        inputs = self, model, data, dict(params), params.logs
        value = self.invert(lambda x, a: a[0].cdf(x, a[1], a[2], Params(*a[3:])), inputs, data, jax.random.uniform(key))
        return jnp.where(self.possible(data), value, jnp.nan)


def _running(data: LifeData) -> Array:
    if is_weighted(data.right):
        raise ValueError("a prediction needs whole units that are still running, and the data have fractional weights")
    return data.right.count.sum()


def _running_lives(model: FullModel, data: LifeData) -> Lifetime:
    return model.under(conditions_of(data, "right", model.needs))


def _log_survival(model: FullModel, data: LifeData, params: Params, until: Array) -> Array:
    """Of each running unit, to the age ``until``."""
    life = _running_lives(model, data)
    now, then = (
        life.curve("log_reliability", t, params) for t in (data.right.time, jnp.maximum(until, data.right.time))
    )
    return jnp.where(data.right.count > 0, jnp.minimum(then - now, 0.0), 0.0)


class NextFailure(Event):
    k: Array | int

    def counted(self, x: Array, model: FullModel, data: LifeData, params: Params) -> tuple[Any, Array, Array]:
        return self.k - 1.0, data.right.count, _log_survival(model, data, params, x)

    def possible(self, data: LifeData) -> Any:
        return _running(data) >= self.k

    def origin(self, data: LifeData) -> Any:
        return jnp.min(jnp.where(data.right.count > 0, data.right.time, data.duration), initial=data.duration)

    def __repr__(self) -> str:
        return f"next_failure({show(self.k)})"


class OrderStatistic(Event):
    k: Array | int
    n: Real
    conditions: Conditions
    reads_fleet = False

    def at(self, **conditions: object) -> Target:
        return self._replace(conditions=read_conditions(self.conditions | conditions, ()))

    def prepared(self, family: FullModel) -> Target:
        check_conditions(family, self.conditions)
        return self

    def allowed_below_zero(self) -> Allowed:
        return [(self.conditions, NEGLIGIBLE_MASS / self.n)]

    def counted(self, x: Array, model: FullModel, data: LifeData, params: Params) -> tuple[Any, Array, Array]:
        log_survival = model.under(self.conditions).curve_anywhere("log_reliability", x, params)
        return self.k - 1.0, jnp.ones(1) * self.n, log_survival[None]

    def __repr__(self) -> str:
        return f"order_statistic({show(self.k)}, {show(self.n)})" + (
            f" at {in_words(self.conditions)}" if self.conditions else ""
        )


class Failures(Event):
    within: Array
    warranty: Any = None
    sales: Any = None
    cause: str | None = static(default=None)

    discrete = True

    def check_model(self, model: FullModel) -> None:
        super().check_model(model)
        if self.sales is not None and (model.needs or model.lots):
            raise ValueError(
                f"the conditions of units that are yet to be sold are not known, and {model.name} needs them"
            )
        if self.cause is not None and CAUSE not in model.components.get(self.cause, ()):
            raise ValueError(f"{model.name} has no failure mode {quoted(self.cause)}")

    def counted(self, x: Array, model: FullModel, data: LifeData, params: Params) -> tuple[Any, Array, Array]:
        (age, trials), limit = data.right, jnp.inf if self.warranty is None else self.warranty
        until = jnp.minimum(age + self.within, limit)
        log_survival = _log_survival(model, data, params, until)
        if self.sales is not None:
            covered = jnp.clip(self.within - np.arange(self.sales.size), 0.0, limit)
            log_survival = jnp.append(log_survival, model.under({}).curve_anywhere("log_reliability", covered, params))
            age, until, trials = (
                jnp.append(age, 0 * covered),
                jnp.append(until, covered),
                jnp.append(trials, self.sales),
            )
        if self.cause is not None:
            life = cast(Modes, _running_lives(model, data))
            shares = life.log_shares(age, jnp.where(until > age, until, age + 1e-3 * self.within), params)
            share = jnp.exp(jnp.where(log_survival < 0, shares[list(life.modes).index(self.cause)], 0.0))
            log_survival = jnp.log1p(share * jnp.expm1(log_survival))
        return jnp.floor(x), trials, log_survival

    def _units(self, data: LifeData) -> Array:
        return _running(data) + (0.0 if self.sales is None else self.sales.sum())

    def mean(self, model: FullModel, data: LifeData, params: Params) -> Array:
        _, trials, log_survival = self.counted(jnp.zeros(()), model, data, params)
        return -jnp.sum(trials * jnp.expm1(log_survival))

    def possible(self, data: LifeData) -> Any:
        return self._units(data) > 0

    def invert(self, cdf: Cdf, inputs: object, data: LifeData, p: Real) -> Array:
        return least_count(cdf, inputs, p, self._units(data))

    def __repr__(self) -> str:
        others = [f"{name}={show(value)}" for name, value in arguments(self).items() if name != "within"]
        return f"failures({', '.join([show(self.within), *others])})"


class OfStage(Event):
    """An event among only those units that were withdrawn at one ``time``, or at the failure numbered ``stage``."""

    event: NextFailure | Failures
    stage: Real | None
    time: Real | None

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.event.discrete

    def _withdrawn(self, data: LifeData) -> LifeData:
        (times, count), when = data.exact, self.time
        if when is None:
            order = jnp.argsort(times)
            reached = jnp.cumsum(jnp.asarray(count)[order]) >= cast(Real, self.stage)
            when = jnp.min(jnp.where(reached, jnp.asarray(times)[order], jnp.inf), initial=jnp.inf)
        then = jnp.isclose(data.right.time, when, rtol=8 * eps(), atol=0)
        return data._replace(right=data.right._replace(count=data.right.count * then))

    def check_model(self, model: FullModel) -> None:
        self.event.check_model(model)

    def check(self, data: Data) -> None:
        if is_concrete(self, data) and is_concrete(own := self._withdrawn(data)) and not self.event.possible(own):
            raise ValueError(f"{self!r} cannot happen, with {_running(own):g} units withdrawn then")

    def possible(self, data: LifeData) -> Any:
        return self.event.possible(self._withdrawn(data))

    def counted(self, x: Array, model: FullModel, data: LifeData, params: Params) -> tuple[Any, Array, Array]:
        return self.event.counted(x, model, self._withdrawn(data), params)

    def mean(self, model: FullModel, data: LifeData, params: Params) -> Array:
        return cast(Failures, self.event).mean(model, self._withdrawn(data), params)

    def origin(self, data: LifeData) -> Any:
        return self.event.origin(self._withdrawn(data))

    def invert(self, cdf: Cdf, inputs: object, data: LifeData, p: Real) -> Array:
        return self.event.invert(cdf, inputs, self._withdrawn(data), p)

    def __repr__(self) -> str:
        when = f"failure {show(self.stage)}" if self.time is None else f"time {show(self.time)}"
        return f"{self.event!r} among those withdrawn at {when}"


class OnePlus(Target):
    """1 plus an event's cdf at ``x``, or plus its mean. The 1 makes a method's tolerance an absolute one."""

    event: Any
    data: LifeData
    x: Any
    bounds: Range = static(default=Range(0.5, 1e30))

    def range(self, family: Any) -> Range:
        return self.bounds

    def value(self, family: FullModel, params: Params) -> Array:
        given = family, self.data, params
        return 1 + (self.event.mean(*given) if self.x is None else self.event.cdf(self.x, *given))

    def log_value(self, family: FullModel, params: Params) -> Array:
        return jnp.log(self.value(family, params))
