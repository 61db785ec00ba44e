"""The fatigue life of Birnbaum and Saunders (1969): F = Phi((sqrt(t / scale) - sqrt(scale / t)) / shape)."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import ByName
from jaxrel._data.life_data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments_of_all
from jaxrel._model.params import Params
from jaxrel._numerics import normal
from jaxrel._numerics.special import LOG_TWO_PI


def _half_log(t: Array, params: Params) -> Array:
    return (jnp.log(t) - params.log("scale")) / 2


def _standardise(t: Array, params: Params) -> Array:
    return 2 * jnp.sinh(_half_log(t, params)) / params["shape"]


def _log_pdf(t: Array, params: Params) -> Array:
    x = _half_log(t, params)
    log_slope = jnp.logaddexp(x, -x) - math.log(2) - params.log("shape") - jnp.log(t)
    return log_slope - (_standardise(t, params) ** 2 + LOG_TWO_PI) / 2


def _log_time(log_h: Array, params: Params) -> Array:
    return params.log("scale") + 2 * jnp.arcsinh(params["shape"] * normal.at_log_hazard(log_h) / 2)


def _initial(data: LifeData) -> ByName:
    centre, spread = log_moments_of_all(data)
    return {"shape": 2 * jnp.sinh(spread / 2), "scale": jnp.exp(centre)}


birnbaum_saunders = Family(
    "birnbaum_saunders",
    ["shape", "scale"],
    log_cdf=lambda t, params: normal.log_cdf(_standardise(t, params)),
    log_reliability=lambda t, params: normal.log_cdf(-_standardise(t, params)),
    log_pdf=_log_pdf,
    log_time=_log_time,
    log_mean=lambda params: params.log("scale") + jnp.log1p(params["shape"] ** 2 / 2),
    initial=_initial,
)
