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
    intervals: ClassVar[Names]
    """The kinds that are valid, the default first."""

    @property
    def title(self) -> str:
        raise NotImplementedError

    def check(self, model: FullModel, data: LifeData) -> None:
        """Raise if it does not apply. The data may be traced, and then only their form counts."""

    def objective(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        """A function to maximise, of about a log-likelihood's size, and `check` for traced data."""
        raise NotImplementedError

    def estimate(self, model: FullModel, data: LifeData) -> tuple[Array, Any]:
        """The identified parameters, and a status."""
        raise NotImplementedError
