"""Kumaraswamy inverse distributions, R(t) = (1 - exp(-s / t^m))^b with s = a lam."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._model.exponent import Exponent, Totals
from jaxrel._model.family import Family
from jaxrel._model.likelihood import log_moments
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps, log1mexp, log1mexp_of_log, log_neg_log1mexp


def _kumaraswamy(name: str, m: int) -> Family:
    def log_x(t: Array, params: Params) -> Array:
        return params.log("s") - m * jnp.log(t)

    def log_hazard(t: Array, params: Params) -> Array:
        z = log_x(t, params)
        return params.log("b") + math.log(m) - jnp.log(t) + (z - log1mexp_of_log(z)) - jnp.exp(z)

    def totals(exact: Rows, censored: Rows) -> Totals:
        blocks = [(rows.count, rows.time**-m) for rows in (exact, censored) if rows.size]
        least = jnp.min(jnp.stack([jnp.min(inverse) for _, inverse in blocks]))
        failures, inverses = jnp.sum(exact.count), jnp.sum(exact.count * blocks[0][1])
        constant = failures * math.log(m) - (m + 1) * jnp.sum(exact.count * fast.log(exact.time))

        def evaluate(params: Params) -> Pair:
            s = params["s"]
            # Past x = -log(eps), -log(1 - exp(-x)) is exp(-x), so a common shift keeps it from underflowing.
            shift = jnp.maximum(s * least + math.log(eps()), 0.0)
            sums = [-jnp.sum(count * log1mexp(s * inverse - shift, True)) for count, inverse in blocks]
            log_rates = constant + failures * params.log("s") - s * inverses + sums[0] * jnp.exp(-shift)
            return log_rates, fast.log(sum(sums)) - shift

        return evaluate

    def initial(data: LifeData) -> dict[str, Array]:
        centre, spread = log_moments(data)
        return {"s": jnp.exp(m * (centre - spread)) * (0.5 + 1.0 / (m * spread))}

    return Family(
        name,
        ["a", "b", "lam"],
        log_cumulative_hazard=lambda t, params: params.log("b") + log_neg_log1mexp(log_x(t, params)),
        log_hazard=log_hazard,
        log_time=lambda log_h, params: (params.log("s") - log_neg_log1mexp(log_h - params.log("b"))) / m,
        initial=initial,
        exponent=Exponent("b", totals=totals),
        product=("s", "a", "lam"),
    )


kie = _kumaraswamy("kie", 1)
kumaraswamy_inverse_rayleigh = _kumaraswamy("kumaraswamy_inverse_rayleigh", 2)
