"""Targets that read more of a model than its lifetime: its repairs, or its parts."""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Scalar
from jaxrel._core.record import show, static
from jaxrel._data.conditions import GROUP, in_words, read_conditions
from jaxrel._model.full import FullModel
from jaxrel._model.params import PROBABILITY, Params, Range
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
