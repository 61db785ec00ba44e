"""Logarithms for hot loops on a CPU."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10


def _by_series(x: Array, plus_one: bool) -> Array:
    """With y = 2^k (1 + f) and s = f / (2 + f), log y = k log 2 + 2 atanh(s). The error is about one ulp."""
    y = x + 1.0 if plus_one else x
    bits = lax.bitcast_convert_type(y, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1.0
    f = jnp.where(exponent == 0, x, f) if plus_one else f
    k, s = exponent.astype(jnp.int32).astype(jnp.float64), f / (2.0 + f)
    square = s * s
    series = functools.reduce(lambda total, power: total * square + 2 / power, range(19, 1, -2), jnp.asarray(2 / 21))
    value = k * _LOG_2_HIGH + (f - (s * (f - square * series) - k * _LOG_2_LOW))
    return jnp.where(y > 0, jnp.where(y < math.inf, value, y), jnp.where(y == 0, -math.inf, math.nan))


def _vectorised(plain: Any, plus_one: bool) -> Any:
    """XLA may call the C library for each float64 logarithm, which stops the whole loop from vectorising."""

    @jax.custom_jvp
    def function(x: Array) -> Array:
        if jnp.result_type(x) != jnp.float64:
            return plain(x)
        return lax.platform_dependent(x, cpu=functools.partial(_by_series, plus_one=plus_one), default=plain)

    function.defjvps(lambda tangent, _, x: tangent / (x + 1.0 if plus_one else x))
    return jax.jit(function)


log = _vectorised(jnp.log, False)
log1p = _vectorised(jnp.log1p, True)
