"""The times between which a unit can fail, and a map of them onto the real line."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Flag, Real, Scalar
from jaxrel._numerics.special import eps, log_huge, log_shares

NEGLIGIBLE_MASS = 1e-6
"""A share of lives below 0 that changes no mean and no simulation enough to be worth a caution."""


class Support(NamedTuple):
    """Its coordinate is log(t - start) or, if it ends, the log odds of the way from its start to its end."""

    start: Any = None
    """None if it is known to be 0."""
    end: Any = None
    """None if it is known to be infinite. One that moves with the parameters may be infinite too."""

    @property
    def origin(self) -> Real:
        return 0.0 if self.start is None else self.start

    @property
    def ends(self) -> Flag:
        return self.end is not None and self.end < math.inf

    @property
    def _log_width(self) -> Scalar:
        return 0.0 if self.end is None else jnp.log(jnp.where(self.ends, self.end - self.origin, 1.0))

    def coordinate(self, t: Array) -> Array:
        x = jnp.log(t if self.start is None else t - self.start)
        return x if self.end is None else x - jnp.log(jnp.where(self.ends, self.end - t, 1.0))

    def log_time(self, x: Array) -> tuple[Array, Real]:
        """log t at this coordinate, and the logarithm of the slope of t."""
        log_offset = log_slope = x
        if self.end is not None:
            log_share, log_rest = log_shares(x)
            log_offset = self._log_width + jnp.where(self.ends, log_share, x)
            log_slope = log_offset + jnp.where(self.ends, log_rest, 0.0)
        if self.start is None:
            return log_offset, log_slope
        return jnp.log(self.start + jnp.exp(jnp.clip(log_offset, -log_huge(), log_huge()))), log_slope

    def resolved(self) -> tuple[Any, Any]:
        """The coordinates between which a time keeps half the digits of its distance from each end."""
        half = -0.5 * math.log(eps())
        lowest: Any = -log_huge()
        if self.start is not None:
            lowest = jnp.maximum(jnp.log(jax.lax.stop_gradient(self.start)) - self._log_width - half, lowest)
        return lowest, log_huge() if self.end is None else jnp.where(self.ends, half, log_huge())

    def inside(self, t: Array) -> tuple[Flag, Flag, Array]:
        """Whether each time is before the start, whether it is at or past the end, and times that are neither."""
        before = self.start is not None and t < self.start
        beyond = self.end is not None and t >= self.end
        if self.start is None:
            return before, beyond, jnp.where(beyond, self.end / 2, t)
        # Just after its start, a formula has neither overflowed nor lost its value.
        near = self.start * (1 + eps() ** 0.25)
        safe = near if self.end is None else jnp.where(self.ends, (self.start + self.end) / 2, near)
        return before, beyond, jnp.where(before | beyond, safe, t)
