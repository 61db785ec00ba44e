"""Wear that is not read exactly: a Wiener process read with errors, and a test that destroys the unit it reads."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxrel._core.arrays import ByName, Pair
from jaxrel._model.family import Family
from jaxrel._model.params import Params
from jaxrel._numerics import normal
from jaxrel._numerics.special import LOG_TWO_PI, eps
from jaxrel.models._wear import DISTANCE, ERROR_SD, START, UNIT_SD, Path, Wear, Wiener, life_family

_LEVELS = 48
"""Nodes in the mean over a unit's true wear."""


class WienerWithErrors(Wiener):
    """Each reading of a Wiener process has an independent normal error. The true wear decides the life."""

    @functools.cache  # noqa: B019
    def life(self, varying: bool) -> Family:
        names = ["mu", "sigma", ERROR_SD, *([UNIT_SD] if varying else [])]
        return life_family("wiener", names, self._tails, log_pdf=self._log_pdf, log_mean=self._log_mean)

    def _filtered(self, path: Path, params: Params) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
        """Kalman's filter, with variances in units of sigma^2. It is linear, so the times go through it as wear does.

        It gives the filtered time, wear and variance at each unit's last reading, and their innovations at every one.
        """
        noise = jnp.broadcast_to((params[ERROR_SD] / params["sigma"]) ** 2, path.from_a_reading.shape)[:, 0]

        def step(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            (time, wear, variance), (now, reading, span, count) = state, row
            predicted = variance + span
            gain = predicted / (predicted + noise)
            updated = time + gain * (now - time), wear + gain * (reading - wear), gain * noise
            kept = tuple(jnp.where(count > 0, new, old) for new, old in zip(updated, state, strict=True))
            return kept, (now - time, reading - wear, predicted + noise)

        zeros = jnp.zeros_like(noise)
        rows = tuple(jnp.asarray(x).T for x in (path.time, path.wear, path.steps[0], path.count))
        first: tuple[Array, ...] = (zeros, zeros, noise * path.from_a_reading[:, 0])
        last, innovations = lax.scan(step, first, rows)
        return jax.tree.map(lambda x: x[:, None], last), jax.tree.map(jnp.transpose, innovations)

    def _regression(self, path: Path, params: Params) -> tuple[Array, Array, Array]:
        return self._filtered(path, params)[1]

    def start(self, path: Path) -> ByName:
        """Half of the scatter of a step is put down to the errors at its ends."""
        plain = super().start(path)
        span = jnp.sum(path.total(path.steps[0])) / jnp.sum(path.count)
        return plain | {"sigma": plain["sigma"] / math.sqrt(2), ERROR_SD: plain["sigma"] * jnp.sqrt(span) / 2}

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        """The wear since the reading at time 0, which has an error too."""
        errors = params[ERROR_SD] * jax.random.normal(jax.random.fold_in(key, 3), (len(times), times.shape[1] + 1))
        return super().draw(key, times, params) + errors[:, 1:] - errors[:, :1]

    def passes_within(self, life: Family, path: Path, further: Array, params: Params) -> Array:
        """The true wear and the drift are jointly normal given the readings. The wear is below the threshold."""
        (time, wear, variance), own = self._filtered(path, params)[0], self._learned(path, params)
        lag, drift_variance = path.time[:, -1:] - time, own.get(UNIT_SD, 0.0) ** 2
        given_drift = params["sigma"] ** 2 * variance
        deviation = jnp.sqrt(given_drift + drift_variance * lag**2 + (eps() * params[DISTANCE]) ** 2)
        margin = params[DISTANCE] - wear - own["mu"] * lag
        points, weights = np.polynomial.legendre.leggauss(_LEVELS)
        # The nodes crowd at both ends, where the normal quantile function is steep.
        angles = np.pi * (points + 1) / 2
        z = ndtri((1 - np.cos(angles)) / 2 * ndtr(margin / deviation))
        own = own.with_value(DISTANCE, margin - deviation * z)
        own = own.with_value("mu", own["mu"] + drift_variance * lag * z / deviation)
        if UNIT_SD in own:
            own = own.with_value(UNIT_SD, own[UNIT_SD] * jnp.sqrt(1 - drift_variance * lag**2 / deviation**2))
        shares = weights * np.sin(angles)
        return jnp.sum(shares / shares.sum() * jnp.exp(life.curve("log_cdf", further, own)), axis=-1, keepdims=True)


class Destructive(Wear):
    """Each reading is of another unit. Its wear is mu t, and it differs from the mean by a normal amount.

    That amount, of deviation sigma, is the unit's own throughout its life (Escobar, Meeker, Kugler and Kramer, 2003).
    """

    rate, accumulates = "mu", False

    def __init__(self, estimates_start: bool) -> None:
        self._names = ["mu", "sigma", *([START] if estimates_start else [])]

    @staticmethod
    def _tails(t: Array, params: Params) -> Pair:
        z = (params["mu"] * t - params[DISTANCE]) / params["sigma"]
        return normal.log_cdf(z), normal.log_cdf(-z)

    @functools.cache  # noqa: B019
    def life(self, varying: bool) -> Family:
        return life_family("destructive", self._names, self._tails)

    def log_likelihood(self, path: Path, params: Params) -> Array:
        return path.total(self.log_density(path.wear - params["mu"] * path.time, params))

    @staticmethod
    def log_density(departure: Array, params: Params) -> Array:
        return -((departure / params["sigma"]) ** 2 + LOG_TWO_PI) / 2 - params.log("sigma")

    def start(self, path: Path) -> ByName:
        rate = jnp.abs(jnp.sum(path.total(path.wear * path.time))) / jnp.sum(path.total(path.time**2))
        squares = jnp.sum(path.total((path.wear - rate * path.time) ** 2))
        return {"mu": rate, "sigma": jnp.sqrt(squares / jnp.sum(path.count))}

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        return params["mu"] * times + params["sigma"] * jax.random.normal(key, times.shape)
