"""The normal, smallest extreme value and logistic distributions, with the location mu and the scale sigma."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._model.params import POSITIVE, REAL, Params
from jaxrel._model.real_line import RealLineFamily
from jaxrel._numerics import normal as gaussian
from jaxrel._numerics.special import LOG_TWO_PI, log1mexp, log1mexp_of_log

Standard = Callable[[Array], Array]


def _family(
    name: str, log_cdf: Standard, log_reliability: Standard, log_pdf: Standard, at_hazard: Standard
) -> RealLineFamily:
    def standardised(t: Array, params: Params) -> Array:
        return (t - params["mu"]) / params["sigma"]

    return RealLineFamily(
        name,
        {"mu": REAL, "sigma": POSITIVE},
        log_cdf=lambda t, params: log_cdf(standardised(t, params)),
        log_reliability=lambda t, params: log_reliability(standardised(t, params)),
        log_pdf=lambda t, params: log_pdf(standardised(t, params)) - params.log("sigma"),
        time=lambda hazard, params: params["mu"] + params["sigma"] * at_hazard(hazard),
    )


normal = _family(
    "normal",
    gaussian.log_cdf,
    lambda z: gaussian.log_cdf(-z),
    lambda z: -(z**2 + LOG_TWO_PI) / 2,
    lambda hazard: gaussian.at_log_hazard(jnp.log(hazard)),
)
smallest_extreme_value = _family(
    "smallest_extreme_value", log1mexp_of_log, lambda z: -jnp.exp(z), lambda z: z - jnp.exp(z), lambda h: jnp.log(h)
)
logistic = _family(
    "logistic",
    lambda z: jax.nn.log_sigmoid(z),
    lambda z: jax.nn.log_sigmoid(-z),
    lambda z: jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z),
    lambda hazard: hazard + log1mexp(hazard),
)
