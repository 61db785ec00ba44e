"""The distribution of a future event, as the user sees it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.internals.state import at_top_level
from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import Data, Real, Values
from jaxrel._core.record import Record, internal, is_concrete, over_batch, quoted
from jaxrel._core.status import Status, flag, is_known_to_be, worst
from jaxrel._data.columns import Numbers
from jaxrel._data.life_data import LifeData
from jaxrel._inference.display import Displayed, Table
from jaxrel._inference.estimate import (
    Checked,
    invalid_level,
    limits,
    one_sided,
    settle,
    sides,
    two_sided_level,
)
from jaxrel._inference.refining import until_accurate
from jaxrel._inference.reporting import report
from jaxrel._model.full import FullModel
from jaxrel._model.params import POSITIVE, Names
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps
from jaxrel.future._events import Event, Failures
from jaxrel.future._fleet import summaries
from jaxrel.targets._base import Target, points, probabilities


class Forecast(Record):
    """One way to turn an event into a distribution."""

    fleet: LifeData | None = dataclasses.field(default=None, kw_only=True)
    """A few rows that stand for the running units in a count of failures, or None."""

    @property
    def remedy(self) -> str:
        """For the narrowness of a plug-in forecast."""
        return "Give plan= and key= to calibrate it." if isinstance(self.data, LifeData) else "Use a posterior."

    @property
    def kind(self) -> str:
        raise NotImplementedError

    @property
    def data(self) -> Data:
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """The number of leading axes that ``vmap`` gave it."""
        return np.ndim(self.data.duration)

    def expect(self, event: Event, x: Array | None) -> Checked:
        """The cdf at ``x``, or the mean of a count if that is None."""
        raise NotImplementedError

    def cdf(self, event: Event, x: Array) -> Checked:
        return settle(self.expect(event, x), flag(jnp.logical_not(event.possible(self.data)), Status.INVALID_INPUT))

    def quantile(self, event: Event, p: Any) -> Checked:
        value = event.invert(lambda x, given: given[0].expect(given[1], x).value, (self, event), self.data, p)
        there = self.cdf(event, jnp.minimum(lax.stop_gradient(value), 1e30))
        return settle(Checked(value, there.code), invalid_level(p))

    def interval(self, event: Event, level: Any) -> Checked:
        values, codes, _ = lax.map(functools.partial(self.quantile, event), (1 + sides() * level) / 2)
        return settle(Checked(values, worst(*codes)), invalid_level(level))

    def rough_mean(self, event: Event) -> Checked:
        """That of a count, even if it misses its tolerance."""
        return self.expect(event, None)

    def mean(self, event: Event) -> Checked:
        """For a time, the integral of 1 - cdf in the logarithm of the wait. A far tail is taken to be a power."""
        if event.discrete:
            return settle(self.expect(event, None), self.cdf(event, jnp.zeros(())).code)
        origin, (u, steps) = event.origin(self.data), trapezoid.on_the_line(-4.4, 4.4, 177)
        (low, high), code, _ = lax.stop_gradient(self.interval(event, 0.5))
        low, high = jnp.log(jnp.stack([low, high]) - origin)
        log_wait = (low + high) / 2 + (high - low) * u
        survival = 1 - lax.map(lambda wait: self.expect(event, origin + wait).value, jnp.exp(log_wait))
        # Below this the survival is mostly rounding, so its last slope carries on.
        known = survival > eps() ** 0.55
        last = jnp.sum(known) - 1
        slope = lax.stop_gradient(jnp.log(survival[last] / survival[last - 1]) / (log_wait[last] - log_wait[last - 1]))
        beyond = jnp.log(survival[last]) + slope * (log_wait - log_wait[last])
        log_survival = jnp.where(known, jnp.log(jnp.where(known, survival, 1.0)), beyond)
        terms = jnp.exp(log_wait + log_survival) * (high - low) * steps
        total, infinite = jnp.sum(terms) + jnp.exp(log_wait[0]), (high == jnp.inf) | (slope > -1.001)
        heavy = jnp.sum(jnp.where(known, 0.0, terms)) > 1e-2 * total
        doubt = worst(flag(heavy, Status.HEAVY_TAIL), flag(trapezoid.is_rough(terms), Status.INACCURATE))
        return settle(Checked(jnp.where(infinite, jnp.inf, origin + total), flag(~infinite, doubt)), code)


@program_with(static=(0,), small=0)
def _ask(question: str, forecast: Forecast, event: Event, point: Real | None) -> Checked:
    method = functools.partial(getattr(forecast, question), event)
    if point is None:
        return method()
    found = lax.map(method, jnp.reshape(point, -1))
    return jax.tree.map(lambda leaf: leaf.reshape(np.shape(point) + leaf.shape[1:]), found)


def for_a_large_fleet(forecast: Forecast, event: Event, needs: Names) -> Forecast:
    """With the first stand-in for the running units whose expected count the next one confirms, if there is one."""
    if not (isinstance(event, Failures) and is_concrete(forecast, event) and at_top_level()):
        return forecast
    coarse, before = forecast, np.nan
    for fleet in summaries(forecast.data, needs):
        mean = float(_ask("rough_mean", finer := forecast._replace(fleet=fleet), event, None).value)
        # In standard deviations of the count, so that it bounds the error of a probability.
        if abs(mean - before) <= 1e-6 * np.sqrt(max(mean, 1.0)) + 10 * eps() * mean:
            return coarse
        coarse, before = finer, mean
    return forecast


@jax.tree_util.register_pytree_node_class
class Prediction(Displayed):
    """The distribution of a future event, made by `Fit.predict` or `Posterior.predict`.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> print(f"{fit.predict(rel.future.failures(10.0)).mean:.3f}")
    3.793
    """

    def __init__(self, event: Event, forecast: Forecast, finer: Callable[[], "Prediction"] | None = None) -> None:
        self._event, self._forecast, self._finer = event, forecast, finer

    @internal
    def tree_flatten(self) -> tuple[tuple[Event, Forecast], None]:
        """One that has passed through a transformation keeps the nodes that it has."""
        return (self._event, self._forecast), None

    def __reduce__(self) -> tuple[object, ...]:
        """So does one that is pickled."""
        return Prediction, (self._event, self._forecast)

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Event, Forecast]) -> "Prediction":
        return cls(*parts)

    @property
    def kind(self) -> str:
        """``"posterior predictive"``, ``"plug-in"`` or ``"calibrated"``."""
        return self._forecast.kind

    @property
    def mean(self) -> Array:
        """The expected value. A time's is infinite if the event may never happen, or its tail is too heavy."""
        return self._answer("mean", None)

    @property
    def median(self) -> Array:
        """The median."""
        return self.quantile(0.5)

    def quantile(self, p: Numbers) -> Array:
        """The least value at which the cdf reaches ``p``."""
        return self._answer("quantile", probabilities(p))

    def cdf(self, x: Numbers) -> Array:
        """The probability of at most ``x``."""
        return self._answer("cdf", points(x, "x", lambda x: abs(x) < np.inf, "finite"))

    def interval(self, level: float = 0.95, *, side: str = "both") -> tuple[Array, Array]:
        """An equal-tailed prediction interval, (low, high). A count's holds at least ``level``.

        With ``side="lower"`` or ``"upper"`` it is a one-sided bound, and the other end is infinity or 0.
        """
        ends = self._answer("quantile", (1 + sides() * two_sided_level(level, side)) / 2, together=True)
        return one_sided(limits(ends), side, lambda: POSITIVE)

    def _answer(self, question: str, point: Real | None, together: bool = False) -> Array:
        """Answers that belong ``together`` have one status."""
        _, found = until_accurate(
            lambda asked: over_batch(functools.partial(_ask_of, question), self._forecast.rank, asked, point),
            self,
            Prediction._with_more_nodes,
        )
        report(worst(*limits(found.code)) if together else found.code, self._event)
        return found.value

    def _with_more_nodes(self, found: Checked) -> "Prediction | None":
        return self._finer() if self._finer and is_known_to_be(found.code, Status.INACCURATE) else None

    def displayed(self) -> Table:
        if not is_concrete(self._forecast, self._event) or self._forecast.rank:
            return Table(f"Prediction({self.kind})")
        notes = [f"It takes the estimates for the truth, so it is too narrow. {self._forecast.remedy}"]
        row = [self.median, *self.interval()]
        return Table(
            f"{self._event!r}, {self.kind}", ["median", "95% low", "95% high"], [row], notes * (self.kind == "plug-in")
        )


def _ask_of(question: str, prediction: Prediction, point: Values | None) -> Checked:
    (event, forecast), _ = prediction.tree_flatten()
    return _ask(question, forecast, event, point)


def checked_event(event: Target, model: FullModel, data: Data, code: Array) -> Event:
    if not isinstance(event, Event):
        raise ValueError(f"an event is one of jaxrel.future, such as future.failures(300), not {quoted(event)}")
    if np.ndim(code):
        raise ValueError("this is a batch: call predict inside the function that jax.vmap or jaxrel.batch maps")
    event.check_model(model)
    if not isinstance(data, event.data_kind):
        raise ValueError(
            f"a prediction of {event!r} needs {event.data_kind.__name__}. For a new unit of {model.name}, estimate"
            " targets.reliability"
        )
    event.check(data)
    event.prepared(model)
    return event.located(model, data)
