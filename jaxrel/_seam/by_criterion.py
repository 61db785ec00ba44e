"""A model in which a criterion stands for the likelihood, as in a generalised posterior."""

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._model.around import Transparent
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.model import Hints
from jaxrel._model.params import Params, ParamValues, Range
from jaxrel._seam.criterion import Criterion


class ByCriterion(Transparent):
    criterion: Criterion

    @classmethod
    def of(cls, model: FullModel, criterion: Criterion) -> "ByCriterion":
        return cls(model._replace(fixed={}), criterion, fixed=model.fixed)

    @property
    def name(self) -> str:
        return f"{self.base.name} by {self.criterion.title}"

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges

    @property
    def hints(self) -> Hints:
        return Hints(self.base.hints.boundary_parameters)

    @property
    def lives(self) -> None:
        """Its likelihood has no term for each row."""

    def shortcut(self, data: Data) -> None:
        return None

    def check(self, data: Data) -> None:
        super().check(data)
        self.criterion.check(self.member, data)

    def likelihood(self, data: Data) -> Likelihood:
        return _Likelihood(self, data)

    def log_likelihood(self, data: Data, params: ParamValues) -> Array:
        return self.for_data(data).likelihood(data)(self.read(params))


class _Likelihood(Likelihood):
    def __init__(self, model: ByCriterion, data: Data) -> None:
        super().__init__(model, data)
        self._objective, self._applies = model.criterion.objective(model.member, data)
        self._plain = model.member.likelihood(data)

    def __call__(self, params: Params) -> Array:
        return self._objective(params)

    def starts(self) -> list[Params]:
        return self._plain.starts()

    def valid(self) -> Array:
        return jnp.logical_and(self._applies, self._plain.valid())
