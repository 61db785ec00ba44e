"""A smooth function at every point of a grid, from its values at a few of them.

The points that are evaluated form a dimension-adaptive sparse grid (Gerstner and Griebel, 2003), in Leja's order on
each axis. A point's *surplus* is what the polynomial through the earlier points misses there. Points are added beyond
each one whose surplus is too large. A box in which that does not soon end is halved, down to single points.
"""

import functools
import heapq
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxrel._core.arrays import Values

Place = tuple[int, ...]
"""A point of the grid, as its index along each axis."""

_MOST_DEGREE = 9
_MOST_PATCHY = 1e-3
"""The share of a column that may be finite at some points of a box and not at others. Those entries become NaN."""


def over_grid(
    axes: Sequence[Values], evaluate: Callable[[Place], Values], tolerance: float
) -> Iterator[tuple[Place, Values]]:
    """Every point with its table, in no set order. ``evaluate`` gives a table whose rows are replicates.

    The ``axes`` must be sorted. In each column, a surplus is small enough if its root mean square is within
    ``tolerance`` of the column's spread.

    >>> rows = np.arange(5.0)[:, None]
    >>> found = dict(over_grid([np.linspace(1.0, 2.0, 50)], lambda place: rows * (1 + place[0] / 49) ** 2, 1e-9))
    >>> print(f"{found[7,][1, 0]:.6f} {(8 / 7) ** 2:.6f}")
    1.306122 1.306122
    """
    known, done = functools.lru_cache(maxsize=256)(evaluate), set[Place]()
    boxes = [[range(len(axis)) for axis in axes]]
    while boxes:
        box = boxes.pop()
        polynomial = _Polynomial([_evenly_spaced(axis) for axis in axes], box, known)
        if not polynomial.converges(tolerance):
            boxes += _halves(box)
            continue
        for place in itertools.product(*box):
            if place not in done:
                done.add(place)
                yield place, polynomial.at(place)


def _evenly_spaced(axis: Values) -> Values:
    """The values or their logarithms, whichever are closer to being so."""

    def unevenness(values: Values) -> float:
        return float(np.std(np.diff(values)) / np.ptp(values))

    in_logs = len(axis) > 2 and axis[0] > 0 and unevenness(np.log(axis)) < unevenness(axis)
    return np.log(axis) if in_logs else axis


def _halves(box: list[range]) -> list[list[range]]:
    """They share the middle of the longest axis."""
    axis = int(np.argmax([len(places) for places in box]))
    middle = len(box[axis]) // 2
    return [[*box[:axis], half, *box[axis + 1 :]] for half in (box[axis][: middle + 1], box[axis][middle:])]


def _leja_order(axis: Values, places: range) -> list[int]:
    """The two ends, and then each point whose distances from those before have the largest product."""
    order, left = [places[0]], list(places[1:])
    while left and len(order) <= _MOST_DEGREE:
        order.append(max(left, key=lambda place: np.prod(np.abs(axis[place] - axis[order]))))
        left.remove(order[-1])
    return order


class _Polynomial:
    """In Newton's form, over one box. A term's degrees on the axes also say which point it belongs to."""

    def __init__(self, axes: list[Values], box: list[range], evaluate: Callable[[Place], Values]) -> None:
        self._axes, self._box, self._evaluate = axes, box, evaluate
        self._orders = [_leja_order(axis, places) for axis, places in zip(axes, box, strict=True)]
        self._surpluses: dict[Place, Values] = {}
        self._exact: dict[Place, Values] = {}

    def _place(self, degrees: Place) -> Place:
        return tuple(order[degree] for order, degree in zip(self._orders, degrees, strict=True))

    def _basis(self, degrees: Place, place: Place) -> float:
        """It is 1 at the term's own point, and 0 at the points before it."""
        value = 1.0
        for axis, order, degree, index in zip(self._axes, self._orders, degrees, place, strict=True):
            earlier = axis[order[:degree]]
            value *= np.prod((axis[index] - earlier) / (axis[order[degree]] - earlier))
        return value

    def _sum(self, place: Place) -> Values | float:
        return sum((self._basis(degrees, place) * surplus for degrees, surplus in self._surpluses.items()), 0.0)

    def at(self, place: Place) -> Values:
        if place in self._exact:
            return self._exact[place]
        return np.where(self._finite == 0, next(iter(self._exact.values())), self._sum(place))

    def converges(self, tolerance: float) -> bool:
        """Add terms until every last surplus is small. False if the box must be halved instead."""
        sizes, size = [len(places) for places in self._box], len(self._box)
        first = itertools.product(*(range(min(count, 3)) for count in sizes))
        queued = {degrees for degrees in first if max(degrees) < 2 or sum(degrees) == 2}
        queue = sorted((sum(degrees), degrees) for degrees in queued)
        self._finite: Values | int = 0
        while queue:
            degrees = heapq.heappop(queue)[1]
            error = self._add(degrees)
            is_patchy = (self._finite > 0) & (self._finite < len(self._exact))
            if max(sizes) > 2 and np.max(np.mean(is_patchy, axis=0)) > _MOST_PATCHY:
                return False
            for axis in range(size) if error > tolerance else ():
                following = tuple(degree + (other == axis) for other, degree in enumerate(degrees))
                if following[axis] == sizes[axis]:
                    continue
                if following[axis] > _MOST_DEGREE:
                    return False
                # A term needs all those beneath it.
                for needed in set(itertools.product(*(range(degree + 1) for degree in following))) - queued:
                    queued.add(needed)
                    heapq.heappush(queue, (sum(needed), needed))
        return True

    def _add(self, degrees: Place) -> float:
        """Add a term, and give the size of its surplus."""
        place = self._place(degrees)
        values = self._exact[place] = self._evaluate(place)
        self._finite = self._finite + np.isfinite(values)
        values = np.where(np.isfinite(values), values, np.nan)
        surplus = self._surpluses[degrees] = values - self._sum(place)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            low, middle, high = np.nanquantile(values, [0.25, 0.5, 0.75], axis=0)
            spread = (high - low) / 2 + np.abs(values - middle) / 2 + 1e-9 * np.abs(values)
            return float(np.max(np.nan_to_num(np.sqrt(np.nanmean((surplus / spread) ** 2, axis=0)))))
