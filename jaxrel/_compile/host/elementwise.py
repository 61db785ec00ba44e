"""JAX's elementwise operations in NumPy, with XLA's results where the two differ. Their arguments may broadcast."""

import operator
from collections.abc import Callable

import jax
import numpy as np
from scipy import special

Value = np.ndarray
"""NumPy's scalars serve as well."""


def _convert(x: Value, *, new_dtype: np.dtype) -> Value:
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype)
    # A float beyond the integers' range goes to the nearer end, and NaN to 0.
    least, most = np.array([np.iinfo(new_dtype).min, np.iinfo(new_dtype).max], new_dtype)
    inside = np.where(x != x, 0, x).astype(new_dtype)
    return np.where(x >= float(most), most, np.where(x <= float(least), least, inside))


def _select(which: Value, *cases: Value) -> Value:
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = np.where(which if which.dtype.kind == "b" else which >= index, case, chosen)
    return chosen


def _divide_integers(x: Value, y: Value) -> Value:
    """Towards 0. Division by 0 sets every bit."""
    return np.where(y == 0, ~np.zeros((), x.dtype), (x - np.fmod(x, y)) // y)


def _remainder_of_integers(x: Value, y: Value) -> Value:
    return np.where(y == 0, x, np.fmod(x, y))


def _power(x: Value, y: Value) -> Value:
    return np.power(x, y.astype(x.dtype, copy=False))


def _integer_power(x: Value, *, y: int) -> Value:
    """By repeated squaring."""
    if y < 0:
        return 1 / _integer_power(x, y=-y)
    if y < 2:
        return x if y else np.ones_like(x)
    half = _integer_power(x, y=y // 2)
    return half * half * x if y % 2 else half * half


def _round(x: Value, *, rounding_method: int) -> Value:
    if rounding_method:
        return np.rint(x)
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) == 0.5, whole + np.sign(x), np.rint(x))


def _sign(x: Value) -> Value:
    return np.where(x == 0, x, np.sign(x))


def _clamp(low: Value, x: Value, high: Value) -> Value:
    return np.minimum(np.maximum(x, low), high)


def _reciprocal_root(x: Value) -> Value:
    return 1 / np.sqrt(x)


def _logistic(x: Value) -> Value:
    return 1 / (1 + np.exp(-x))


def _log_gamma(x: Value) -> Value:
    return np.where(np.isinf(x), np.abs(x), special.gammaln(x))


def _digamma(x: Value) -> Value:
    """At 0, older versions of JAX give NaN, and newer ones the limit from that zero's side, as SciPy does."""
    return np.where((x == 0) & (jax.__version_info__ < (0, 12)), np.nan, special.digamma(x))


def _polygamma(order: Value, x: Value) -> Value:
    return np.where(order == 0, _digamma(x), special.polygamma(order, x)).astype(x.dtype)


def _polynomial(x: Value, *coefficients: Value) -> Value:
    total = coefficients[-1] + np.zeros_like(x)
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _sorts_before(x: Value, y: Value) -> Value:
    """NaN sorts last."""
    return (x < y) | ((y != y) & (x == x))


def _sorts_no_later(x: Value, y: Value) -> Value:
    return (x <= y) | (y != y)


def _same_bits(x: Value, *, new_dtype: np.dtype) -> Value:
    return np.asarray(x).view(new_dtype)


_CHEAP: dict[str, Callable[..., Value]] = {
    "abs": operator.abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "bitcast_convert_type": _same_bits,
    "ceil": np.ceil,
    "clamp": _clamp,
    "convert_element_type": _convert,
    "div": operator.truediv,
    "eq": operator.eq,
    "floor": np.floor,
    "ge": operator.ge,
    "gt": operator.gt,
    "integer_pow": _integer_power,
    "is_finite": np.isfinite,
    "le": operator.le,
    "le_to": _sorts_no_later,
    "lt": operator.lt,
    "lt_to": _sorts_before,
    "max": np.maximum,
    "min": np.minimum,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "round": _round,
    "rsqrt": _reciprocal_root,
    "select_n": _select,
    "sign": _sign,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": operator.sub,
    "xor": operator.xor,
}
_COSTLY: dict[str, Callable[..., Value]] = {
    "acos": np.arccos,
    "acosh": np.arccosh,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "cos": np.cos,
    "cosh": np.cosh,
    "digamma": _digamma,
    "erf": special.erf,
    "erf_inv": special.erfinv,
    "erfc": special.erfc,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "lgamma": _log_gamma,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": _logistic,
    "nextafter": np.nextafter,
    "polygamma": _polygamma,
    "polynomial": _polynomial,
    "pow": _power,
    "rem": np.fmod,
    "sin": np.sin,
    "sinh": np.sinh,
    "tan": np.tan,
    "tanh": np.tanh,
}
_OF_INTEGERS = {"div": _divide_integers, "rem": _remainder_of_integers}


def rule(name: str, result: np.dtype) -> tuple[Callable[..., Value], float] | None:
    """The function for an operation whose result has this type, and its work for each element."""
    name = name.removeprefix("jaxrel_")
    if result.kind in "iu" and name in _OF_INTEGERS:
        return _OF_INTEGERS[name], 10.0
    if name in _COSTLY:
        return _COSTLY[name], 6.0
    return (_CHEAP[name], 1.0) if name in _CHEAP else None
