"""The gamma distribution, with density proportional to t^(shape - 1) exp(-t / scale)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.arrays import ByName, Pair
from jaxrel._data.life_data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments
from jaxrel._model.params import Params
from jaxrel._numerics.incomplete import log_gamma_tails


def _tails(t: Array, params: Params) -> Pair:
    return log_gamma_tails(params["shape"], jnp.log(t) - params.log("scale"))


def _log_pdf(t: Array, params: Params) -> Array:
    log_x = jnp.log(t) - params.log("scale")
    return params["shape"] * log_x - jnp.exp(log_x) - lax.lgamma(params["shape"]) - jnp.log(t)


def _initial(data: LifeData) -> list[ByName]:
    centre, spread = log_moments(data)
    shape = 1.0 / spread**2 + 0.5 / spread
    return [{"shape": shape, "scale": jnp.exp(centre) / shape}, {"shape": jnp.ones(()), "scale": data.duration}]


gamma = Family(
    "gamma",
    ["shape", "scale"],
    log_cdf=lambda t, params: _tails(t, params)[0],
    log_reliability=lambda t, params: _tails(t, params)[1],
    log_pdf=_log_pdf,
    log_mean=lambda params: params.log("shape") + params.log("scale"),
    initial=_initial,
)
