"""The functions whose posterior expectations give estimates and risks."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxrel._model.family import Family
from jaxrel._model.params import Params
from jaxrel._model.targets import Target
from jaxrel._numerics.record import Record, static
from jaxrel.losses import Linex, Loss


class Integrand(Record):
    """A function of a scalar target g.

    ``"transform"`` is the loss's transform. It is positive, so it and its expectation are held
    as logarithms. The others may have either sign: g, log g, the link of g, and the loss
    ``"incurred"`` by ``estimate``.
    """

    kind: Literal["transform", "value", "log", "link", "incurred"] = static()
    target: Target
    loss: Loss | None = None
    estimate: Any = None

    @property
    def in_logs(self) -> bool:
        return self.kind == "transform"

    @property
    def near_one(self) -> bool:
        """Whether the estimate may lie in the last digits of the expectation, as for exp(-a g) with a tiny g."""
        return self.in_logs and isinstance(self.loss, Linex)

    def bounded(self, family: Family) -> bool:
        """Whether its expectation is sure to exist."""
        bounds = self.target.range(family)
        finite = bounds.low > -jnp.inf and bounds.high < jnp.inf
        if self.in_logs and self.loss:
            return finite and (self.loss.bounded or bounds.low > 0)
        return self.kind == "link" or (finite and self.kind != "log")

    def __call__(self, family: Family, params: Params) -> Array:
        if self.kind == "log":
            return self.target.log_value(family, params)
        if self.kind == "link":
            return self.target.link(family, params)
        value = self.target.value(family, params)
        if self.loss is None:
            return value
        if self.in_logs:
            return self.loss.log_transform(value, self.target.log_value(family, params))
        return self.loss(self.estimate, value)

    def log_size(self, family: Family, params: Params) -> Array:
        """log |f|, which is +inf only where f is truly infinite, and NaN where it merely overflows."""
        size = self(family, params) if self.in_logs else jnp.log(jnp.abs(self(family, params)))
        truly = jnp.isinf(self.target.log_value(family, params)) if self.target.exact_logs else False
        return jnp.where((size == jnp.inf) & ~jnp.asarray(truly), jnp.nan, size)
