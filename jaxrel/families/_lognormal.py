"""The lognormal distribution: log T is normal with mean mu and standard deviation sigma."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel._model.data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments
from jaxrel._model.params import POSITIVE, REAL, Params


def _standardise(t: Array, params: Params) -> Array:
    return (jnp.log(t) - params["mu"]) / params["sigma"]


def _scaled_mills_ratio(x: Array) -> Array:
    """x (1 - Phi(x)) / phi(x) for x >= 5, by Laplace's continued fraction 1 / (1 + u / (1 + 2u / ...)), u = 1 / x^2.

    JAX's ``erfcx`` would serve, but in version 0.12 its second derivative fails on arrays.
    """
    top, bottom, u = np.poly1d([1.0]), np.poly1d([1.0]), 1 / x**2
    for k in range(22, 0, -1):
        top, bottom = bottom, bottom + np.poly1d([k, 0]) * top
    above, below = (functools.reduce(lambda total, c: total * u + c, p.coeffs.tolist()) for p in (top, bottom))
    return above / below


def _log_normal_cdf(z: Array) -> Array:
    """log Phi(z). JAX's ``log_ndtr`` keeps only a few digits of the tail that is near 0."""
    far = z < -5.0
    x = jnp.where(far, -z, 5.0)
    tail = lax.erfc(jnp.where(z > 0, z, -jnp.maximum(z, -6.0)) / math.sqrt(2)) / 2
    near = jnp.where(z > 0, jnp.log1p(-tail), jnp.log(jnp.where(z > 0, 1.0, tail)))
    return jnp.where(far, jnp.log(_scaled_mills_ratio(x) / (x * math.sqrt(2 * math.pi))) - x**2 / 2, near)


def _log_pdf(t: Array, params: Params) -> Array:
    return -(_standardise(t, params) ** 2 + math.log(2 * math.pi)) / 2 - jnp.log(t) - params.log("sigma")


def _log_time(log_h: Array, params: Params) -> Array:
    h = jnp.exp(log_h)
    early = h < math.log(2)
    z = ndtri(jnp.where(early, -jnp.expm1(-h), jnp.exp(-h)))
    return params["mu"] + params["sigma"] * jnp.where(early, z, -z)


def _initial(data: LifeData) -> dict[str, Array]:
    centre, spread = log_moments(data)
    return {"mu": centre, "sigma": spread + (jnp.log(data.duration) - centre) * data.suspensions / data.units}


lognormal = Family(
    "lognormal",
    {"mu": REAL, "sigma": POSITIVE},
    log_cdf=lambda t, params: _log_normal_cdf(_standardise(t, params)),
    log_reliability=lambda t, params: _log_normal_cdf(-_standardise(t, params)),
    log_pdf=_log_pdf,
    log_time=_log_time,
    log_mean=lambda params: params["mu"] + params["sigma"] ** 2 / 2,
    initial=_initial,
)
