"""The stochastic processes and the straight paths by which wear can grow, each with the life that it implies.

A life's family has the parameter ``"distance"``, from the start of a path to the threshold.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import ByName, Pair, Scalar
from jaxrel._model.family import Family
from jaxrel._model.params import POSITIVE, REAL, Params
from jaxrel._numerics import normal
from jaxrel._numerics.incomplete import log_gamma_tails
from jaxrel._numerics.special import LOG_TWO_PI, eps, log1mexp

DISTANCE, UNIT_SD, ERROR_SD, POWER, START = "distance", "unit.sd", "error.sd", "power", "start"


class Path(NamedTuple):
    """Each unit's wear since its start, in the direction of the threshold. A row is a unit."""

    time: Array
    wear: Array
    count: Array  # type: ignore[assignment]
    from_a_reading: Array
    """A column, with 1 for a unit whose start is its own reading at time 0."""

    @property
    def steps(self) -> Pair:
        """The time and the wear since the reading before, which are both 1 in padding."""
        spans, rises = (jnp.where(self.count > 0, jnp.diff(x, prepend=0.0), 1.0) for x in self[:2])
        return spans, rises

    def total(self, terms: Scalar) -> Array:
        return jnp.sum(self.count * terms, axis=-1, keepdims=True)

    def rate_and_scatter(self) -> Pair:
        """The mean wear in a unit of time, and its variance."""
        spans, rises = self.steps
        rate = jnp.abs(jnp.sum(self.total(rises))) / jnp.sum(self.total(spans))
        return rate, jnp.sum(self.total((rises - rate * spans) ** 2 / spans)) / jnp.sum(self.count)


def _passage(a: Array, b: Array, log_factor: Array) -> Pair:
    """The logarithms of Phi(a) + exp(log_factor) Phi(-b), and of 1 less that."""
    reflected, above = log_factor + normal.log_cdf(-b), normal.log_cdf(-a)
    early = jnp.logaddexp(normal.log_cdf(a), reflected)
    late = above + log1mexp(jnp.maximum(above - reflected, eps()))
    other = log1mexp(-jnp.minimum(jnp.where(a < 0, early, late), -eps()))
    return jnp.where(a < 0, early, other), jnp.where(a < 0, other, late)


def life_family(name: str, parameters: list[str], tails: Callable[[Array, Params], Pair], **more: Any) -> Family:
    """``tails`` gives log F and log R."""
    return Family(
        name,
        {name: REAL if name == START else POSITIVE for name in (*parameters, DISTANCE)},
        log_cdf=lambda t, params: tails(t, params)[0],
        log_reliability=lambda t, params: tails(t, params)[1],
        closed=[name for name in (UNIT_SD, ERROR_SD) if name in parameters],
        **more,
    )


def on_clock(t: Array, params: Params) -> Array:
    """The time on which wear runs."""
    return jnp.exp(params[POWER] * jnp.log(t)) if POWER in params else t


def with_power(life: Family) -> Family:
    """The life when wear runs on a power of time."""

    def tails(t: Array, params: Params) -> Pair:
        clock = on_clock(t, params)
        return life.curve("log_cdf", clock, params), life.curve("log_reliability", clock, params)

    def log_time(level: Array, params: Params) -> Array:
        return life.curves.log_time(level, params) / params[POWER]

    def log_mean(params: Params) -> Array:
        """Normal rates that vary are negative in some units, which may never fail."""
        return jnp.where(params.get(UNIT_SD, 0.0) > 0, jnp.inf, plain.curves.log_mean(params))

    names = [*(name for name in life.parameters if name != DISTANCE), POWER]
    plain = life_family(life.name, names, tails, log_time=log_time)
    return life_family(life.name, names, tails, log_time=log_time, log_mean=log_mean)


class Wear:
    """Its methods take the family's parameters, each with one value, or with a row for each unit."""

    rate: str
    """The parameter that varies between units."""
    only_rises = False
    accumulates = True
    """Whether the scatter about the mean path builds up, and is not new at each reading."""

    def life(self, varying: bool) -> Family:
        """With the parameter ``"unit.sd"`` if the rates vary, and this class integrates them out."""
        raise NotImplementedError

    def log_likelihood(self, path: Path, params: Params) -> Array:
        """A row for each unit."""
        raise NotImplementedError

    def start(self, path: Path) -> ByName:
        raise NotImplementedError

    def typical(self, times: Array, params: Params) -> Array:
        """The mean wear of a unit whose rate is the median one."""
        return params["mu"] * times

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        """The wear at the ``times``, which have a row for each unit."""
        raise NotImplementedError

    def passes_within(self, life: Family, path: Path, further: Array, params: Params) -> Array:
        """The chance that each unit reaches the threshold within this much time after its last reading."""
        left = params.with_value(DISTANCE, params[DISTANCE] - path.wear[:, -1:])
        return jnp.exp(life.curve("log_cdf", further, left))


