"""Arrays on the host, and those that may be on a device."""

from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
import numpy.typing as npt

from jaxrel._core.record import is_concrete

T = TypeVar("T")

Values = npt.NDArray[Any]
"""A NumPy array."""
Numeric = Any
"""An array of NumPy or of JAX, in code that is written for both. No type describes their common methods."""


AnyArray = jax.Array | Values
"""An array of JAX or of NumPy. A record holds NumPy's on the host, and JAX's inside a program."""

Real = AnyArray | float
"""A number, or an array of them."""

Scalar = jax.Array | float
"""One number, which may be traced."""

Pair = tuple[jax.Array, jax.Array]

ByName = dict[str, jax.Array]
"""An array for each of some parameters, covariates or results."""

Data = Any
"""A model's data: `LifeData`, `Repairs`, `Readings`, or a user's pytree of arrays, whose form only its model knows."""

Flag = jax.Array | bool
"""A truth value. It is a Python bool where that is known before any data are seen."""


def namespace(*trees: object) -> ModuleType:
    """NumPy for known values, and JAX's NumPy under a transformation."""
    return np if is_concrete(*trees) else jax.numpy


def on_host(tree: T) -> T:
    """Known arrays as NumPy's, on which each operation is immediate."""
    return jax.tree.map(np.asarray, tree)


def by_name(names: Iterable[str], values: Iterable[T]) -> dict[str, T]:
    """There must be as many of each."""
    return dict(zip(names, values, strict=True))


def leading_size(tree: object) -> int:
    """The length of a pytree's first axis."""
    return len(jax.tree.leaves(tree)[0])


def shaped(*shape: int, kind: type = float) -> Numeric:
    """What stands for an array while a program is compiled."""
    return jax.ShapeDtypeStruct(shape, jax.numpy.result_type(kind))


def in_batches(values: Values, size: int) -> Iterator[Values]:
    """Pieces of exactly this many rows. The last is filled up with repeats of its last row."""
    for start in range(0, len(values), size):
        piece = values[start : start + size]
        yield piece if len(piece) == size else piece[np.minimum(np.arange(size), len(piece) - 1)]
