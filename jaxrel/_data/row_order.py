"""Which of the user's rows each entry of life data came from. Only the pointwise likelihood reads it.

It is one array of whole numbers: an entry for each place of each block in turn, with -1 for padding, and then the
number of rows. Its shape follows from those of the blocks, so data that share programs still do.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel._core.arrays import AnyArray, Values, namespace


def joined(places: Mapping[str, AnyArray], sizes: Mapping[str, int], rows: AnyArray | int) -> Any:
    """From each block's known rows, which are cut or padded to its size."""
    order, start = np.full(sum(sizes.values()) + 1, -1, np.int32), 0
    for kind, size in sizes.items():
        if size and kind in places:
            order[start : start + min(size, len(places[kind]))] = places[kind][:size]
        start += size
    order[-1] = rows
    return order


def split(order: AnyArray, sizes: Mapping[str, int]) -> tuple[dict[str, AnyArray], AnyArray]:
    """Each block's rows, and the number of rows."""
    ends, order = np.cumsum([0, *sizes.values()]).tolist(), namespace(order).asarray(order)
    return {kind: order[start:end] for kind, start, end in zip(sizes, ends, ends[1:], strict=False)}, order[-1]


def in_turn(in_use: Mapping[str, Values]) -> tuple[dict[str, Values], int]:
    """For data that were not given as rows: the places that are in use count as rows, one block after another."""
    places, rows = {}, 0
    for kind, used in in_use.items():
        places[kind] = np.full(used.size, -1)
        places[kind][used] = np.arange(rows, rows := rows + int(np.count_nonzero(used)))
    return places, rows


def renumbered(places: Mapping[str, AnyArray], in_use: Mapping[str, Values]) -> tuple[dict[str, AnyArray], int]:
    """The rows that are still in use, numbered from 0 in the order that they had."""
    kept = np.unique(np.concatenate([own[in_use[kind]] for kind, own in places.items()]))
    return {kind: np.searchsorted(kept, own) for kind, own in places.items()}, kept.size
