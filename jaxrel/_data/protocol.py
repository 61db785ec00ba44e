"""What the package asks of any data: their size, their validity and a description.

Data are a pytree of arrays. A node of it may answer for itself with the members ``units``, ``is_valid`` and
``description``, as `LifeData` does. Each is optional.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.record import Record, is_concrete, quoted, refuse_masked
from jaxrel._data.life_data import LifeData, check_single


class NoData(Record):
    """Stands for data that say nothing, where a model has no such data of its own kind."""


def _nodes(data: Data, member: str) -> Iterator[tuple[str, Any, Any]]:
    """The path of each outermost node that has this member, the node, and the member. Other arrays give None."""

    def has(node: object) -> bool:
        return not hasattr(node, "dtype") and (hasattr(type(node), member) or member in getattr(node, "__dict__", ()))

    for path, node in jax.tree.leaves_with_path(data, is_leaf=has):
        yield "data" + jax.tree_util.keystr(path), node, getattr(node, member) if has(node) else None


def as_arrays(data: Data, subject: str = "data") -> Data:
    """A copy whose leaves are arrays. A list of numbers becomes one array, and a data frame a dict of its columns."""

    def is_whole(node: Data) -> bool:
        listed = type(node) in (list, tuple) and len(node) > 0
        numbers = listed and all(np.isscalar(item) or (type(item) is list and is_whole(item)) for item in node)
        return numbers or isinstance(node, LifeData)

    def convert(path: jax.tree_util.KeyPath, leaf: object) -> Data:
        name = subject + jax.tree_util.keystr(path)
        if isinstance(leaf, LifeData | jax.Array):
            return leaf
        if hasattr(leaf, "columns") and hasattr(leaf, "items"):
            return as_arrays(dict(leaf.items()), name)
        refuse_masked(leaf, name)
        try:
            array = np.array(leaf)
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths: pad them, and mask the padding") from None
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be an array of numbers, not {quoted(leaf)}: give labels as whole numbers")
        if array.dtype.kind in "iu" and not np.all(array == array.astype(jax.dtypes.canonicalize_dtype(array.dtype))):
            raise ValueError(f"{name} has whole numbers that are too large for 32 bits: call jaxrel.setup() first")
        return array.astype(float) if array.dtype.kind == "f" else array

    arrays = jax.tree.map_with_path(convert, data, is_leaf=is_whole)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(arrays)):
        raise ValueError(f"{subject} must hold at least one number, as in a dict of arrays, not {quoted(data)}")
    return arrays


def check_valid(data: Data) -> None:
    """Raise for known data that `is_valid` would refuse."""
    for name, node, valid in _nodes(data, "is_valid"):
        if isinstance(node, LifeData):
            check_single(node)
        elif valid is not None and is_concrete(valid) and not np.all(valid):
            raise ValueError(f"{name} are not valid: their is_valid is false")
        elif valid is None and is_concrete(node) and np.any(missing := np.isnan(node)):
            raise ValueError(
                f"{name} is NaN at index {np.argmax(missing)}: leave that unit out, or put a number there and give the"
                " likelihood a mask"
            )


def is_valid(data: Data) -> Array:
    """Whether no array holds a NaN, except that a node with an ``is_valid`` of its own decides for itself."""
    checks = [jnp.all(node == node if valid is None else valid) for _, node, valid in _nodes(data, "is_valid")]
    return jnp.array(checks, bool).all()


def declared_units(data: Data, batch_axes: int = 0) -> float | None:
    """The number of units, if every part of the data states its own. Otherwise None."""
    counts = [count for _, _, count in _nodes(data, "units")]
    # A column that happens to be called units is no count.
    return sum(counts) if all(x is not None and np.ndim(x) <= batch_axes for x in counts) else None


def rows(data: Data, batch_axes: int = 0) -> int:
    """The length of the longest array."""
    return max(((*np.shape(leaf)[batch_axes:], 1)[0] for leaf in jax.tree.leaves(data)), default=1)


def size(data: Data) -> int:
    """How many numbers one pass over the data handles at a time. A life test's times and counts go in pairs."""
    parts = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, LifeData))
    return sum(sum(x.size for x in part.blocks) if isinstance(part, LifeData) else np.size(part) for part in parts)


def description(data: Data) -> str:
    """For the title of a table."""
    texts = [text for _, _, text in _nodes(data, "description")]
    return "; ".join(texts) if all(isinstance(text, str) for text in texts) else f"{rows(data):,} rows"
