"""Functions of a gamma distribution that stay smooth as its shape grows without limit."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.special import LOG_TWO_PI

SMALL_Q = 0.25
"""Below this size of q, the shape 1 / q^2 is too large for the gamma function, and series in q take its place."""


def exp_remainder(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2."""
    near = jnp.abs(x) < 0.3
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = jnp.polyval(jnp.array([1 / math.factorial(k) for k in range(14, 1, -1)]), small, unroll=16)
    return jnp.where(near, series, (jnp.expm1(large) - large) / large**2)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    near = jnp.abs(x) < 0.02
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = jnp.polyval(jnp.array([1 / k for k in range(9, 0, -1)]), -small, unroll=16)
    return jnp.where(near, series, jnp.log1p(large) / large)


def _stirling_error(b: Array) -> Array:
    """What Stirling's formula leaves out of log Gamma(1 / b), for a small b."""
    return b * (1 / 12 - b**2 * (1 / 360 - b**2 * (1 / 1260 - b**2 * (1 / 1680 - b**2 / 1188))))


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b). Stirling's series gives the two gamma functions that would cancel if a shape is large."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    n = jnp.where(large > 16.0, large, 16.0)
    by_series = small - (n - 0.5) * jnp.log1p(small / n) - small * jnp.log(n + small)
    by_series += _stirling_error(1 / n) - _stirling_error(1 / (n + small))
    return lax.lgamma(small) + jnp.where(large > 16.0, by_series, lax.lgamma(large) - lax.lgamma(a + b))


def log_gamma_density(w: Array, q: Array) -> Array:
    """The log density of w, if exp(q w) is gamma with mean 1 and variance q^2. At q = 0, w is standard normal."""
    near = jnp.abs(q) < SMALL_Q
    shape = 1 / jnp.where(near, 1.0, q) ** 2
    exact = lax.lgamma(shape) - (shape - 0.5) * jnp.log(shape) + shape - LOG_TWO_PI / 2
    return -LOG_TWO_PI / 2 - jnp.where(near, _stirling_error(q**2), exact) - w**2 * exp_remainder(q * w)


def log_gamma_moment(power: Array, variance: Array) -> Array:
    """log E[Z^power] for a gamma Z with mean 1, by Stirling's series at a shape that is larger by 8."""
    b = variance / (1 + 8 * variance)
    shifted = power * (log1p_ratio(power * b) - 1) + (power - 0.5) * jnp.log1p(power * b)
    shifted += _stirling_error(b / (1 + power * b)) - _stirling_error(b)
    steps = jnp.log1p(power[..., None] * (variance / (1 + np.arange(8.0) * variance)))
    return shifted + power * jnp.log1p(8 * variance) - jnp.sum(steps, axis=-1)
