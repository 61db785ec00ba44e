"""A model with further parameters that only its prior reads."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from jax import Array

from jaxrel._core.record import static
from jaxrel._model.full import FullModel
from jaxrel._model.params import Range


class WithHyperparameters(FullModel):
    """Whatever concerns the data or the lifetime goes to the model beneath."""

    _base: FullModel
    _hyperparameters: tuple[tuple[str, Range], ...] = static()

    @classmethod
    def of(cls, model: FullModel, ranges: Mapping[str, Range]) -> "WithHyperparameters":
        return cls(model._replace(fixed={}), tuple(ranges.items()), fixed=model.fixed)

    @property
    def without_hyperparameters(self) -> Any:
        return self._base._replace(fixed={name: x for name, x in self.fixed.items() if name in self._base.ranges})

    @property
    def ranges(self) -> dict[str, Range]:
        return self._base.ranges | dict(self._hyperparameters)

    def range(self, name: str, data: Any) -> Range:
        return self.without_hyperparameters.range(name, data) if name in self._base.ranges else self.ranges[name]

    def log_likelihood(self, data: Any, params: Mapping[str, Any]) -> Array:
        own = {name: value for name, value in params.items() if name in self._base.readable}
        return self.without_hyperparameters.log_likelihood(data, own)

    def refined(self) -> Self | None:
        return self._replace(_base=finer) if (finer := self._base.refined()) else None

    def __repr__(self) -> str:
        return f"{self.without_hyperparameters!r} with {', '.join(dict(self._hyperparameters))}"


def _passed_on(name: str) -> property:
    return property(lambda self: getattr(self.without_hyperparameters, name))


def _rewrapped(name: str) -> Callable[..., Any]:
    def method(self: WithHyperparameters, *arguments: Any) -> WithHyperparameters:
        return self._replace(_base=getattr(self.without_hyperparameters, name)(*arguments)._replace(fixed={}))

    return method


for _name in (
    *("name", "hints", "life", "likelihood", "check", "read_data", "units", "needs", "accepts", "is_discrete", "lots"),
    *(
        "under",
        "has_nodes",
        "lacks_life",
        "basis",
        "spreads",
        "room",
        "canonical",
        "components",
        "data_bound",
        "shortcut",
        "product",
    ),
):
    setattr(WithHyperparameters, _name, _passed_on(_name))
for _name in ("traced_for", "resolved", "bound", "identified"):
    setattr(WithHyperparameters, _name, _rewrapped(_name))
