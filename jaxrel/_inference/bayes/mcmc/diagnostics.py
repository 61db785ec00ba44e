"""Convergence and tail diagnostics for draws of shape (chains, draws).

NumPyro's are written in NumPy, so they cannot run under ``jit`` and ``vmap``. These follow
Vehtari and others (2021), as ArviZ does.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import AnyArray, Pair
from jaxrel._numerics.special import top

_BINS = 2048


def _halves(draws: Array) -> Array:
    length = draws.shape[1] // 2
    return jnp.concatenate([draws[:, :length], draws[:, -length:]])


def _variances(draws: Array) -> Pair:
    within = jnp.mean(jnp.var(draws, axis=1, ddof=1))
    return within, within * (1 - 1 / draws.shape[1]) + jnp.var(jnp.mean(draws, axis=1), ddof=1)


def split_r_hat(draws: Array) -> Array:
    within, pooled = _variances(_halves(draws))
    return jnp.sqrt(pooled / within)


def effective_size(draws: Array) -> Array:
    """By Geyer's initial monotone sequence.

    That ends after a few lags, so each is summed directly. A TPU takes a minute to compile a Fourier transform.
    """
    draws = _halves(lax.stop_gradient(draws))
    length = draws.shape[1]
    within, pooled = _variances(draws)
    centred = draws - jnp.mean(draws, axis=1, keepdims=True)
    padded = computed_once(jnp.pad(centred, ((0, 0), (0, length))))

    def add_pair(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lag, least, total = state
        later = lax.dynamic_slice_in_dim(padded, lag, length, 1) + lax.dynamic_slice_in_dim(padded, lag + 1, length, 1)
        # The correlation at lag 0 is 1 exactly, though its covariance is divided by the length.
        shortfall = 2 * within - jnp.mean(padded[:, :length] * later) - jnp.where(lag == 0, within / length, 0)
        least = jnp.minimum(least, 2 - shortfall / pooled)
        return lag + 2, least, total + jnp.maximum(least, 0)

    start = jnp.zeros((), jnp.int32), jnp.full_like(within, jnp.inf), jnp.zeros_like(within)
    time = 2 * lax.while_loop(lambda state: (state[0] + 2 <= length) & (state[1] > 0), add_pair, start)[2] - 1
    return draws.size / jnp.maximum(time, 1 / math.log10(draws.size))


def _place(gap: Array) -> Array:
    return jnp.clip(_BINS / 2 * (1 + gap / (1 + jnp.abs(gap))), 0, _BINS - 0.01)


def _gap_at(place: AnyArray) -> Array:
    return (2 * place - _BINS) / (_BINS - abs(2 * place - _BINS))


def binned(draws: Array) -> Array:
    """Each draw's bin, or -1 for NaN.

    Sorting would take longer than a cheap sampler does, so draws that share one of many narrow bins count as tied.
    """
    flat = draws.reshape(-1)
    few = jnp.sort(flat[:: max(flat.size // 32, 1)])
    centre, width = few[few.size // 2], few[-few.size // 8] - few[few.size // 8]
    width = jnp.where(width > 0, width, jnp.max(jnp.abs(flat - centre)) + jnp.finfo(flat.dtype).tiny)
    return jnp.where(jnp.isnan(draws), -1, _place((draws - centre) / width).astype(jnp.int16))


def _ranks(bins: Array) -> Pair:
    """Each bin's mean rank, and the rank of its distance from the median."""
    counts = jnp.zeros(_BINS, jnp.int32).at[bins].add(1)
    totals = lax.scan(lambda total, count: (total + count,) * 2, jnp.int32(0), counts, unroll=8)[1]
    # Single precision is ample for ranks.
    counts, totals = counts.astype(jnp.float32), totals.astype(jnp.float32)
    middle = jnp.sum(2 * totals < bins.size)
    median = _gap_at(middle + 1 - (totals[middle] - bins.size / 2) / counts[middle])
    mirror = _place(2 * median - _gap_at(np.arange(_BINS, dtype=np.float32) + 0.5))
    beyond = totals[mirror.astype(jnp.int32)] - (1 - mirror % 1) * counts[mirror.astype(jnp.int32)]
    return totals - (counts - 1) / 2, jnp.abs(totals - counts / 2 - beyond) + 0.5


def convergence(bins: Array) -> tuple[Array, Array, Array]:
    """R-hat, the larger of that of the ranks and that of the folded ranks; and the bulk and tail effective sizes."""
    ranks, distances = _ranks(bins)
    shares = (jnp.stack([ranks, jnp.maximum(distances, 1.0)]) - 0.375) / (bins.size + 0.25)
    normal = lax.erf_inv(2 * jnp.clip(shares, 1e-6, 1 - 1e-6) - 1)
    below = jnp.stack([ranks <= share * bins.size + 0.5 for share in (0.05, 0.95)]).astype(normal.dtype)
    bulk, folded, *tails = computed_once(jnp.concatenate([normal, below]))
    # One series at a time takes a third of the memory.
    sizes = lax.map(lambda table: effective_size(table[bins]), jnp.stack([bulk, *tails]))
    ratio = jnp.fmax(split_r_hat(bulk[bins]), split_r_hat(folded[bins]))
    found = jnp.where(jnp.any(bins < 0), jnp.nan, ratio), sizes[0], jnp.min(sizes[1:])
    return jax.tree.map(lambda x: x.astype(float), found)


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
