"""The scales on which targets are estimated."""

import jax.numpy as jnp
from jax import Array

from jaxrel._core.record import Record, static
from jaxrel._model.params import Range


class Scale(Record):
    """An increasing map from a target's range to the real line, its link, on which estimates are closer to normal."""

    range: Range = static()

    def to_link(self, value: Array) -> Array:
        return self.range.unconstrain(value)

    def from_link(self, link: Array) -> Array:
        return self.range.constrain(link)[0]

    def log_slope(self, link: Array) -> Array:
        """The logarithm of the derivative of `from_link`."""
        return self.range.constrain(link)[1]


class LogLog(Scale):
    def to_link(self, value: Array) -> Array:
        return -jnp.log(-jnp.log(value))

    def from_link(self, link: Array) -> Array:
        return jnp.exp(-jnp.exp(-link))

    def log_slope(self, link: Array) -> Array:
        return -link - jnp.exp(-link)


class ComplementaryLogLog(Scale):
    def to_link(self, value: Array) -> Array:
        return jnp.log(-jnp.log1p(-value))

    def from_link(self, link: Array) -> Array:
        return -jnp.expm1(-jnp.exp(link))

    def log_slope(self, link: Array) -> Array:
        return link - jnp.exp(link)
