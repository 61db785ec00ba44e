"""The Weibull distribution, H(t) = theta t^shape, and its special cases."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair, Scalar
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._model.exponent import Exponent, Totals
from jaxrel._model.family import Family
from jaxrel._model.likelihood import failure_times
from jaxrel._model.params import Params
from jaxrel._numerics import moments

Getter = Callable[[Params], Scalar]


def _shape_step(shape: Array, mean: Array, blocks: list[Pair]) -> Array:
    """A fourth-order (Householder) step in log(shape), from counts and log times whose failures have this mean.

    The profile score is 0 where shape * gap = 1, and the logarithm of that is almost linear in log(shape).
    The derivatives of the gap are the cumulants of log t, weighted by t^shape.
    """
    powers = [(count * jnp.exp(shape * z), z) for count, z in blocks]
    total, *sums = (sum(jnp.sum(power * z**k) for power, z in powers) for k in range(5))
    m1, m2, m3, m4 = (value / total for value in sums)
    gap, k2 = m1 - mean, m2 - m1**2
    k3 = m3 - m1 * (3 * k2 + m1**2)
    k4 = m4 - 3 * k2**2 - m1 * (4 * k3 + m1 * (6 * k2 + m1**2))
    a, b, c = shape * k2 / gap, shape**2 * k3 / gap, shape**3 * k4 / gap
    bend = a * (1 - a) + b
    newton, second, third = (x / (1 + a) for x in (-jnp.log(shape * gap), bend, (1 - 2 * a) * bend + (2 - a) * b + c))
    return newton * jnp.clip((1 + second * newton / 2) / (1 + newton * (second + third * newton / 6)), 0.5, 1.5)


def _rough_shape(data: LifeData) -> Array:
    """Steps in float32, which are cheap and usually leave the search in float64 one step to take."""
    if not any(rows.size for rows in data.failure_rows):
        return jnp.ones(())
    blocks = lax.stop_gradient([rows for rows in (failure_times(data), data.right) if rows.size])
    logs, (failures, *running) = [fast.log(rows.time) for rows in blocks], [jnp.sum(rows.count) for rows in blocks]
    last = jnp.max(jnp.stack([jnp.max(log_t) for log_t in logs]))
    mean, odds, centred = jax.tree.map(
        lambda x: x.astype(jnp.float32),
        (
            jnp.sum(computed_once(blocks[0].count * logs[0])) / failures - last,
            failures / (sum(running) + 0.5),
            [(rows.count, log_t - last) for rows, log_t in zip(blocks, logs, strict=True)],
        ),
    )

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        shape, _, taken = state
        change = _shape_step(shape, mean, centred)
        return shape * jnp.exp(change), jnp.abs(change), taken + 1

    # In a test stopped at cumulative hazard H, shape * mean is about -(1 + H / 4).
    start = -(1 + jnp.log(1 + odds) / 4) / mean, jnp.ones((), jnp.float32), 0
    # A step below 0.12 leaves an error of about 1e-6.
    shape = lax.while_loop(lambda state: (state[1] > 0.12) & (state[2] < 3), step, start)[0].astype(float)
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
        failures, log_times = jnp.sum(exact.count), jnp.sum(computed_once(exact.count * blocks[0][1]))
        blocks = [(count, log_t - last) for count, log_t in blocks]

        def evaluate(params: Params) -> Pair:
            exposure = moments.power_sum(jnp.asarray(shape(params), float), blocks)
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
    ).as_power_law(
        lambda params: (shape(params), log_shape(params)),
        lambda log_t, params: log_factor + exponent.log_theta(params) + shape(params) * log_t,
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
