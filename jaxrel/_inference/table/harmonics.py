"""A target's posterior distribution from the means of a few columns, with no sorting.

The target's link is mapped to an angle, y = 2 arctan((link - centre) / width). The posterior means of cos(j y) and
sin(j y) are the Fourier coefficients of the density of y, so they give its density and its cdf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Numeric, Values
from jaxrel._core.status import Status, flag
from jaxrel._data.columns import namespace
from jaxrel._inference.bayes.marginal import Marginal
from jaxrel._inference.estimate import Checked
from jaxrel._numerics.roots import solve_increasing, solve_keeping
from jaxrel.targets._scale import Scale

MOST = 64
"""Harmonics of one target."""
_GRID = 96
"""Angles at which the cdf is read first, to start the search for a quantile."""
_EDGE = 7.0
"""The largest logit of the share that a shortest interval may leave to one tail."""


def columns(links: Values, centre: float, width: float, count: int) -> Values:
    """The cosines and then the sines: shape (2 count, nodes)."""
    turn = np.exp(2j * np.arctan(np.nan_to_num((links - centre) / width)))
    powers = np.cumprod(np.broadcast_to(turn, (count, len(turn))), axis=0)
    return np.concatenate([powers.real, powers.imag])


class Series(NamedTuple):
    """Fourier coefficients along a last axis of length `MOST`. Those that cannot be trusted are 0."""

    cosines: Numeric
    sines: Numeric
    error: Numeric
    """In a probability."""


def truncated(cosines: Numeric, sines: Numeric) -> Series:
    """Coefficients fall until they reach the lattice's own frequency, and then rise again. They are cut at the least."""
    xp, count = namespace(cosines), cosines.shape[-1]
    sizes = xp.hypot(cosines, sines)
    # One coefficient may be small by chance, but three in a row are not.
    tails = sizes[..., :-2] + sizes[..., 1:-1] + sizes[..., 2:]
    kept = xp.arange(count) <= tails.argmin(axis=-1)[..., None] + 1
    padding = [(0, 0)] * (cosines.ndim - 1) + [(0, MOST - count)]
    return Series(xp.pad(cosines * kept, padding), xp.pad(sines * kept, padding), tails.min(axis=-1) / 8)


class FourierMarginal(Marginal):
    series: Series
    centre: Array
    width: Array

    def _angle(self, link: Array) -> Array:
        return 2 * jnp.arctan((link - self.centre) / self.width)

    def _link(self, angle: Array) -> Array:
        return self.centre + self.width * jnp.tan(angle / 2)

    def _at(self, angle: Array) -> tuple[Array, Array]:
        """The cdf and the density of the angle."""
        order, (cosines, sines, _) = np.arange(1.0, MOST + 1), self.series
        cosine, sine = _multiples(angle)
        mass = jnp.sum((cosines * sine - sines * (cosine - (-1) ** order)) / order)
        return 0.5 + (angle / 2 + mass) / np.pi, (0.5 + jnp.sum(cosines * cosine + sines * sine)) / np.pi

    def _search(self, p: Array) -> tuple[Array, Array]:
        """The angle of a quantile, and the density there."""
        grid, order = np.linspace(-np.pi, np.pi, _GRID), np.arange(1.0, MOST + 1)[:, None]
        waves = np.vstack([np.sin(order * grid) / order, ((-1) ** order - np.cos(order * grid)) / order])
        masses = 0.5 + (grid / 2 + jnp.matmul(jnp.concatenate(self.series[:2]), waves, precision="highest")) / np.pi
        step = grid[1] - grid[0]
        low = -np.pi + step * (jnp.sum(masses < p) - 1)

        def excess(angle: Array) -> tuple[Array, Array, Array]:
            mass, density = self._at(angle)
            return mass - p, density, density

        return solve_keeping(excess, jnp.zeros(()), low + step / 2, 1e4 * step, low, low + step)

    def _checked(self, angle: Array, density: Array, p: Array) -> Checked:
        """Near a probability of 0 or 1, the series' error is more than all that the tail holds."""
        slope = self.width / 2 / jnp.cos(angle / 2) ** 2
        doubtful = ~(density > 0) | ~(100 * self.series.error < jnp.minimum(p, 1 - p))
        return Checked(self._link(angle), flag(doubtful, Status.INACCURATE), self.series.error / density * slope)

    def cdf(self, link: Array) -> Checked:
        return Checked(jnp.clip(self._at(self._angle(link))[0], 0.0, 1.0), jnp.zeros((), jnp.int32), self.series.error)

    def quantile(self, p: Array) -> Checked:
        return self._checked(*self._search(p), p)

    def shortest(self, level: Array, scale: Scale) -> Checked:
        """A search in the logit of the lower tail's share, for where the density is the same at both ends."""

        def tails(split: Array) -> Array:
            return (1 - level) * jax.nn.sigmoid(split) + level * np.array([0.0, 1.0])

        def imbalance(split: Array) -> tuple[Array, None]:
            angles, densities = jax.vmap(self._search)(tails(split))
            heights = jnp.log(jnp.maximum(densities, 1e-300) * jnp.cos(angles / 2) ** 2)
            heights -= scale.log_slope(self._link(angles))
            return heights[0] - heights[1], None

        split = solve_increasing(imbalance, jnp.zeros(()), 1.0, -_EDGE, _EDGE)
        links, codes, errors = lax.map(self.quantile, tails(split))
        # A density that never turns puts one limit at the end of the range, which the quadrature finds.
        return Checked(links, flag(codes.any() | ~(jnp.abs(split) < _EDGE - 0.01), Status.INACCURATE), errors.max())


def _multiples(angle: Array) -> tuple[Array, Array]:
    """cos(j angle) and sin(j angle) for j up to `MOST`, from 16 of each by the formulas for a sum of angles."""
    fine, coarse = angle * np.arange(1.0, 9.0), angle * np.arange(0.0, MOST, 8.0)[:, None]
    cosine = jnp.cos(coarse) * jnp.cos(fine) - jnp.sin(coarse) * jnp.sin(fine)
    return cosine.ravel(), (jnp.sin(coarse) * jnp.cos(fine) + jnp.cos(coarse) * jnp.sin(fine)).ravel()
