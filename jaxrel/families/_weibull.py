"""The Weibull distribution, H(t) = theta t^shape, and its special cases."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._model.data import LifeData, Rows
from jaxrel._model.family import Exponent, Family, Totals
from jaxrel._model.likelihood import log_moments
from jaxrel._model.params import Params

Getter = Callable[[Params], Any]


def _weibull(
    name: str, parameters: list[str], exponent: Exponent, shape: Getter, log_shape: Getter, log_factor: float = 0.0
) -> Family:
    """H(t) = factor theta t^shape. The shape, if it is a parameter, is the one that is not theta."""

    def log_cumulative_hazard(t: Array, params: Params) -> Array:
        return log_factor + exponent.log_theta(params) + shape(params) * jnp.log(t)

    def log_hazard(t: Array, params: Params) -> Array:
        return log_shape(params) - jnp.log(t) + log_cumulative_hazard(t, params)

    def log_time(log_h: Array, params: Params) -> Array:
        return (log_h - log_factor - exponent.log_theta(params)) / shape(params)

    def log_mean(params: Params) -> Array:
        return log_time(lax.lgamma(1.0 + 1.0 / shape(params)) * shape(params), params)

    def totals(exact: Rows, censored: Rows) -> Totals:
        blocks = [(rows.count, jnp.log(rows.time)) for rows in (exact, censored) if rows.size]
        # Measured from the last time, no power of t can overflow, whatever the unit.
        last = lax.stop_gradient(jnp.max(jnp.stack([jnp.max(log_t) for _, log_t in blocks])))
        failures, log_times = jnp.sum(exact.count), jnp.sum(exact.count * blocks[0][1])
        blocks = [(count, log_t - last) for count, log_t in blocks]

        def evaluate(params: Params) -> tuple[Array, Array]:
            exposure = sum(jnp.sum(count * jnp.exp(shape(params) * z)) for count, z in blocks)
            log_rates = failures * (log_factor + log_shape(params)) + (shape(params) - 1.0) * log_times
            return log_rates, log_factor + shape(params) * last + jnp.log(exposure)

        return evaluate

    def initial(data: LifeData) -> dict[str, Array]:
        # log T has standard deviation 1.28 / shape, which falls to 1 / shape under heavy censoring.
        guess = (1.0 + 0.28 * (data.failures / data.units) ** 2) / log_moments(data)[1]
        return {parameter: guess for parameter in parameters if parameter != exponent.name}

    return Family(
        name,
        parameters,
        log_cumulative_hazard=log_cumulative_hazard,
        log_hazard=log_hazard,
        log_time=log_time,
        log_mean=log_mean,
        initial=initial,
        exponent=exponent._replace(totals=totals),
    )


weibull = _weibull(
    "weibull",
    ["shape", "scale"],
    Exponent("scale", power=lambda params: -params["shape"]),
    lambda params: params["shape"],
    lambda params: params.log("shape"),
)
weibull_rate = _weibull(
    "weibull_rate", ["theta", "p"], Exponent("theta"), lambda params: params["p"], lambda params: params.log("p")
)
exponential = _weibull("exponential", ["rate"], Exponent("rate"), lambda _: 1.0, lambda _: 0.0)
rayleigh = _weibull(
    "rayleigh", ["scale"], Exponent("scale", power=lambda _: -2.0), lambda _: 2.0, lambda _: math.log(2), -math.log(2)
)
