"""The printed formulas in as many digits as they need, by mpmath."""

import contextlib
from unittest import mock

import mpmath as mp
import numpy as np

from experiments.zoo import families

_FUNCTIONS = {name: getattr(mp, name) for name in ("exp", "log", "sqrt", "sin", "pi", "gamma")} | {
    "arctan": mp.atan,
    "ndtr": mp.ncdf,
    "gammainc": lambda a, x: mp.gammainc(a, 0, x, regularized=True),
    "betainc": lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
}


def _inverse_gaussian(t, a, b):
    return mp.ncdf(mp.sqrt(b / t) * (t / a - 1)) + mp.exp(2 * b / a) * mp.ncdf(-mp.sqrt(b / t) * (t / a + 1))


_INTEGRALS = {
    "gamma, by its pdf": lambda t, a, b: _FUNCTIONS["gammainc"](a, b * t),
    "inverse Gaussian, by its pdf": _inverse_gaussian,
    "beta, by its pdf": lambda t, a, b: _FUNCTIONS["betainc"](a, b, t),
}


def _small_exp(x):
    """mpmath would work out every digit of exp(exp(1000))."""
    if abs(x) > 1e6:
        raise OverflowError
    return mp.exp(x)


def logs(name, t, params, smallest=1e-300):
    """log f and log R, or None unless both tails exceed ``smallest``. The digits double until the values settle."""
    cdf, before = _INTEGRALS.get(name, families.ZOO[name].cdf), None
    with mock.patch.dict(vars(families), _FUNCTIONS | {"exp": _small_exp}):
        for digits in (50, 100, 400, 800, 1600):
            now = None
            with (
                mp.workdps(digits),
                contextlib.suppress(ArithmeticError, ValueError, TypeError, mp.libmp.NoConvergence),
            ):
                time, values, step = mp.mpf(float(t)), [mp.mpf(float(x)) for x in params], mp.mpf(10) ** -25
                low, high = (cdf(time * (1 + side * step), *values) for side in (-1, 1))
                if min(low, 1 - high) > smallest and high > low:
                    now = np.array(
                        [float(mp.log((high - low) / (2 * step * time))), float(mp.log1p(-(low + high) / 2))]
                    )
            if now is not None and before is not None and np.allclose(now, before, rtol=1e-13, atol=0):
                return now
            if now is None and digits >= 400:
                return None
            before = now
    return None
