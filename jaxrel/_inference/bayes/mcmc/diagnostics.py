"""Convergence and tail diagnostics for draws of shape (chains, draws).

NumPyro's are written in NumPy, so they cannot run under ``jit`` and ``vmap``. These follow
Vehtari and others (2021), without rank normalisation.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics.special import top


def _halves(draws: Array) -> Array:
    length = draws.shape[1] // 2
    return jnp.concatenate([draws[:, :length], draws[:, -length:]])


def _variances(draws: Array) -> tuple[Array, Array]:
    within = jnp.mean(jnp.var(draws, axis=1, ddof=1))
    return within, within * (1 - 1 / draws.shape[1]) + jnp.var(jnp.mean(draws, axis=1), ddof=1)


def r_hat(draws: Array) -> Array:
    within, pooled = _variances(_halves(draws))
    return jnp.sqrt(pooled / within)


def effective_size(draws: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    draws = _halves(draws)
    length = draws.shape[1]
    within, pooled = _variances(draws)
    padded = 1 << math.ceil(math.log2(1.5 * length))
    spectrum = jnp.fft.rfft(draws - jnp.mean(draws, axis=1, keepdims=True), padded)
    lags = min(padded - length, length) // 2 * 2
    covariance = jnp.fft.irfft(jnp.mean(spectrum.real**2 + spectrum.imag**2, axis=0), padded)[:lags] / length
    correlation = (1 - (within - covariance) / pooled).at[0].set(1.0)
    time = 2 * jnp.sum(jnp.maximum(lax.cummin(correlation[::2] + correlation[1::2]), 0.0)) - 1
    return draws.size / jnp.maximum(time, 1 / math.log10(draws.size))


def standard_error(draws: Array) -> Array:
    """The Monte Carlo error of the mean."""
    draws = lax.stop_gradient(draws)
    scale = jnp.max(jnp.abs(draws))
    spread = jnp.std(draws / scale)
    return jnp.where((scale == 0) | (spread == 0), 0.0, scale * spread / jnp.sqrt(effective_size(draws / scale)))


def tail_index(log_size: Array) -> Array:
    """Hill's estimate of k in P(|f| > x) ~ x^(-1 / k). The variance is infinite from 0.5, and the mean from 1."""
    largest = top(log_size, int(2 * log_size.size**0.5))
    return jnp.mean(largest[:-1] - largest[-1])
