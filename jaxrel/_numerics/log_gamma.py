"""The distribution of the logarithm of a gamma variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair


class LogGamma(NamedTuple):
    """The density proportional to exp(shape x - rate exp(x))."""

    shape: Array
    log_rate: Array

    @property
    def log_mass(self) -> Array:
        """The logarithm of that kernel's integral."""
        return jnp.where(self.shape > 0, lax.lgamma(self.shape) - self.shape * self.log_rate, jnp.nan)

    @property
    def mode(self) -> Array:
        return jnp.log(self.shape) - self.log_rate

    @property
    def width(self) -> Array:
        return lax.rsqrt(self.shape)

    def log_standardised(self, z: Array) -> Array:
        """The log density of z = (x - mode) / width, which does not depend on the rate."""
        shape, log_shape = self.shape, jnp.log(self.shape)
        at_mode = shape * (log_shape - 1) - lax.lgamma(shape) - log_shape / 2
        return at_mode + shape * (self.width * z - fast.expm1(self.width * z))

    def sample(self, key: Array) -> Array:
        return log_gamma_draws(key, self.shape) - self.log_rate


def log_gamma_draws(key: Array, shape: Array) -> Array:
    """Logarithms of gamma draws, by Marsaglia and Tsang (2000). ``jax.random.loggamma`` loops over its elements."""
    boost = shape < 1
    d = shape + boost - 1 / 3

    def attempt(state: Pair) -> Pair:
        key, first, second = jax.random.split(state[0], 3)
        normal = jax.random.normal(first, shape.shape)
        step = normal * lax.rsqrt(9 * d)
        log_cube = 3 * jnp.log1p(step)
        accept = jax.random.uniform(second, shape.shape) < jnp.exp(normal**2 / 2 + d * (log_cube - jnp.expm1(log_cube)))
        return key, jnp.where(jnp.isnan(state[1]) & accept, log_cube, state[1])

    first, second = jax.random.split(key)
    pending = first, jnp.where(d > 0, jnp.nan, 0.0)
    log_cube = lax.while_loop(lambda state: jnp.any(jnp.isnan(state[1])), attempt, pending)[1]
    return jnp.log(d) + log_cube - jnp.where(boost, jax.random.exponential(second, shape.shape) / shape, 0.0)
