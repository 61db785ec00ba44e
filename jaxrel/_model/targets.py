"""Quantities to estimate: functions of a family's parameters."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._model.family import Family
from jaxrel._model.formula import Formula
from jaxrel._model.model import Model
from jaxrel._model.params import POSITIVE, PROBABILITY, Params, Range
from jaxrel._numerics.record import Record, as_floats, internal, is_concrete, quoted, show, static

T = TypeVar("T")


class Scale(Record):
    """An increasing map from a target's range to the real line, its link, on which estimates are closer to normal."""

    range: Range = static()

    def to_link(self, value: Array) -> Array:
        return self.range.unconstrain(value)

    def from_link(self, link: Array) -> Array:
        return self.range.constrain(link)[0]

    def log_slope(self, link: Array) -> Array:
        """The logarithm of the derivative of `from_link`."""
        return self.range.constrain(link)[1]


class _LogLog(Scale):
    def to_link(self, value: Array) -> Array:
        return -jnp.log(-jnp.log(value))

    def from_link(self, link: Array) -> Array:
        return jnp.exp(-jnp.exp(-link))

    def log_slope(self, link: Array) -> Array:
        return -link - jnp.exp(-link)


class Target(Record):
    """A quantity to estimate. Make one with the functions of `jaxrel.targets`."""

    exact_logs: ClassVar[bool] = True
    """Whether `log_value` is immune to overflow, so that an infinity there is a real one."""

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def element(self, index: Any) -> "Target":
        """The scalar target at this flat index."""
        return self

    def range(self, family: Family) -> Range:
        return POSITIVE

    def reads(self, family: Family) -> frozenset[str]:
        """The parameters that the value depends on."""
        return frozenset(family.readable) - set((family.product or ())[1:])

    def log_value(self, family: Family, params: Params) -> Array:
        raise NotImplementedError

    def value(self, family: Family, params: Params) -> Array:
        return jnp.exp(self.log_value(family, params))

    def link(self, family: Family, params: Params) -> Array:
        """The value on an increasing, unbounded scale, where it is closer to normal."""
        bounds = self.range(family)
        return self.log_value(family, params) if bounds.is_positive else bounds.unconstrain(self.value(family, params))

    @internal
    def scale(self, family: Family) -> Scale:
        return Scale(self.range(family))

    def to_link(self, family: Family, value: Array) -> Array:
        return self.scale(family).to_link(value)

    def from_link(self, family: Family, link: Array) -> Array:
        return self.scale(family).from_link(link)

    def log_slope(self, family: Family, link: Array) -> Array:
        """The logarithm of the derivative of `from_link`."""
        return self.scale(family).log_slope(link)

    def prepared(self, family: Family) -> "Target":
        """The target checked against a family, and ready to enter a compiled program."""
        return self


TargetLike = Target | str | Callable[[Mapping[str, Array]], Any]


class Parameter(Target):
    name: str = static()

    def range(self, family: Family) -> Range:
        return family.ranges.get(self.name, POSITIVE)

    def reads(self, family: Family) -> frozenset[str]:
        return frozenset([self.name])

    def log_value(self, family: Family, params: Params) -> Array:
        return params.log(self.name)

    def value(self, family: Family, params: Params) -> Array:
        return jnp.asarray(params[self.name])

    def prepared(self, family: Family) -> Target:
        family.check_names([self.name], "unknown target", family.readable)
        return self

    def __repr__(self) -> str:
        return self.name


class OneOf(Target):
    """The parameter at ``index`` among some with one range, so that one compiled program serves them all."""

    names: tuple[str, ...] = static()
    index: Any

    def range(self, family: Family) -> Range:
        return family.ranges[self.names[0]]

    def reads(self, family: Family) -> frozenset[str]:
        return frozenset(self.names)

    def log_value(self, family: Family, params: Params) -> Array:
        return lax.select_n(self.index, *map(params.log, self.names))

    def value(self, family: Family, params: Params) -> Array:
        return lax.select_n(self.index, *(params[name] for name in self.names))

    def __repr__(self) -> str:
        return self.names[self.index]


class Pointwise(Target):
    """A curve of the family, at one point or an array of them."""

    at: Any
    symbol: ClassVar[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.at.shape)

    def element(self, index: Any) -> Target:
        at = self.at if is_concrete(index) else jnp.asarray(self.at)
        return self._replace(at=at.reshape(-1)[index])

    def __repr__(self) -> str:
        return f"{self.symbol}{show(self.at)}" if self.at.ndim else f"{self.symbol}({show(self.at)})"


