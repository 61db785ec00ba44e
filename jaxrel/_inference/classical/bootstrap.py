"""The parametric bootstrap."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel._inference.classical.optimum import Optimum, find_optimum
from jaxrel._inference.estimate import Checked, sides, unresolved
from jaxrel._model.status import Status, flag, usable, worst
from jaxrel._model.targets import Quantity
from jaxrel._numerics.batching import map_in_blocks
from jaxrel._seam.surface import Observed

Replay = tuple[Any, Array]
"""A plan, and a key for each resample."""


def refits(observed: Observed, optimum: Optimum, replay: Replay, statistic: Callable[[Observed, Optimum], Any]) -> Any:
    """The statistic of tests that are simulated from the fit and fitted again."""
    plan, keys = replay

    def refit(key: Array) -> Any:
        again = observed.simulated(plan.sample, key, optimum.x)
        return statistic(again, find_optimum(again))

    return map_in_blocks(refit, (keys,))


def interval(observed: Observed, optimum: Optimum, replay: Replay, quantity: Quantity, level: Array) -> Checked:
    """The percentile interval."""

    def value(again: Observed, refit: Optimum) -> Array:
        return jnp.where(usable(refit.code), quantity.value(again.params(refit.x)), jnp.nan)

    values = refits(observed, optimum, replay, value)
    limits = jnp.nanquantile(values, (1 + sides() * level) / 2, method="nearest")
    failed = jnp.sum(jnp.isnan(values))
    code = unresolved((1 - level) / 2, values.size - failed)
    return Checked(limits, worst(code, flag(failed > 0.01 * values.size, Status.FAILED_RESAMPLES)))
