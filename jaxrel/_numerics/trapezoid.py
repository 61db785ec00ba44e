"""The trapezoid rule after a map, and how its range and its error are found.

On the real line the map is sinh. Near the middle the nodes are evenly spaced, where the rule converges geometrically
for a smooth integrand. Further out they spread, to reach slow tails. On an interval the map is the logistic function.
Whatever the map, a rule's terms show its own error: see `aliasing`.

For a posterior, distances are in units of the scale at the mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Flag, Pair, Values
from jaxrel._numerics.special import eps

_BEND = 3.0
_DISTANCES = np.array([1.5, 3.0, 5.5, 9.0, 14.0, 30.0, 100.0, 1e3, 3e4])
MIDDLE = _DISTANCES.size


class Rule(NamedTuple):
    """Fixed nodes, and their weights."""

    points: np.ndarray
    weights: np.ndarray


def on_the_line(first: float, last: float, count: int) -> Rule:
    """For an integral over the real line, from sinh(first) to sinh(last)."""
    u, step = np.linspace(first, last, count, retstep=True)
    return Rule(np.sinh(u), step * np.cosh(u))


def on_the_interval(line: Rule) -> Rule:
    """For an integral over (0, 1), from a rule for its logit. The integrand may be singular at either end."""
    share = 1 / (1 + np.exp(-line.points))
    return Rule(share, line.weights * share / (1 + np.exp(line.points)))


def scan_points() -> Values:
    """Where the density is probed, to find its extent and to see whether it decays."""
    return np.concatenate([-_DISTANCES[::-1], [0.0], _DISTANCES])


def nodes(extent: Array, count: int) -> Pair:
    """Nodes from -extent[0] to extent[1], and the logarithms of their weights."""
    low, high = computed_once(jnp.arcsinh(extent / _BEND))
    step = (low + high) / (count - 1)
    grown = jnp.exp(step * np.arange(count) - low)
    return computed_once((_BEND / 2 * (grown - 1 / grown), fast.log(step * _BEND / 2 * (grown + 1 / grown))))


def known_max(values: Array, axis: int | None = None) -> Array:
    return jnp.max(jnp.where(jnp.isnan(values), -jnp.inf, values), axis)


def extent(log_density: Array, drop: float, cliffs: Flag = False) -> Array:
    """How far to the left and right the density at the `scan_points` has fallen by exp(-drop).

    A plateau may end anywhere between two of the points. If there may be such ``cliffs``, the far one is taken.
    """
    place = np.arange(-MIDDLE, MIDDLE + 1) * np.array([[-1], [1]])
    fallen = known_max(log_density) - log_density
    inside = jnp.max(jnp.where(fallen < drop, np.maximum(place, 0), 0), axis=1)
    pair = jnp.minimum(inside[:, None] + np.arange(2), MIDDLE)
    near, far = jnp.asarray(np.log(np.append(0.5, _DISTANCES)))[pair].T
    # In logarithms of both, normal and exponential tails are straight lines.
    first, second = jnp.log(jnp.maximum(fallen[MIDDLE + np.array([[-1], [1]]) * pair], 0.125)).T
    share = (np.log(drop) - first) / (second - first)
    share = jnp.where(jnp.isfinite(second) & (second > first) & jnp.logical_not(cliffs), share, 1.0)
    found = jnp.exp(near + (far - near) * share)
    # A vague prior's tail can outlast the scan. It is followed at its last rate while it may still hold mass.
    last, before = fallen[np.array([0, -1])], fallen[np.array([1, -2])]
    further = jnp.clip(1 + (min(drop, 36.0) - last) / (last - before), 1.0, 30.0)
    return found * jnp.where((inside == MIDDLE) & (last > before + 0.1), further, 1.0)


def fails_to_decay(log_values: Array, floor: Array, suspect: Flag = True) -> Array:
    """Whether, towards either end of any scanned line, the known values stop while above ``floor`` and not falling.

    Only the ``suspect`` points count.
    """
    gap = jnp.full_like(log_values[..., :1], jnp.nan)
    padded, right = jnp.concatenate([gap, log_values, gap], axis=-1), scan_points() > 0
    last = ~jnp.isfinite(jnp.where(right, padded[..., 2:], padded[..., :-2])) & (abs(scan_points()) > _DISTANCES[0])
    before = inward(log_values)
    return jnp.any(last & suspect & (log_values > floor) & (log_values > before - 1e-2) & jnp.isfinite(before))


def inward(values: Array) -> Array:
    """For each scan point, the value at the next one towards the middle."""
    return jnp.concatenate([values[..., 1 : MIDDLE + 1], values[..., MIDDLE : MIDDLE + 1], values[..., MIDDLE:-1]], -1)


def cut_off(log_density: Array, offsets: Array, longest: Array) -> Array:
    """At each node that has no value, the mass that its neighbours' trend would put there and beyond."""

    def onwards(values: Array, steps: Array) -> Array:
        before, edge, after = values[..., :-2], values[..., 1:-1], values[..., 2:]
        decay = jnp.maximum(jnp.where(jnp.isfinite(before), before - edge, 0.0) / steps[:-1], 1 / longest)
        mass = jnp.where(jnp.isfinite(edge) & ~jnp.isfinite(after), 2 * jnp.exp(edge) / decay, 0.0)
        return jnp.concatenate([jnp.zeros_like(values[..., :2]), mass], axis=-1)

    steps = jnp.diff(offsets)
    return onwards(log_density, steps) + onwards(log_density[..., ::-1], steps[::-1])[..., ::-1]


