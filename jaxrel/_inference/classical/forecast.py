"""Prediction from a fit: plug-in, and calibrated by the bootstrap."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._inference.classical.bootstrap import Replay
from jaxrel._inference.classical.optimum import Optimum, find_optimum
from jaxrel._inference.estimate import Checked, settle, unresolved
from jaxrel._inference.prediction import Forecast
from jaxrel._model.events import Event
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.batching import map_in_blocks
from jaxrel._numerics.programs import program
from jaxrel._numerics.special import eps
from jaxrel._seam.surface import Observed


class PlugIn(Forecast):
    observed: Observed
    optimum: Optimum

    @property
    def kind(self) -> str:
        return "plug-in"

    @property
    def data(self) -> Any:
        return self.observed.data

    def expect(self, event: Any, x: Any) -> Checked:
        given = self.observed.model, self.data, self.observed.params(self.optimum.x)
        return Checked(event.mean(*given) if x is None else event.cdf(x, *given), self.optimum.code)


class Calibrated(Forecast):
    """The plug-in cdf at the real outcome should be uniform. Its distribution in refitted tests corrects each level."""

    plain: PlugIn
    levels: Array
    """That cdf in each resample, or NaN."""

    @property
    def kind(self) -> str:
        return "calibrated"

    @property
    def data(self) -> Any:
        return self.plain.data

    def _settled(self, result: Checked, *codes: Array) -> Checked:
        failed = flag(jnp.mean(jnp.isnan(self.levels)) > 0.01, Status.FAILED_RESAMPLES)
        return settle(result._replace(code=worst(result.code, *codes, failed)))

    def cdf(self, event: Event, x: Array) -> Checked:
        plain = self.plain.cdf(event, x)
        share = jnp.sum(self.levels <= plain.value) / jnp.sum(~jnp.isnan(self.levels))
        return self._settled(Checked(share, plain.code))

    def quantile(self, event: Event, p: Any) -> Checked:
        level, limit = jnp.nanquantile(self.levels, p), eps() ** 0.65
        lost = flag((level < limit) | (level > 1 - limit), Status.TOO_FEW_DRAWS)
        return self._settled(self.plain.quantile(event, level), lost, unresolved(p, jnp.sum(~jnp.isnan(self.levels))))

    def mean(self, event: Event) -> Checked:
        levels = jnp.nanquantile(self.levels, (np.arange(250) + 0.5) / 250).clip(eps() ** 0.65, 1 - eps() ** 0.65)
        values, codes, _ = map_in_blocks(functools.partial(self.plain.quantile, event), (levels,))
        return self._settled(Checked(jnp.mean(values), codes[0]))


@functools.partial(program, small=0)
def _levels(observed: Observed, optimum: Optimum, event: Event, replay: Replay) -> Array:
    plan, keys = replay

    def level(key: Array) -> Array:
        first, second, third = jax.random.split(key, 3)
        again = observed.simulated(plan.sample, first, optimum.x)
        outcome = event.draw(second, observed.model, again.data, observed.params(optimum.x))
        refit = PlugIn(again, find_optimum(again))
        at = refit.cdf(event, jnp.minimum(outcome, 1e30)).value
        if not event.discrete:
            return jnp.where(outcome == jnp.inf, at + (1 - at) * jax.random.uniform(third), at)
        # A count's cdf jumps, so a point within the jump is drawn.
        return at - jax.random.uniform(third) * (at - refit.cdf(event, outcome - 1).value)

    return map_in_blocks(level, (keys,))


def plug_in(observed: Observed, optimum: Optimum, event: Event, replay: Replay | None) -> Forecast:
    plain = PlugIn(observed, optimum)
    return plain if replay is None else Calibrated(plain, _levels(observed, optimum, event, replay))
