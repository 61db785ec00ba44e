"""A target's posterior distribution from the means of a few columns, with no sorting.

The target's link is mapped to an angle y between -pi and pi. The posterior means of cos(j y) and sin(j y) are the
Fourier coefficients of the density of y, so they give its density and its cdf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxrel._core.arrays import Numeric, Pair, Values, namespace
from jaxrel._core.status import Status, flag, no_flag
from jaxrel._inference.bayes.marginal import Marginal
from jaxrel._inference.estimate import Checked
from jaxrel._numerics.roots import solve_increasing, with_slope
from jaxrel.targets._scale import Scale

MOST = 64
"""Harmonics of one target."""
_GRID, _NEWTON_STEPS = 256, 3
"""Angles at which the cdf is read first, and the steps to a quantile from between two of them."""
_RISE = 2.0
"""The coefficients count as having risen once they are this many times the smallest before them."""
_RESOLVED = 3e-3
"""A rise counts only after they have fallen below this. An earlier one comes from the posterior's own shape."""
_EDGE = 7.0
"""The largest logit of the share that a shortest interval may leave to one tail."""


class Angles(NamedTuple):
    """The map y = gain arctan((s - centre) / width) + turn, where s = arcsinh((link - origin) / knee).

    The arcsinh takes out any skewness. Links that would go beyond -pi or pi stop there. If those hold any mass, the
    coefficients never fall below it, and so it shows as error.
    """

    origin: Numeric
    knee: Numeric
    centre: Numeric
    width: Numeric
    gain: Numeric = 2.0
    turn: Numeric = 0.0

    def straightened(self, link: Numeric) -> Numeric:
        return namespace(self, link).arcsinh((link - self.origin) / self.knee)

    def of(self, link: Numeric) -> Numeric:
        xp = namespace(self, link)
        angle = self.gain * xp.arctan((self.straightened(link) - self.centre) / self.width) + self.turn
        return xp.clip(angle, -np.pi, np.pi)

    def filled_by(self, links: Values) -> "Angles":
        """The same map, stretched so that these links go once round the circle."""
        low, high = self.of(np.array([np.fmin.reduce(links, initial=np.inf), np.fmax.reduce(links, initial=-np.inf)]))
        factor = 2 * np.pi / max(high - low, 0.1)
        return self._replace(gain=factor * self.gain, turn=factor * (self.turn - (low + high) / 2))

    def link(self, angle: Array) -> Array:
        return self.origin + self.knee * jnp.sinh(self.centre + self.width * jnp.tan((angle - self.turn) / self.gain))

    def columns(self, links: Values, count: int, kind: DTypeLike = float) -> Values:
        """The cosines and the sines: shape (2, count, nodes)."""
        found, turn = np.empty((2, count, len(links)), kind), np.exp(1j * np.nan_to_num(self.of(links)))
        power = turn.copy()
        for order in range(count):
            found[0, order], found[1, order] = power.real, power.imag
            power *= turn
        return found


class Series(NamedTuple):
    """Fourier coefficients along a last axis of length `MOST`. Those that cannot be trusted are 0."""

    cosines: Numeric
    sines: Numeric
    error: Numeric
    """In a probability."""


def _tails(cosines: Numeric, sines: Numeric) -> Numeric:
    """The error of stopping at each coefficient. One may be small by chance, but three in a row are not.

    Past the lattice's own frequency they may be small again. So once they have risen, there is no stopping later.
    """
    xp = namespace(cosines)
    sizes = xp.sqrt(cosines**2 + sines**2)
    errors = (sizes[..., :-2] + sizes[..., 1:-1] + sizes[..., 2:]) / 8
    least = np.minimum.accumulate(errors, axis=-1) if xp is np else lax.cummin(errors, errors.ndim - 1)
    has_risen = xp.cumsum((errors > _RISE * least) & (least < _RESOLVED), axis=-1) > 0
    return xp.where(has_risen, np.inf, errors)


def errors_with(counts: Values, cosines: Values, sines: Values) -> Values:
    """The error that `truncated` would give with each of these numbers of coefficients, along a last axis."""
    return np.minimum.accumulate(_tails(cosines, sines), axis=-1)[..., counts - 3]


