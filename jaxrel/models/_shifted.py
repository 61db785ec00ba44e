"""A life that starts at a threshold."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Real, namespace
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData, named_blocks
from jaxrel._data.rows import Rows
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime
from jaxrel._model.model import Hints
from jaxrel._model.params import POSITIVE, Params, Range
from jaxrel._numerics.special import finite_or
from jaxrel.models._composite import Wrapper, over_starts

THRESHOLD = "threshold"


@takes_model
class Shifted(Wrapper):
    """No unit fails before the parameter ``"threshold"``, which is 0 or more, and the family's clock starts there.

    The likelihood may be unbounded as the threshold nears the first failure. The MLE is the maximum short of
    that. Where the family's density starts at a finite height, as the exponential's does, it can be at the failure.

    >>> import jaxrel as rel
    >>> Shifted(rel.families.weibull).parameters
    ('shape', 'scale', 'threshold')
    """

    def __init__(self, family: LifeModel) -> None:
        self._wrap(family, THRESHOLD)

    @property
    def name(self) -> str:
        return f"shifted {self.base.name}"

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | {THRESHOLD: POSITIVE}

    @property
    def data_bound(self) -> tuple[str, ...]:
        return (THRESHOLD,)

    @property
    def hints(self) -> Hints:
        hints = super().hints
        return hints._replace(boundary_parameters=(*hints.boundary_parameters, THRESHOLD))

    def range(self, name: str, data: LifeData) -> Range:
        return Range(0.0, _first_failure(data)) if name == THRESHOLD else self.ranges[name]

    def check(self, data: LifeData) -> None:
        if THRESHOLD in self.fixed and is_concrete(self.fixed, data) and self.fixed[THRESHOLD] >= _first_failure(data):
            raise ValueError(f"a unit failed by {_first_failure(data):g}, so the threshold must be below that")

    def under(self, conditions: Conditions) -> Lifetime:
        base = self.base.under(conditions)
        if base.changes:
            raise ValueError("a threshold cannot be put on a life whose stress changes")

        def age(t: Array, params: Params) -> Array:
            return jnp.where(t > params[THRESHOLD], t - params[THRESHOLD], t)

        def shifted(name: str, before: float) -> Any:
            return lambda t, params: jnp.where(t > params[THRESHOLD], base.curve(name, age(t, params), params), before)

        def delayed(log_wait: Array, params: Params) -> Array:
            return jnp.log(params[THRESHOLD] + jnp.exp(log_wait))

        return Derived(
            [base],
            lambda t, params: base.has_digits(age(t, params), params),
            log_time=lambda level, params: delayed(base.curves.log_time(level, params), params),
            log_mean=lambda params: delayed(base.curves.log_mean(params), params),
            log_reliability=shifted("log_reliability", 0.0),
            **{
                name: shifted(name, -math.inf) for name in ("log_pdf", "log_hazard", "log_cdf", "log_cumulative_hazard")
            },
        )

    def likelihood(self, data: LifeData) -> "_ShiftedLikelihood":
        return _ShiftedLikelihood(self, data)


def _first_failure(data: LifeData) -> Real:
    xp = namespace(data)
    return xp.concatenate([xp.where(rows.count > 0, rows.time, math.inf) for rows in data.failure_rows]).min(
        initial=math.inf
    )


class _ShiftedLikelihood(ConditionalLikelihood):
    def starts(self) -> list[Params]:
        """Near 0, and below the first failure by a few shares of the data's span, or of its time if that is less."""
        model, data = self.model, self.data
        first = finite_or(_first_failure(data), data.duration)
        span = jnp.minimum(first, jnp.maximum(data.duration - first, 1e-3 * first))

        def start(threshold: Array) -> Params:
            blocks = {
                k: Rows(jnp.maximum(x.time - threshold, 1e-3 * (first - threshold)), x.count)
                for k, x in named_blocks(data).items()
            }
            found = model.member.likelihood(data._replace(**blocks)).starts()[0]
            return found.with_value(THRESHOLD, threshold)

        if THRESHOLD in model.fixed:
            return [start(model.fixed[THRESHOLD])]
        return over_starts(start, jnp.append(first - span * jnp.array([0.15, 0.7, 0.01]), 1e-4 * first))
