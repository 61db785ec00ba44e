"""The incomplete gamma and beta functions in logarithms, with derivatives of any order in their shapes.

JAX's own underflow in the tails, and have at most one derivative in a shape. Here the tail on the side of x is the
density there times a factor, which is an integral by a fixed rule. A small shape would make that integrand fall too
slowly, so the rule is used at a larger shape, and a recurrence leads back down.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair, Scalar
from jaxrel._numerics.special import OFF_CENTRE, log1mexp, log_shares
from jaxrel._numerics.stirling import log_beta

_RAISED_BY = 12
"""How much larger the shape is at which the rule is used."""
_NODES = 24
"""With more, the error is still that of rounding."""
_DROP, _LONGEST = 40.0, 4.5
"""An integral ends where its integrand has fallen by exp(-drop). The search for that place starts no further out."""


def log_gamma_tails(a: Scalar, log_x: Array) -> Pair:
    """Logarithms of the regularised incomplete gamma functions P(a, x) and Q(a, x)."""
    x = jnp.exp(log_x)
    a = jnp.asarray(a, x.dtype)
    upper = x > a + 1.0 + OFF_CENTRE
    sign, shape = jnp.where(upper, 1.0, -1.0)[..., None], jnp.where(upper, a, a + _RAISED_BY)[..., None]
    point = x[..., None]
    factor = integral = _falling_integral(
        lambda s: sign * shape * s - point * fast.expm1(sign * s),
        lambda s: sign * (point * jnp.exp(sign * s) - shape),
        curvature=point,
    )
    for step in reversed(range(_RAISED_BY)):
        factor = (1 + jnp.where(upper, 0.0, x) * factor) / (a + step)
    smaller = a * log_x - x - computed_once(lax.lgamma(a)) + jnp.log(jnp.where(upper, integral, factor))
    larger = log1mexp(-smaller)
    return jnp.where(upper, larger, smaller), jnp.where(upper, smaller, larger)


def log_beta_tails(a: Scalar, b: Scalar, log_odds: Array) -> Pair:
    """Logarithms of I_x(a, b) and 1 - I_x(a, b), from log(x / (1 - x))."""
    a, b = jnp.asarray(a, float), jnp.asarray(b, float)
    log_x, log_rest = log_shares(log_odds)
    log_density = a * log_x + b * log_rest - computed_once(log_beta(a, b))
    upper = log_odds > jnp.log((a + 1.0) / (b + 1.0)) + OFF_CENTRE * lax.rsqrt(jnp.minimum(a, b) + 1.0)
    a, b, log_odds = jnp.where(upper, b, a), jnp.where(upper, a, b), jnp.where(upper, -log_odds, log_odds)
    factor, x = _beta_factor(a + _RAISED_BY, b, log_odds), jax.nn.sigmoid(log_odds)
    for step in reversed(range(_RAISED_BY)):
        factor = (1 + x * (a + b + step) * factor) / (a + step)
    near = log_density + jnp.log(factor)
    far = log1mexp(-near)
    return jnp.where(upper, far, near), jnp.where(upper, near, far)


def _beta_factor(a: Array, b: Array, log_odds: Array) -> Array:
    """The integral over s > 0 of the density of the log odds at ``log_odds - s``, relative to that at s = 0."""
    a, b, log_odds = a[..., None], b[..., None], log_odds[..., None]
    x, rest = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)

    def exponent(s: Array) -> Array:
        # Inside a sum, jaxlib 0.10 takes expm1(-s) for expm1(s), so one is made from the other.
        grown = fast.expm1(s)
        return -a * fast.log1p(rest * grown) - b * fast.log1p(-x * grown / (1 + grown))

    def fall(s: Array) -> Array:
        return a * jax.nn.sigmoid(s - log_odds) - b * jax.nn.sigmoid(log_odds - s)

    return _falling_integral(exponent, fall, curvature=(a + b) * x * rest)


def _falling_integral(exponent: Callable[[Array], Array], fall: Callable[[Array], Array], curvature: Array) -> Array:
    """The integral over s > 0 of exp(exponent), which is 1 at 0. The nodes are along a last axis.

    ``fall`` is minus the exponent's slope, and ``curvature`` is the slope of that at 0.
    """
    first = fall(jnp.zeros_like(curvature))
    # The end is a quadratic guess, refined by Newton's method.
    end = jnp.minimum(2 * _DROP / (first + jnp.sqrt(first**2 + 2 * _DROP * curvature)), _LONGEST)
    for _ in range(2):
        end += (exponent(end) + _DROP) / fall(end)
    end = lax.stop_gradient(end)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return jnp.sum(end * weights / 2 * jnp.exp(exponent(end * (nodes + 1) / 2)), axis=-1)