def waves(count: int) -> np.ndarray:
    """For each node, the cosines and then the sines of two frequencies. `aliasing` reads a rule's sums against them."""
    phase = np.pi * np.arange(count)[:, None] * np.array([0.9, 0.45])
    return np.hstack([np.cos(phase), np.sin(phase)])


def aliasing(sums: Sequence[Array] | Array, well_behaved: bool = True) -> Array:
    """An estimate of a rule's error inside its range, from the sums of its terms times each of the `waves`.

    That error is the integrand's Fourier transform at 2 pi per step, which is extrapolated from two lower frequencies.
    A small, narrow bump spoils the extrapolation, so it is trusted less unless the integrand is ``well_behaved``.
    """
    fine, coarse = jnp.hypot(sums[0], sums[2]), jnp.hypot(sums[1], sums[3])
    return fine * jnp.clip(10 * (fine / jnp.maximum(coarse, 1e-30)) ** 2, 3e-3 if well_behaved else 0.05, 1.0)


def integrate(terms: Array, well_behaved: bool = True) -> Pair:
    """Sums along the last axis, and estimates of their errors. The end terms stand for what lies beyond the range."""
    count = terms.shape[-1]
    columns = np.hstack([waves(count), np.eye(count)[:, [0, -1]], np.ones((count, 1))])
    *sums, first, last, total = jnp.moveaxis(jnp.matmul(terms, columns, precision="highest"), -1, 0)
    return total, aliasing(sums, well_behaved) + 10 * (abs(first) + abs(last))


def is_rough(terms: Array) -> Array:
    """Whether the nodes are too far apart for the sum of all these terms. Each rule runs along the last axis.

    What lies beyond the range is the caller's to judge.
    """
    terms = lax.stop_gradient(terms)
    terms /= jnp.sum(jnp.abs(terms))
    sums = jnp.matmul(terms, waves(terms.shape[-1]), precision="highest")
    return jnp.sum(aliasing(jnp.moveaxis(sums, -1, 0))) > tolerance()


def tolerance() -> float:
    """The largest relative error to accept of a rule that cannot be given more nodes."""
    return 1e-4 if eps() < 1e-10 else 1e-3


def error(profiles: Sequence[Array], well_behaved: bool = True) -> Array:
    """An estimate of the error of a sum, from its terms along each axis."""
    return jnp.sum(integrate(jnp.stack(profiles), well_behaved)[1])
