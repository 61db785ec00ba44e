"""Families with F(t) = G(t)^theta."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import ByName, Pair
from jaxrel._data.life_data import LifeData, last_survival
from jaxrel._data.rows import Rows
from jaxrel._model.curves import Curve
from jaxrel._model.exponent import Exponent, Totals
from jaxrel._model.family import Family
from jaxrel._model.likelihood import join, log_moments, weighted
from jaxrel._model.params import Params
from jaxrel._numerics.special import log1mexp, log1mexp_of_log, log_neg_log1mexp, log_sum_exp


def _exponentiated(
    name: str, parameters: list[str], exponent: Exponent, base: Curve, rate: Curve, inverse: Curve, **more: Any
) -> Family:
    """From ``base`` = log(-log G), ``rate`` = log(G' / G), and ``inverse``, which maps ``base`` to log t."""

    def level(t: Array, params: Params) -> Array:
        return exponent.log_theta(params) + base(t, params)

    def log_pdf(t: Array, params: Params) -> Array:
        return exponent.log_theta(params) + rate(t, params) - jnp.exp(level(t, params))

    def totals(exact: Rows, censored: Rows) -> Totals:
        both = join(exact, censored)
        return lambda params: (
            weighted(exact, rate(exact.time, params)),
            log_sum_exp(base(both.time, params), both.count),
        )

    return Family(
        name,
        parameters,
        log_cdf=lambda t, params: -jnp.exp(level(t, params)),
        log_reliability=lambda t, params: log1mexp_of_log(level(t, params)),
        log_cumulative_hazard=lambda t, params: log_neg_log1mexp(level(t, params)),
        log_pdf=log_pdf,
        log_time=lambda log_h, params: inverse(log_neg_log1mexp(log_h) - exponent.log_theta(params), params),
        exponent=exponent._replace(totals=exponent.totals or totals),
        **more,
    ).with_reliability(lambda t, params: -fast.expm1(-fast.exp(jnp.minimum(level(t, params), 10.0))))


def _log_triangle(t: Array, params: Params) -> Array:
    """log(1 - (1 - t / sigma)^2)."""
    x, rest = (length * (1 / params["sigma"]) for length in (t, params["sigma"] - t))
    return -fast.log1p(rest * rest / (x * (2.0 - x)))


def _triangle_rate(t: Array, params: Params) -> Array:
    rest = (params["sigma"] - t) * (1 / params["sigma"])
    return fast.log(2.0 * rest / ((1.0 + jnp.abs(rest)) * t))


def _triangle_totals(exact: Rows, censored: Rows) -> Totals:
    def evaluate(params: Params) -> Pair:
        # A failure beyond sigma has no density, which the rate's NaN passes on.
        blocks = [(rows.count, jnp.minimum(rows.time, params["sigma"])) for rows in (exact, censored) if rows.size]
        total = sum(jnp.sum(computed_once(-count * _log_triangle(time, params))) for count, time in blocks)
        return weighted(exact, _triangle_rate(exact.time, params)), log_sum_exp(jnp.zeros(()), total)

    return evaluate


def _triangle_inverse(base: Array, params: Params) -> Array:
    log_g = -jnp.exp(base)
    return params.log("sigma") + log_g - fast.log1p(jnp.sqrt(-fast.expm1(log_g)))


def _triangle_time(cumulative_hazard: Array, params: Params) -> Array:
    log_g = computed_once(log1mexp(cumulative_hazard) / params["lam"])
    return params["sigma"] * fast.exp(log_g) / (1.0 + jnp.sqrt(-fast.expm1(log_g)))


def _triangle_log_mean(params: Params) -> Array:
    lam = params["lam"]
    # The mean is sigma (1 - B(1/2, lam + 1) / 2). Its two ends cancel, so they use expansions.
    log_half_beta = math.lgamma(1.5) + lax.lgamma(lam + 1.0) - lax.lgamma(lam + 1.5)
    log_half_beta = jnp.where(lam > 1e6, math.lgamma(1.5) - 0.5 * jnp.log(lam + 0.75), log_half_beta)
    small = lam < 1e-8
    share = jnp.log(-jnp.expm1(jnp.where(small, -1.0, log_half_beta)))
    return params.log("sigma") + jnp.where(small, params.log("lam") + math.log(2 - 2 * math.log(2)), share)


ehtd = _exponentiated(
    "ehtd",
    ["lam", "sigma"],
    Exponent("lam", of="cdf", totals=_triangle_totals),
    lambda t, params: jnp.log(-_log_triangle(t, params)),
    _triangle_rate,
    _triangle_inverse,
    time=_triangle_time,
    log_mean=_triangle_log_mean,
    initial=lambda data: {"sigma": jnp.maximum(1.3 * last_survival(data), data.duration)},
    upper="sigma",
)

inverse_exponential = _exponentiated(
    "inverse_exponential",
    ["lam"],
    Exponent("lam", of="cdf"),
    lambda t, _: -jnp.log(t),
    lambda t, _: -2.0 * jnp.log(t),
    lambda base, _: -base,
    log_mean=lambda params: jnp.inf + params["lam"],
    initial=lambda _: {},
)


def _inverse_weibull_log_mean(params: Params) -> Array:
    finite = params["shape"] > 1
    return jnp.where(finite, params.log("scale") + lax.lgamma(1 - 1 / jnp.where(finite, params["shape"], 2.0)), jnp.inf)


inverse_weibull = _exponentiated(
    "inverse_weibull",
    ["shape", "scale"],
    Exponent("scale", of="cdf", power=lambda params: params["shape"]),
    lambda t, params: -params["shape"] * jnp.log(t),
    lambda t, params: params.log("shape") - (params["shape"] + 1.0) * jnp.log(t),
    lambda base, params: -base / params["shape"],
    log_mean=_inverse_weibull_log_mean,
    initial=lambda data: {"shape": 1.0 / log_moments(data)[1]},
)


def _log_weibull_h(t: Array, params: Params) -> Array:
    return params["shape"] * (jnp.log(t) - params.log("scale"))


def _weibull_rate(t: Array, params: Params) -> Array:
    log_h = _log_weibull_h(t, params)
    return params.log("shape") - jnp.log(t) + (log_h - log1mexp_of_log(log_h)) - jnp.exp(log_h)


def _start_exponentiated_weibull(data: LifeData) -> list[ByName]:
    centre, spread = log_moments(data)
    return [
        {"shape": 1.0 / spread, "scale": jnp.exp(centre + spread / 2)},
        {"shape": jnp.ones(()), "scale": data.duration},
    ]


exponentiated_weibull = _exponentiated(
    "exponentiated_weibull",
    ["shape", "scale", "power"],
    Exponent("power", of="cdf"),
    lambda t, params: log_neg_log1mexp(_log_weibull_h(t, params)),
    _weibull_rate,
    lambda base, params: params.log("scale") + log_neg_log1mexp(base) / params["shape"],
    initial=_start_exponentiated_weibull,
)
