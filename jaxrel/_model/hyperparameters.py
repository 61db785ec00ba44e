"""A model with further parameters that only its prior reads."""

from collections.abc import Mapping
from typing import Self

from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Data
from jaxrel._core.record import static
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._model.around import Around
from jaxrel._model.exponent import Shortcut
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Hints, Model
from jaxrel._model.params import Names, Params, Range
from jaxrel._model.parts import RepairProcess, Structure, WearProcess


class WithHyperparameters(Around):
    """Its likelihood, its lifetime and its parts are those of its base, so no estimator need know of it."""

    _hyperparameters: tuple[tuple[str, Range], ...] = static()

    @classmethod
    def of(cls, model: FullModel, ranges: Mapping[str, Range]) -> "WithHyperparameters":
        return cls(model._replace(fixed={}), tuple(ranges.items()), fixed=model.fixed)

    @property
    def without_hyperparameters(self) -> FullModel:
        return self.member

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | dict(self._hyperparameters)

    @property
    def hints(self) -> Hints:
        return self.base.hints

    def log_likelihood(self, data: Data, params: Mapping[str, ArrayLike]) -> Array:
        return self.member.log_likelihood(data, {name: x for name, x in params.items() if name in self.base.readable})

    def likelihood(self, data: Data) -> Likelihood:
        return self.member.likelihood(data)

    def shortcut(self, data: Data) -> Shortcut | None:
        return self.member.shortcut(data)

    def read_data(self, data: Data) -> Data:
        return self.base.read_data(data)

    def check(self, data: Data) -> None:
        self.member.check(data)

    def traced_for(self, data: Data) -> Self:
        return self._with_base(self.member.traced_for(data))

    def as_lives(self, data: Data, params: Params | None = None) -> LifeData:
        return self.base.as_lives(data, params)

    def under(self, conditions: Conditions) -> Lifetime:
        return self.member.under(conditions)

    @property
    def accepts(self) -> Names:
        return self.base.accepts

    @property
    def components(self) -> dict[str, Conditions]:
        return self.base.components

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @property
    def life(self) -> Model | None:
        return self.member.life

    @property
    def lives(self) -> LifeModel | None:
        return self.member.lives

    @property
    def repairs(self) -> RepairProcess | None:
        return self.member.repairs

    @property
    def wear(self) -> WearProcess | None:
        return self.member.wear

    @property
    def structure(self) -> Structure | None:
        return self.member.structure

    def __repr__(self) -> str:
        return f"{self.member!r} with {', '.join(dict(self._hyperparameters))}"
