"""A model that is made from one other."""

from collections.abc import Mapping
from typing import Self

from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Data, Flag
from jaxrel._core.record import internal
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._model.basis import Basis
from jaxrel._model.exponent import Shortcut
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Hints, Model
from jaxrel._model.params import Names, Params, Range
from jaxrel._model.parts import Effects, RepairProcess, Structure, WearProcess


class Around(FullModel):
    """It has the conditions, the coordinates and the effects of its ``base``, unless a subclass says otherwise.

    The base holds no fixed value. This model holds them all.
    """

    base: FullModel

    @property
    @internal
    def member(self) -> FullModel:
        """The base, with the values that are fixed here."""
        return self.base._replace(fixed={name: x for name, x in self.fixed.items() if name in self.base.ranges})

    def _with_base(self, base: FullModel) -> Self:
        return self._replace(base=base._replace(fixed={}), fixed=self.fixed | base.fixed)

    def traced(self) -> Self:
        return self._replace(base=self.base.traced())

    def resolved(self, conditions: Conditions) -> Self:
        return self._replace(base=self.base.resolved(conditions))

    def bound(self, data: Data) -> Self:
        return self._with_base(self.member.bound(data))

    def identified(self) -> Self:
        return self._replace(base=self.base.identified()) if self.unidentified else self

    def refined(self) -> Self | None:
        finer = self.base.refined()
        return self._replace(base=finer) if finer else None

    @property
    def needs(self) -> Names:
        return self.base.needs

    @property
    def example(self) -> dict[str, object]:
        return self.base.example

    @property
    def effects(self) -> Effects | None:
        return self.member.effects if self.base.effects else None

    @property
    def has_nodes(self) -> bool:
        return self.base.has_nodes

    @property
    def product(self) -> tuple[str, str, str] | None:
        return self.base.product

    @property
    def basis(self) -> Basis | None:
        return self.base.basis

    @property
    def spreads(self) -> dict[str, int]:
        return self.base.spreads

    @property
    def data_bound(self) -> Names:
        return self.base.data_bound

    def range(self, name: str, data: Data) -> Range:
        return self.base.range(name, data) if name in self.data_bound else self.ranges[name]

    def room(self, name: str, params: Params) -> Range:
        return self.base.room(name, params)

    def recentred(self, params: Params, sign: float) -> Params:
        return self.member.recentred(params, sign)

    def canonical(self, params: Params) -> Params:
        return self.member.canonical(params)

    def has_empty_part(self, params: Params) -> Flag:
        return self.base.has_empty_part(params)


class Transparent(Around):
    """It changes only the parameters' ranges. Its likelihood, its lifetime and its parts are those of its base."""

    @property
    def name(self) -> str:
        return self.base.name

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
    def is_on_real_line(self) -> bool:
        return self.base.is_on_real_line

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

    def for_data(self, data: Data) -> Self:
        return self._with_base(self.member.for_data(data))

    def units(self, data: Data, batch_axes: int = 0) -> Array:
        return self.base.units(data, batch_axes)

    def large_spread(self, name: str, data: Data) -> Array | float:
        return self.member.large_spread(name, data)
