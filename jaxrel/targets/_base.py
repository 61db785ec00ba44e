"""Quantities to estimate: functions of a family's parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._core.arrays import Real, Scalar, namespace
from jaxrel._core.record import Record, as_floats, internal, is_concrete, quoted, show, static
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import Conditions
from jaxrel._model.full import FullModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import check_names
from jaxrel._model.params import POSITIVE, PROBABILITY, REAL, Names, Params, Range
from jaxrel._model.support import NEGLIGIBLE_MASS
from jaxrel._numerics.special import earliest_time, eps, nan_unless
from jaxrel.targets._scale import ComplementaryLogLog, LogLog, Scale

Allowed = list[tuple[Conditions, Any]]
"""See `Target.allowed_below_zero`."""


class Target(Record):
    """A quantity to estimate. Make one with the functions of `jaxrel.targets`.

    >>> import jaxrel as rel
    >>> rel.targets.reliability(500.0).at(celsius=40)
    R(500) at celsius=40
    """

    exact_logs: ClassVar[bool] = True
    """Whether `log_value` is immune to overflow, so that an infinity there is a real one."""
    reads_effect: ClassVar[bool] = False
    """Whether it depends on a tested lot's effect, and so is not known even given the parameters."""
    more_is_better: ClassVar[bool | None] = None
    """None if that depends on the model, as it does for a parameter."""

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def at(self, **conditions: object) -> "Target":
        """The target for units under these conditions, such as ``celsius=40`` or ``group="a"``. Arrays broadcast."""
        raise ValueError(f"{self!r} is not a property of one lifetime, so it takes no conditions")

    @internal
    def element(self, index: Scalar) -> "Target":
        """The scalar target at this flat index."""
        return self

    def range(self, family: object) -> Range:
        return POSITIVE

    @internal
    def reads(self, family: FullModel) -> frozenset[str]:
        """The parameters of ``family`` that the value depends on."""
        return frozenset(family.without_hyperparameters.readable) - set((family.product or ())[1:])

    @internal
    def averaged(self, family: FullModel, params: Params, function: Callable[[Params], Array], in_logs: bool) -> Array:
        """The mean of a ``function`` of the target over what the parameters leave unknown, such as an effect."""
        return function(params)

    @internal
    def allowed_below_zero(self) -> Allowed:
        """The conditions of each life that it reads, and how much of that life may lie below 0 without changing it."""
        return []

    @internal
    def masses_below_zero(self, model: FullModel) -> list[tuple["Target", Any]]:
        """`allowed_below_zero`, with each life's mass below 0 as a prepared target."""

        def mass(conditions: Conditions, allowed: Real) -> Target:
            shape = self.shape if settings.shape_of(conditions) in ((), self.shape) else np.shape(allowed)
            return At(FractionFailed(np.full(shape, earliest_time())), conditions).at().prepared(model)

        return [(mass(conditions, allowed), allowed) for conditions, allowed in self.allowed_below_zero()]

    def log_value(self, family: Any, params: Params) -> Array:
        raise NotImplementedError

    def value(self, family: Any, params: Params) -> Array:
        return jnp.exp(self.log_value(family, params))

    @internal
    def link(self, family: object, params: Params) -> Array:
        """The value for ``family`` at ``params``, on an increasing, unbounded scale where it is closer to normal."""
        bounds = self.range(family)
        return self.log_value(family, params) if bounds.is_positive else bounds.unconstrain(self.value(family, params))

    @internal
    def scale(self, family: FullModel) -> Scale:
        return Scale(self.range(family))

    def to_link(self, family: FullModel, value: Array) -> Array:
        return self.scale(family).to_link(value)

    def from_link(self, family: FullModel, link: Array) -> Array:
        return self.scale(family).from_link(link)

    @internal
    def log_slope(self, family: FullModel, link: Array) -> Array:
        """The logarithm of the derivative of `from_link` at ``link``, for this ``family``."""
        return self.scale(family).log_slope(link)

    @internal
    def prepared(self, family: FullModel) -> "Target":
        """The target checked against a family, and ready to enter a compiled program."""
        return self


TargetLike = Target | str | Callable[[Mapping[str, Array]], Any]


