"""The trapezoid rule after a sinh map, and how its range and its error are found.

Distances are in units of the scale at the mode. Near the mode the nodes are evenly spaced, where
the rule converges geometrically for a smooth density. Further out they spread, to reach slow tails.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_BEND = 3.0
_RUNGS = np.array([1.5, 3.0, 5.5, 9.0, 14.0, 30.0, 100.0, 1e3, 3e4])
MIDDLE = _RUNGS.size


def ladder() -> Any:
    """Where the density is probed, to find its extent and to see whether it decays."""
    return np.concatenate([-_RUNGS[::-1], [0.0], _RUNGS])


def nodes(extent: Array, count: int) -> tuple[Array, Array]:
    """Nodes from -extent[0] to extent[1], and the logarithms of their weights."""
    low, high = jnp.arcsinh(extent / _BEND)
    step = (low + high) / (count - 1)
    grown = jnp.exp(step * np.arange(count) - low)
    return _BEND / 2 * (grown - 1 / grown), jnp.log(step * _BEND / 2 * (grown + 1 / grown))


def outwards(values: Array) -> Array:
    """Values on the ladder as two rows, left and right, each from the middle outwards."""
    return jnp.stack([values[..., MIDDLE::-1], values[..., MIDDLE:]], axis=-2)


def _pick(values: Array, index: Array) -> Array:
    return jnp.sum(jnp.where(np.arange(values.shape[-1]) == index[..., None], values, 0.0), axis=-1)


def _last(mask: Array) -> Array:
    return jnp.max(jnp.where(mask, np.arange(mask.shape[-1]), 0), axis=-1)


def extent(log_density: Array, drop: float) -> Array:
    """How far to the left and right the density on the ladder has fallen by exp(-drop)."""
    fallen = outwards(jnp.nanmax(log_density) - log_density)
    inside = _last(fallen < drop)
    outside = jnp.minimum(inside + 1, MIDDLE)
    log_distance = np.log(np.append(0.5, _RUNGS))
    near, far = _pick(log_distance, inside), _pick(log_distance, outside)
    # In logarithms of both, normal and exponential tails are straight lines.
    first, second = jnp.log(jnp.maximum(_pick(fallen, inside), 0.125)), jnp.log(_pick(fallen, outside))
    share = (np.log(drop) - first) / (second - first)
    return jnp.exp(near + (far - near) * jnp.where(jnp.isfinite(second) & (second > first), share, 1.0))


def fails_to_decay(log_values: Array, floor: Array) -> Array:
    """Whether, on either side of any ladder, the furthest known value is above ``floor`` and not falling."""
    values = outwards(log_values)
    known = jnp.isfinite(values)
    last = _last(known)
    end, before = _pick(values, last), _pick(values, _last(known & (np.arange(MIDDLE + 1) < last[..., None])))
    return jnp.any((last > 1) & (end > floor) & (end > before - 1e-2))


def error(terms: Array) -> Array:
    """An estimate of the error of ``terms.sum()``.

    The error of the trapezoid rule is the integrand's Fourier transform at 2 pi per step. That is
    extrapolated from two lower frequencies, and the end terms stand for what lies beyond the range.
    """
    phase = np.pi * np.array([[0.9], [0.45]]) * np.arange(terms.size)
    fine, coarse = jnp.hypot(jnp.sum(terms * np.cos(phase), axis=1), jnp.sum(terms * np.sin(phase), axis=1))
    return fine * jnp.minimum(1.0, 10 * fine / jnp.maximum(coarse, 1e-30)) + 10 * (abs(terms[0]) + abs(terms[-1]))