class Wiener(Wear):
    """Wear is m t + sigma B(t), where the drift m is mu, or is normal about it."""

    rate = "mu"

    @staticmethod
    def _score(t: Array, params: Params) -> Pair:
        spread = jnp.sqrt(params["sigma"] ** 2 * t + (params.get(UNIT_SD, 0.0) * t) ** 2)
        return (params["mu"] * t - params[DISTANCE]) / spread, spread

    @staticmethod
    def _tails(t: Array, params: Params) -> Pair:
        (a, spread), distance = Wiener._score(t, params), params[DISTANCE]
        pull = params.get(UNIT_SD, 0.0) ** 2 * distance / params["sigma"] ** 2
        b = ((params["mu"] + 2 * pull) * t + distance) / spread
        return _passage(a, b, 2 * distance * (params["mu"] + pull) / params["sigma"] ** 2)

    @staticmethod
    def _log_pdf(t: Array, params: Params) -> Array:
        a, spread = Wiener._score(t, params)
        return jnp.log(params[DISTANCE] / (t * spread)) - (a**2 + LOG_TWO_PI) / 2

    @staticmethod
    def _log_mean(params: Params) -> Array:
        """If drifts vary, some are near 0."""
        return jnp.where(params.get(UNIT_SD, 0.0) > 0, jnp.inf, jnp.log(params[DISTANCE] / params["mu"]))

    @functools.cache  # noqa: B019
    def life(self, varying: bool) -> Family:
        names = ["mu", "sigma", *([UNIT_SD] if varying else [])]
        return life_family("wiener", names, self._tails, log_pdf=self._log_pdf, log_mean=self._log_mean)

    def _regression(self, path: Path, params: Params) -> tuple[Array, Array, Array]:
        """x, y and w, where y is m x plus an independent error whose variance is sigma^2 w."""
        spans, rises = path.steps
        return spans, rises, spans

    def _least_squares(self, path: Path, rows: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Each unit's own drift, its sum of squared residuals, and the drift's precision when sigma is 1."""
        x, y, w = rows
        precision = path.total(x**2 / w)
        own = path.total(x * y / w) / jnp.where(precision > 0, precision, 1.0)
        return own, path.total((y - own * x) ** 2 / w), precision

    def log_likelihood(self, path: Path, params: Params) -> Array:
        """The squares are taken about each unit's own drift. Taken about a distant mu, they would lose their digits."""
        rows, variance = self._regression(path, params), params["sigma"] ** 2
        own, squares, precision = self._least_squares(path, rows)
        constants = path.total(fast.log(2 * math.pi * rows[2]))
        constants += path.total(1.0) * 2 * params.log("sigma")
        between = params.get(UNIT_SD, 0.0) ** 2 * precision
        departure = precision * (own - params["mu"]) ** 2 / (variance + between)
        return -(constants + squares / variance + departure + jnp.log1p(between / variance)) / 2

    def _learned(self, path: Path, params: Params) -> Params:
        """With the mean and the deviation of each unit's drift, given its readings."""
        if UNIT_SD not in params:
            return params
        own, _, precision = self._least_squares(path, self._regression(path, params))
        curvature = precision / params["sigma"] ** 2
        slope = curvature * (own - params["mu"])
        deviation = params[UNIT_SD] * lax.rsqrt(1 + params[UNIT_SD] ** 2 * curvature)
        return params.with_value("mu", params["mu"] + deviation**2 * slope).with_value(UNIT_SD, deviation)

    def start(self, path: Path) -> ByName:
        rate, scatter = path.rate_and_scatter()
        rows = self._regression(path, Params({"sigma": 1.0, ERROR_SD: 0.0}))
        variance = jnp.sum(self._least_squares(path, rows)[1]) / jnp.sum(path.count)
        sigma = jnp.sqrt(jnp.where(jnp.max(path.total(1.0)) > 1, variance, scatter))
        return {"mu": rate, "sigma": sigma, UNIT_SD: 0.3 * rate}

    def _drifts(self, key: Array, times: Array, params: Params) -> Array:
        return params["mu"] + params.get(UNIT_SD, 0.0) * jax.random.normal(jax.random.fold_in(key, 1), (len(times), 1))

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        noise = jnp.sqrt(jnp.diff(times, prepend=0.0)) * jax.random.normal(key, times.shape)
        return self._drifts(key, times, params) * times + params["sigma"] * jnp.cumsum(noise, axis=1)

    def passes_within(self, life: Family, path: Path, further: Array, params: Params) -> Array:
        return super().passes_within(life, path, further, self._learned(path, params))


class Linear(Wiener):
    """Wear is m t, with m normal about mu, and each reading has an independent error of deviation sigma."""

    accumulates = False

    @staticmethod
    def _tails(t: Array, params: Params) -> Pair:
        z = (params["mu"] - params[DISTANCE] / t) / params[UNIT_SD]
        return normal.log_cdf(z), normal.log_cdf(-z)

    @functools.cache  # noqa: B019
    def life(self, varying: bool) -> Family:
        return life_family("linear", ["mu", "sigma", UNIT_SD], self._tails, log_mean=self._log_mean)

    def _regression(self, path: Path, params: Params) -> tuple[Array, Array, Array]:
        return path.time, path.wear, jnp.ones_like(path.time)

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        return self._drifts(key, times, params) * times + params["sigma"] * jax.random.normal(key, times.shape)

    def passes_within(self, life: Family, path: Path, further: Array, params: Params) -> Array:
        age, own = path.time[:, -1:], self._learned(path, params)
        return -jnp.expm1(life.curve("log_reliability", age + further, own) - life.curve("log_reliability", age, own))


class GammaWear(Wear):
    """In a time s, wear rises by a gamma amount with shape alpha s and this rate."""

    rate, only_rises = "rate", True

    @functools.cache  # noqa: B019
    def life(self, varying: bool) -> Family:
        def tails(t: Array, params: Params) -> Pair:
            below, above = log_gamma_tails(params["alpha"] * t, params.log("rate") + jnp.log(params[DISTANCE]))
            return above, below

        return life_family("gamma", ["alpha", "rate"], tails)

    def log_likelihood(self, path: Path, params: Params) -> Array:
        spans, rises = path.steps
        shapes = params["alpha"] * spans
        others = path.total((shapes - 1) * fast.log(rises) - lax.lgamma(shapes))
        return others + path.total(shapes) * params.log("rate") - params["rate"] * path.total(rises)

    def start(self, path: Path) -> ByName:
        rate, variance = path.rate_and_scatter()
        return {"alpha": rate**2 / variance, "rate": rate / variance, UNIT_SD: jnp.full((), 0.3)}

    def typical(self, times: Array, params: Params) -> Array:
        return params["alpha"] * times / params["rate"]

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        return jnp.cumsum(jax.random.gamma(key, params["alpha"] * jnp.diff(times, prepend=0.0)), 1) / params["rate"]


class InverseGaussianWear(Wear):
    """In a time s, wear rises by an inverse Gaussian amount with mean mu s and shape lam s^2."""

    rate, only_rises = "mu", True

    @functools.cache  # noqa: B019
    def life(self, varying: bool) -> Family:
        def tails(t: Array, params: Params) -> Pair:
            root, mean = jnp.sqrt(params["lam"] / params[DISTANCE]), params[DISTANCE] / params["mu"]
            below, above = _passage(root * (mean - t), root * (mean + t), 2 * params["lam"] * t / params["mu"])
            return above, below

        return life_family("inverse_gaussian", ["mu", "lam"], tails)

    def log_likelihood(self, path: Path, params: Params) -> Array:
        (spans, rises), mu = path.steps, params["mu"]
        constants = path.total(fast.log(spans**2 / (2 * math.pi * rises**3))) + path.total(1.0) * params.log("lam")
        # About a unit's own mean rate, the sum of squares needs no further pass for another mu.
        wear, age = path.total(rises), path.total(spans)
        own = age / jnp.maximum(wear, 1e-30)
        squares = path.total((own * rises - spans) ** 2 / rises) + wear * (1 / mu - own) ** 2
        return (constants - params["lam"] * squares) / 2

    def start(self, path: Path) -> ByName:
        rate, variance = path.rate_and_scatter()
        return {"mu": rate, "lam": rate**3 / variance, UNIT_SD: jnp.full((), 0.3)}

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        spans = jnp.diff(times, prepend=0.0)
        shapes = params["lam"] * spans**2
        return jnp.cumsum(shapes * jax.random.wald(key, params["mu"] * spans / shapes), axis=1)
