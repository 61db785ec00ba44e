"""Burr XII, R(t) = (1 + (t / scale)^c)^-k, with one of its three parameters held at 1."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.arrays import ByName
from jaxrel._data.life_data import LifeData
from jaxrel._model.exponent import Exponent
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments
from jaxrel._model.params import Params
from jaxrel._numerics.special import log_expm1_of_log, log_softplus


def _burr(
    name: str, parameters: list[str], roles: tuple[str | None, ...], initial: Callable[[LifeData], object]
) -> Family:
    """``roles`` names the parameters that play c, k and the scale."""

    def logs(params: Params) -> list[Array]:
        return [params.log(role) if role else jnp.zeros(()) for role in roles]

    def log_cumulative_hazard(t: Array, params: Params) -> Array:
        log_c, log_k, log_scale = logs(params)
        return log_k + log_softplus(jnp.exp(log_c) * (jnp.log(t) - log_scale))

    def log_hazard(t: Array, params: Params) -> Array:
        log_c, log_k, log_scale = logs(params)
        return log_k + log_c - jnp.log(t) + jax.nn.log_sigmoid(jnp.exp(log_c) * (jnp.log(t) - log_scale))

    def log_time(log_h: Array, params: Params) -> Array:
        log_c, log_k, log_scale = logs(params)
        return log_scale + log_expm1_of_log(log_h - log_k) * jnp.exp(-log_c)

    def log_mean(params: Params) -> Array:
        log_c, log_k, log_scale = logs(params)
        inverse_c, finite = jnp.exp(-log_c), log_c + log_k > 0
        k = jnp.where(finite, jnp.exp(log_k), inverse_c + 1.0)
        # The difference of log-gammas cancels at large k, where its expansion takes over.
        large = k > 1e6 * (1.0 + inverse_c)
        expansion = inverse_c * ((1.0 + inverse_c) / (2 * k) - log_k)
        ratio = jnp.where(large, expansion, lax.lgamma(k - inverse_c) - lax.lgamma(k))
        return jnp.where(finite, log_scale + lax.lgamma(1.0 + inverse_c) + ratio, jnp.inf)

    return Family(
        name,
        parameters,
        log_cumulative_hazard=log_cumulative_hazard,
        log_hazard=log_hazard,
        log_time=log_time,
        log_mean=log_mean,
        initial=initial,
        exponent=Exponent(roles[1]) if roles[1] else None,
    )


def _start_burr12(data: LifeData) -> ByName:
    centre, spread = log_moments(data)
    # With times far above 1 a large c is already on the Pareto plateau, so start below it.
    return {"c": 1.0 / jnp.maximum(spread, centre / 2)}


def _start_loglogistic(data: LifeData) -> list[ByName]:
    centre, spread = log_moments(data)
    return [{"shape": 1.8 / spread, "scale": jnp.exp(centre)}, {"shape": jnp.ones(()), "scale": data.duration}]


burr12 = _burr("burr12", ["c", "k"], ("c", "k", None), _start_burr12)
loglogistic = _burr("loglogistic", ["shape", "scale"], ("shape", None, "scale"), _start_loglogistic)
lomax = _burr(
    "lomax", ["shape", "scale"], (None, "shape", "scale"), lambda data: {"scale": jnp.exp(log_moments(data)[0])}
)
