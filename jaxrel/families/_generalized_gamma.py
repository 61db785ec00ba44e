"""The generalized gamma distribution in Prentice's (1974) form.

With w = (log t - mu) / sigma, exp(q w) / q^2 is gamma with shape 1 / q^2. It is the Weibull at q = 1, the gamma at
q = sigma, and the lognormal at q = 0. The log density of w is a constant less g(w) = (exp(q w) - 1 - q w) / q^2.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._data.life_data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments
from jaxrel._model.params import POSITIVE, REAL, Params
from jaxrel._numerics.incomplete import log_gamma_tails
from jaxrel._numerics.special import log1mexp

_SMALL = 0.25
"""Below this size of q, the gamma function's shape is too large for it, and series in q take its place."""


def _remainder(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2."""
    near = jnp.abs(x) < 0.3
    small, large = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    series = jnp.polyval(jnp.array([1 / math.factorial(k) for k in range(14, 1, -1)]), small, unroll=16)
    return jnp.where(near, series, (jnp.expm1(large) - large) / large**2)


def _log_density(w: Array, q: Array) -> Array:
    """Of w. Its constant holds the error of Stirling's formula at 1 / q^2."""
    near = jnp.abs(q) < _SMALL
    shape, b = 1 / jnp.where(near, 1.0, q) ** 2, q**2
    exact = lax.lgamma(shape) - (shape - 0.5) * jnp.log(shape) + shape - math.log(2 * math.pi) / 2
    series = b * (1 / 12 - b**2 * (1 / 360 - b**2 * (1 / 1260 - b**2 * (1 / 1680 - b**2 / 1188))))
    return -math.log(2 * math.pi) / 2 - jnp.where(near, series, exact) - w**2 * _remainder(q * w)


def _outer_tail(w: Array, q: Array) -> Array:
    """For a small q, the log probability of lying beyond w as seen from 0, by a fixed rule."""
    side, bend = jnp.where(w > 0, 1.0, -1.0)[..., None], jnp.exp(q * w)[..., None]
    slope, skew = side * (w * (1 + q * w * _remainder(q * w)))[..., None], side * q[..., None]

    def rise(s: Array) -> Array:
        """g at this distance beyond w, less g(w)."""
        return s * slope + bend * s**2 * _remainder(skew * s)

    # Where the density has fallen by exp(-40): a quadratic guess, refined by Newton's method.
    end = 80.0 / (slope + jnp.sqrt(slope**2 + 80.0 * bend))
    for _ in range(3):
        end -= (rise(end) - 40.0) / (slope + bend * end * (1 + skew * end * _remainder(skew * end)))
    end, (nodes, weights) = lax.stop_gradient(end), np.polynomial.legendre.leggauss(32)
    return _log_density(w, q) + jnp.log(jnp.sum(end * weights / 2 * jnp.exp(-rise(end * (nodes + 1) / 2)), axis=-1))


def _tails(t: Array, params: Params) -> tuple[Array, Array]:
    """log F and log R."""
    w, q = jnp.broadcast_arrays((jnp.log(t) - params["mu"]) / params["sigma"], jnp.asarray(params["q"], float))
    near = jnp.abs(q) < _SMALL
    outer = _outer_tail(jnp.where(near, w, 1.0), jnp.where(near, q, 0.0))
    inner = log1mexp(-outer)
    far_q = jnp.where(near, 1.0, q)
    below, above = log_gamma_tails(1 / far_q**2, far_q * jnp.where(near, 0.0, w) - jnp.log(far_q**2))
    first, second, in_order = jnp.where(near, inner, below), jnp.where(near, outer, above), jnp.where(near, w, q) > 0
    return jnp.where(in_order, first, second), jnp.where(in_order, second, first)


def _log_pdf(t: Array, params: Params) -> Array:
    w = (jnp.log(t) - params["mu"]) / params["sigma"]
    return _log_density(w, jnp.asarray(params["q"], float)) - params.log("sigma") - jnp.log(t)


def _initial(data: LifeData) -> list[dict[str, Array]]:
    centre, spread = log_moments(data)
    sigma = spread + (jnp.log(data.duration) - centre) * data.suspensions / data.units
    return [{"mu": centre + 0.5 * q * spread, "sigma": sigma, "q": jnp.full((), q)} for q in (0.1, 1.0, -1.0)]


generalized_gamma = Family(
    "generalized_gamma",
    {"mu": REAL, "sigma": POSITIVE, "q": REAL},
    log_cdf=lambda t, params: _tails(t, params)[0],
    log_reliability=lambda t, params: _tails(t, params)[1],
    log_pdf=_log_pdf,
    initial=_initial,
)
