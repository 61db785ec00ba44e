"""The Weibull distribution, H(t) = theta t^shape, and its special cases."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._model.data import LifeData, Rows
from jaxrel._model.family import Exponent, Family, Totals
from jaxrel._model.likelihood import failure_times
from jaxrel._model.params import Params
from jaxrel._numerics import fast

Getter = Callable[[Params], Any]


def _rough_shape(data: LifeData) -> Array:
    """A few Newton steps in float32, which are cheap and usually leave the search in float64 one step to take."""
    if not any(rows.size for rows in data.failure_rows):
        return jnp.ones(())
    blocks = [rows for rows in (failure_times(data), data.right) if rows.size]
    logs = [fast.log(rows.time) for rows in blocks]
    last = jnp.max(jnp.stack([jnp.max(log_t) for log_t in logs]))
    counts, logs = [rows.count.astype(jnp.float32) for rows in blocks], [(x - last).astype(jnp.float32) for x in logs]
    failures = jnp.sum(counts[0])
    mean = jnp.sum(counts[0] * logs[0]) / failures
    # log T has standard deviation 1.28 / shape, which falls to 1 / shape under heavy censoring.
    spread = jnp.sqrt(jnp.sum(counts[0] * logs[0] * logs[0]) / failures - mean**2)
    guess = jnp.where(
        spread > 1e-3 * -mean, (1 + 0.28 * (failures / sum(map(jnp.sum, counts))) ** 2) / spread, -1 / mean
    )

    def step(_: int, shape: Array) -> Array:
        powers = [count * jnp.exp(shape * z) for count, z in zip(counts, logs, strict=True)]
        total, first, second = (
            sum(jnp.sum(power * z**k) for power, z in zip(powers, logs, strict=True)) for k in range(3)
        )
        score, bend = 1 + shape * (mean - first / total), 1 + shape**2 * (second / total - (first / total) ** 2)
        return shape * (1 + jnp.clip(score / bend, -0.7, 2.0))

    shape = lax.fori_loop(0, 3, step, guess).astype(float)
    return jnp.where((shape > 0) & (shape < 1e5), shape, 1.0)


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
        blocks = [(rows.count, fast.log(rows.time)) for rows in (exact, censored) if rows.size]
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
        return {parameter: _rough_shape(data) for parameter in parameters if parameter != exponent.name}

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
