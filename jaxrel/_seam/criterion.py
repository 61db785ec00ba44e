"""What the rivals of maximum likelihood optimise or compute."""

from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxrel._core.record import Record
from jaxrel._data.life_data import LifeData
from jaxrel._model.full import FullModel
from jaxrel._model.params import Names, Params

Objective = Callable[[Params], Array]


class Criterion(Record):
    direct: ClassVar[bool] = False
    """Whether it has `estimate` in place of `objective`."""
    is_users: ClassVar[bool] = False
    """Whether it is a function that the user wrote, which may rely on the rows being as a plan lays them out."""
    intervals: ClassVar[Names]
    """The kinds that are valid, the default first."""

    @property
    def title(self) -> str:
        raise NotImplementedError

    def check(self, model: FullModel, data: LifeData) -> None:
        """Raise if it does not apply. The data may be traced, and then only their form counts."""

    def check_padding(self, model: FullModel, padded: LifeData) -> None:
        """Raise if rows with a count of 0 change the result of a user's function."""

    def objective(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        """A function to maximise, of about a log-likelihood's size, and `check` for traced data."""
        raise NotImplementedError

    def estimate(self, model: FullModel, data: LifeData) -> tuple[Array, Any]:
        """The identified parameters, and a status."""
        raise NotImplementedError


class Minimised(Criterion):
    """A criterion whose curvature is no information, so that its standard errors come from the sandwich."""

    intervals: ClassVar[Names] = ("wald", "plain", "bootstrap", "bootstrap-t", "bca", "pivotal", "exact")
