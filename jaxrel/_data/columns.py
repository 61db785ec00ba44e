"""Columns of numbers from a user, checked row by row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrel._core.arrays import AnyArray, Real, namespace
from jaxrel._core.record import as_floats, is_concrete
from jaxrel._numerics.special import as_weight

Numbers = ArrayLike | Sequence[float]


def require(ok: ArrayLike, values: ArrayLike, problem: str) -> None:
    """Name the first entry that is not ``ok``. Traced values are left to a status."""
    if is_concrete(ok) and not np.asarray(ok).all() and is_concrete(values):
        index = int(np.argmin(ok))
        raise ValueError(f"{problem} {np.broadcast_to(values, np.shape(ok)).flat[index]:g} at index {index}")


def read_column(values: object, name: str, like: Any = None) -> Any:
    if values is None and like is not None:
        return np.ones(like.shape)
    column = as_floats(values, name)
    if like is None:
        if column.ndim != 1 or column.size == 0:
            raise ValueError(f"{name} must be a non-empty list of numbers, but has shape {column.shape}")
    elif column.shape not in ((), like.shape):
        raise ValueError(f"{name} has shape {column.shape}, but there are {like.size} rows")
    return column if like is None else namespace(column).broadcast_to(column, like.shape)


def read_counts(count: object, weight: object, like: ArrayLike) -> Real:
    count = read_column(count, "count", like)
    whole = (count >= 0) & (count < np.inf) & (count == namespace(count).floor(count))
    require(whole, count, "count must be a whole number, 0 or more, but is")
    if weight is None:
        return count
    weight = read_column(weight, "weight", like)
    require((weight >= 0) & (weight < np.inf), weight, "weight must be finite and not negative, but is")
    return count * (weight if is_concrete(weight) else as_weight(weight))


def check_times(time: AnyArray, name: str) -> None:
    require(time == time, time, f"{name} must not be NaN, but is")
    require(time >= 0, time, f"{name} must not be negative, but is")
    require(time < np.inf, time, f"{name} must be finite, but is")
