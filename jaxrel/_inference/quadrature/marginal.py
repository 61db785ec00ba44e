"""The distribution of a target, from its values on the lattice.

Summing the weights below a level would be accurate to one step only. Instead the lattice is cut
into lines along which the target changes most, and on each line polynomials through eight nodes
locate the crossing and integrate the density up to it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._inference.estimate import SIDES, Checked
from jaxrel._inference.modes import find_mode
from jaxrel._model.family import Family
from jaxrel._model.status import Status, flag, worst
from jaxrel._model.targets import Target
from jaxrel._numerics.record import Record, static
from jaxrel._numerics.roots import implicit, solve_increasing, with_slope

_STENCIL = np.arange(-3, 5)
_COEFFICIENTS = np.linalg.inv(np.vander(_STENCIL - 0.5))
"""From values on the stencil to a polynomial in the distance from the middle of the cell."""
_INTEGRAL = np.vstack([_COEFFICIENTS / np.arange(8, 0, -1)[:, None], np.zeros(8)])
_CELL = np.polyval(_INTEGRAL, 0.5) - np.polyval(_INTEGRAL, -0.5)
_FAR = 1e18


def _evaluate(matrix: Any, values: Array, at: Array) -> Array:
    result = jnp.zeros_like(at)
    for row in matrix:
        result = result * at + jnp.sum(row * values, axis=-1)
    return result


def _mass_below(links: Array, weights: Array, level: Array) -> tuple[Array, Array]:
    """The integral of ``weights`` where ``links <= level``, and the mass of cells whose crossing is left rough."""
    count = links.shape[1]
    padded = jnp.pad(weights, ((0, 0), (3, 4)))
    cells = sum(share * padded[:, i : i + count - 1] for i, share in enumerate(_CELL))
    below = links <= level
    total = jnp.sum(jnp.where(below[:, :-1], cells, 0.0))
    crossed = jnp.where(below[:, :-1] != below[:, 1:], jnp.abs(cells), -1.0)
    for _ in range(2):
        cell, exists = jnp.argmax(crossed, axis=1), jnp.max(crossed, axis=1) > 0
        crossed = jnp.where(np.arange(count - 1) == cell[:, None], -1.0, crossed)
        gaps = jnp.take_along_axis(links, jnp.clip(cell[:, None] + _STENCIL, 0, count - 1), axis=1) - level
        gaps = jnp.where(exists[:, None], gaps, _STENCIL - 0.5)
        local = jnp.take_along_axis(padded, cell[:, None] + _STENCIL + 3, axis=1)
        rise = gaps[:, 4] - gaps[:, 3]
        at = -0.5 - gaps[:, 3] / rise
        for _ in range(3):
            value, slope = with_slope(lambda t, gaps=gaps: _evaluate(_COEFFICIENTS, gaps, t))(at)  # type: ignore[misc]
            moved = at - value / jnp.where(slope * rise > 0, slope, rise)
            at = jnp.where(jnp.abs(moved) < 0.51, moved, at)
        remainder = jnp.sum(np.polyval(_INTEGRAL, 0.5) * local, axis=1) - _evaluate(_INTEGRAL, local, at)
        total -= jnp.sum(jnp.where(exists, jnp.sign(rise) * remainder, 0.0))
    return total, jnp.sum(jnp.maximum(crossed, 0.0))


_mass_below = jax.jit(_mass_below)


class LatticeMarginal(Record):
    family: Family
    target: Target
    links: Array
    weights: Array
    lattice_error: Array
    limit: float = static()

    @classmethod
    def of(cls, family: Family, target: Target, links: Array, weights: Array, error: Array, limit: float) -> Any:
        error += jnp.sum(jnp.where(jnp.isnan(links), weights, 0.0))
        links = jnp.clip(jnp.where(jnp.isnan(links), _FAR, links), -_FAR, _FAR)
        lines = [[jnp.moveaxis(x, axis, -1).reshape(-1, len(x)) for x in (links, weights)] for axis in range(links.ndim)]
        change = jnp.stack([jnp.sum(w[:, 1:] * jnp.minimum(jnp.abs(jnp.diff(g)), 1e3) * (w[:, 1:] > 1e-5)) for g, w in lines])
        links, weights = (lax.select_n(jnp.argmax(change).astype(jnp.int32), *x) for x in zip(*lines, strict=True))
        return cls(family, target, links, weights, error, limit)

    def _cdf(self, link: Array) -> Array:
        return _mass_below(self.links, self.weights, link)[0]

    def _moments(self) -> tuple[Array, Array]:
        """A rough centre and scale, to start searches from."""
        weights = jnp.where((jnp.abs(self.links) < _FAR) & (self.weights > 1e-3 * jnp.max(self.weights)), self.weights, 0)
        centre = jnp.sum(weights * self.links) / jnp.maximum(jnp.sum(weights), 1e-30)
        return centre, jnp.sum(weights * jnp.abs(self.links - centre)) + 1e-30

    def cdf(self, link: Array) -> Checked:
        link = jnp.clip(link, -_FAR, _FAR)
        value, rough = _mass_below(self.links, self.weights, link)
        halved = self.weights[::2, ::2] / jnp.sum(self.weights[::2, ::2])
        # Halving the step gains far more than a factor of 10 on anything smooth, and about 2 on a jump.
        gap = jnp.abs(value - _mass_below(self.links[::2, ::2], halved, link)[0])
        error = lax.stop_gradient(gap / 10 + rough + self.lattice_error)
        return Checked(jnp.clip(value, 0.0, 1.0), flag(~(error < self.limit), Status.INACCURATE), error)

    def log_pdf(self, link: Array) -> Array:
        return jnp.log(jnp.maximum(with_slope(self._cdf)(link)[1], 0.0))

    def _quantile(self, p: Array) -> Array:
        inputs = self, p
        frozen = lax.stop_gradient(inputs)
        centre, scale = frozen[0]._moments()
        low, high = jnp.min(frozen[0].links), jnp.max(frozen[0].links)
        root = solve_increasing(with_slope(lambda link: _excess(link, frozen)), centre, scale)
        # An atom at an end of the range, such as R(t) = 0 beyond the support, can hold the quantile.
        atoms = [jnp.sum(jnp.where(frozen[0].links == side * _FAR, frozen[0].weights, 0.0)) for side in SIDES]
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
        split = solve_increasing(with_slope(lambda u: _imbalance(u, frozen)), jnp.zeros(()), 1.0, -edge, edge)
        # A density that never turns puts one limit at the end of the range.
        at_end = jnp.abs(split) > edge - 0.01
        share = jnp.where(at_end, split > 0, jax.nn.sigmoid(implicit(_imbalance, split, inputs)))
        p = (1 - level) * share + level * np.array([0.0, 1.0])
        open_end = at_end & (SIDES * split > 0)
        links, codes, errors = jax.vmap(self.quantile)(jnp.where(open_end, 0.5, p))
        return Checked(jnp.where(open_end, SIDES * jnp.inf, links), worst(*codes), jnp.max(errors))

    def mode(self) -> Checked:
        link = find_mode(self)
        return Checked(link, self.cdf(lax.stop_gradient(link)).code)

    def absolute_deviation(self, link: Array) -> Array:
        distance = self.target.from_link(self.family, self.links) - self.target.from_link(self.family, link)
        terms = jnp.where(jnp.isfinite(distance), distance, 0.0) * self.weights
        return jnp.sum(terms) - 2 * _mass_below(self.links, terms, link)[0]


def _excess(link: Array, inputs: tuple[LatticeMarginal, Array]) -> Array:
    return inputs[0]._cdf(link) - inputs[1]


def _imbalance(split: Array, inputs: tuple[LatticeMarginal, Array]) -> Array:
    """The log density at the lower limit less that at the upper, when the lower tail has this logit of the rest."""
    marginal, level = inputs
    p = (1 - level) * jax.nn.sigmoid(split) + level * np.array([0.0, 1.0])
    low, high = jax.vmap(lambda share: marginal._log_density(marginal._quantile(share)))(p)
    return low - high
