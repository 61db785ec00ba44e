"""The same life data with more padding, less of it, or further conditions."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxrel._core.arrays import on_host
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import CONDITIONED, LifeData, block_sizes, named_blocks, resized_order
from jaxrel._data.rows import Rows

PADDING = (
    "depends on padding. Simulated data have a fixed number of rows, and unused ones have a count of 0: weigh each time"
    " by its count, as in data.exact.count @ data.exact.time"
)


def labelled(data: LifeData, conditions: Conditions) -> LifeData:
    """The data with these further conditions in every row."""
    own = data.conditions or {kind: {} for kind in CONDITIONED}
    every = {kind: settings.spread(conditions, (getattr(data, kind).size,)) | own[kind] for kind in CONDITIONED}
    return data._replace(conditions=every) if conditions else data


def resized(data: LifeData, sizes: Mapping[str, int]) -> LifeData:
    """The data with this many rows in each block. The added ones repeat the others, with a count of 0."""
    grown = {kind: np.arange(sizes[kind]) for kind, rows in named_blocks(data).items() if rows.size < sizes[kind]}
    for kind, places in grown.items():
        rows, conditions = getattr(data, kind), data.conditions
        if conditions and kind in conditions:
            conditions = conditions | {kind: settings.take(conditions[kind], places % rows.size)}
        padded = Rows(settings.take(rows.time, places % rows.size), jnp.pad(rows.count, (0, places.size - rows.size)))
        data = data._replace(conditions=conditions, **{kind: padded})
    return data._replace(order=None)


def with_decoys(data: LifeData) -> LifeData:
    """Known data with more padding, at earlier and at slightly later times, which a user's function must pass over."""
    padded = resized(data, {kind: 3 * rows.size for kind, rows in named_blocks(data).items()})
    factors = {kind: np.repeat([1.0, 0.37, 1.05], rows.size) for kind, rows in named_blocks(data).items()}
    return padded._replace(**{kind: Rows(x.time * factors[kind], x.count) for kind, x in named_blocks(padded).items()})


def compact(data: LifeData) -> LifeData:
    """Known data with less padding, for work whose time matters more than sharing its program."""

    def cut(rows: Rows) -> Rows:
        used = int(np.max(np.flatnonzero(np.asarray(rows.count)), initial=0)) + 1
        return Rows(*(np.asarray(column)[: max(1 << (used - 1).bit_length(), 1 if used < 2 else 8)] for column in rows))

    given = data
    data = data._replace(exact=cut(data.exact), right=cut(data.right), left=cut(data.left), entry=cut(data.entry))
    kept = {kind: settings.take(x, slice(getattr(data, kind).size)) for kind, x in (data.conditions or {}).items()}
    return data._replace(conditions=kept or None, order=resized_order(given, block_sizes(data)))


def has_padding(data: LifeData) -> bool:
    return not all(np.all(rows.count) for rows in data.blocks)


def without_padding(data: LifeData) -> LifeData:
    data = on_host(data)
    used = {kind: rows.count != 0 for kind, rows in named_blocks(data).items()}
    blocks = {kind: Rows(*(column[used[kind]] for column in rows)) for kind, rows in named_blocks(data).items()}
    conditions = data.conditions and {kind: settings.take(own, used[kind]) for kind, own in data.conditions.items()}
    return data._replace(conditions=conditions, order=None, **blocks)


def one_failure_a_row(data: LifeData) -> LifeData:
    """Known data, with each row of several whole failures repeated."""
    count = np.asarray(data.exact.count)
    if count.ndim > 1 or np.all(count <= 1) or np.any(count % 1):
        return data
    rows, conditions = np.repeat(np.arange(count.size), count.astype(int)), data.conditions
    conditions = conditions and conditions | {"exact": settings.take(conditions["exact"], rows)}
    exact = Rows(np.asarray(data.exact.time)[rows], np.ones(rows.size, count.dtype))
    return data._replace(exact=exact, conditions=conditions, order=None)
