"""Targets from a user's functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Real, Scalar
from jaxrel._core.record import is_concrete, over_batch, show, static
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import Conditions
from jaxrel._model.formula import Formula
from jaxrel._model.full import FullModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Names, Params, Range
from jaxrel._model.support import NEGLIGIBLE_MASS
from jaxrel.targets._base import Allowed, Target, check_conditions


class Custom(Target):
    """A user's function, before it has met a model."""

    function: Callable[..., Any] = static()
    bounds: Range = static()
    label: str = static()

    def prepared(self, family: FullModel, others: Names = ()) -> Target:
        """It may read the ``others`` as well as the model's parameters."""
        allowed: Allowed = []
        formula = Formula.of(
            lambda params: jnp.asarray(self._value(family, params, allowed), float),
            family.readable + others,
            "the target",
        )
        return TracedTarget(formula, None, allowed, self.bounds, repr(self))

    def _value(self, family: FullModel, params: Params, allowed: Allowed) -> Array:
        """It adds to ``allowed`` whatever it reads that a mass below 0 could change."""
        return self.function(params)

    def __repr__(self) -> str:
        return self.label


class CustomOfLife(Custom):
    """One that also reads the model's curves."""

    conditions: Conditions

    def at(self, **conditions: object) -> Target:
        return self._replace(conditions=settings.read_conditions(self.conditions | conditions))

    def _value(self, family: FullModel, params: Params, allowed: Allowed) -> Any:
        def note(conditions: Conditions, share: float) -> None:
            known = self.conditions | {name: value for name, value in conditions.items() if is_concrete(value)}
            if family.findings.reaches_below_zero and known.keys() == conditions.keys():
                allowed.append((known, np.min(share) if is_concrete(share) else NEGLIGIBLE_MASS))

        def one(conditions: Conditions) -> Scalar:
            return jnp.asarray(self.function(params, Life(family, conditions, params, note)), float)

        if family.life is None:
            raise ValueError(family.lacks_life(f"the target {self.label}"))
        if shape := settings.shape_of(self.conditions):
            check_conditions(family, self.conditions)
        return over_batch(one, len(shape), self.conditions)

    def __repr__(self) -> str:
        return f"{self.label} at {settings.in_words(self.conditions)}" if self.conditions else self.label


class Life:
    """A model's curves at one value of its parameters, as a custom target reads them. Times may be arrays."""

    def __init__(
        self, model: FullModel, conditions: Conditions, params: Params, note: Callable[[Conditions, Any], None]
    ) -> None:
        """``note`` is told how much of the life may lie below 0 without changing what was read."""
        self._model, self._conditions, self._params, self._note = model, conditions, params, note

    def at(self, **conditions: object) -> "Life":
        return Life(self._model, self._conditions | settings.read_conditions(conditions, ()), self._params, self._note)

    @functools.cached_property
    def _lifetime(self) -> Lifetime:
        check_conditions(self._model, self._conditions)
        return self._model.under(self._conditions)

    def _curve(self, name: str, t: ArrayLike) -> Array:
        return self._lifetime.curve_anywhere(name, jnp.asarray(t, float), self._params)

    def log_pdf(self, t: float) -> Array:
        return self._curve("log_pdf", t)

    def log_cdf(self, t: float) -> Array:
        return self._curve("log_cdf", t)

    def log_reliability(self, t: Array) -> Array:
        return self._curve("log_reliability", t)

    def log_hazard(self, t: float) -> Array:
        return self._curve("log_hazard", t)

    def pdf(self, t: float) -> Array:
        return jnp.exp(self.log_pdf(t))

    def cdf(self, t: float) -> Array:
        return jnp.exp(self.log_cdf(t))

    def reliability(self, t: float) -> Array:
        return self._curve("reliability", t)

    def hazard(self, t: float) -> Array:
        return jnp.exp(self.log_hazard(t))

    def cumulative_hazard(self, t: float) -> Array:
        return jnp.exp(self._curve("log_cumulative_hazard", t))

    def quantile(self, p: float) -> Array:
        self._note(self._conditions, p)
        return self._lifetime.quantile_anywhere(jnp.asarray(p, float), self._params)

    def mean(self) -> Array:
        self._note(self._conditions, NEGLIGIBLE_MASS)
        return jnp.exp(self._lifetime.curves.log_mean(self._params))


class TracedTarget(Target):
    function: Formula
    index: Real | None
    allowed: Allowed
    bounds: Range = static()
    label: str = static()
    exact_logs = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.traced.shapes[0] if self.index is None else ()

    def element(self, index: Scalar) -> Target:
        return self._replace(index=index) if self.shape else self

    def range(self, family: object) -> Range:
        return self.bounds

    def allowed_below_zero(self) -> Allowed:
        return self.allowed

    def reads(self, family: FullModel) -> frozenset[str]:
        return self.function.reads

    def value(self, family: object, params: Params) -> Array:
        value = self.function(params)
        return value if self.index is None else value.reshape(-1)[self.index]

    def log_value(self, family: object, params: Params) -> Array:
        return jnp.log(self.value(family, params))

    def __repr__(self) -> str:
        return self.label + ("" if self.index is None else f"[{show(self.index)}]")
