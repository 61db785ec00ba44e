"""What models that are made from others share."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax

from jaxrel._model.basis import Basis
from jaxrel._model.conditions import CAUSE, Conditions
from jaxrel._model.data import LifeData
from jaxrel._model.distribution import Distribution
from jaxrel._model.model import Model
from jaxrel._model.params import Params, Range
from jaxrel._model.ready import check_model
from jaxrel._model.status import Status
from jaxrel._numerics.record import show


def renamed(params: Mapping[str, Any], names: Mapping[str, str]) -> Params:
    """Those of ``names`` that are set, each under its key."""
    sources = params, getattr(params, "logs", {})
    return Params(*({new: source[old] for new, old in names.items() if old in source} for source in sources))


def over_starts(start: Callable[[Any], Params], inputs: Any) -> list[Params]:
    """A start for each row of ``inputs``, traced once."""
    found = jax.vmap(lambda row: (dict(params := start(row)), params.logs))(inputs)
    return [Params(*jax.tree.map(operator.itemgetter(row), found)) for row in range(len(inputs))]


class Composite(Distribution):
    """Its parts hold no fixed value. It holds them all, under its own names."""

    def _arguments(self) -> str:
        raise NotImplementedError

    def detail(self, code: int, data: Any, params: Mapping[str, Any]) -> str:
        return at_ends(self, code, params)

    def __repr__(self) -> str:
        fixed = ", ".join(f"{name}={show(self.fixed[name])}" for name in self.parameters if name in self.fixed)
        return f"{type(self).__name__}({self._arguments()})" + f".fix({fixed})" * bool(fixed)


def at_ends(model: Model, code: int, params: Mapping[str, Any]) -> str:
    """The parameters that a fit left on the boundary."""
    values = {name: round(float(params[name]), 12) for name in model.closed if name in model.free}
    ends = [f"{name} = {value:g}" for name, value in values.items() if value in model.ranges[name]]
    return ", ".join(ends) if code == Status.ON_BOUNDARY else ""


def check_part(model: Any) -> None:
    check_model(model)
    if any(CAUSE in conditions for conditions in model.components.values()):
        raise ValueError("CompetingRisks must be the outermost model: put this one inside each of its modes")


def part_in_words(part: Model) -> str:
    return repr(part) if isinstance(part, Composite) else part.name


class Wrapper(Composite):
    """A model made from one other, whose parameters keep their names."""

    base: Any

    def _wrap(self, base: Model, *added: str) -> None:
        check_part(base)
        for name in filter(base.ranges.__contains__, added):
            raise ValueError(f"{base.name} already has a parameter named {name}")
        self._set(base=base._replace(fixed={}), fixed=dict(base.fixed))

    def _arguments(self) -> str:
        return part_in_words(self.base)

    @property
    def member(self) -> Any:
        """The base, with the values that are fixed here."""
        return self.base._replace(fixed={name: x for name, x in self.fixed.items() if name in self.base.ranges})

    @property
    def product(self) -> tuple[str, str, str] | None:
        return self.base.product

    def identified(self) -> Self:
        return self._replace(base=self.base.identified()) if self.unidentified else self

    def frozen(self) -> Self:
        return self._replace(base=self.base.frozen())

    @property
    def vetted(self) -> bool:
        """Where a support ends at a parameter that conditions move, the likelihood has cliffs."""
        return self.base.vetted and self.data_bound == self.base.data_bound

    @property
    def keeps_digits(self) -> bool:
        return self.base.keeps_digits

    @property
    def closed(self) -> tuple[str, ...]:
        """One that the data no longer bound has no finite range."""
        kept = [name for name in self.base.closed if name in self.ranges]
        return tuple(name for name in kept if name in self.data_bound or name not in self.base.data_bound)

    def canonical(self, params: Params) -> Params:
        return self.member.canonical(params)

    def has_empty_part(self, params: Params) -> Any:
        return self.base.has_empty_part(params)

    def room(self, name: str, params: Params) -> Range:
        return self.base.room(name, params)

    @property
    def needs(self) -> tuple[str, ...]:
        return self.base.needs

    @property
    def accepts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.needs + self.base.accepts))

    @property
    def example(self) -> dict[str, Any]:
        return self.base.example

    def resolved(self, conditions: Conditions) -> Self:
        return super().resolved(conditions)._replace(base=self.base.resolved(conditions))

    def bound(self, data: LifeData) -> Self:
        return self._replace(base=self.base.bound(data))

    @property
    def basis(self) -> Basis | None:
        return self.base.basis

    def range(self, name: str, data: LifeData) -> Range:
        return self.base.range(name, data) if name in self.data_bound else self.ranges[name]
