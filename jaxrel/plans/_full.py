"""All that studies, the bootstrap and planning ask of a plan."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName, Data
from jaxrel._core.record import Record, internal, quoted
from jaxrel._core.status import warn
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._model.full import FullModel
from jaxrel._model.model import Model
from jaxrel._model.params import Params, ParamValues
from jaxrel._model.ready import traced_model

MOST_DRAWS = 10_000_000
"""In one simulated test. A study refuses more, and a single test warns."""

_BYTES_PER_DRAW = 50


class FullPlan(Record):
    """A plan that is ready to enter a compiled program: a built-in one, or a user's that has been traced."""

    acts_at_failures: ClassVar[bool] = True
    """Whether it withdraws units at a failure, or stops at one, or ranks them."""

    truncates: ClassVar[bool] = False
    """Whether its data are truncated."""

    data_kind: ClassVar[type] = LifeData

    if TYPE_CHECKING:

        @property
        def n(self) -> Any:
            """The number of units on test."""

    def simulate(self, key: Array, model: object, params: ParamValues) -> Data:
        raise NotImplementedError

    def sample(self, key: Array, family: Model, params: ParamValues | None = None) -> Data:
        """One test, from parameters that are checked first."""
        if self.draws > MOST_DRAWS:
            warn(
                f"{quoted(self)} has room for {self.draws:,} lifetimes, which may take"
                f" {self.draws * _BYTES_PER_DRAW / 1e9:.1f} GB. Simulate it in parts, or give a Fleet its most repairs"
            )
        model = traced_model(family).resolved(self.conditions)
        values = model.checked(params)
        for name, value in values.items():
            if np.ndim(value):
                raise ValueError(
                    f"{name} is an array, but a test has one value of each parameter: use jax.vmap for several"
                )
        if model.findings.reaches_below_zero and model.lives:
            model.lives.warn_below_zero("the simulated test", self.conditions, model.derive(Params(values)))
        return _sample(self, key, model, values)

    @internal
    def check_produced(self, data: Data) -> None:
        """Raise unless the plan could have produced these known data."""
        raise NotImplementedError

    @internal
    def traced(self) -> Self:
        """The plan with any user's functions as they are now, ready to enter a compiled program."""
        return self

    @property
    @internal
    def conditions(self) -> Conditions:
        """A row for each set of conditions under which it runs units."""
        return {}

    @property
    @internal
    def parts(self) -> list[tuple["FullPlan", Conditions]]:
        """The independent tests of which it consists."""
        return [(self, {})]

    @property
    @internal
    def stops(self) -> tuple[list[Any], list[Any]] | None:
        """The times and the fractions failed near which `chance_seen` falls, or None if it has no formula."""
        return None

    @internal
    def chance_seen(self, t: Array, cumulative_hazard: Array) -> Array:
        """The chance that a unit whose life is t is timed when it fails."""
        raise NotImplementedError

    @property
    @internal
    def slots(self) -> int:
        """The most failures that the test can record."""
        raise NotImplementedError

    @property
    @internal
    def draws(self) -> int:
        """How many random numbers one simulated test takes."""
        return self.slots

    @internal
    def widened(self, rows: int, withdrawals: int) -> Self:
        """The same plan with spare rows, if it can have them, so that it shares a program with a larger one.

        One that withdraws units at most so many times as ``withdrawals`` may keep only that many rows of suspensions.
        """
        return self


@program
def _sample(plan: FullPlan, key: Array, model: FullModel, params: ByName) -> Data:
    return plan.simulate(key, model, model.derive(Params(params)))
