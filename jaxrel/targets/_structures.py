"""Targets that read more of a model than its lifetime: its repairs, or its parts."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Scalar
from jaxrel._core.record import show, static
from jaxrel._data.conditions import GROUP, in_words, read_conditions
from jaxrel._model.full import FullModel
from jaxrel._model.params import PROBABILITY, Params, Range
from jaxrel._numerics.roots import with_slope
from jaxrel.targets._base import At, Pointwise, Target, check_conditions


class _OfModel(Target):
    """A curve in time, under some conditions."""

    at_time: At
    """It holds the times and the conditions."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at_time.shape

    def at(self, **conditions: object) -> Target:
        return self._replace(at_time=self.at_time.at(**conditions))

    def element(self, index: Scalar) -> Target:
        return self._replace(at_time=self.at_time.element(index))

    def _check(self, family: FullModel, part: object, needed: str) -> None:
        if part is None:
            raise ValueError(f"{self!r} needs {needed}, and not {family.name}")
        check_conditions(family, self.at_time.conditions)

    @property
    def _time(self) -> Array:
        return cast(Pointwise, self.at_time.target).point

    def _shown(self, name: str, *before: str) -> str:
        conditions = self.at_time.conditions
        return f"{name}({', '.join([*before, show(self._time)])})" + (
            f" at {in_words(conditions)}" if conditions else ""
        )


class MeanRepairs(_OfModel):
    most: int = static()

    exact_logs = False
    more_is_better = False

    def prepared(self, family: FullModel) -> Target:
        self._check(family, family.repairs, "models.Repairable")
        return self

    def log_value(self, family: Any, params: Params) -> Array:
        return family.repairs.log_mean_repairs(self._time, self.at_time.conditions, params, self.most)

    def __repr__(self) -> str:
        return self._shown("mean_repairs")


class Mtbf(_OfModel):
    cumulative: bool = static()
    most: int = static()

    exact_logs = False

    def prepared(self, family: FullModel) -> Target:
        if family.repairs is None:
            raise ValueError(
                f"{self!r} needs repair histories and models.Repairable. For units that are not repaired, the mean life"
                " is MTTF, or targets.mean_life()"
            )
        check_conditions(family, self.at_time.conditions)
        return self

    def log_value(self, family: FullModel, params: Params) -> Array:
        """With M the mean number of repairs, t / M(t) is the cumulative MTBF, and 1 / M'(t) the present one."""
        repairs = family.repairs
        assert repairs

        def log_mean(t: Array) -> Array:
            return repairs.log_mean_repairs(t, self.at_time.conditions, params, self.most)

        t = jnp.asarray(self._time, float)
        if self.cumulative:
            return jnp.log(t) - log_mean(t)
        if repairs.repair == "minimal":
            value, slope = with_slope(log_mean)(t)
            return -value - jnp.log(slope)
        # A simulated mean's slope jumps as the parameters move, and its rise over a tenth of the age does not.
        before, after = jnp.exp(jax.vmap(log_mean)(t * np.array([0.95, 1.05])))
        return jnp.log(0.1 * t / (after - before))

    def __repr__(self) -> str:
        return self._shown("cumulative_mtbf" if self.cumulative else "mtbf")


class Birnbaum(_OfModel):
    part: str = static()

    exact_logs = False

    def prepared(self, family: FullModel) -> Target:
        self._check(family, family.structure, "models.System")
        if GROUP in self.at_time.conditions:
            raise ValueError(f"{self!r} is a property of the whole system, so it takes no group")
        family.resolved(self.at_time.conditions | read_conditions({GROUP: self.part}))
        return self

    def range(self, family: object) -> Range:
        return PROBABILITY

    def value(self, family: Any, params: Params) -> Array:
        return family.structure.importance(self.part, self._time, self.at_time.conditions, params)

    def log_value(self, family: object, params: Params) -> Array:
        return jnp.log(self.value(family, params))

    def __repr__(self) -> str:
        return self._shown("importance", repr(self.part))
