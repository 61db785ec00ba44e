"""Which lot each row of life data belongs to."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._core.arrays import ByName, on_host
from jaxrel._core.record import is_concrete
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import GROUP, Labels, as_label
from jaxrel._data.life_data import CONDITIONED, LifeData, block_sizes


def padded_count(lots: int) -> int:
    """Up to 128 lots, a few numbers of them stand for all, so that data share programs."""
    return max(16, 1 << (lots - 1).bit_length()) if lots <= 128 else lots


def lot_column(data: LifeData, by: str) -> Any:
    """The lots of all blocks' rows, end to end."""
    assert data.conditions
    return settings.concatenate([settings.only(data.conditions[kind], [by]) for kind in CONDITIONED])[by]


def lot_places(data: LifeData, by: str, most: int | None) -> tuple[ByName, int]:
    """For each block, the place of each row's lot among the sorted lots, and the number of places.

    Lots that are numbers cannot be counted while they are traced. There are at ``most`` this many, or one a row.
    """
    column, sizes = lot_column(data, by), block_sizes(data)
    if isinstance(column, Labels):
        places, count = column.codes, len(column.names)
    else:
        numbers = jax.lax.stop_gradient(jnp.asarray(column))
        order = jnp.argsort(numbers)
        ranks = jnp.cumsum(jnp.diff(numbers[order], prepend=numbers[order[:1]]) > 0, dtype=jnp.int32)
        places, count = jnp.zeros_like(ranks).at[order].set(ranks), most or numbers.size
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return {kind: places[start:end] for kind, start, end in zip(sizes, ends, ends[1:], strict=False)}, count


def tested_lots(data: LifeData, by: str) -> dict[str, int]:
    """The label and the place of each lot that has a unit in known data."""
    column = lot_column(on_host(data), by)
    used = np.concatenate([getattr(data, kind).count for kind in CONDITIONED]) > 0
    if isinstance(column, Labels):
        found = {column.names[place]: int(place) for place in np.unique(column.codes[used])}
        return dict(sorted(found.items(), key=lambda pair: (not pair[0].isdigit(), len(pair[0]) * pair[0].isdigit())))
    numbers, places = np.unique(column, return_inverse=True)
    return {as_label(numbers[place]): int(place) for place in np.unique(places[used])}


def same_kind(wanted: Any, column: Any) -> Any:
    """Lots as a user named them, made text or numbers to match a ``column`` of the data. So 7 and "7" are one lot."""
    if isinstance(wanted, Labels) == isinstance(column, Labels):
        return wanted
    if isinstance(wanted, Labels):
        numbers = [float(name) if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", name) else np.nan for name in wanted.names]
        return settings.take(np.array(numbers), wanted.codes)
    if not is_concrete(wanted):
        raise ValueError("the lots of these data are labels, so a lot that is traced cannot name one")
    return settings.read_conditions({GROUP: wanted})[GROUP]
