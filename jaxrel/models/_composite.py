"""What models that are made from others share."""

import operator
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import jax
from jax import Array

from jaxrel._core.arrays import AnyArray
from jaxrel._core.record import remembered, show
from jaxrel._core.status import Status
from jaxrel._data.conditions import CAUSE, Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._model.around import Around
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import LifeModel, check_life_model
from jaxrel._model.model import Hints, Model
from jaxrel._model.params import Names, Params, ParamValues


def renamed(params: ParamValues, names: Mapping[str, str]) -> Params:
    """Those of ``names`` that are set, each under its key."""
    sources = params, getattr(params, "logs", {})
    return Params(*({new: source[old] for new, old in names.items() if old in source} for source in sources))


def over_starts(start: Callable[[Array], Params], inputs: AnyArray) -> list[Params]:
    """A start for each row of ``inputs``, traced once."""
    found = jax.vmap(lambda row: (dict(params := start(row)), params.logs))(inputs)
    return [Params(*jax.tree.map(operator.itemgetter(row), found)) for row in range(len(inputs))]


class Composite(LifeModel):
    """Its parts hold no fixed value. It holds them all, under its own names."""

    is_outermost: ClassVar[bool] = False
    """Whether it can be no part of another model."""

    def _arguments(self) -> str:
        raise NotImplementedError

    def detail(self, code: int, data: LifeData, params: ParamValues) -> str:
        return at_ends(self, code, params)

    def __repr__(self) -> str:
        return in_words_with_fixed(self, self._arguments())


def in_words_with_fixed(model: FullModel, arguments: str) -> str:
    fixed = ", ".join(f"{name}={show(model.fixed[name])}" for name in model.parameters if name in model.fixed)
    return f"{type(model).__name__}({arguments})" + (f".fix({fixed})" if fixed else "")


def at_ends(model: FullModel, code: int, params: ParamValues) -> str:
    """The parameters that a fit left on the boundary."""
    values = {name: round(float(params[name]), 12) for name in model.hints.boundary_parameters if name in model.free}
    ends = [f"{name} = {value:g}" for name, value in values.items() if value in model.ranges[name]]
    return ", ".join(ends) if code == Status.ON_BOUNDARY else ""


def check_can_be_wrapped(model: Model) -> None:
    if not isinstance(model, LifeModel):
        raise ValueError(f"{model!r} must be the outermost model: narrow the whole one instead")


def check_part(model: LifeModel, whole: "Composite") -> None:
    check_life_model(model, "a model that is made from others", with_lots=True)
    check_can_be_wrapped(model)
    if whole.is_outermost and isinstance(model, Composite) and model.is_outermost:
        names = type(whole).__name__, type(model).__name__
        raise ValueError("{} and {} cannot be combined, since each must be the outermost model".format(*names))
    if model.lots:
        raise ValueError(f"{type(model).__name__} must be the outermost model: put it around this one")
    if model.is_discrete:
        raise ValueError("Discrete must be the outermost model: put it around this one")
    if any(CAUSE in conditions for conditions in model.components.values()):
        raise ValueError("CompetingRisks must be the outermost model: put this one inside each of its modes")


def part_in_words(part: FullModel) -> str:
    return repr(part) if isinstance(part, Composite) else part.name


class Wrapper(Composite, Around):
    """A model made from one other, whose parameters keep their names."""

    def _wrap(self, base: LifeModel, *added: str) -> None:
        check_part(base, self)
        for name in added:
            if name in base.ranges:
                raise ValueError(f"{base.name} already has a parameter named {name}")
        self._set(base=base._replace(fixed={}), fixed=dict(base.fixed))

    def _arguments(self) -> str:
        return part_in_words(self.base)

    @property
    @remembered
    def hints(self) -> Hints:
        base = self.base.hints
        # A parameter that the data no longer bound has lost its finite range. If conditions move the end of a
        # support, the likelihood has cliffs.
        loose = set(self.base.data_bound) - set(self.data_bound)
        kept = tuple(name for name in base.boundary_parameters if name in self.ranges and name not in loose)
        regular = base.well_behaved and self.data_bound == self.base.data_bound
        return base._replace(boundary_parameters=kept, well_behaved=regular, matrix_products=False)

    @property
    def accepts(self) -> Names:
        return tuple(dict.fromkeys(self.needs + self.base.accepts))

    def resolved(self, conditions: Conditions) -> Self:
        FullModel.resolved(self, conditions)
        return super().resolved(conditions)
