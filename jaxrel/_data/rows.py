"""One block of life data, and its padding."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel._core.arrays import namespace

REACHED = ("exact", "right", "lower", "entry")
"""The kinds of row whose time a unit is known to have reached."""


class Rows(NamedTuple):
    """Times, and how many units each stands for. A count of 0 is padding."""

    time: Any
    count: Any  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return int(self.time.shape[-1])


def no_rows() -> Rows:
    return Rows(np.zeros(0), np.zeros(0))


def latest(blocks: Sequence[Rows]) -> Any:
    xp = namespace(list(blocks))
    ends = [xp.where(rows.count > 0, rows.time, 0.0).max(axis=-1) for rows in blocks if rows.size]
    return functools.reduce(xp.maximum, ends, 0.0)


def safe_time(blocks: dict[str, Rows]) -> Any:
    """A time for padding that lies within the support: one that a unit reached or, if there is none, an early one."""
    reached = latest([rows for kind, rows in blocks.items() if kind in REACHED])
    others = [rows for kind, rows in blocks.items() if kind not in REACHED and rows.size]
    return namespace(blocks).where(reached > 0, reached, 1e-6 * latest(others)) if others else reached


def bucket(rows: Rows, smallest: int, filler: float) -> Rows:
    """The rows in use, padded to one of a few sizes."""
    if not (used := int(np.count_nonzero(rows.count))):
        return no_rows()
    keep, size = rows.count != 0, smallest if used <= smallest else max(128, 1 << (used - 1).bit_length())
    return extend(Rows(rows.time[keep], rows.count[keep]), size, filler)


def extend(rows: Rows, size: int, filler: Any) -> Rows:
    xp, extra = namespace(rows, filler), size - rows.size
    return Rows(xp.concatenate([rows.time, xp.full(extra, filler)]), xp.concatenate([rows.count, xp.zeros(extra)]))


def in_use(rows: Rows) -> Rows:
    """Known rows without their padding, in double precision."""
    return Rows(*(np.asarray(column, float)[np.asarray(rows.count) > 0] for column in rows))
