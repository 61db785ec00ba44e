"""Nodes with whole-number indices, and their neighbours."""

import itertools

import numpy as np

from jaxrel._core.arrays import Numeric, Values, namespace

_SPAN = 1 << 20
"""Indices are packed into one integer, as digits in this base."""
_JOINED = 32
"""`highest` treats this many rows as one long row."""
PEAK_RADIUS = 2
"""A peak is the highest node within this many steps. A ridge that crosses the lattice has false ones within one."""


def packed(index: Values) -> Values:
    return (index + _SPAN // 2) @ _SPAN ** np.arange(index.shape[-1])


def unpacked(keys: Values, size: int) -> Values:
    return keys[:, None] // _SPAN ** np.arange(size) % _SPAN - _SPAN // 2


def widened(keys: Values, size: int, steps: int = 1) -> Values:
    """These nodes and all within so many ``steps`` of them along each axis, in order."""
    for axis in range(size):
        keys = np.sort(keys + np.arange(-steps, steps + 1)[:, None] * _SPAN**axis, axis=None)
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
    return keys


def without(keys: Values, others: Values) -> Values:
    """The ``keys`` that are not among the ``others``. NumPy's own functions for sets take several times as long."""
    others = np.sort(np.append(others, np.iinfo(np.int64).max))
    return keys[others[np.searchsorted(others, keys)] != keys]


def neighbours(index: Values) -> Values:
    """For each axis and side, the place of each node's neighbour, or its own if it has none: shape (axes, 2, nodes)."""
    keys = packed(index)
    order, own = np.argsort(keys), np.arange(len(keys))
    wanted = keys + np.array([[[-(_SPAN**axis)], [_SPAN**axis]] for axis in range(index.shape[1])])
    places = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[places] == wanted, places, own).astype(np.int32)


def highest(values: Numeric) -> Numeric:
    """The highest in each column. NumPy takes as long over a short row as over a long one, so rows are joined."""
    if not isinstance(values, np.ndarray):
        return values.max(axis=0)
    whole, width = len(values) - len(values) % _JOINED, values.shape[1]
    joined = values[:whole].reshape(-1, _JOINED * width).max(axis=0, initial=-np.inf).reshape(_JOINED, width)
    return np.vstack([joined, values[whole:]]).max(axis=0)


def highest_nearby(values: Numeric, beside: Numeric, radius: int = PEAK_RADIUS) -> Numeric:
    """The highest of the ``values`` within a cube about each node. Nodes are along their first axis."""
    xp = namespace(values, beside)
    for before, after in [*beside] * radius:
        values = xp.maximum(values, xp.maximum(values[before], values[after]))
    return values


def parities(size: int) -> Values:
    """Every non-empty set of axes, as rows of 0 and 1."""
    return np.array(list(itertools.product((0, 1), repeat=size)))[1:]


def alternating_signs(index: Values) -> Values:
    """Signs that alternate along each set of axes: shape (sets, nodes).

    A sum with such signs is the error of a rule with twice the step. A ridge that the lattice cannot resolve shows in
    one of them, whichever way it runs.
    """
    return 1.0 - 2.0 * (parities(index.shape[1]) @ index.T % 2)
