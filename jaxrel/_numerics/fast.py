"""Float64 logarithms and ``expm1`` for hot loops on a CPU. Each is accurate to about one ulp.

XLA may call the C library for each logarithm, which stops the whole loop from vectorising, and its
``expm1`` costs both an ``exp`` and a ``tanh``. Other devices and precisions keep XLA's own, as do
programs that are compiled for a quick start.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics.programs import quick_start

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10


def _polynomial(x: Array, coefficients: Sequence[Any]) -> Any:
    """From the constant up. The odd and even powers make two chains, which the processor overlaps."""
    square = x * x
    even, odd = (functools.reduce(lambda total, c: total * square + c, coefficients[i::2][::-1]) for i in range(2))
    return even + x * odd


def _log(x: Array, plus_one: bool = False) -> Array:
    """With y = 2^k (1 + f) and s = f / (2 + f), log y = k log 2 + 2 atanh(s)."""
    y = x + 1.0 if plus_one else x
    bits = lax.bitcast_convert_type(y, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1.0
    f = jnp.where(exponent == 0, x, f) if plus_one else f
    k, s = exponent.astype(jnp.int32).astype(jnp.float64), f / (2.0 + f)
    square = s * s
    series = _polynomial(square, [2 / power for power in range(3, 22, 2)])
    value = k * _LOG_2_HIGH + (f - (s * (f - square * series) - k * _LOG_2_LOW))
    return jnp.where(y > 0, jnp.where(y < math.inf, value, y), jnp.where(y == 0, -math.inf, math.nan))


def _expm1(x: Array) -> Array:
    """With x = k log 2 + r, expm1(x) = 2^k expm1(r) + 2^k - 1. Working with half of 2^k avoids an early overflow."""
    x = jnp.clip(x, -40.0, 710.0)
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    small = r + r * r * _polynomial(r, [1 / math.factorial(power) for power in range(2, 14)])
    half = lax.bitcast_convert_type(lax.bitcast_convert_type(k + (2.0**52 + 1022), jnp.int64) << 52, jnp.float64)
    return jnp.where(k == 0, small, 2.0 * (half * small + (half - 0.5)))


def _on_cpu(ours: Callable[[Array], Array], plain: Any, push: Callable[[Array, Array, Array], Array]) -> Any:
    @jax.custom_jvp
    def function(x: Array) -> Array:
        return lax.platform_dependent(x, cpu=ours, default=plain) if jnp.result_type(x) == jnp.float64 else plain(x)

    function.defjvps(push)
    jitted = jax.jit(function)
    return lambda x: plain(x) if quick_start.value else jitted(x)


log = _on_cpu(_log, jnp.log, lambda tangent, _, x: tangent / x)
log1p = _on_cpu(functools.partial(_log, plus_one=True), jnp.log1p, lambda tangent, _, x: tangent / (x + 1.0))
expm1 = _on_cpu(_expm1, jnp.expm1, lambda tangent, value, _: tangent * (value + 1.0))
