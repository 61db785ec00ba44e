"""The incomplete gamma and beta functions in logarithms, with derivatives of any order in their shapes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair, Scalar
from jaxrel._numerics.special import OFF_CENTRE, eps, log1mexp
from jaxrel._numerics.stirling import log_beta

_LARGE_SHAPE = 100.0
_PAIRS = 56
"""Of terms in the continued fraction. They suffice up to the large shape."""


def log_gamma_tails(a: Scalar, log_x: Array) -> Pair:
    """Logarithms of the regularised incomplete gamma functions P(a, x) and Q(a, x).

    JAX's ``gammainc`` underflows in the tails and differentiates only once in ``a``. Here the
    smaller tail is x^a exp(-x) / Gamma(a) times the integral over s > 0 of
    exp(+-a s - x expm1(+-s)), done by a fixed rule, so derivatives of any order exist.
    """
    a, x = jnp.asarray(a), jnp.exp(log_x)
    upper = x > a + 1.0 + OFF_CENTRE
    series = ~upper & (x < 8.0 - OFF_CENTRE)

    k = jnp.arange(1.0, 45.0)
    log_terms = k * jnp.where(series, log_x, 0.0)[..., None] - jnp.cumsum(jnp.log(a[..., None] + k), axis=-1)
    by_series = jnp.log1p(jnp.sum(jnp.exp(log_terms), axis=-1)) - jnp.log(a)

    sign = jnp.where(upper, 1.0, -1.0)[..., None]
    shape, point = a[..., None], jnp.where(series, a, x)[..., None]

    def exponent(s: Array) -> Array:
        return sign * shape * s - point * fast.expm1(sign * s)

    # Where the integrand has fallen by exp(-40): a quadratic guess, refined by Newton's method.
    slope = sign * (point - shape)
    end = 80.0 / (slope + jnp.sqrt(slope**2 + 80.0 * point))
    end = jnp.where(sign > 0, jnp.minimum(end, 4.5), end)
    for _ in range(2):
        end = end - (exponent(end) + 40.0) / (sign * (shape - point * jnp.exp(sign * end)))
    end = lax.stop_gradient(end)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    by_rule = jnp.log(jnp.sum(end * weights / 2 * jnp.exp(exponent(end * (nodes + 1) / 2)), axis=-1))

    smaller = a * log_x - x - lax.lgamma(a.astype(x.dtype)) + jnp.where(series, by_series, by_rule)
    larger = log1mexp(-smaller)
    return jnp.where(upper, larger, smaller), jnp.where(upper, smaller, larger)


def log_beta_tails(a: Scalar, b: Scalar, log_odds: Array) -> Pair:
    """Logarithms of I_x(a, b) and 1 - I_x(a, b), from log(x / (1 - x)). JAX's ``betainc`` has no derivative in a or b.

    The tail on the side of x is x^a (1 - x)^b / B(a, b) times a factor, which has one form for a small a and another
    for a large one.
    """
    a, b, log_odds = jnp.broadcast_arrays(a, b, log_odds)
    upper = log_odds > jnp.log((a + 1.0) / (b + 1.0)) + OFF_CENTRE * lax.rsqrt(jnp.minimum(a, b) + 1.0)
    a, b, log_odds = jnp.where(upper, b, a), jnp.where(upper, a, b), jnp.where(upper, -log_odds, log_odds)
    large = a > _LARGE_SHAPE
    by_fraction = _continued_fraction(jnp.where(large, 1.0, a), b, jnp.where(large, 0.0, jax.nn.sigmoid(log_odds)))
    by_rule = _beta_integral(*(jnp.where(large, x, safe) for x, safe in ((a, _LARGE_SHAPE), (b, 1.0), (log_odds, 0.0))))
    near = a * jax.nn.log_sigmoid(log_odds) + b * jax.nn.log_sigmoid(-log_odds) - log_beta(a, b)
    near += jnp.log(jnp.where(large, by_rule, by_fraction))
    far = log1mexp(-near)
    return jnp.where(upper, far, near), jnp.where(upper, near, far)


def _continued_fraction(a: Array, b: Array, x: Array) -> Array:
    """By Lentz's method. It is NaN if it does not settle."""

    def extend(state: tuple[Array, Array, Array, Array], m: Array) -> tuple[tuple[Array, Array, Array, Array], None]:
        c, d, fraction, _ = state
        for term in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
            numerator = term * x / (a + 2 * m)
            c, d = 1 + numerator / c, 1 / (1 + numerator * d)
            fraction *= c * d
        return (c, d, fraction, c * d), None

    first = 1 / (1 - (a + b) * x / (a + 1))
    *_, fraction, last = lax.scan(extend, (jnp.ones_like(x), first, first, first), jnp.arange(1.0, _PAIRS + 1))[0]
    return fraction / a + jnp.where(jnp.abs(last - 1) < eps() ** 0.7, 0.0, jnp.nan)


def _beta_integral(a: Array, b: Array, log_odds: Array) -> Array:
    """The integral over s > 0 of the density of the log odds at ``log_odds - s``, relative to that at s = 0."""
    a, b, log_odds = a[..., None], b[..., None], log_odds[..., None]
    x, rest = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)

    def exponent(s: Array) -> Array:
        # Inside a sum, jaxlib 0.10 takes expm1(-s) for expm1(s), so one is made from the other.
        grown = fast.expm1(s)
        return -a * fast.log1p(rest * grown) - b * fast.log1p(-x * grown / (1 + grown))

    # Where the integrand has fallen by exp(-40): a quadratic guess, refined by Newton's method.
    slope = a * rest - b * x
    end = jnp.minimum(80.0 / (slope + jnp.sqrt(slope**2 + 80.0 * (a + b) * x * rest)), 4.5)
    for _ in range(2):
        end += (exponent(end) + 40.0) / (a - (a + b) * jax.nn.sigmoid(log_odds - end))
    end = lax.stop_gradient(end)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    return jnp.sum(end * weights / 2 * jnp.exp(exponent(end * (nodes + 1) / 2)), axis=-1)
