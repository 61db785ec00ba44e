"""The mass of a lattice on which a target is below some level.

Summing the weights below a level would be accurate to one step only. Instead the lattice is cut
into lines along which the target changes most, and on each line polynomials through eight nodes
locate the crossing and integrate the density up to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Pair
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps

_STENCIL = np.arange(-3, 5, dtype=np.int32)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL - 0.5, increasing=True))
"""From values on the stencil to a polynomial in the distance from the middle of its cell."""
_POWERS = np.arange(8.0)
_CELL = (0.5 ** (_POWERS + 1) * (1 + (-1) ** _POWERS) / (_POWERS + 1)) @ _TO_POLYNOMIAL
FAR = 1e18


class Cut(NamedTuple):
    """The integral of the weights where the link is at most some level."""

    mass: Array
    density: Array
    error: Array


def _polynomial(coefficients: Array, at: Array) -> Pair:
    """The value and the slope, by Horner's rule."""
    value = slope = jnp.zeros_like(at)
    for index in reversed(range(coefficients.shape[-1])):
        value, slope = value * at + coefficients[..., index], slope * at + value
    return value, slope


def _cells(weights: Array) -> Array:
    """The integral between each two nodes."""
    padded = jnp.pad(weights, ((0, 0), (3, 3)))
    return sum((share * padded[:, i : i + weights.shape[1] - 1] for i, share in enumerate(_CELL)), jnp.zeros(()))


def _cut(links: Array, weights: Array, cells: Array, level: Array) -> Cut:
    """The first and the last crossing of each line are resolved; any others count as error."""
    count, below = links.shape[1], links <= level
    index = np.arange(count - 1)
    crossed = (below[:, :-1] != below[:, 1:]) & (jnp.abs(cells) > 1e-3 * eps())
    first, last = jnp.min(jnp.where(crossed, index, count), axis=1), jnp.max(jnp.where(crossed, index, -1), axis=1)
    cell, exists = jnp.stack([first, last], axis=1), jnp.stack([last >= 0, last > first], axis=1)
    stencil = jnp.clip(cell[..., None] + _STENCIL, 0, count - 1)
    gaps, local = jnp.take_along_axis(jnp.stack([links - level, weights])[:, :, None], stencil[None], axis=3)
    local = jnp.where(exists[..., None], local, 0.0)
    gaps = jnp.where(exists[..., None], gaps, _STENCIL - 0.5)
    rise = gaps[..., 4] - gaps[..., 3]
    curve, height = jnp.matmul(jnp.stack([gaps, local]), _TO_POLYNOMIAL.T, precision="highest")

    def newton(_: int, state: Pair) -> Pair:
        value, slope = _polynomial(curve, state[0])
        slope = jnp.where(slope * rise > 0, slope, rise)
        moved = state[0] - value / slope
        return jnp.where(jnp.abs(moved) < 0.51, moved, state[0]), slope

    at, slope = lax.fori_loop(0, 4, newton, (-0.5 - gaps[..., 3] / rise, rise))
    area = height / (_POWERS + 1)
    remainder = jnp.sum(area * 0.5 ** (_POWERS + 1), axis=-1) - at * _polynomial(area, at)[0]
    lines = jnp.sum(jnp.where(below[:, :-1], cells, 0.0), axis=1) - jnp.sum(jnp.sign(rise) * remainder, axis=1)
    density = _polynomial(height, at)[0] / jnp.abs(slope)

    # The highest terms gauge each interpolation, and the rule's own estimate gauges the sum over lines.
    shift = jnp.minimum(10 * jnp.sum(jnp.abs(curve[..., 6:]), axis=-1), jnp.abs(slope))
    error = jnp.sum(jnp.abs(density) * shift + jnp.sum(jnp.abs(height[..., 6:]), axis=-1))
    error += jnp.sum(jnp.where(crossed & (index > first[:, None]) & (index < last[:, None]), jnp.abs(cells), 0.0))
    if lines.size > 1:
        table = lines.reshape(-1, count)
        error += sum(trapezoid.error([jnp.sum(table, axis)]) for axis in range(2) if table.shape[1 - axis] > 1)
    return Cut(jnp.sum(lines), jnp.sum(density), lax.stop_gradient(error))


def _merit(links: Array, weights: Array) -> Array:
    """How much the target changes along the lines. A line that turns back grazes some levels, which costs accuracy."""
    steps = jnp.diff(links)
    turning = jnp.sum(jnp.where(steps[:, 1:] * steps[:, :-1] < 0, weights[:, 1:-1], 0.0))
    change = jnp.sum(jnp.where(weights[:, 1:] > 1e-7, weights[:, 1:] * jnp.minimum(jnp.abs(steps), 1e3), 0.0))
    return change * jnp.where(turning > 1e-8, 0.1, 1.0)


class Lines(NamedTuple):
    """A target's link and the weights, with the lattice's error, on the lines along which the target changes most."""

    links: Array
    weights: Array
    cells: Array
    error: Array

    @classmethod
    def of(cls, links: Array, weights: Array, error: Array) -> "Lines":
        error += jnp.sum(jnp.where(jnp.isnan(links), weights, 0.0))
        links = jnp.clip(jnp.where(jnp.isnan(links), FAR, links), -FAR, FAR)
        ways = [[jnp.moveaxis(x, axis, -1).reshape(-1, len(x)) for x in (links, weights)] for axis in range(links.ndim)]
        best = jnp.argmax(jnp.stack([_merit(*way) for way in ways])).astype(jnp.int32)
        links, weights = (lax.select_n(best, *x) for x in zip(*ways, strict=True))
        return cls(links, weights, _cells(weights), error)

    def scaled(self, share: Array, error: Array) -> "Lines":
        """As one part of a mixture, whose ``share`` has this relative error."""
        weights, cells, error = (jnp.where(share > 0, share * x, 0.0) for x in (*self[1:3], self.error + error))
        return Lines(self.links, weights, cells, lax.stop_gradient(error))

    def cut(self, level: Array) -> Cut:
        mass, density, error = _cut(self.links, self.weights, self.cells, jnp.clip(level, -FAR, FAR))
        return Cut(mass, density, error + self.error)

    def absolute(self, values: Array, level: Array) -> Array:
        """The integral of |values|, which change sign where the link is at ``level``."""
        terms = jnp.where(jnp.isfinite(values), values, 0.0) * self.weights
        return jnp.sum(terms) - 2 * _cut(self.links, terms, _cells(terms), level).mass
