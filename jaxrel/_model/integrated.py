"""The two tails of a distribution whose author gave only its density."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.special import eps, finite_or, log1mexp, log_huge

LogDensity = Callable[[Array], Array]


class Density(NamedTuple):
    log_pdf: LogDensity
    """As a function of log t."""
    end: Any
    """Of the support, or None."""
    exact: bool = False
    """Whether it keeps the digits of a time that is closer to the end than rounding can tell."""

    def unbounded(self, x: Array) -> Array:
        """The log density of x, which is log T, or the log odds of T / end."""
        if self.end is None:
            return self.log_pdf(x) + x
        log_t = jnp.log(self.end) + jax.nn.log_sigmoid(x)
        return self.log_pdf(log_t) + log_t + jax.nn.log_sigmoid(-x)

    @property
    def highest(self) -> float:
        """The largest x at which the density has digits."""
        return log_huge() if self.end is None or self.exact else -0.5 * math.log(eps())


_STEP = 1 / 30
_U = np.arange(-3.6, 5.6, _STEP)
_WIDTHS = 2.0 ** np.arange(-16, 12, 1.5)


def _log_integral(density: Density, start: Array, side: Array) -> tuple[Array, Array]:
    """From ``start`` to the infinity on that ``side``, and its relative error. The nodes run along a first axis.

    It is the trapezoid rule in u, where the distance exp(u - exp(-u)) is in units of that over which the density falls
    by a factor e. Past the times that can be represented, the log density goes on along its last slope.
    """
    log_density = density.unbounded

    def at(distance: Array) -> Array:
        x = start + side * distance
        inside = jnp.clip(x, -log_huge(), density.highest)
        points = jnp.concatenate([inside, inside[-1:] - side])
        # A density that has no value far out, as where its formula overflows, must not spoil the gradient.
        known = jnp.isfinite(lax.stop_gradient(log_density(points)))
        values = jnp.where(known, log_density(jnp.where(known, points, start)), -1e30)
        return values[:-1] + jnp.abs(x - inside) * jnp.minimum(values[-2] - values[-1], 0.0)

    column = (-1,) + (1,) * start.ndim
    falls = lax.stop_gradient(log_density(start) - at(jnp.asarray(_WIDTHS).reshape(column)))
    unit = jnp.max(jnp.where(falls < 1.0, _WIDTHS.reshape(column), _WIDTHS[0]), axis=0)
    distance, slope = (x.reshape(column) for x in (np.exp(_U - np.exp(-_U)), 1 + np.exp(-_U)))
    log_terms = at(unit * distance) + np.log(_STEP * distance * slope)
    shift = lax.stop_gradient(finite_or(jnp.max(log_terms, axis=0), 0.0))
    terms = jnp.exp(log_terms - shift)
    total = jnp.sum(terms, axis=0)
    # The rule converges so fast that its error is about the square of that of every other node.
    error = (2 * jnp.sum(terms[::2], axis=0) / total - 1) ** 2 + terms[-1] / total
    return shift + jnp.log(total * unit), lax.stop_gradient(error)


def log_tails(density: Density, t: Array) -> tuple[Array, Array]:
    """log F and log R. The side on which the density falls is integrated, and both are NaN if that is too rough."""
    log_density, x = density.unbounded, jnp.log(t) - (0.0 if density.end is None else jnp.log(density.end - t))
    x = jnp.broadcast_to(x, jax.eval_shape(log_density, x).shape)
    upper = lax.stop_gradient(log_density(x + 1e-3) < log_density(x - 1e-3)) | (x > density.highest)
    near, error = _log_integral(density, x, jnp.where(upper, 1.0, -1.0))
    near += jnp.where(error < eps() ** 0.45, 0.0, jnp.nan)
    # So far out that the density is 0, the side is that of the time.
    lost = ~(log_density(x) > -1e29)
    upper, near = jnp.where(lost, x > 0, upper), jnp.where(lost, -1e30, near)
    far = log1mexp(jnp.minimum(-near, 1e4))
    return jnp.where(upper, far, near), jnp.where(upper, near, far)


def total_mass(density: Density) -> Array:
    """The integral of the density, from its highest point both ways. NaN if that is too rough."""
    x = jnp.linspace(-15.0, 15.0, 601)
    mode = x[jnp.argmax(finite_or(density.unbounded(x), -jnp.inf))]
    sides, errors = _log_integral(density, jnp.full(2, mode), jnp.array([-1.0, 1.0]))
    return jnp.where(jnp.max(errors) < 1e-4, jnp.sum(jnp.exp(sides)), jnp.nan)
