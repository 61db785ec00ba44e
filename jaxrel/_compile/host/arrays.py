"""JAX's operations on whole arrays, in NumPy. Each takes JAX's parameters by their names, and changes no argument."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel._compile.host import indexing

Axes = Sequence[int]
_COMBINING = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}


def _reduce(operation: np.ufunc, x: np.ndarray, *, axes: Axes) -> np.ndarray:
    return operation.reduce(x, tuple(axes), x.dtype)


def _place_of(extreme: Callable[..., Any], x: np.ndarray, *, axes: Axes, index_dtype: np.dtype) -> np.ndarray:
    return extreme(x, axes[0]).astype(index_dtype)


def _accumulate(operation: np.ufunc, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    if reverse:
        return np.flip(operation.accumulate(np.flip(x, axis), axis, x.dtype), axis)
    return operation.accumulate(x, axis, x.dtype)


def _product(
    left: np.ndarray, right: np.ndarray, *, dimension_numbers: Any, preferred_element_type: np.dtype | None
) -> np.ndarray:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers

    def matrices(x: np.ndarray, batch: Axes, summed: Axes) -> tuple[np.ndarray, list[int]]:
        """As (batch, kept, summed), with the shape of what is kept."""
        groups = batch, [axis for axis in range(x.ndim) if axis not in (*batch, *summed)], summed
        shapes = [[x.shape[axis] for axis in group] for group in groups]
        x = x.astype(preferred_element_type or x.dtype, copy=False)
        return x.transpose([axis for group in groups for axis in group]).reshape(list(map(math.prod, shapes))), shapes[
            1
        ]

    (first, rows), (second, columns) = (
        matrices(left, left_batch, left_summed),
        matrices(right, right_batch, right_summed),
    )
    return (first @ second.swapaxes(1, 2)).reshape([left.shape[axis] for axis in left_batch] + rows + columns)


def _sort(*arrays: np.ndarray, dimension: int, num_keys: int) -> list[np.ndarray]:
    if len(arrays) == 1:
        return [np.sort(arrays[0], dimension)]
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in arrays]


def _largest(x: np.ndarray, *, k: int, axis: int) -> list[np.ndarray]:
    """Of equal elements the first comes first."""
    backwards = np.flip(np.argsort(np.flip(x, axis), axis, stable=True), axis)
    order = x.shape[axis] - 1 - backwards.take(np.arange(k), axis)
    return [np.take_along_axis(x, order, axis), order.astype(np.int32)]


def _pad(x: np.ndarray, filling: np.ndarray, *, padding_config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Each axis has counts before, after and between its elements. A negative count crops."""
    shape, filled, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, padding_config, strict=True):
        start, length = max(before, 0), size + max(size - 1, 0) * between
        shape.append(start + length + max(after, 0))
        filled.append(slice(start, start + length, between + 1))
        kept.append(slice(start - before, start + length + after))
    padded = np.full(shape, filling, x.dtype)
    padded[tuple(filled)] = x
    return padded[tuple(kept)]


def _reshape(x: np.ndarray, *, new_sizes: Axes, dimensions: Axes | None) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _transpose(x: np.ndarray, *, permutation: Axes) -> np.ndarray:
    return x.transpose(permutation)


def _squeeze(x: np.ndarray, *, dimensions: Axes) -> np.ndarray:
    return x.squeeze(tuple(dimensions))[()]


def _reverse(x: np.ndarray, *, dimensions: Axes) -> np.ndarray:
    return np.flip(x, tuple(dimensions))


def _concatenate(*arrays: np.ndarray, dimension: int) -> np.ndarray:
    return np.concatenate(arrays, dimension)


def _stack(*arrays: np.ndarray, axis: int) -> np.ndarray:
    return np.stack(arrays, axis) if axis else np.array(arrays)


def _split(x: np.ndarray, *, sizes: Axes, axis: int) -> list[np.ndarray]:
    return np.split(x, np.cumsum(sizes[:-1], dtype=int), axis)


def _unstack(x: np.ndarray, *, axis: int) -> list[np.ndarray]:
    return list(np.moveaxis(x, axis, 0) if axis else x)


def _tile(x: np.ndarray, *, reps: Axes) -> np.ndarray:
    return np.tile(x, reps)


def _count(*, dtype: np.dtype, shape: Axes, dimension: int) -> np.ndarray:
    along = [-1 if axis == dimension else 1 for axis in range(len(shape))]
    return np.broadcast_to(np.arange(shape[dimension], dtype=dtype).reshape(along), shape)


def _zeros(*, dtype: np.dtype, shape: Axes) -> np.ndarray:
    return np.zeros(shape, dtype)


def _place_of_cpu(*, platforms: Sequence[Sequence[str] | None]) -> np.int32:
    return np.int32(next(place for place, names in enumerate(platforms) if names is None or "cpu" in names))


def _each(function: Callable[..., object], prefix: str, kinds: dict[str, Any]) -> dict[str, Callable[..., Any]]:
    return {prefix + name: functools.partial(function, kind) for name, kind in kinds.items()}


_Functions = dict[str, Callable[..., Any]]
_VIEWS: _Functions = {
    "dynamic_slice": indexing.dynamic_slice,
    "empty": _zeros,
    "iota": _count,
    "platform_index": _place_of_cpu,
    "rev": _reverse,
    "slice": indexing.static_slice,
    "split": _split,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "unstack": _unstack,
}
_PASSES: _Functions = {
    "concatenate": _concatenate,
    "dot_general": _product,
    "dynamic_update_slice": indexing.dynamic_update,
    "pad": _pad,
    "reshape": _reshape,
    "stack": _stack,
    "tile": _tile,
    **_each(_reduce, "reduce_", {**_COMBINING, "and": np.bitwise_and, "or": np.bitwise_or}),
    **_each(_place_of, "arg", {"max": np.argmax, "min": np.argmin}),
}
_SLOW_PASSES: _Functions = {
    "gather": indexing.gather,
    "scatter": functools.partial(indexing.scatter, None),
    **_each(indexing.scatter, "scatter-", {"add": np.add, "mul": np.multiply, "max": np.maximum, "min": np.minimum}),
    **_each(_accumulate, "cum", _COMBINING),
}
_SLOWEST: _Functions = {"sort": _sort, "top_k": _largest, "cumlogsumexp": functools.partial(_accumulate, np.logaddexp)}

RULES = {
    name: (function, work)
    for functions, work in ((_VIEWS, 0.0), (_PASSES, 1.5), (_SLOW_PASSES, 5.0), (_SLOWEST, 40.0))
    for name, function in functions.items()
}
"""By an operation's name: its function, and its work for each element of its largest array."""
