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
    """Two Halley steps in float32, which are cheap and usually leave the search in float64 one step to take.

    The profile score is 0 where shape * gap = 1, and the logarithm of that is almost linear in log(shape).
    """
    if not any(rows.size for rows in data.failure_rows):
        return jnp.ones(())
    blocks = [rows for rows in (failure_times(data), data.right) if rows.size]
    logs = [fast.log(rows.time) for rows in blocks]
    last = jnp.max(jnp.stack([jnp.max(log_t) for log_t in logs]))
    mean = (jnp.sum(blocks[0].count * logs[0]) / jnp.sum(blocks[0].count) - last).astype(jnp.float32)
    counts, logs = [rows.count.astype(jnp.float32) for rows in blocks], [(x - last).astype(jnp.float32) for x in logs]

    def step(_: int, shape: Array) -> Array:
        powers = [count * jnp.exp(shape * z) for count, z in zip(counts, logs, strict=True)]
        total, *sums = (sum(jnp.sum(power * z**k) for power, z in zip(powers, logs, strict=True)) for k in range(4))
        first, second, third = (value / total for value in sums)
        gap, variance, skew = first - mean, second - first**2, third - first * (3 * second - 2 * first**2)
        miss, rise = jnp.log(shape * gap), shape * variance / gap
        bend = rise * (1 - rise) + shape**2 * skew / gap
        return shape * jnp.exp(-miss / jnp.maximum(1 + rise - miss * bend / (2 + 2 * rise), 1.0))

    shape = lax.fori_loop(0, 2, step, -1 / mean).astype(float)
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
