"""JAX's slices, gathers and scatters in NumPy. `jax.lax.gather` and `jax.lax.scatter` define their parameters."""

from collections.abc import Sequence

import numpy as np
from jax import lax

_Mode = lax.GatherScatterMode


def static_slice(
    x: np.ndarray, *, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(shape: Sequence[int], starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    """One that would reach beyond the array is moved back inside it."""
    firsts = (min(max(int(start), 0), end - size) for start, size, end in zip(starts, sizes, shape, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Sequence[int]) -> np.ndarray:
    return x[_window(x.shape, starts, slice_sizes)]


def dynamic_update(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    changed = np.array(x)
    changed[_window(x.shape, starts, update.shape)] = update
    return changed


def _elements(
    shape: Sequence[int],
    indices: np.ndarray,
    sizes: Sequence[int],
    indexed: Sequence[int],
    batched: dict[int, int],
    windows: dict[int, int],
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """For each axis of an array, the place of every element of every window. Also which windows lie inside the array.

    The last axis of ``indices`` gives a window's start on the ``indexed`` axes. ``batched`` maps an axis of the array
    to the axis of ``indices`` that runs along it, and ``windows`` maps one to the axis of the result that does.
    """
    rank = indices.ndim - 1 + len(windows)
    others = [axis for axis in range(rank) if axis not in windows.values()]
    layout = [indices.shape[others.index(axis)] if axis in others else 1 for axis in range(rank)]

    def along(axis: int, count: int) -> np.ndarray:
        return np.arange(count).reshape([count if other == axis else 1 for other in range(rank)])

    places, inside = [], np.ones(layout, bool)
    for axis, (end, size) in enumerate(zip(shape, sizes, strict=True)):
        place = along(others[batched[axis]], end) if axis in batched else np.zeros([1] * rank, int)
        if axis in indexed:
            start = indices[..., indexed.index(axis)].reshape(layout).astype(int)
            place = np.minimum(np.maximum(start, 0), end - size)
            inside &= place == start
        places.append(place + along(windows[axis], size) if axis in windows else place)
    return tuple(places), inside


def gather(
    x: np.ndarray,
    indices: np.ndarray,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: _Mode,
    fill_value: float | None,
) -> np.ndarray:
    axes = dimension_numbers
    batched = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    kept = [axis for axis in range(x.ndim) if axis not in (*axes.collapsed_slice_dims, *batched)]
    windows = dict(zip(kept, axes.offset_dims, strict=True))
    places, inside = _elements(x.shape, indices, slice_sizes, axes.start_index_map, batched, windows)
    found = x[places]
    if mode == _Mode.FILL_OR_DROP:
        return np.where(inside, found, np.array(fill_value, x.dtype))
    return np.broadcast_to(found, np.broadcast(found, inside).shape)


def scatter(
    combine: np.ufunc | None,
    x: np.ndarray,
    indices: np.ndarray,
    updates: np.ndarray,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: _Mode,
) -> np.ndarray:
    """An update takes an element's place, unless there is a way to ``combine`` the two."""
    axes = dimension_numbers
    batched = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    kept = [axis for axis in range(x.ndim) if axis not in (*axes.inserted_window_dims, *batched)]
    windows = dict(zip(kept, axes.update_window_dims, strict=True))
    sizes = [updates.shape[windows[axis]] if axis in windows else 1 for axis in range(x.ndim)]
    places, inside = _elements(x.shape, indices, sizes, axes.scatter_dims_to_operand_dims, batched, windows)
    used = np.broadcast_to(inside | (mode == _Mode.CLIP), updates.shape)
    changed = np.array(x, order="C")
    flat = np.broadcast_to(np.ravel_multi_index(places, x.shape) if x.ndim else 0, updates.shape)[used]
    if combine is None:
        changed.reshape(-1)[flat] = updates[used]
    else:
        combine.at(changed.reshape(-1), flat, updates[used])
    return changed
