"""The generalized gamma distribution in Prentice's (1974) form.

With w = (log t - mu) / sigma, exp(q w) / q^2 is gamma with shape 1 / q^2. It is the Weibull at q = 1, the gamma at
q = sigma, and the lognormal at q = 0. The log density of w is a constant less g(w) = (exp(q w) - 1 - q w) / q^2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import ByName, Pair
from jaxrel._data.life_data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments, log_moments_of_all
from jaxrel._model.params import POSITIVE, REAL, Params
from jaxrel._numerics.incomplete import log_gamma_tails
from jaxrel._numerics.special import log1mexp
from jaxrel._numerics.stirling import SMALL_Q, exp_remainder, log_gamma_density


def _outer_tail(w: Array, q: Array) -> Array:
    """For a small q, the log probability of lying beyond w as seen from 0, by a fixed rule."""
    side, bend = jnp.where(w > 0, 1.0, -1.0)[..., None], jnp.exp(q * w)[..., None]
    slope, skew = side * (w * (1 + q * w * exp_remainder(q * w)))[..., None], side * q[..., None]

    def rise(s: Array) -> Array:
        """g at this distance beyond w, less g(w)."""
        return s * slope + bend * s**2 * exp_remainder(skew * s)

    # Where the density has fallen by exp(-40): a quadratic guess, refined by Newton's method.
    end = 80.0 / (slope + jnp.sqrt(slope**2 + 80.0 * bend))
    for _ in range(3):
        end -= (rise(end) - 40.0) / (slope + bend * end * (1 + skew * end * exp_remainder(skew * end)))
    end, (nodes, weights) = lax.stop_gradient(end), np.polynomial.legendre.leggauss(32)
    return log_gamma_density(w, q) + jnp.log(
        jnp.sum(end * weights / 2 * jnp.exp(-rise(end * (nodes + 1) / 2)), axis=-1)
    )


def _tails(t: Array, params: Params) -> Pair:
    """log F and log R."""
    w, q = jnp.broadcast_arrays((jnp.log(t) - params["mu"]) / params["sigma"], jnp.asarray(params["q"], float))
    near = jnp.abs(q) < SMALL_Q
    outer = _outer_tail(jnp.where(near, w, 1.0), jnp.where(near, q, 0.0))
    inner = log1mexp(-outer)
    far_q = jnp.where(near, 1.0, q)
    below, above = log_gamma_tails(1 / far_q**2, far_q * jnp.where(near, 0.0, w) - jnp.log(far_q**2))
    first, second, in_order = jnp.where(near, inner, below), jnp.where(near, outer, above), jnp.where(near, w, q) > 0
    return jnp.where(in_order, first, second), jnp.where(in_order, second, first)


def _log_pdf(t: Array, params: Params) -> Array:
    w = (jnp.log(t) - params["mu"]) / params["sigma"]
    return log_gamma_density(w, jnp.asarray(params["q"], float)) - params.log("sigma") - jnp.log(t)


def _initial(data: LifeData) -> list[ByName]:
    centre, spread = log_moments(data)
    sigma = log_moments_of_all(data)[1]
    return [{"mu": centre + 0.5 * q * spread, "sigma": sigma, "q": jnp.full((), q)} for q in (0.1, 1.0, -1.0)]


generalized_gamma = Family(
    "generalized_gamma",
    {"mu": REAL, "sigma": POSITIVE, "q": REAL},
    log_cdf=lambda t, params: _tails(t, params)[0],
    log_reliability=lambda t, params: _tails(t, params)[1],
    log_pdf=_log_pdf,
    initial=_initial,
)
