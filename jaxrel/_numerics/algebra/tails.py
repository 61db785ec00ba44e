"""The standard distributions whose cdfs are special functions: erf, arctan, sin, gammainc and betainc."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Pair
from jaxrel._numerics import normal
from jaxrel._numerics.algebra.expressions import ONE, Expression, add, call, exp, log, log_tail, number, softplus
from jaxrel._numerics.incomplete import log_beta_tails, log_gamma_tails
from jaxrel._numerics.special import log1mexp


class Kind(NamedTuple):
    log_tails: Callable[..., Pair]
    """The lower and the upper one, from the variate and the shapes."""
    log_density: Callable[..., Expression]


def _from_smaller(log_lower: Array, log_upper: Array) -> Pair:
    """Both tails, from formulas that keep their digits only in the smaller."""
    upper = log_upper < log_lower
    smaller = jnp.where(upper, log_upper, log_lower)
    return jnp.where(upper, log1mexp(-smaller), smaller), jnp.where(upper, smaller, log1mexp(-smaller))


def _log_of_odd(function: Callable[[Array], Array], log_x: Array) -> Array:
    """log f(x), for an f(x) that is x to within rounding where x is tiny."""
    tiny = log_x < -20.0
    return jnp.where(tiny, log_x, jnp.log(function(jnp.exp(jnp.clip(log_x, -21.0, 30.0)))))


def _arctangent_tails(log_x: Array) -> Pair:
    return _from_smaller(*(_log_of_odd(jnp.arctan, x) - math.log(math.pi / 2) for x in (log_x, -log_x)))


def _sine_tails(odds: Array) -> Pair:
    lower = _log_of_odd(jnp.sin, jax.nn.log_sigmoid(odds) + math.log(math.pi / 2))
    return _from_smaller(
        lower, math.log(2) + 2 * _log_of_odd(jnp.sin, jax.nn.log_sigmoid(-odds) + math.log(math.pi / 4))
    )


def _sine_density(odds: Expression) -> Expression:
    return log(number(math.pi / 2)) + log_tail("sine", False, -odds) - softplus(odds) - softplus(-odds)


def _beta_density(odds: Expression, a: Expression, b: Expression) -> Expression:
    log_beta = call("lgamma", a) + call("lgamma", b) - call("lgamma", a + b)
    return -a * softplus(-odds) - b * softplus(odds) - log_beta


KINDS: dict[str, Kind] = {
    # Its cdf is (1 + erf(x)) / 2.
    "normal": Kind(
        lambda x: (normal.log_cdf(math.sqrt(2) * x), normal.log_cdf(-math.sqrt(2) * x)),
        lambda x: add([(-1.0, x * x), (-math.log(math.pi) / 2, ONE)]),
    ),
    # These are of log x, or of log(x / (1 - x)), so that every variate covers the real line.
    "arctangent": Kind(_arctangent_tails, lambda x: x - softplus(x + x) - log(number(math.pi / 2))),
    "sine": Kind(_sine_tails, _sine_density),
    "gamma": Kind(lambda x, a: log_gamma_tails(a, x), lambda x, a: a * x - exp(x) - call("lgamma", a)),
    "beta": Kind(lambda x, a, b: log_beta_tails(a, b, x), _beta_density),
}
