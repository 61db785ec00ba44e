"""Tests in which one unknown factor stands for the stress."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Scalar
from jaxrel._core.checks import check_choice
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_scalar, is_concrete, show, static
from jaxrel._core.status import Status, flag
from jaxrel._data.conditions import Conditions, Labels, Steps
from jaxrel._data.life_data import LifeData
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.life_model import LifeModel, check_life_model
from jaxrel._model.lifetime import Derived, Lifetime, reachable_log_time, with_hazard
from jaxrel._model.params import POSITIVE, Params, Range
from jaxrel.models._composite import Wrapper, part_in_words

FACTOR, SWITCH = "acceleration", "accelerated"


@takes_model
class PartiallyAccelerated(Wrapper):
    """Time, or with ``on="hazard"`` the hazard, runs faster by the parameter ``"acceleration"``.

    That holds for all units after the time ``change``, or else for those whose covariate ``accelerated`` is 1.
    A target at ``accelerated=0`` is in normal use. With a ``change``, one with no conditions is under the test itself.

    Parameters
    ----------
    family : the life in normal use.
    change : the time at which the stress is raised, if it is for all units.
    on : ``"time"`` or ``"hazard"``.

    Examples
    --------
    >>> from jaxrel import families
    >>> PartiallyAccelerated(families.weibull, change=50).parameters
    ('shape', 'scale', 'acceleration')
    """

    change: Array | None
    on: str = static()

    def __init__(self, family: LifeModel, change: float | None = None, on: str = "time") -> None:
        check_life_model(family, "PartiallyAccelerated")
        check_choice(on, "on", ("time", "hazard"))
        time = None if change is None else as_scalar(change, "change")
        if time is not None and is_concrete(time) and time <= 0:
            raise ValueError(f"change must be positive, got {show(time)}")
        self._wrap(family, FACTOR)
        self._set(change=time, on=on)

    @property
    def name(self) -> str:
        return f"partially accelerated {self.base.name}"

    def _arguments(self) -> str:
        change = "" if self.change is None else f", change={show(self.change)}"
        return f"{part_in_words(self.base)}{change}, on={self.on!r}"

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | {FACTOR: POSITIVE}

    @property
    def data_bound(self) -> tuple[str, ...]:
        return self.base.data_bound if self.on == "hazard" else ()

    @property
    def needs(self) -> tuple[str, ...]:
        return self.base.needs + ((SWITCH,) if self.change is None else ())

    @property
    def accepts(self) -> tuple[str, ...]:
        return (*self.base.accepts, SWITCH)

    @property
    def example(self) -> dict[str, object]:
        return self.base.example | ({SWITCH: 0.0} if self.change is None else {})

    def resolved(self, conditions: Conditions) -> Self:
        switch = conditions.get(SWITCH, 0.0)
        if isinstance(switch, Labels | Steps) or (is_concrete(switch) and not np.isin(switch, (0, 1)).all()):
            raise ValueError(f"{SWITCH} must be 0 or 1 for each unit. For a stress that starts later, give change=")
        return super().resolved(conditions)

    def under(self, conditions: Conditions) -> Lifetime:
        base = self.base.under(conditions)
        if SWITCH not in conditions:
            return _faster(base, self.change, 1.0) if self.on == "time" else _more_hazardous(base, self.change)
        switch = jnp.where((conditions[SWITCH] == 0) | (conditions[SWITCH] == 1), conditions[SWITCH], jnp.nan)
        return _faster(base, None, switch) if self.on == "time" else with_hazard(base, lambda p: switch * p.log(FACTOR))

    def likelihood(self, data: LifeData) -> "_PartialLikelihood":
        return _PartialLikelihood(self, data)


def _faster(base: Lifetime, change: Array | None, switch: Scalar) -> Lifetime:
    start, curves = 0.0 if change is None else change, base.curves
    if base.changes:
        raise ValueError("time cannot be accelerated under a covariate that changes in steps")

    def age(t: Array, params: Params) -> Array:
        return jnp.where(t > start, start + (t - start) * jnp.exp(switch * params.log(FACTOR)), t)

    def log_hazard(t: Array, params: Params) -> Array:
        return curves.log_hazard(age(t, params), params) + jnp.where(t > start, switch * params.log(FACTOR), 0.0)

    def log_time(level: Array, params: Params) -> Array:
        log_age = curves.log_time(level, params)
        if change is None:
            return log_age - switch * params.log(FACTOR)
        later = jnp.log(change + jnp.maximum(jnp.exp(log_age) - change, 0.0) / params[FACTOR])
        return jnp.where(log_age > jnp.log(change), later, log_age)

    return Derived(
        [base],
        lambda t, params: base.has_digits(age(t, params), params),
        [] if change is None else [change],
        log_cumulative_hazard=lambda t, params: curves.log_cumulative_hazard(age(t, params), params),
        log_hazard=log_hazard,
        log_time=log_time,
    )


def _more_hazardous(base: Lifetime, change: Any) -> Lifetime:
    curves = base.curves

    def log_cumulative_hazard(t: Array, params: Params) -> Array:
        now, then = (curves.log_cumulative_hazard(time, params) for time in (t, jnp.minimum(t, change)))
        return now + jnp.log(jnp.exp(then - now) - params[FACTOR] * jnp.expm1(then - now))

    def log_time(level: Array, params: Params) -> Array:
        gap = jnp.minimum(curves.log_cumulative_hazard(change, params) - level, 0.0)
        return reachable_log_time(base, level + jnp.log(jnp.exp(gap) - jnp.expm1(gap) / params[FACTOR]), params)

    return Derived(
        [base],
        base.has_digits,
        [change],
        log_cumulative_hazard=log_cumulative_hazard,
        log_hazard=lambda t, params: curves.log_hazard(t, params) + jnp.where(t > change, params.log(FACTOR), 0.0),
        log_time=log_time,
    )


class _PartialLikelihood(ConditionalLikelihood):
    def starts(self) -> list[Params]:
        factor = {FACTOR: self.model.fixed.get(FACTOR, jnp.ones(()))}
        return [Params(start | factor, start.logs) for start in self.model.member.likelihood(self.data).starts()]

    def suspected_flaw(self) -> Array:
        data, change = self.data, self.model.change
        late = sum(
            jnp.sum(rows.count * (data.conditions[kind][SWITCH] if change is None else rows.time > change))
            for kind, rows in (("exact", data.exact), ("left", data.left), ("lower", data.upper))
        )
        return flag((late == 0) | (late == data.failures), Status.TOO_FEW_LEVELS)