class Reliability(Pointwise):
    symbol = "R"

    def range(self, family: Family) -> Range:
        return PROBABILITY

    def log_value(self, family: Family, params: Params) -> Array:
        return family.curve_anywhere("log_reliability", self.at, params)

    def link(self, family: Family, params: Params) -> Array:
        return -family.curve_anywhere("log_cumulative_hazard", self.at, params)

    def scale(self, family: Family) -> Scale:
        return _LogLog(PROBABILITY)


class Hazard(Pointwise):
    symbol = "h"

    def log_value(self, family: Family, params: Params) -> Array:
        return family.curve("log_hazard", self.at, params)


class Quantile(Pointwise):
    symbol = "quantile"

    def log_value(self, family: Family, params: Params) -> Array:
        return family.curve("log_time", jnp.log(-jnp.log1p(-self.at)), params)


class MeanLife(Target):
    def log_value(self, family: Family, params: Params) -> Array:
        return family.curves.log_mean(params)

    def __repr__(self) -> str:
        return "mean life"


class Custom(Target):
    """A user's function, before it has met a family."""

    function: Callable[[Mapping[str, Array]], Any] = static()
    bounds: Range = static()
    label: str = static()

    def prepared(self, family: Family) -> Target:
        traced = Formula.of(lambda params: jnp.asarray(self.function(params), float), family.readable, "the target")
        return TracedTarget(traced, None, self.bounds, self.label)

    def __repr__(self) -> str:
        return self.label


class TracedTarget(Target):
    function: Formula
    index: Any
    bounds: Range = static()
    label: str = static()
    exact_logs = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.traced.shapes[0] if self.index is None else ()

    def element(self, index: Any) -> Target:
        return self._replace(index=index) if self.shape else self

    def range(self, family: Family) -> Range:
        return self.bounds

    def reads(self, family: Family) -> frozenset[str]:
        return self.function.reads

    def value(self, family: Family, params: Params) -> Array:
        value = self.function(params)
        return value if self.index is None else value.reshape(-1)[self.index]

    def log_value(self, family: Family, params: Params) -> Array:
        return jnp.log(self.value(family, params))

    def __repr__(self) -> str:
        return self.label + ("" if self.index is None else f"[{show(self.index)}]")


def points(values: Any, name: str, allowed: Callable[[Any], Any], rule: str) -> Any:
    values = as_floats(values, name)
    if is_concrete(values) and not np.all(allowed(values)):
        raise ValueError(f"{name} must be {rule}, got {show(values)}")
    return values


def as_target(target: TargetLike) -> Target:
    if isinstance(target, Target):
        return target
    if isinstance(target, str):
        return Parameter(target)
    if getattr(target, "__module__", None) == "jaxrel.targets":
        raise ValueError(f"call targets.{target.__name__}(...) to make a target of it")
    if callable(target):
        name = getattr(target, "__name__", "<lambda>")
        return Custom(target, Range(), "function" if name == "<lambda>" else name)
    raise ValueError(f"a target is a parameter's name, one of jaxrel.targets or a function, not {quoted(target)}")


class Quantity(Record):
    """A prepared target and its model. Estimators see it as a function of the parameters and nothing more."""

    target: Target
    model: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape

    @property
    def reads(self) -> frozenset[str]:
        return self.target.reads(self.model)

    @property
    def scale(self) -> Scale:
        return self.target.scale(self.model)

    def element(self, index: Any) -> "Quantity":
        return self._replace(target=self.target.element(index))

    def value(self, params: Params) -> Array:
        return self.target.value(self.model, params)

    def log_value(self, params: Params) -> Array:
        return self.target.log_value(self.model, params)

    def link(self, params: Params) -> Array:
        return self.target.link(self.model, params)

    def __repr__(self) -> str:
        return repr(self.target)


def prepare(target: TargetLike, model: Any) -> Target:
    prepared = as_target(target).prepared(model)
    if type(prepared).__module__ == __name__:
        return prepared
    # A user's subclass may read anything, so it is traced like a user's function.
    return Custom(functools.partial(prepared.value, model), prepared.range(model), repr(prepared)).prepared(model)


def quantity(target: TargetLike, model: Model) -> Quantity:
    return Quantity(prepare(target, model), model)


def scalars(targets: Any, model: Model) -> list[Target]:
    """Prepare a list of targets, with each array target split into its elements."""
    prepared = [prepare(target, model) for target in (targets if isinstance(targets, list | tuple) else [targets])]
    return [target.element(index) for target in prepared for index in range(math.prod(target.shape))]


def each(quantity: Quantity, function: Callable[[Quantity], T]) -> T:
    """Apply ``function`` to every element, and give each result the target's shape as leading axes."""
    if not quantity.shape:
        return function(quantity)
    results = lax.map(lambda index: function(quantity.element(index)), jnp.arange(math.prod(quantity.shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(quantity.shape + leaf.shape[1:]), results)
