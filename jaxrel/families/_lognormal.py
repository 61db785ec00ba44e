"""The lognormal distribution: log T is normal with mean mu and standard deviation sigma."""

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import ByName
from jaxrel._data.life_data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments_of_all
from jaxrel._model.params import POSITIVE, REAL, Params
from jaxrel._numerics import normal
from jaxrel._numerics.special import LOG_TWO_PI


def _standardise(t: Array, params: Params) -> Array:
    return (jnp.log(t) - params["mu"]) / params["sigma"]


def _log_pdf(t: Array, params: Params) -> Array:
    return -(_standardise(t, params) ** 2 + LOG_TWO_PI) / 2 - jnp.log(t) - params.log("sigma")


def _log_time(log_h: Array, params: Params) -> Array:
    return params["mu"] + params["sigma"] * normal.at_log_hazard(log_h)


def _initial(data: LifeData) -> ByName:
    centre, spread = log_moments_of_all(data)
    return {"mu": centre, "sigma": spread}


lognormal = Family(
    "lognormal",
    {"mu": REAL, "sigma": POSITIVE},
    log_cdf=lambda t, params: normal.log_cdf(_standardise(t, params)),
    log_reliability=lambda t, params: normal.log_cdf(-_standardise(t, params)),
    log_pdf=_log_pdf,
    log_time=_log_time,
    log_mean=lambda params: params["mu"] + params["sigma"] ** 2 / 2,
    initial=_initial,
)
