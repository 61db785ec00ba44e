"""Float64 logarithms and exponentials for hot loops on a CPU. Each is accurate to about one ulp.

XLA may call the C library for each logarithm, which stops the whole loop from vectorising. Its ``exp`` divides,
and its ``expm1`` costs both an ``exp`` and a ``tanh``. Other devices and precisions keep XLA's own, as do small
arrays, and programs that are compiled for a quick start.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.internals.lowering import elementwise
from jaxrel._compile.programs import quick_start
from jaxrel._core.arrays import Scalar

_MANY_LOGS, _MANY_EXPS = 600, 1500
"""On fewer numbers, the longer code costs more to compile than it saves."""
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Chebyshev fits: of (expm1(r) - r) / r^2 for |r| < log(2) / 2, and of (2 atanh(s) - 2 s) / s^3 in s^2 < 0.0295.
_EXP = (
    0.5000000000000001,
    0.16666666666666669,
    0.04166666666662413,
    0.008333333333330062,
    0.0013888888917213717,
    0.00019841269863053618,
    2.4801521295954376e-05,
    2.7557268459997064e-06,
    2.7620088445409746e-07,
    2.510038549551032e-08,
)
_ATANH = (
    0.666666666666667,
    0.39999999999899444,
    0.2857142862600327,
    0.22222211130259878,
    0.18182889455674947,
    0.15331710618210773,
    0.14616585424888623,
)


def _polynomial(x: Array, coefficients: Sequence[Any]) -> Scalar:
    """From the constant up. The odd and even powers make two chains, which the processor overlaps."""
    square = x * x
    even, odd = (functools.reduce(lambda total, c: total * square + c, coefficients[i::2][::-1]) for i in range(2))
    return even + x * odd


def _bits(number: float) -> Any:
    return np.float64(number).view(np.uint64)


def _clip(x: Array, low: float, high: float) -> Array:
    """Two instructions, where ``jnp.clip`` takes six."""
    x = jnp.where(x < low, low, x)
    return jnp.where(x > high, high, x)


def _log(x: Array, plus_one: bool = False) -> Array:
    """With y = 2^k (1 + f) and s = f / (2 + f), log y = k log 2 + 2 atanh(s)."""
    y = x + 1.0 if plus_one else x
    # Unsigned shifts, and a conversion by way of 2^52, since AVX2 has neither for signed 64-bit integers.
    moved = lax.bitcast_convert_type(y, np.uint64) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    k = lax.bitcast_convert_type((moved >> 52) | _bits(2.0**52), np.float64) - (2.0**52 + 1023)
    f = lax.bitcast_convert_type((moved & np.uint64(2**52 - 1)) + _bits(math.sqrt(0.5)), np.float64) - 1.0
    f = jnp.where(k == 0, x, f) if plus_one else f
    s = f / (2.0 + f)
    square = s * s
    series = _polynomial(square, _ATANH)
    value = k * _LOG_2_HIGH + (f - (s * (f - square * series) - k * _LOG_2_LOW))
    return jnp.where(y > 0, jnp.where(y < math.inf, value, y), jnp.where(y == 0, -math.inf, math.nan))


def _reduced(x: Array) -> tuple[Array, Array, Array]:
    """With x = k log 2 + r: k, expm1(r), and half of 2^k, which does not overflow early."""
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    small = r + r * r * _polynomial(r, _EXP)
    half = lax.bitcast_convert_type(lax.bitcast_convert_type(k + (2.0**52 + 1022), jnp.int64) << 52, jnp.float64)
    return k, small, half


def _expm1(x: Array) -> Array:
    k, small, half = _reduced(_clip(x, -40.0, 710.0))
    return jnp.where(k == 0, small, 2.0 * (half * small + (half - 0.5)))


def _exp(x: Array) -> Array:
    _, small, half = _reduced(_clip(x, -708.3, 710.0))
    return (2.0 + 2.0 * small) * half


def _function(ours: Callable[[Array], Array], plain: Any, fewest: int, push: Callable[..., Array]) -> Any:
    bind = elementwise(f"jaxrel_{plain.__name__}", plain, ours, push, fewest)
    return lambda x: plain(x) if quick_start.value or jnp.result_type(x) != jnp.float64 else bind(x)


log = _function(_log, jnp.log, _MANY_LOGS, lambda tangent, _, x: tangent / x)
log1p = _function(
    functools.partial(_log, plus_one=True), jnp.log1p, _MANY_LOGS, lambda tangent, _, x: tangent / (x + 1.0)
)
expm1 = _function(_expm1, jnp.expm1, _MANY_EXPS, lambda tangent, value, _: tangent * (value + 1.0))
exp = _function(_exp, jnp.exp, _MANY_EXPS, lambda tangent, value, _: tangent * value)
