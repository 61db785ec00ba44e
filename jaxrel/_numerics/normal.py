"""The logarithm of the normal cdf. Its derivatives have closed forms, so a high one is still a small program."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

_FAR = 5.0
_ROOT_2_PI = math.sqrt(2 * math.pi)


def _excess(x: Array) -> Array:
    """The normal hazard less x, for x >= 5, by Laplace's continued fraction 1 / (x + 2 / (x + 3 / ...))."""
    top, bottom, u = np.poly1d([1.0]), np.poly1d([1.0]), 1 / x**2
    for k in range(23, 1, -1):
        top, bottom = bottom, bottom + np.poly1d([k, 0]) * top
    above, below = (functools.reduce(lambda total, c: total * u + c, p.coeffs.tolist()) for p in (top, bottom))
    return above / (below * x)


@jax.custom_jvp
@jax.jit
def _parts(z: Array) -> tuple[Array, Array, Array]:
    """log Phi(z), its slope r, and z + r, which would cancel in the lower tail."""
    far, x = z < -_FAR, jnp.maximum(-z, _FAR)
    excess, tail = _excess(x), lax.erfc(jnp.abs(z) / math.sqrt(2)) / 2
    slope = jnp.where(far, x + excess, jnp.exp(-(z**2) / 2) / (_ROOT_2_PI * jnp.where(z > 0, 1 - tail, tail)))
    below = jnp.log(jnp.where(far, 1 / (_ROOT_2_PI * slope), tail)) - jnp.where(far, z**2 / 2, 0.0)
    return jnp.where(z > 0, jnp.log1p(-tail), below), slope, jnp.where(far, excess, z + slope)


@_parts.defjvp
def _parts_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    (_, slope, excess), (change,) = (found := _parts(*primals)), tangents
    bend = slope * excess
    return found, (slope * change, -bend * change, (1 - bend) * change)


@jax.custom_jvp
def quantile(log_p: Array) -> Array:
    """The inverse of `log_cdf` in the lower half. The second derivative of JAX's ``ndtri`` overflows in the tail."""
    return ndtri(jnp.exp(log_p))


quantile.defjvps(lambda change, z, _: change / _parts(z)[1])


def log_cdf(z: Array) -> Array:
    """JAX's ``log_ndtr`` keeps only a few digits of the tail that is near 0. A third derivative errs by |z| eps."""
    return _parts(z)[0]


def at_log_hazard(log_h: Array) -> Array:
    """The z at which the logarithm of the cumulative hazard is ``log_h``."""
    h = jnp.exp(log_h)
    early = h < math.log(2)
    z = quantile(jnp.where(early, jnp.log(-jnp.expm1(-h)), -h))
    return jnp.where(early, z, -z)