def truncated(cosines: Numeric, sines: Numeric) -> Series:
    """Coefficients fall until the lattice's own frequency shows, and then rise. They are cut at the least."""
    xp, count, tails = namespace(cosines), cosines.shape[-1], _tails(cosines, sines)
    kept = xp.arange(count) <= tails.argmin(axis=-1)[..., None] + 1
    padding = [(0, 0)] * (cosines.ndim - 1) + [(0, MOST - count)]
    return Series(xp.pad(cosines * kept, padding), xp.pad(sines * kept, padding), tails.min(axis=-1))


class FourierMarginal(Marginal):
    series: Series
    angles: Angles

    def _at(self, angle: Array) -> Pair:
        """The cdf and the density of the angle, by Horner's rule in exp(i angle)."""
        order, (cosines, sines, _) = np.arange(1.0, MOST + 1), self.series
        turn, coefficients = lax.complex(jnp.cos(angle), jnp.sin(angle)), lax.complex(cosines, -sines)

        def step(sums: Pair, term: Pair) -> tuple[Pair, None]:
            return ((sums[0] + term[0] / term[1]) * turn, (sums[1] + term[0]) * turn), None

        zero = jnp.zeros_like(turn)
        mass, density = lax.scan(step, (zero, zero), (coefficients, jnp.asarray(order)), reverse=True, unroll=8)[0]
        start = jnp.sum(sines * (-1) ** order / order)
        return 0.5 + (angle / 2 + mass.imag + start) / np.pi, (0.5 + density.real) / np.pi

    def _search(self, p: Array) -> Pair:
        """The angle of a quantile, and the density there."""
        grid, order = np.linspace(-np.pi, np.pi, _GRID), np.arange(1.0, MOST + 1)[:, None]
        waves = np.vstack([np.sin(order * grid) / order, ((-1) ** order - np.cos(order * grid)) / order])
        masses = 0.5 + (grid / 2 + jnp.matmul(jnp.concatenate(self.series[:2]), waves, precision="highest")) / np.pi
        cell, step = jnp.clip(jnp.sum(masses < p) - 1, 0, _GRID - 2), grid[1] - grid[0]
        below, above = lax.dynamic_slice_in_dim(masses, cell, 2)
        low = -np.pi + step * cell

        def newton(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            mass, density = self._at(state[0])
            return jnp.clip(state[0] - (mass - p) / density, low, low + step), density, mass - p

        start = low + step * (p - below) / (above - below)
        angle, density, missed = lax.fori_loop(0, _NEWTON_STEPS, newton, (start, start, start))
        return angle, jnp.where(jnp.abs(missed) < 1e-6, density, jnp.nan)

    def _checked(self, angle: Array, density: Array, p: Array) -> Checked:
        """Near a probability of 0 or 1, the series' error is more than all that the tail holds."""
        link, slope = with_slope(self.angles.link)(angle)
        doubtful = ~(density > 0) | ~(100 * self.series.error < jnp.minimum(p, 1 - p))
        return Checked(link, flag(doubtful, Status.INACCURATE), self.series.error / density * slope)

    def cdf(self, link: Array) -> Checked:
        return Checked(jnp.clip(self._at(self.angles.of(link))[0], 0.0, 1.0), no_flag(), self.series.error)

    def quantile(self, p: Array) -> Checked:
        return self._checked(*self._search(p), p)

    def shortest(self, level: Array, scale: Scale) -> Checked:
        """A search in the logit of the lower tail's share, for where the density is the same at both ends."""

        def tails(split: Array) -> Array:
            return (1 - level) * jax.nn.sigmoid(split) + level * np.array([0.0, 1.0])

        def imbalance(split: Array) -> tuple[Array, None]:
            angles, densities = jax.vmap(self._search)(tails(split))
            links, slopes = with_slope(self.angles.link)(angles)
            heights = jnp.log(jnp.maximum(densities, 1e-300) / slopes) - scale.log_slope(links)
            return heights[0] - heights[1], None

        split = solve_increasing(imbalance, jnp.zeros(()), 1.0, -_EDGE, _EDGE)
        links, codes, errors = lax.map(self.quantile, tails(split))
        # A density that never turns puts one limit at the end of the range, which the quadrature finds.
        return Checked(links, flag(codes.any() | ~(jnp.abs(split) < _EDGE - 0.01), Status.INACCURATE), errors.max())
