"""Each family twice: its formula as a paper prints it, and its log cumulative hazard in a form that keeps every digit.

The second takes x = log t and the logarithms of the parameters. Only the reference for posteriors uses it, so a family
with no such form, or with four parameters, is checked against mpmath and SciPy alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import softplus
from jax.numpy import arctan, exp, expm1, log, log1p, pi, sin, sqrt
from jax.scipy.special import betainc, gamma, gammainc, log_ndtr, ndtr

import jaxrel as rel


class Case(NamedTuple):
    truth: tuple[float, ...]
    cdf: Callable
    log_h: Callable | None = None
    role: str = "cdf"
    """Or ``"pdf"``, if the formula is the density."""
    upper: float | None = None
    ranges: tuple = ()
    """Pairs of a name and a range, for parameters that are not any positive number."""
    cliff: int | None = None
    """The failure, first or last, at whose time the likelihood of the scale b has a cliff when the shape a is large."""
    has_ridge: bool = False
    """Whether the likelihood stays level as a and b go to 0 together. The reference then has a / b as an axis."""


def log_g(x):
    """log(1 - exp(-exp(x)))."""
    y = exp(jnp.clip(x, -36.0, 700.0))
    return jnp.where(x < -36, x, jnp.where(y < 0.7, log(-expm1(-y)), log1p(-exp(-y))))


def flip(x):
    """From log(-log R) to log(-log F), and back."""
    return jnp.where(x > 3.6, -exp(x), log(-log_g(jnp.minimum(x, 3.6))))


def log_expm1(x):
    """log(exp(exp(x)) - 1)."""
    return exp(x) + log_g(x)


def log_log1p(x):
    """log(log(1 + exp(x))), which also takes log odds to log H."""
    return jnp.where(x < -36, x, log(softplus(jnp.maximum(x, -36.0))))


def alpha_power(x, a, b):
    size = log(jnp.abs(a))
    failed, running = size + log_g(b + x), size - exp(b + x)
    rising, falling = log_expm1(failed) - log_g(running), log_g(failed) - log_expm1(running)
    return log_log1p(jnp.where(a > 0, rising, falling) - a)


def power_lindley(x, a, b):
    w = exp(b + exp(a) * x - softplus(b))
    rest = jnp.where(w < 1e-3, w * (1 / 2 - w * (1 / 3 - w * (1 / 4 - w / 5))), 1 - log1p(w) / w)
    return log(w) + log(exp(b) + rest)


def weibull(t, shape, scale):
    return 1 - exp(-((t / scale) ** shape))


def log_normal(x, a, b):
    z = jnp.clip(exp(a) * (x - b), -1e100, 1e100)
    return log_log1p(log_ndtr(z) - log_ndtr(-z))


ZOO = {
    "generalized exponential": Case(
        (2.0, 1.0), lambda t, a, b: (1 - exp(-b * t)) ** a, lambda x, a, b: flip(a + flip(b + x))
    ),
    "Nadarajah-Haghighi": Case(
        (1.5, 0.7), lambda t, a, b: 1 - exp(1 - (1 + b * t) ** a), lambda x, a, b: log_expm1(a + log_log1p(b + x))
    ),
    "alpha-power exponential": Case((3.0, 1.0), lambda t, a, b: (a ** (1 - exp(-b * t)) - 1) / (a - 1), alpha_power),
    "Chen": Case((0.5, 0.8), lambda t, a, b: 1 - exp(a * (1 - exp(t**b))), lambda x, a, b: a + log_expm1(exp(b) * x)),
    "Gompertz": Case(
        (0.3, 1.5), lambda t, a, b: 1 - exp(-a / b * (exp(b * t) - 1)), lambda x, a, b: a - b + log_expm1(b + x)
    ),
    "Burr X": Case(
        (0.8, 1.0), lambda t, a, b: (1 - exp(-((b * t) ** 2))) ** a, lambda x, a, b: flip(a + flip(2 * (b + x)))
    ),
    "Burr III": Case((2.0, 1.5), lambda t, a, b: (1 + t**-a) ** -b, lambda x, a, b: flip(b + log_log1p(-exp(a) * x))),
    "Marshall-Olkin exponential": Case(
        (3.0, 1.5),
        lambda t, a, b: (1 - exp(-b * t)) / (1 - (1 - a) * exp(-b * t)),
        lambda x, a, b: log_log1p(log_expm1(b + x) - a),
        has_ridge=True,
    ),
    "flexible Weibull": Case(
        (0.7, 1.2), lambda t, a, b: 1 - exp(-exp(a * t - b / t)), lambda x, a, b: exp(a + x) - exp(b - x)
    ),
    "power Lindley": Case((1.5, 1.0), lambda t, a, b: 1 - (1 + b * t**a / (b + 1)) * exp(-b * t**a), power_lindley),
    "log-logistic": Case(
        (2.5, 1.2), lambda t, a, b: 1 / (1 + (t / b) ** -a), lambda x, a, b: log_log1p(exp(a) * (x - b))
    ),
    "Lomax": Case((1.5, 1.0), lambda t, a, b: 1 - (1 + t / b) ** -a, lambda x, a, b: a + log_log1p(x - b)),
    "Frechet": Case((1.2, 2.0), lambda t, a, b: exp(-a * t**-b), lambda x, a, b: flip(a - exp(b) * x)),
    "linear failure rate": Case(
        (0.5, 1.0),
        lambda t, a, b: 1 - exp(-a * t - b * t**2 / 2),
        lambda x, a, b: jnp.logaddexp(a + x, b + 2 * x - log(2)),
    ),
    "generalized inverted exponential": Case(
        (2.0, 1.5), lambda t, a, b: 1 - (1 - exp(-b / t)) ** a, lambda x, a, b: a + flip(b - x)
    ),
    "logistic-exponential": Case(
        (1.8, 0.8),
        lambda t, a, b: 1 - 1 / (1 + (exp(b * t) - 1) ** a),
        lambda x, a, b: log_log1p(exp(a) * log_expm1(b + x)),
    ),
    "exponential power": Case(
        (1.3, 0.7), lambda t, a, b: 1 - exp(1 - exp((b * t) ** a)), lambda x, a, b: log_expm1(exp(a) * (b + x))
    ),
    "exponentiated Weibull": Case(
        (1.5, 1.0, 2.0),
        lambda t, a, b, c: (1 - exp(-((t / b) ** a))) ** c,
        lambda x, a, b, c: flip(c + flip(exp(a) * (x - b))),
        cliff=-1,
    ),
    "modified Weibull": Case(
        (0.5, 0.7, 0.8),
        lambda t, a, b, c: 1 - exp(-a * t**b * exp(c * t)),
        lambda x, a, b, c: a + exp(b) * x + exp(c + x),
    ),
    "Burr XII with a scale": Case(
        (2.5, 1.0, 1.2),
        lambda t, a, b, c: 1 - (1 + (t / b) ** a) ** -c,
        lambda x, a, b, c: c + log_log1p(exp(a) * (x - b)),
        cliff=0,
    ),
    "Weibull": Case((1.7, 1.2), weibull, lambda x, a, b: exp(a) * (x - b)),
    "lognormal": Case((1.5, 1.2), lambda t, a, b: ndtr(a * log(t / b)), log_normal),
    "generalized half logistic": Case(
        (1.5, 1.2),
        lambda t, a, b: ((1 - exp(-b * t)) / (1 + exp(-b * t))) ** a,
        lambda x, a, b: flip(a + log_log1p(log(2) - log_expm1(b + x))),
    ),
    "generalized Lindley": Case(
        (1.8, 1.2),
        lambda t, a, b: (1 - (1 + b + b * t) / (1 + b) * exp(-b * t)) ** a,
        lambda x, a, b: flip(a + flip(power_lindley(x, 0.0, b))),
    ),
    "inverse power Lindley": Case(
        (1.6, 1.3),
        lambda t, a, b: (1 + b / ((1 + b) * t**a)) * exp(-b / t**a),
        lambda x, a, b: flip(power_lindley(-x, a, b)),
    ),
    "log-logistic as odds": Case(
        (2.5, 1.2), lambda t, a, b: t**a / (b + t**a), lambda x, a, b: log_log1p(exp(a) * x - b)
    ),
    "Kumaraswamy": Case(
        (2.0, 3.0), lambda t, a, b: 1 - (1 - t**a) ** b, lambda x, a, b: b + flip(a + log(-x)), upper=1.0
    ),
    "unit Weibull": Case(
        (1.5, 1.8), lambda t, a, b: exp(-a * (-log(t)) ** b), lambda x, a, b: flip(a + exp(b) * log(-x)), upper=1.0
    ),
    "exponentiated Topp-Leone": Case(
        (2.0, 1.5),
        lambda t, a, b: 1 - (1 - (2 * t - t * t) ** a) ** b,
        lambda x, a, b: b + flip(a + flip(log(2) + flip(log(-x)))),
        upper=1.0,
    ),
    "sine Weibull": Case((1.5, 1.2), lambda t, a, b: sin(pi / 2 * weibull(t, a, b))),
    "power Cauchy": Case((2.0, 1.2), lambda t, a, b: 2 / pi * arctan((t / b) ** a)),
    "Birnbaum-Saunders": Case((0.6, 1.2), lambda t, a, b: ndtr((sqrt(t / b) - sqrt(b / t)) / a)),
    "transmuted Weibull": Case(
        (1.5, 1.2, 0.5),
        lambda t, a, b, c: (1 + c) * weibull(t, a, b) - c * weibull(t, a, b) ** 2,
        ranges=(("c", (-1.0, 1.0)),),
    ),
    "alpha-power Weibull": Case((1.5, 1.2, 3.0), lambda t, a, b, c: (c ** weibull(t, a, b) - 1) / (c - 1)),
    "Marshall-Olkin Weibull": Case(
        (1.5, 1.2, 3.0), lambda t, a, b, c: weibull(t, a, b) / (1 - (1 - c) * (1 - weibull(t, a, b)))
    ),
    "odd log-logistic Weibull": Case(
        (1.5, 1.2, 2.0),
        lambda t, a, b, c: weibull(t, a, b) ** c / (weibull(t, a, b) ** c + (1 - weibull(t, a, b)) ** c),
    ),
    "gamma Weibull": Case((1.5, 1.2, 2.0), lambda t, a, b, c: gammainc(c, -log(1 - weibull(t, a, b)))),
    "beta exponential": Case((2.0, 1.5, 1.0), lambda t, a, b, c: betainc(a, b, 1 - exp(-c * t))),
    "Kumaraswamy Weibull": Case((1.5, 1.2, 2.0, 1.5), lambda t, a, b, c, d: 1 - (1 - weibull(t, a, b) ** c) ** d),
    "beta Weibull": Case((1.5, 1.2, 2.0, 1.5), lambda t, a, b, c, d: betainc(c, d, weibull(t, a, b))),
    "generalized modified Weibull": Case(
        (0.5, 0.7, 0.8, 1.5), lambda t, a, b, c, d: (1 - exp(-a * t**b * exp(c * t))) ** d
    ),
    "gamma, by its pdf": Case((2.5, 1.5), lambda t, a, b: b**a * t ** (a - 1) * exp(-b * t) / gamma(a), role="pdf"),
    "inverse Gaussian, by its pdf": Case(
        (1.2, 2.5), lambda t, a, b: sqrt(b / (2 * pi * t**3)) * exp(-b * (t - a) ** 2 / (2 * a**2 * t)), role="pdf"
    ),
    "beta, by its pdf": Case(
        (2.0, 3.0),
        lambda t, a, b: t ** (a - 1) * (1 - t) ** (b - 1) * gamma(a + b) / (gamma(a) * gamma(b)),
        role="pdf",
        upper=1.0,
    ),
}


def family(name):
    case, names = ZOO[name], "abcd"[: len(ZOO[name].truth)]
    ranges = dict.fromkeys(names, (0.0, np.inf)) | dict(case.ranges)
    formula = {case.role: lambda t, p: case.cdf(t, *(p[key] for key in names))}
    return rel.families.Family(name, ranges, upper=case.upper, **formula)
