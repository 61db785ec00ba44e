"""Derive all of a distribution's curves from the few that its author wrote."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._model.params import Params
from jaxrel._numerics.roots import implicit, solve_increasing, with_slope
from jaxrel._numerics.special import eps, log1mexp, log1mexp_of_log, log_huge, log_sum_exp

Curve = Callable[[Array, Params], Array]


class Curves(NamedTuple):
    log_pdf: Curve
    log_hazard: Curve
    log_cdf: Curve
    log_reliability: Curve
    log_cumulative_hazard: Curve
    log_time: Curve
    exact_tail: bool
    """Whether R(t) is more accurate than 1 - F(t)."""


def complete_curves(
    cdf: Curve | None,
    log_cdf: Curve | None,
    log_reliability: Curve | None,
    log_cumulative_hazard: Curve | None,
    log_pdf: Curve | None,
    log_hazard: Curve | None,
    quantile: Curve | None,
    log_time: Curve | None,
    upper: str | None,
) -> Curves:
    if log_cumulative_hazard:
        log_r = log_reliability or (lambda t, params: -jnp.exp(log_cumulative_hazard(t, params)))
        log_f = log_cdf or (lambda t, params: log1mexp_of_log(log_cumulative_hazard(t, params)))
    elif log_reliability:
        log_r = log_reliability
        log_f = log_cdf or (lambda t, params: log1mexp(-log_reliability(t, params)))
    elif log_cdf:
        log_f, log_r = log_cdf, lambda t, params: log1mexp(-log_cdf(t, params))
    elif cdf:
        log_f, log_r = lambda t, params: jnp.log(cdf(t, params)), lambda t, params: jnp.log1p(-cdf(t, params))
    else:
        raise ValueError("a family needs one of cdf, log_cdf, log_reliability and log_cumulative_hazard")

    def derived_log_h(t: Array, params: Params) -> Array:
        early = log_f(t, params)
        tiny = early < math.log(eps())
        return jnp.where(tiny, early, jnp.log(jnp.where(tiny, 1.0, -log_r(t, params))))

    log_h = log_cumulative_hazard or derived_log_h

    def rate(t: Array, params: Params) -> Array:
        if log_hazard:
            return log_hazard(t, params)
        if log_pdf:
            return log_pdf(t, params) - log_r(t, params)
        value, slope = with_slope(lambda time: log_h(time, params))(jnp.asarray(t))
        return value + jnp.log(slope)

    def density(t: Array, params: Params) -> Array:
        if cdf and not (log_hazard or log_cumulative_hazard or log_reliability):
            return jnp.log(with_slope(lambda time: cdf(time, params))(jnp.asarray(t))[1])
        return rate(t, params) + log_r(t, params)

    def within(curve: Curve, beyond: float) -> Curve:
        if upper is None:
            return curve

        def bounded(t: Array, params: Params) -> Array:
            outside = t >= params[upper]
            return jnp.where(outside, beyond, curve(jnp.where(outside, params[upper] / 2, t), params))

        return bounded

    def inverse(log_level: Array, params: Params) -> Array:
        if quantile:
            return jnp.log(quantile(jnp.minimum(-jnp.expm1(-jnp.exp(log_level)), 1 - eps() / 2), params))
        return _invert(within(log_h, math.inf), log_level, params)

    return Curves(
        within(log_pdf or density, -math.inf),
        within(rate, math.inf),
        within(log_f, 0.0),
        within(log_r, -math.inf),
        within(log_h, math.inf),
        log_time or inverse,
        exact_tail=bool(log_reliability or log_cumulative_hazard),
    )


def _invert(log_cumulative_hazard: Curve, log_level: Array, params: Params) -> Array:
    def residual(log_t: Array, inputs: Any) -> Array:
        level, values, logs = inputs
        return log_cumulative_hazard(jnp.exp(log_t), Params(values, logs)) - level

    def solve(inputs: Any) -> Array:
        frozen, edge = lax.stop_gradient(inputs), log_huge()

        def gap(log_t: Array) -> Array:
            # A formula that overflows gives NaN; the side it is on tells the sign.
            value = residual(log_t, frozen)
            return jnp.where(jnp.isnan(value) | (jnp.abs(log_t) > edge), log_t * jnp.inf, value)

        root = implicit(residual, solve_increasing(with_slope(gap), jnp.zeros(()), 1.0), inputs)
        return jnp.where(jnp.abs(root) >= edge - 1, root * jnp.inf, root)

    leaves, structure = jax.tree.flatten((log_level, dict(params), params.logs))
    return jnp.vectorize(lambda *scalars: solve(jax.tree.unflatten(structure, scalars)))(*leaves)


def log_mean_by_quadrature(curves: Curves, params: Params, upper: str | None) -> Array:
    """The logarithm of the integral of R(t): inf if its tail does not decay, NaN if it decays too slowly."""
    first, middle, third = lax.stop_gradient(curves.log_time(jnp.log(-jnp.log(jnp.array([0.75, 0.5, 0.25]))), params))
    x = np.linspace(-9.0, 9.0, 289)
    spread = jnp.minimum(third - first, 1.0)
    y, log_step = spread * np.sinh(x), jnp.log(spread * np.cosh(x) * (x[1] - x[0]))
    if upper:
        y = y + middle - jnp.log(params[upper] - jnp.exp(middle))
        log_t = params.log(upper) + jax.nn.log_sigmoid(y)
        log_step = log_step + jax.nn.log_sigmoid(-y)
    else:
        log_t = middle + y

    def log_reliability(keep: Array) -> Array:
        return curves.log_reliability(jnp.exp(jnp.where(keep, log_t, middle)), params)

    inside = jnp.abs(log_t) < log_huge()
    survival = lax.stop_gradient(log_reliability(inside))
    known = inside & (survival > (-math.inf if curves.exact_tail else math.log(100 * eps())))
    terms = log_t + log_reliability(known)
    total = log_sum_exp(terms + log_step, known * 1.0)
    last = x.size - 1 - jnp.argmax(known[::-1])
    slope = (terms[last] - terms[last - 1]) / (log_t[last] - log_t[last - 1])
    if upper:
        return total
    # Beyond the last usable node the tail is a power of t, or else negligible.
    cut_short = terms[last] - jnp.log(jnp.abs(slope)) - total > math.log(eps()) / 2.5
    vanished = curves.exact_tail & (survival[jnp.minimum(last + 1, x.size - 1)] == -math.inf)
    return jnp.where(slope > -1e-9, jnp.inf, jnp.where(cut_short & ~vanished, jnp.nan, total))
