"""Special functions that stay accurate, and differentiable, far into their tails."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair, Real

LOG_TWO_PI = math.log(2 * math.pi)
OFF_CENTRE = 0.01234
"""Moves the switch between the formulas for two tails away from the median, the mean or a round number.

XLA may compute one comparison twice, with different rounding. At a tie it then takes one tail for the other.
"""


def eps() -> float:
    """Machine epsilon of the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def log_huge() -> float:
    """A little less than the logarithm of the largest number."""
    return math.log(float(jnp.finfo(jnp.result_type(float)).max)) - 2.0


def earliest_time() -> float:
    """A time that stands for the limit at 0."""
    return math.exp(-0.8 * log_huge())


def least_weight() -> float:
    """A weight that is too small to change a sum, but whose square does not underflow."""
    return math.exp(-log_huge() / 3)


@jax.custom_jvp
def as_weight(weight: Array) -> Array:
    """The weight itself. While it is differentiated, 0 becomes the `least_weight`.

    Whatever has a weight of 0 is left out of a sum, since it may have no value. But it is what the derivative adds.
    """
    return weight


@as_weight.defjvp
def _as_weight_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return primals[0] + jnp.where(primals[0] == 0, least_weight(), 0.0), tangents[0]


@jax.jit
def finite_or(x: Array, fallback: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, fallback)


@jax.jit
def nan_unless(ok: Array, x: Array) -> Array:
    """``x`` where ``ok``, and elsewhere NaN with NaN derivatives, which ``where`` would zero."""
    return x * jnp.where(ok, 1.0, jnp.nan)


@jax.custom_jvp
def _reciprocal_expm1(x: Array) -> Array:
    return 1.0 / fast.expm1(x)


_reciprocal_expm1.defjvps(lambda tangent, value, _: -tangent * value * (1.0 + value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def log1mexp(x: Array, summed: bool = False) -> Array:
    """log(1 - exp(-x)) for x >= 0, as -log1p(1 / expm1(x)), which is accurate at both ends with no branch.

    Say ``summed`` if the result goes straight into a sum: XLA then has a faster kernel of its own,
    unless a derivative shares the work.
    """
    return -jnp.log1p(1.0 / jnp.expm1(x)) if summed else -fast.log1p(_reciprocal_expm1(x))


@log1mexp.defjvp
def _log1mexp_jvp(_: bool, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log1mexp(primals[0]), tangents[0] * _reciprocal_expm1(primals[0])


def log1mexp_of_log(log_x: Array) -> Array:
    """log(1 - exp(-x)) from log x, even where x itself underflows or overflows."""
    floor = math.log(eps())
    tiny = log_x < floor
    return jnp.where(tiny, log_x, log1mexp(fast.exp(jnp.where(tiny, floor, jnp.minimum(log_x, 10.0)))))


def log_neg_log1mexp(log_x: Array) -> Array:
    """log(-log(1 - exp(-x))) from log x. This function is its own inverse."""
    ceiling = math.log(-math.log(eps()))
    large = log_x > ceiling
    return jnp.where(large, -jnp.exp(log_x), fast.log(-log1mexp_of_log(jnp.where(large, ceiling, log_x))))


def log_shares(log_odds: Array) -> Pair:
    """log p and log(1 - p), from one logarithm and one exponential."""
    is_high = log_odds > 0
    larger = -fast.log1p(fast.exp(jnp.where(is_high, -log_odds, log_odds)))
    return larger + jnp.where(is_high, 0.0, log_odds), larger - jnp.where(is_high, log_odds, 0.0)


def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x)))."""
    tiny = x < math.log(eps())
    return jnp.where(tiny, x, jnp.log(jax.nn.softplus(jnp.where(tiny, 0.0, x))))


def log_expm1_of_log(log_x: Array) -> Array:
    """log(exp(x) - 1) from log x: the inverse of `log_softplus`."""
    return jnp.exp(log_x) + log1mexp_of_log(log_x)


def log_sum_exp(x: Array, weight: Real = 1.0, axis: int | None = None) -> Array:
    """log(sum(weight * exp(x))), ignoring entries of weight 0 whatever their ``x``."""
    x = jnp.where(weight > 0, x, -jnp.inf)
    shift = lax.stop_gradient(finite_or(jnp.max(x, axis=axis, keepdims=True, initial=-jnp.inf), 0.0))
    total = jnp.sum(weight * jnp.exp(x - shift), axis=axis)
    return jnp.where(total == 0, -jnp.inf, jnp.log(jnp.where(total == 0, 1.0, total)) + jnp.squeeze(shift, axis))


def top(values: Array, count: int) -> Array:
    """The largest, in falling order. Without the barrier, slicing them makes XLA's CPU code sort all the values."""
    # A barrier on the pair of values and indices would abort XLA's compiler when the program is split over devices.
    return lax.optimization_barrier(lax.top_k(lax.stop_gradient(values).reshape(-1).astype(jnp.float32), count)[0])
