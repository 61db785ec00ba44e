"""The inverse Gaussian distribution, whose variance is mean^3 / shape.

With a = sqrt(shape / t) (t / mean - 1) and b = sqrt(shape / t) (t / mean + 1), the cdf is
Phi(a) + exp(2 shape / mean) Phi(-b).
"""

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import ByName, Pair
from jaxrel._data.life_data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments_of_all
from jaxrel._model.params import Params
from jaxrel._numerics import normal
from jaxrel._numerics.special import LOG_TWO_PI, OFF_CENTRE, log1mexp

_FAR = 30.0
"""From here on Mills' ratio comes from its series."""


def _scores(t: Array, params: Params) -> Pair:
    root, ratio = jnp.exp((params.log("shape") - jnp.log(t)) / 2), jnp.exp(jnp.log(t) - params.log("mean"))
    return root * (ratio - 1), root * (ratio + 1)


def _log_mills(z: Array) -> Array:
    """log(Phi(-z) / phi(z)), for z from about 0 up. The two terms of F are phi(a) times this ratio at -a and at b."""
    near, far = jnp.minimum(z, _FAR), jnp.maximum(z, _FAR)
    u = 1 / far**2
    series = jnp.log1p(-u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))) - jnp.log(far)
    return jnp.where(z < _FAR, normal.log_cdf(-near) + (near**2 + LOG_TWO_PI) / 2, series)


def _tails(t: Array, params: Params) -> Pair:
    """log F and log R, from a sum before the mean and a difference after it."""
    a, b = _scores(t, params)
    late = a > -OFF_CENTRE
    log_density, first, second = -(a**2 + LOG_TWO_PI) / 2, _log_mills(jnp.where(late, a, -a)), _log_mills(b)
    # So far out that the two ratios round to the same number, each is 1 / z.
    gap = jnp.where(first - second > 1e-9, first - second, 2 * jnp.exp(params.log("mean") - jnp.log(t)))
    gap = jnp.where(late & ((a > _FAR) | (first > second)), jnp.where(a > _FAR, gap, first - second), 1.0)
    outer = log_density + jnp.where(late, first + log1mexp(gap), jnp.logaddexp(first, second))
    inner = log1mexp(-outer)
    return jnp.where(late, inner, outer), jnp.where(late, outer, inner)


def _log_pdf(t: Array, params: Params) -> Array:
    return (params.log("shape") - 3 * jnp.log(t) - LOG_TWO_PI - _scores(t, params)[0] ** 2) / 2


def _initial(data: LifeData) -> ByName:
    """From the lognormal with the same rough moments."""
    centre, spread = log_moments_of_all(data)
    variance = jnp.minimum(spread, 2.0) ** 2
    mean = jnp.exp(centre + variance / 2)
    return {"mean": mean, "shape": mean / jnp.expm1(variance)}


inverse_gaussian = Family(
    "inverse_gaussian",
    ["mean", "shape"],
    log_cdf=lambda t, params: _tails(t, params)[0],
    log_reliability=lambda t, params: _tails(t, params)[1],
    log_pdf=_log_pdf,
    log_mean=lambda params: params.log("mean"),
    initial=_initial,
)
