"""The Gompertz distribution, H(t) = shape (exp(t / scale) - 1)."""

import jax.numpy as jnp

from jaxrel._model.exponent import Exponent
from jaxrel._model.family import Family
from jaxrel._numerics.special import log_expm1_of_log, log_softplus

gompertz = Family(
    "gompertz",
    ["shape", "scale"],
    log_cumulative_hazard=lambda t, params: params.log("shape") + log_expm1_of_log(jnp.log(t) - params.log("scale")),
    log_hazard=lambda t, params: params.log("shape") - params.log("scale") + t / params["scale"],
    log_time=lambda log_h, params: params.log("scale") + log_softplus(log_h - params.log("shape")),
    initial=lambda data: {"scale": data.duration / 3},
    exponent=Exponent("shape"),
)
