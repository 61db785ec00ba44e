"""The distribution of a sum of binomial counts."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxrel._compile import fast
from jaxrel._numerics.special import eps

_NODES, _REACH = 40, 11.0


def _angle(y: Array, x: Array) -> Array:
    """arctan2, by halving the angle four times and then a series. XLA's calls the C library, which is far slower."""
    tangent = y / (x + jnp.sqrt(x * x + y * y))
    for _ in range(3):
        tangent /= 1 + jnp.sqrt(1 + tangent * tangent)
    series = functools.reduce(lambda total, k: 1 / k - total * tangent**2, range(21, 0, -2), jnp.zeros_like(tangent))
    return 16 * tangent * series


def at_most(number: Array, trials: Array, chances: Array) -> Array:
    """P(sum of Binomial(trials, chances) <= number), to about 1e-11, by inverting the characteristic function.

    The midpoint rule is exact but for mass further from ``number`` than 2 pi over its step. The function is
    negligible beyond 11 over the standard deviation, so a fixed number of nodes serves any number of trials.
    """
    variances, gap = chances * (1 - chances), number + 0.5 - jnp.sum(trials * chances)
    step = (
        lax.stop_gradient(_REACH * lax.rsqrt(jnp.maximum(jnp.sum(trials * variances), (_REACH / np.pi) ** 2))) / _NODES
    )

    def add(total: Array, node: Array) -> tuple[Array, None]:
        half = jnp.sin(node * step / 2)
        size = jnp.sum(trials * fast.log1p(-4 * variances * half**2)) / 2
        phase = jnp.sum(trials * _angle(chances * jnp.sin(node * step), 1 - 2 * chances * half**2))
        return total + jnp.exp(size) * jnp.sin(node * step * (number + 0.5) - phase) / half, None

    total = lax.scan(add, jnp.zeros(()), jnp.arange(_NODES) + 0.5)[0]
    return jnp.where(jnp.abs(gap) * step > np.pi, 1.0 * (gap > 0), jnp.clip(0.5 + step * total / (2 * np.pi), 0.0, 1.0))


def deviate(number: Array, trials: Array, log_survival: Array) -> Array:
    """Roughly the normal quantile of `at_most`, however far into a tail: the signed root of the binomial deviance."""
    seen = jnp.clip(number + 0.5, 0.0, jnp.sum(trials))
    rest, failed, running = (
        jnp.sum(trials) - seen,
        -jnp.sum(trials * jnp.expm1(log_survival)),
        jnp.sum(trials * jnp.exp(log_survival)),
    )
    deviance = xlogy(seen, seen) - xlogy(seen, failed) + xlogy(rest, rest) - xlogy(rest, running)
    return jnp.sign(seen - failed) * jnp.sqrt(2 * jnp.maximum(deviance, 1e-30))


def normal_score(p: Array, rough: Array) -> Array:
    """The normal quantile of ``p``. Where that has no digits left, a ``rough`` one keeps the order."""
    limit = eps() ** 0.57
    z = np.sqrt(2) * lax.erf_inv(2 * jnp.clip(p, limit, 1 - limit) - 1)
    return jnp.where(p < limit, jnp.minimum(z, rough), jnp.where(p > 1 - limit, jnp.maximum(z, rough), z))
