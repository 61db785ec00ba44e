"""A target as an estimator sees it."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.record import Record
from jaxrel._model.params import Params
from jaxrel.targets._base import Target
from jaxrel.targets._scale import Scale

T = TypeVar("T")


class Quantity(Record):
    """A prepared target and its model. Estimators see it as a function of the parameters and nothing more."""

    target: Target
    model: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape

    @property
    def reads(self) -> frozenset[str]:
        return self.target.reads(self.model)

    @property
    def scale(self) -> Scale:
        return self.target.scale(self.model)

    def element(self, index: Array) -> "Quantity":
        return self._replace(target=self.target.element(index))

    def value(self, params: Params) -> Array:
        return self.target.value(self.model, params)

    def log_value(self, params: Params) -> Array:
        return self.target.log_value(self.model, params)

    def link(self, params: Params) -> Array:
        return self.target.link(self.model, params)

    def averaged(self, function: Callable[[Params], Array], params: Params, in_logs: bool = False) -> Array:
        return self.target.averaged(self.model, params, function, in_logs)

    def link_variance(self, params: Params) -> Array:
        """What is left of the doubt in the link if the parameters are known."""
        centre = self.link(params)
        return self.averaged(lambda given: (self.link(given) - centre) ** 2, params)

    def __repr__(self) -> str:
        return repr(self.target)


def each(quantity: Quantity, function: Callable[[Quantity], T]) -> T:
    """Apply ``function`` to every element, and give each result the target's shape as leading axes."""
    if not quantity.shape:
        return function(quantity)
    results = lax.map(lambda index: function(quantity.element(index)), jnp.arange(math.prod(quantity.shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(quantity.shape + leaf.shape[1:]), results)
