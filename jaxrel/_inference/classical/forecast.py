"""Prediction from a fit: plug-in, and calibrated by the bootstrap."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import Data
from jaxrel._core.status import Status, flag, usable, worst
from jaxrel._inference.classical.bootstrap import Replay
from jaxrel._inference.classical.optimum import Optimum, find_optimum
from jaxrel._inference.classical.wald import spread
from jaxrel._inference.estimate import Checked, settle, unresolved
from jaxrel._inference.prediction import Forecast
from jaxrel._numerics.counts import normal_score
from jaxrel._numerics.linalg import quadratic_form
from jaxrel._numerics.special import finite_or
from jaxrel._seam.surface import Observed
from jaxrel.future._events import Event


class PlugIn(Forecast):
    observed: Observed
    optimum: Optimum

    @property
    def kind(self) -> str:
        return "plug-in"

    @property
    def data(self) -> Data:
        return self.fleet or self.observed.data

    def expect(self, event: Any, x: Array | None) -> Checked:
        given = self.observed.model, self.data, self.observed.params(self.optimum.x)
        return Checked(event.mean(*given) if x is None else event.cdf(x, *given), self.optimum.code)

    def score(self, event: Event, x: Array, within: Array | None = None) -> Array:
        """The cdf as a normal quantile. A count's jumps, and ``within`` picks a point that far down the jump."""
        given = self.observed.model, self.data, self.observed.params(self.optimum.x)
        p = event.cdf(x, *given)
        if within is None:
            return normal_score(p, event.deviate(x, *given))
        return normal_score(p - within * (p - event.cdf(x - 1, *given)), event.deviate(x, *given))

    def widening(self, event: Any) -> Any:
        """How much the estimate's doubt widens a count. Divided by this, a score depends less on the truth."""
        if not event.discrete or (self.observed.criterion and "wald" not in self.observed.criterion.intervals):
            return 1.0

        def log_survival(x: Array) -> Array:
            return event.counted(jnp.zeros(()), self.observed.model, self.data, self.observed.params(x))[2]

        x = self.optimum.x
        trials = event.counted(jnp.zeros(()), self.observed.model, self.data, self.observed.params(x))[1]
        slope, survival = jax.jacfwd(lambda y: jnp.sum(trials * jnp.exp(log_survival(y))))(x), jnp.exp(log_survival(x))
        doubt = quadratic_form(slope, spread(self.observed, x).covariance) / jnp.sum(trials * survival * (1 - survival))
        return jnp.sqrt(1 + finite_or(doubt, 0.0))


class Calibrated(Forecast):
    """The plug-in cdf at the real outcome should be uniform. Its distribution in refitted tests corrects each level."""

    plain: PlugIn
    levels: Array
    """Its `PlugIn.score` in each resample, or NaN."""

    @property
    def kind(self) -> str:
        return "calibrated"

    @property
    def data(self) -> Data:
        return self.plain.data

    def _settled(self, result: Checked, *codes: Array) -> Checked:
        failed = flag(jnp.mean(jnp.isnan(self.levels)) > 0.01, Status.FAILED_RESAMPLES)
        return settle(result._replace(code=worst(result.code, *codes, failed)))

    def cdf(self, event: Event, x: Array) -> Checked:
        plain = self.plain.cdf(event, x)
        share = jnp.sum(self.levels <= self.plain.score(event, x)) / jnp.sum(~jnp.isnan(self.levels))
        return self._settled(Checked(share, plain.code))

    def _at(self, event: Event, level: Array) -> Array:
        return event.invert(lambda x, given: given[0].score(given[1], x), (self.plain, event), self.data, level)

    def quantile(self, event: Event, p: Any) -> Checked:
        found = Checked(self._at(event, jnp.nanquantile(self.levels, p)), self.plain.cdf(event, jnp.ones(())).code)
        return self._settled(found, unresolved(p, jnp.sum(~jnp.isnan(self.levels))))

    def mean(self, event: Event) -> Checked:
        levels = jnp.nanquantile(self.levels, (np.arange(250) + 0.5) / 250)
        values = map_in_blocks(functools.partial(self._at, event), (levels,))
        return self._settled(Checked(jnp.mean(values), self.plain.cdf(event, jnp.ones(())).code))


@program_with(small=0)
def _levels(observed: Observed, optimum: Optimum, event: Event, replay: Replay) -> Array:
    plan, keys = replay

    def level(key: Array) -> Array:
        first, second, third = jax.random.split(key, 3)
        again = observed.simulated(plan.sample, first, optimum.x)
        outcome = event.draw(second, observed.model, again.data, observed.params(optimum.x))
        refit = PlugIn(again, find_optimum(again))
        score = refit.score(event, outcome, jax.random.uniform(third) if event.discrete else None) / refit.widening(
            event
        )
        # An event that never comes is later than any level.
        return jnp.where((outcome == jnp.inf) & usable(refit.optimum.code), 1e30, jnp.clip(score, -1e30, 1e30))

    return map_in_blocks(level, (keys,)) * PlugIn(observed, optimum).widening(event)


def plug_in(observed: Observed, optimum: Optimum, event: Event, replay: Replay | None) -> Forecast:
    plain = PlugIn(observed, optimum)
    return plain if replay is None else Calibrated(plain, _levels(observed, optimum, event, replay))
