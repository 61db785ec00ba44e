"""Coordinates in which a curved ridge is straight, and equally wide all along.

The parameters are taken in turn. Each is measured from its conditional mean given the earlier ones, in units of its
conditional standard deviation. Both are smooth functions that are fitted to a pilot's posteriors by regression. A
lattice in these coordinates can take long steps along the ridge. A poor fit costs nodes, but no accuracy.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values

_TURNS, _ROUNDNESS = np.array([-1.5, 0.0, 1.5]), 1.5
"""Where a fitted function may turn, and over what distance, in standard deviations."""
_MEAN_PENALTY, _WIDTH_PENALTY = 1e-6, 3e-3
"""On the squares of the coefficients, to keep them small where few nodes determine them."""
_WIDTH_STEPS = 4


def _ramps(y: Values) -> Values:
    """A line, and functions that turn from one line into another. Far out they follow a ridge's asymptote."""
    return np.vstack([y, np.hypot(_ROUNDNESS, y - _TURNS[:, None])])


def _mean_terms(y: Values, u: Values) -> Values:
    """From the earlier parameters and their straightened coordinates, which are rows."""
    twists = [later * _ramps(y[0]) for later in u[1:]]
    return np.vstack([np.ones(y.shape[1]), *map(_ramps, y), *twists])


def _width_terms(y: Values) -> Values:
    """They are bounded, so that no cell vanishes or grows without end."""
    gaps = (y[:, None] - _TURNS[:, None]).reshape(-1, y.shape[1])
    return np.vstack([np.ones(y.shape[1]), gaps / np.hypot(_ROUNDNESS, gaps)])


class _Conditional(NamedTuple):
    """The coefficients of one parameter's mean, and of the logarithm of its standard deviation."""

    mean: Values
    log_width: Values

    def at(self, y: Values, u: Values) -> tuple[Values, Values]:
        """Those two, from the earlier parameters and their straightened coordinates."""
        return self.mean @ _mean_terms(y, u), self.log_width @ _width_terms(y)


class Straightening(NamedTuple):
    origin: Values
    spread: Values
    order: list[int]
    conditionals: list[_Conditional]

    def points(self, places: Values) -> tuple[Values, Values]:
        """The parameters at these straightened coordinates, and the logarithm of the Jacobian there."""
        u, y, log_jacobian = places.T, np.empty(places.T.shape), np.zeros(len(places))
        for k, conditional in enumerate(self.conditionals):
            means, log_widths = conditional.at(y[:k], u[:k])
            y[k] = means + np.exp(log_widths) * u[k]
            log_jacobian += log_widths
        return self.origin + self.spread * y[np.argsort(self.order)].T, log_jacobian

    def places(self, x: Values) -> Values:
        y = ((x - self.origin) / self.spread).T[self.order]
        u = np.empty(y.shape)
        for k, conditional in enumerate(self.conditionals):
            means, log_widths = conditional.at(y[:k], u[:k])
            u[k] = (y[k] - means) * np.exp(-log_widths)
        return u.T


def fit(x: Values, mass: Values, cell: Values) -> Straightening:
    """For the nodes ``x``, which are rows, and each sample's ``mass`` on them. ``cell`` is a cell's covariance."""
    pooled = mass.mean(axis=0)
    origin = pooled @ x
    spread = np.sqrt(pooled @ (x - origin) ** 2 + np.diag(cell))
    scaled, precision = ((x - origin) / spread).T, np.linalg.inv(cell / np.outer(spread, spread))

    def in_order(order: list[int]) -> tuple[float, Straightening]:
        y, u, conditionals, volume = scaled[order], np.empty(scaled.shape), [], 0.0
        for k, axis in enumerate(order):
            means, widths = _mean_terms(y[:k], u[:k]), _width_terms(y[:k])
            own = _fit_conditional(y[k], means, widths, mass, 1 / precision[axis, axis])
            log_widths = own.log_width @ widths
            u[k] = (y[k] - own.mean @ means) * np.exp(-log_widths)
            conditionals.append(own)
            volume += pooled @ log_widths
        return volume, Straightening(origin, spread, order, conditionals)

    # The order that leaves the least volume describes the posteriors best.
    tried = (in_order(list(order)) for order in itertools.permutations(range(x.shape[1])))
    return min(tried, key=lambda found: found[0])[1]


def _fit_conditional(y: Values, means: Values, widths: Values, mass: Values, least: float) -> _Conditional:
    """Each sample has an intercept of its own, since their ridges lie side by side. No variance is below ``least``."""
    pooled, columns = mass.mean(axis=0), np.vstack([means[1:], y])
    own = mass @ columns.T
    within = (columns * pooled) @ columns.T - own.T @ own / len(mass)
    slopes = np.linalg.solve(within[:-1, :-1] + _MEAN_PENALTY * np.eye(len(within) - 1), within[:-1, -1])
    residuals, intercepts = y - slopes @ means[1:], own[:, -1] - own[:, :-1] @ slopes
    squares = pooled * (residuals**2 + least) + (intercepts**2 @ mass - 2 * residuals * (intercepts @ mass)) / len(mass)

    # The squares follow a gamma regression with a logarithmic link, which Fisher scoring fits.
    log_variance = np.log(squares.sum()) * np.eye(len(widths))[0]
    penalty = _WIDTH_PENALTY * np.diag(np.arange(len(widths)) > 0)
    information = (widths * pooled) @ widths.T + penalty
    for _ in range(_WIDTH_STEPS):
        score = widths @ (squares * np.exp(-log_variance @ widths) - pooled) - penalty @ log_variance
        step = np.linalg.solve(information, score)
        log_variance += step / max(1.0, np.abs(step @ widths).max())
    return _Conditional(np.append(np.median(intercepts), slopes), log_variance / 2)
