"""What models that are made from others share."""

from collections.abc import Mapping
from typing import Any, Self

from jaxrel._model.basis import Basis
from jaxrel._model.conditions import Conditions
from jaxrel._model.data import LifeData
from jaxrel._model.model import Model
from jaxrel._model.params import Params, Range
from jaxrel._numerics.record import show


def renamed(params: Mapping[str, Any], names: Mapping[str, str]) -> Params:
    """Those of ``names`` that are set, each under its key."""
    sources = params, getattr(params, "logs", {})
    return Params(*({new: source[old] for new, old in names.items() if old in source} for source in sources))


class Composite(Model):
    """Its parts hold no fixed value. It holds them all, under its own names."""

    def _arguments(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        fixed = ", ".join(f"{name}={show(self.fixed[name])}" for name in self.parameters if name in self.fixed)
        return f"{type(self).__name__}({self._arguments()})" + f".fix({fixed})" * bool(fixed)


def part_in_words(part: Model) -> str:
    return repr(part) if isinstance(part, Composite) else part.name


class Wrapper(Composite):
    """A model made from one other, whose parameters keep their names."""

    base: Any

    def _wrap(self, base: Model) -> None:
        self._set(base=base._replace(fixed={}), fixed=dict(base.fixed))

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
