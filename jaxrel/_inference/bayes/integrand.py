"""The functions whose posterior expectations give estimates and risks."""

from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._core.record import Record, static
from jaxrel._model.params import Params
from jaxrel.losses import Loss, SquaredError
from jaxrel.targets._base import OneOf, Parameter
from jaxrel.targets._quantity import Quantity


class Integrand(Record):
    """A function of a scalar target g.

    ``"transform"`` is the loss's transform, or that ``part`` of several. If it is `in_logs`, so is its expectation.
    The others may have either sign: g, log g, the link of g, and the loss ``"incurred"`` by ``estimate``.
    """

    kind: Literal["transform", "value", "log", "link", "incurred"] = static()
    quantity: Quantity
    loss: Loss | None = None
    estimate: Any = None
    part: int | None = static(default=None)

    @classmethod
    def for_estimate(cls, quantity: Quantity, loss: Loss) -> list["Integrand"]:
        if loss.estimate_kind == "mean" and quantity.scale.range.low < 0:
            return [cls("value", quantity)]
        several = jax.eval_shape(lambda: jnp.asarray(loss.transformed(jnp.ones(()), jnp.zeros(())))).shape
        return [cls("transform", quantity, loss, None, part) for part in (range(*several) if several else [None])]

    @property
    def reads(self) -> frozenset[str]:
        return self.quantity.reads

    @property
    def in_logs(self) -> bool:
        return self.kind == "transform" and self.loss is not None and self.loss.in_logs

    @property
    def is_log_of_target(self) -> bool:
        """Whether it is `in_logs`, and stands for the target itself."""
        return self.in_logs and type(self.loss) is SquaredError

    @property
    def is_moment(self) -> bool:
        """Whether it grows no faster than a parameter's square."""
        mean = self.kind == "value" or (self.loss is not None and self.loss.estimate_kind == "mean")
        return mean and isinstance(self.quantity.target, Parameter | OneOf)

    @property
    def near_one(self) -> bool:
        """Whether the estimate may lie in the last digits of the expectation, as for exp(-a g) with a tiny g."""
        return self.in_logs and self.loss is not None and self.loss.estimate_kind == "exponential"

    @property
    def bounded(self) -> bool:
        """Whether its expectation is sure to exist."""
        low, high = self.quantity.scale.range
        finite = low > -jnp.inf and high < jnp.inf
        if self.loss:
            return finite and (self.loss.bounded or low > 0)
        return self.kind == "link" or (finite and self.kind != "log")

    def __call__(self, params: Params) -> Array:
        return self.quantity.averaged(self._given_everything, params, self.in_logs)

    def _given_everything(self, params: Params) -> Array:
        if self.kind == "log":
            return self.quantity.log_value(params)
        if self.kind == "link":
            return self.quantity.link(params)
        value = self.quantity.value(params)
        if self.loss is None:
            return value
        if self.kind == "transform":
            return self.of_target(value, self.quantity.log_value(params))
        return self.loss(self.estimate, value)

    def of_target(self, value: Array, log_value: Array) -> Array:
        """One of those `for_estimate`, from the target's value and its logarithm."""
        if self.loss is None:
            return value
        found = self.loss.transformed(value, log_value)
        return cast(Array, found) if self.part is None else found[self.part]

    def log_size(self, params: Params) -> Array:
        """log |f|, which is +inf only where f is truly infinite, and NaN where it merely overflows."""
        size = self(params) if self.in_logs else jnp.log(jnp.abs(self(params)))
        truly = jnp.isinf(self.quantity.log_value(params)) if self.quantity.target.exact_logs else False
        return jnp.where((size == jnp.inf) & ~jnp.asarray(truly), jnp.nan, size)
