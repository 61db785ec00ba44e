"""A model with further parameters that only its prior reads."""

from collections.abc import Mapping

from jaxrel._core.record import static
from jaxrel._model.around import Transparent
from jaxrel._model.full import FullModel
from jaxrel._model.params import Range


class WithHyperparameters(Transparent):
    """The likelihood ignores them, so no estimator need know of them."""

    _hyperparameters: tuple[tuple[str, Range], ...] = static()

    @classmethod
    def of(cls, model: FullModel, ranges: Mapping[str, Range]) -> "WithHyperparameters":
        return cls(model._replace(fixed={}), tuple(ranges.items()), fixed=model.fixed)

    @property
    def without_hyperparameters(self) -> FullModel:
        return self.member

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | dict(self._hyperparameters)

    def __repr__(self) -> str:
        return f"{self.member!r} with {', '.join(dict(self._hyperparameters))}"