class Parameter(Target):
    name: str = static()

    def range(self, family: Any) -> Range:
        return family.ranges.get(self.name, POSITIVE)

    def reads(self, family: FullModel) -> frozenset[str]:
        return frozenset([self.name])

    def log_value(self, family: object, params: Params) -> Array:
        return params.log(self.name)

    def value(self, family: object, params: Params) -> Array:
        return jnp.asarray(params[self.name])

    def prepared(self, family: FullModel) -> Target:
        check_names(family, [self.name], "unknown target", family.readable)
        return self

    def __repr__(self) -> str:
        return self.name


class OneOf(Target):
    """The parameter at ``index`` among some with one range, so that one compiled program serves them all."""

    names: Names = static()
    index: Any

    def range(self, family: Any) -> Range:
        return family.ranges[self.names[0]]

    def reads(self, family: FullModel) -> frozenset[str]:
        return frozenset(self.names)

    def log_value(self, family: object, params: Params) -> Array:
        return lax.select_n(self.index, *map(params.log, self.names))

    def value(self, family: object, params: Params) -> Array:
        return lax.select_n(self.index, *(params[name] for name in self.names))

    def __repr__(self) -> str:
        return self.names[self.index]


class OfLife(Target):
    """A property of a `Lifetime`, which its methods take in place of a model."""

    of_discrete_lives: ClassVar[bool] = False
    """Whether a life that is a whole number has the property too, as a smooth function of the parameters."""

    def at(self, **conditions: object) -> Target:
        return At(self, {}).at(**conditions)

    def allowed_below_zero(self) -> Allowed:
        return [({}, NEGLIGIBLE_MASS)]

    def check(self, model: FullModel, conditions: Conditions) -> None:
        """Raise if the model's lifetime under these conditions lacks the property."""

    def on_real_line(self, model: FullModel) -> "OfLife":
        """The same property of lives that may be negative."""
        raise ValueError(f"{self!r} needs positive lives, and those of {model.name} may be negative")

    def prepared(self, family: FullModel) -> Target:
        return self if family.plain_family else self.at().prepared(family)


class At(Target):
    target: OfLife
    conditions: Conditions

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.target.shape, settings.shape_of(self.conditions))

    def at(self, **conditions: object) -> Target:
        both = self._replace(conditions=settings.read_conditions(self.conditions | conditions))
        return both._replace(conditions=settings.spread(both.conditions, both.shape))

    def element(self, index: Real) -> Target:
        if not self.shape:
            return self
        place = namespace(index).unravel_index(index, self.shape)
        own = np.broadcast_to(np.arange(math.prod(self.target.shape)).reshape(self.target.shape), self.shape)
        return At(self.target.element(settings.take(own, place)), settings.take(self.conditions, place))  # type: ignore[arg-type]

    def range(self, family: object) -> Range:
        return self.target.range(family)

    def scale(self, family: FullModel) -> Scale:
        return self.target.scale(family)

    def log_value(self, family: FullModel, params: Params) -> Array:
        return self.target.log_value(family.under(self.conditions), params)

    def value(self, family: FullModel, params: Params) -> Array:
        return self.target.value(family.under(self.conditions), params)

    @property
    def exact_logs(self) -> bool:  # type: ignore[override]
        return self.target.exact_logs

    @property
    def more_is_better(self) -> bool | None:  # type: ignore[override]
        return self.target.more_is_better

    def allowed_below_zero(self) -> Allowed:
        return [(self.conditions, allowed) for _, allowed in self.target.allowed_below_zero()]

    def link(self, family: Any, params: Params) -> Array:
        return self.target.link(family.under(self.conditions), params)

    def prepared(self, family: FullModel) -> Target:
        if family.life is None:
            raise ValueError(family.lacks_life(f"the target {self.target!r}"))
        if family.is_discrete and not self.target.of_discrete_lives:
            raise ValueError(
                f"{self.target!r} needs a continuous life: a discrete one has reliability, hazard and mean_life"
            )
        check_conditions(family, self.conditions)
        self.target.check(family, self.conditions)
        return self._replace(target=self.target.on_real_line(family)) if family.is_on_real_line else self

    def __repr__(self) -> str:
        return f"{self.target!r} at {settings.in_words(self.conditions)}" if self.conditions else repr(self.target)


