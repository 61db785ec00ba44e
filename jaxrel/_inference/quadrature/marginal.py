"""The distribution of a target, from its values on the lattice.

Summing the weights below a level would be accurate to one step only. Instead the lattice is cut
into lines along which the target changes most, and on each line polynomials through eight nodes
locate the crossing and integrate the density up to it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel._inference.estimate import Checked, sides
from jaxrel._inference.modes import find_mode
from jaxrel._inference.quadrature import rule
from jaxrel._model.family import Family
from jaxrel._model.status import Status, flag, worst
from jaxrel._model.targets import Target
from jaxrel._numerics.record import Record, static
from jaxrel._numerics.roots import implicit, solve_increasing
from jaxrel._numerics.special import eps

_STENCIL = np.arange(-3, 5, dtype=np.int32)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL - 0.5, increasing=True))
"""From values on the stencil to a polynomial in the distance from the middle of its cell."""
_POWERS = np.arange(8.0)
_CELL = (0.5 ** (_POWERS + 1) * (1 + (-1) ** _POWERS) / (_POWERS + 1)) @ _TO_POLYNOMIAL
_FAR = 1e18


class Cut(NamedTuple):
    """The integral of the weights where the link is at most some level."""

    mass: Array
    density: Array
    error: Array


def _polynomial(coefficients: Array, at: Array) -> tuple[Array, Array]:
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

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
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
        error += sum(rule.error(jnp.sum(table, axis)) for axis in range(2) if table.shape[1 - axis] > 1)
    return Cut(jnp.sum(lines), jnp.sum(density), lax.stop_gradient(error))


def _merit(links: Array, weights: Array) -> Array:
    """How much the target changes along the lines. A line that turns back grazes some levels, which costs accuracy."""
    steps = jnp.diff(links)
    turning = jnp.sum(jnp.where(steps[:, 1:] * steps[:, :-1] < 0, weights[:, 1:-1], 0.0))
    change = jnp.sum(jnp.where(weights[:, 1:] > 1e-7, weights[:, 1:] * jnp.minimum(jnp.abs(steps), 1e3), 0.0))
    return change * jnp.where(turning > 1e-8, 0.1, 1.0)


class LatticeMarginal(Record):
    family: Family
    target: Target
    links: Array
    weights: Array
    cells: Array
    lattice_error: Array
    limit: float = static()

    @classmethod
    def of(cls, family: Family, target: Target, links: Array, weights: Array, error: Array, limit: float) -> Any:
        error += jnp.sum(jnp.where(jnp.isnan(links), weights, 0.0))
        links = jnp.clip(jnp.where(jnp.isnan(links), _FAR, links), -_FAR, _FAR)
        lines = [
            [jnp.moveaxis(x, axis, -1).reshape(-1, len(x)) for x in (links, weights)] for axis in range(links.ndim)
        ]
        change = jnp.stack([_merit(*line) for line in lines])
        links, weights = (lax.select_n(jnp.argmax(change).astype(jnp.int32), *x) for x in zip(*lines, strict=True))
        return cls(family, target, links, weights, _cells(weights), error, limit)

    def _cut(self, link: Array) -> Cut:
        return _cut(self.links, self.weights, self.cells, jnp.clip(link, -_FAR, _FAR))

    def _moments(self) -> tuple[Array, Array]:
        """A rough centre and scale, to start searches from."""
        weights = jnp.where(
            (jnp.abs(self.links) < _FAR) & (self.weights > 1e-3 * jnp.max(self.weights)), self.weights, 0
        )
        centre = jnp.sum(weights * self.links) / jnp.maximum(jnp.sum(weights), 1e-30)
        return centre, jnp.sum(weights * jnp.abs(self.links - centre)) + 1e-30

    def cdf(self, link: Array) -> Checked:
        mass, _, error = self._cut(link)
        error += self.lattice_error
        return Checked(jnp.clip(mass, 0.0, 1.0), flag(~(error < self.limit), Status.INACCURATE), error)

    def log_pdf(self, link: Array) -> Array:
        return jnp.log(jnp.maximum(self._cut(link).density, 0.0))

    def _quantile(self, p: Array) -> Array:
        inputs = self, p
        frozen = lax.stop_gradient(inputs)
        centre, scale = frozen[0]._moments()
        low, high = jnp.min(frozen[0].links), jnp.max(frozen[0].links)

        def excess(link: Array) -> tuple[Array, Array]:
            mass, density, _ = frozen[0]._cut(link)
            return mass - frozen[1], density

        root = solve_increasing(excess, centre + 1.25 * scale * ndtri(frozen[1]), scale)
        # An atom at an end of the range, such as R(t) = 0 beyond the support, can hold the quantile.
        atoms = [jnp.sum(jnp.where(frozen[0].links == side * _FAR, frozen[0].weights, 0.0)) for side in sides()]
        root = jnp.where(low == high, low, implicit(_excess, root, inputs))
        return jnp.where(p < atoms[0], -jnp.inf, jnp.where(1 - p < atoms[1], jnp.inf, root))

    def quantile(self, p: Array) -> Checked:
        link = self._quantile(p)
        frozen, at = lax.stop_gradient((self, link))
        _, code, error = frozen.cdf(at)
        constant = jnp.isinf(link) | (jnp.min(frozen.links) == jnp.max(frozen.links))
        return Checked(link, flag(~constant, code), jnp.where(constant, 0.0, error / jnp.exp(frozen.log_pdf(at))))

    def _log_density(self, link: Array) -> Array:
        """On the target's own scale."""
        return self.log_pdf(link) - self.target.log_slope(self.family, link)

    def shortest(self, level: Array) -> Checked:
        inputs = self, level
        frozen, edge = lax.stop_gradient(inputs), 12.0
        split = solve_increasing(lambda u: (_imbalance(u, frozen), None), jnp.zeros(()), 1.0, -edge, edge)
        # A density that never turns puts one limit at the end of the range.
        at_end = jnp.abs(split) > edge - 0.01
        share = jnp.where(at_end, split > 0, jax.nn.sigmoid(implicit(_imbalance, split, inputs)))
        p = (1 - level) * share + level * np.array([0.0, 1.0])
        open_end = at_end & (sides() * split > 0)
        links, codes, errors = jax.vmap(self.quantile)(jnp.where(open_end, 0.5, p))
        return Checked(jnp.where(open_end, sides() * jnp.inf, links), worst(*codes), jnp.max(errors))

    def mode(self) -> Checked:
        link = find_mode(self)
        return Checked(link, self.cdf(lax.stop_gradient(link)).code)

    def absolute_deviation(self, link: Array) -> Array:
        distance = self.target.from_link(self.family, self.links) - self.target.from_link(self.family, link)
        terms = jnp.where(jnp.isfinite(distance), distance, 0.0) * self.weights
        return jnp.sum(terms) - 2 * _cut(self.links, terms, _cells(terms), link).mass


def _excess(link: Array, inputs: tuple[LatticeMarginal, Array]) -> Array:
    return inputs[0]._cut(link).mass - inputs[1]


def _imbalance(split: Array, inputs: tuple[LatticeMarginal, Array]) -> Array:
    """The log density at the lower limit less that at the upper, when the lower tail has this logit of the rest."""
    marginal, level = inputs
    p = (1 - level) * jax.nn.sigmoid(split) + level * np.array([0.0, 1.0])
    low, high = jax.vmap(lambda share: marginal._log_density(marginal._quantile(share)))(p)
    return low - high
