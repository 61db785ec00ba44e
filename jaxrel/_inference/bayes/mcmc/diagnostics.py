"""Convergence and tail diagnostics for draws of shape (chains, draws).

NumPyro's are written in NumPy, so they cannot run under ``jit`` and ``vmap``. These follow
Vehtari and others (2021), as ArviZ does.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.barriers import computed_once
from jaxrel._numerics.special import top

_BINS = 2048


def _halves(draws: Array) -> Array:
    length = draws.shape[1] // 2
    return jnp.concatenate([draws[:, :length], draws[:, -length:]])


def _variances(draws: Array) -> tuple[Array, Array]:
    within = jnp.mean(jnp.var(draws, axis=1, ddof=1))
    return within, within * (1 - 1 / draws.shape[1]) + jnp.var(jnp.mean(draws, axis=1), ddof=1)


def split_r_hat(draws: Array) -> Array:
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


def _ranks(draws: Array) -> tuple[Array, Array, Array]:
    """Each draw's bin, each bin's mean rank, and the rank of each bin's distance from the median.

    Sorting would take longer than a cheap sampler does, so draws that share one of many narrow bins count as tied.
    """
    flat = draws.reshape(-1)
    few = jnp.sort(flat[:: max(flat.size // 32, 1)])
    centre, width = few[few.size // 2], few[-few.size // 8] - few[few.size // 8]
    width = jnp.where(width > 0, width, jnp.max(jnp.abs(flat - centre)) + jnp.finfo(flat.dtype).tiny)

    def place(gap: Array) -> Array:
        return jnp.clip(_BINS / 2 * (1 + gap / (1 + jnp.abs(gap))), 0, _BINS - 0.01)

    def gap_at(place: Any) -> Any:
        return (2 * place - _BINS) / (_BINS - abs(2 * place - _BINS))

    bins = place((draws - centre) / width).astype(jnp.int32)
    counts = jnp.zeros(_BINS, jnp.int32).at[bins].add(1)
    totals = lax.scan(lambda total, count: (total + count,) * 2, jnp.int32(0), counts, unroll=8)[1]
    # Single precision is ample for ranks.
    counts, totals = counts.astype(jnp.float32), totals.astype(jnp.float32)
    middle = jnp.sum(2 * totals < flat.size)
    median = gap_at(middle + 1 - (totals[middle] - flat.size / 2) / counts[middle])
    mirror = place(2 * median - gap_at(np.arange(_BINS, dtype=np.float32) + 0.5))
    beyond = totals[mirror.astype(jnp.int32)] - (1 - mirror % 1) * counts[mirror.astype(jnp.int32)]
    return bins, totals - (counts - 1) / 2, jnp.abs(totals - counts / 2 - beyond) + 0.5


def convergence(draws: Array) -> tuple[Array, Array, Array]:
    """R-hat, the larger of that of the ranks and that of the folded ranks; and the bulk and tail effective sizes."""
    bins, ranks, distances = _ranks(draws)
    shares = (jnp.stack([ranks, jnp.maximum(distances, 1.0)]) - 0.375) / (draws.size + 0.25)
    bulk, folded = (table[bins] for table in computed_once(lax.erf_inv(2 * jnp.clip(shares, 1e-6, 1 - 1e-6) - 1)))
    below = [(ranks <= share * draws.size + 0.5)[bins].astype(bulk.dtype) for share in (0.05, 0.95)]
    sizes = jax.vmap(effective_size)(jnp.stack([bulk, *below]))
    ratio = jnp.fmax(split_r_hat(bulk), split_r_hat(folded))
    found = jnp.where(jnp.any(jnp.isnan(draws)), jnp.nan, ratio), sizes[0], jnp.min(sizes[1:])
    return jax.tree.map(lambda x: x.astype(draws.dtype), found)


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
