"""Rows in order of time, within each set of conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.record import is_concrete
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData, is_weighted
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import check_life_model
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import join
from jaxrel._model.params import Names, Params

_BY_COMPARING = 64
"""Up to this many rows, comparing every pair is faster than XLA's sort on a CPU."""


class Ordered(NamedTuple):
    time: Array
    count: Array  # type: ignore[assignment]
    source: Array
    """Each row's place in the blocks as they were given. Rows with equal times keep that order."""
    first: Array
    """Whether a row starts a new set of conditions. Padding comes last, as sets of its own."""
    conditions: Conditions

    def running_sum(self, values: Array) -> Array:
        """The sum up to and including each row, within its set."""
        sums = jnp.cumsum(values)
        return sums - (sums - values)[lax.cummax(jnp.where(self.first, jnp.arange(values.size), 0))]

    def reversed(self) -> "Ordered":
        rows = jax.tree.map(lambda leaf: leaf[::-1], self)
        return rows._replace(first=jnp.append(True, rows.first[:-1]))


def ordered(model: FullModel, data: LifeData, kinds: Names) -> Ordered:
    time, count = join(*(getattr(data, kind) for kind in kinds))
    tables = [settings.only(_conditions(data, kind), model.needs) for kind in kinds] if model.needs else []
    table = settings.concatenate(tables) if tables else {}
    columns = [c for leaf in jax.tree.leaves(table) for c in jnp.reshape(leaf, (time.size, -1)).T]
    place = jnp.arange(time.size, dtype=jnp.int32)
    late = lax.stop_gradient(jnp.where(count > 0, time, jnp.inf))
    if columns or time.size > _BY_COMPARING:
        keys = lax.stop_gradient([count == 0, *columns, late])
        source = lax.sort([*keys, place], num_keys=len(keys))[-1]
    else:
        rank = jnp.sum((late < late[:, None]) | ((late == late[:, None]) & (place < place[:, None])), axis=1)
        source = jnp.sum(place * (rank == place[:, None]), axis=1)
    first = (place == 0) | (count[source] == 0)
    for column in columns:
        first |= column[source] != jnp.roll(column[source], 1)
    return Ordered(time[source], count[source], source, first, settings.take(table, source))


def _conditions(data: LifeData, kind: str) -> Conditions:
    assert data.conditions
    return data.conditions["lower" if kind == "upper" else kind]


def check_replicated(model: FullModel, data: LifeData, title: str) -> None:
    """These criteria compare failures with their neighbours, so they need timed ones under equal conditions."""
    check_life_model(model, title)
    if model.is_discrete:
        raise ValueError(f"{title} needs a continuous life: use jaxrel.mle")
    if not data.exact.size and (data.left.size or data.lower.size):
        raise ValueError(f"{title} needs failures that are timed exactly: use jaxrel.mle")
    if data.is_truncated or is_weighted(*data.blocks):
        raise ValueError(
            f"{title} cannot take fractional weights, or units that entered late or are records: use jaxrel.mle"
        )
    if model.needs and is_concrete(data) and np.any(used := np.asarray(data.exact.count) > 0):
        table = settings.take(settings.only(_conditions(data, "exact"), model.needs), used)
        if 2 * settings.shape_of(settings.distinct(table))[0] > np.sum(data.exact.count):
            raise ValueError(
                f"{title} works within each set of conditions, and these data have under two failures in each, on"
                " average: use jaxrel.mle"
            )


def if_trusted(value: Array, model: FullModel, life: Lifetime, time: Array, params: Params) -> Array:
    """NaN where a user's formula has lost its digits."""
    if model.hints.keeps_digits:
        return value
    held = Params(*lax.stop_gradient((dict(params), params.logs)))
    return value + jnp.where(life.has_digits(time, held) & (value < jnp.inf), 0.0, jnp.nan)