def check_conditions(model: FullModel, conditions: Conditions) -> None:
    for name in conditions.keys() - set(model.accepts):
        raise ValueError(f"unknown condition {quoted(name)}: {model.name} takes {', '.join(model.accepts) or 'none'}")
    model.resolved(conditions)


class Pointwise(OfLife):
    """A curve of the family, at one point or an array of them."""

    point: Any
    symbol: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.point.shape)

    def element(self, index: ArrayLike) -> Target:
        point = self.point if is_concrete(index) else jnp.asarray(self.point)
        return self._replace(point=point.reshape(-1)[index])

    def allowed_below_zero(self) -> Allowed:
        return []

    def __repr__(self) -> str:
        return f"{self.symbol}{show(self.point)}" if self.point.ndim else f"{self.symbol}({show(self.point)})"


class _Curve(Pointwise):
    def on_real_line(self, model: FullModel) -> OfLife:
        return self


class Reliability(_Curve):
    symbol = "R"
    more_is_better = True
    of_discrete_lives = True

    def range(self, family: object) -> Range:
        return PROBABILITY

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return family.curve_anywhere("log_reliability", self.point, params)

    def value(self, family: Lifetime, params: Params) -> Array:
        return family.curve_anywhere("reliability", self.point, params)

    def link(self, family: Any, params: Params) -> Array:
        return -family.curve_anywhere("log_cumulative_hazard", self.point, params)

    def scale(self, family: FullModel) -> Scale:
        return LogLog(PROBABILITY)


class FractionFailed(_Curve):
    symbol = "F"
    more_is_better = False
    of_discrete_lives = True

    def range(self, family: object) -> Range:
        return PROBABILITY

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return family.curve_anywhere("log_cdf", self.point, params)

    def link(self, family: Any, params: Params) -> Array:
        return family.curve_anywhere("log_cumulative_hazard", self.point, params)

    def scale(self, family: FullModel) -> Scale:
        return ComplementaryLogLog(PROBABILITY)


class Hazard(_Curve):
    symbol = "h"
    more_is_better = False
    of_discrete_lives = True

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return family.curve("log_hazard", self.point, params)


class Quantile(Pointwise):
    symbol = "quantile"
    more_is_better = True

    def allowed_below_zero(self) -> Allowed:
        return [({}, self.point)]

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return family.curve("log_time", jnp.log(-jnp.log1p(-self.point)), params)

    def on_real_line(self, model: FullModel) -> OfLife:
        return _SignedQuantile(self.point)


class MeanLife(OfLife):
    more_is_better = True
    of_discrete_lives = True

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return family.curves.log_mean(params)

    def __repr__(self) -> str:
        return "mean life"

    def on_real_line(self, model: FullModel) -> OfLife:
        return _SignedMean()


class _Signed(OfLife):
    exact_logs = False

    def range(self, family: object) -> Range:
        return REAL

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return jnp.log(self.value(family, params))


class _SignedQuantile(_Signed, Quantile):
    def value(self, family: Lifetime, params: Params) -> Array:
        return family.time_at(-jnp.log1p(-self.point), params)


class _SignedMean(_Signed, MeanLife):
    def value(self, family: Lifetime, params: Params) -> Array:
        """The mean of the quantile function, or NaN if either tail is too heavy for that to be found."""
        logits = np.arange(-400, 401) / 400 * -0.8 * math.log(eps())
        weights = np.exp(-np.logaddexp(0, logits) - np.logaddexp(0, -logits))
        times = family.time_at(jnp.asarray(np.logaddexp(0, logits)), params)
        terms = weights / weights.sum() * (times - times[400])
        return nan_unless(jnp.abs(terms[::800]).max() < eps() ** 0.5 * jnp.abs(terms).sum(), times[400] + terms.sum())


def points(values: object, name: str, allowed: Callable[[Any], Any], rule: str) -> Any:
    values = as_floats(values, name)
    if is_concrete(values) and not np.all(allowed(values)):
        raise ValueError(f"{name} must be {rule}, got {show(values)}")
    return values


def ages(values: object) -> Array:
    return points(values, "t", lambda t: (t >= 0) & (t < math.inf), "finite and not negative")


def probabilities(values: object) -> Array:
    return points(values, "p", lambda p: (p > 0) & (p < 1), "strictly between 0 and 1")
