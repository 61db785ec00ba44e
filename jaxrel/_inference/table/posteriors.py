"""Posterior means and distributions of many samples, as two matrix products.

    height[node, sample] = terms[node, weight] @ weights[weight, sample]
    sums[column, sample] = columns[column, node] @ exp(height)[node, sample]

Every integrand, harmonic and check is a column.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Numeric, Values
from jaxrel._core.record import Record, static
from jaxrel._data.columns import namespace
from jaxrel._inference.table import harmonics, lattice
from jaxrel._inference.table.harmonics import Angles, Series
from jaxrel._inference.table.integrands import Scaling
from jaxrel._inference.table.knots import Knots
from jaxrel._seam.kernels import Samples

ALIASED = 0.02
"""The share of an alternating sum that counts as error. For a smooth density the true share is far smaller."""
_BEYOND = 10.0
"""The mass beyond the rim counts as this many times the mass on it."""
_SECOND_MODE = 12.0
"""A peak within this of the highest may hold real mass."""
_FLOOR = -300.0
"""Lower heights are raised to this, since subnormal numbers are slow."""


class Layout(NamedTuple):
    """How many columns there are of each kind."""

    axes: int
    integrands: int
    pieces: int
    targets: int
    harmonics: int


class Doubts(NamedTuple):
    """For each sample, why the table may not serve it. Each of the first four is a relative error."""

    alternating: Numeric
    """For each set of axes."""
    aliased: Numeric
    rim: Numeric
    interpolated: Numeric
    tails: Numeric
    """The logarithm of the largest share that a far node adds."""
    peaks: Numeric


class Reading(NamedTuple):
    """Samples are along the first axis."""

    means: Numeric
    """Of each integrand, or their logarithms."""
    errors: Numeric
    infinite: Numeric
    series: Series
    """For each target, if quantiles are wanted."""
    angles: Angles
    sound: Numeric


class PosteriorTable(Record):
    knots: Knots
    terms: Numeric
    """Shape (nodes, weights + 1). The last is the log prior."""
    columns: Numeric
    beside: Numeric
    """See `lattice.neighbours`."""
    far: Numeric
    """Like ``terms``, for the tails. The last also holds the cell's volume, and the size of the largest integrand."""
    scaling: Scaling
    infinite: Numeric
    """For each integrand, whether it is infinite on a set of nodes that every posterior gives some mass."""
    angles: Angles
    layout: Layout = static()
    limit: float = static()

    @property
    def size(self) -> int:
        return len(self.terms)

    def read(self, samples: Samples) -> Reading:
        return self.read_with_doubts(samples)[0]

    def read_with_doubts(self, samples: Samples) -> tuple[Reading, Doubts]:
        xp, layout, scaling = namespace(samples, self), self.layout, self.scaling
        terms, units, covered = self.knots.weigh(samples)
        weights = xp.concatenate([terms, xp.ones((len(terms), 1))], axis=1).T
        heights = self.terms @ weights
        top = heights.max(axis=0)
        heights -= top
        peaks = _count_peaks(heights, self.beside)
        sums = (self.columns @ _exponential(heights)).T
        total, sums = sums[:, 0], _Sums.of(sums[:, 1:] / sums[:, :1], layout)

        # For a function in logarithms, ``mean`` is relative to exp(centre), less any offset.
        mean, relative = sums.integrands, sums.integrands + scaling.offset
        change = xp.where(scaling.offset, xp.log1p(mean), xp.log(xp.where(scaling.in_logs, relative, 1.0)))
        means = scaling.centre + xp.where(scaling.in_logs, change, mean)
        slope = xp.where(scaling.in_logs, relative, 1.0)
        size = xp.where(scaling.in_logs & ~scaling.near_one, 1.0, abs(means) + scaling.spread)

        def largest(errors: Numeric) -> Numeric:
            return xp.where(self.infinite, 0.0, errors / (slope * size)).max(axis=-1, initial=0.0)

        # A wave's sum may vanish by the luck of its phase. Its first moment is then at its largest.
        moments = sums.alternating_places - sums.alternating * sums.places[:, lattice.parities(layout.axes).argmax(1)]
        centred = sums.alternating_integrands - sums.alternating[..., None] * mean[:, None]
        lowest = xp.where(scaling.in_logs & ~self.infinite, change, 0.0).min(axis=-1, initial=0.0)
        doubts = Doubts(
            alternating=ALIASED * xp.hypot(sums.alternating, moments / 5),
            aliased=2.5 * ALIASED * largest(abs(centred).max(axis=1)),
            rim=_BEYOND * (sums.rim + largest(sums.rim_integrands)),
            interpolated=(abs(units) * sums.errors).sum(axis=1),
            tails=(self.far @ weights).max(axis=0) - top - xp.log(total) - lowest,
            peaks=peaks,
        )
        shared = doubts.alternating.max(axis=1) + doubts.rim + doubts.interpolated
        error = shared + doubts.aliased
        series = harmonics.truncated(sums.cosines, sums.sines)
        series = series._replace(error=series.error + shared[:, None])
        sound = covered & (error < self.limit) & (doubts.tails < math.log(self.limit / 30)) & (peaks == 1)
        sound &= (lowest > -30.0) & (series.error < 10 * self.limit).all(axis=1)
        infinite, *angles = (xp.broadcast_to(x, (len(means), len(x))) for x in (self.infinite, *self.angles))
        return Reading(means, error[:, None] * size, infinite, series, Angles(*angles), sound), doubts


def _exponential(heights: Numeric) -> Numeric:
    if isinstance(heights, np.ndarray):
        return np.exp(np.maximum(heights, _FLOOR, out=heights), out=heights)
    return namespace(heights).exp(heights)


def _count_peaks(heights: Numeric, beside: Numeric) -> Numeric:
    """Only the first nodes, which have an entry in ``beside``, are high enough to hold one."""
    rough = heights[: beside.shape[-1]].astype(np.float32)
    return ((rough >= lattice.highest_nearby(rough, beside)) & (rough > -_SECOND_MODE)).sum(axis=0)


class _Sums(NamedTuple):
    """Posterior means of the columns after the first, which is 1."""

    places: Numeric
    alternating: Numeric
    alternating_places: Numeric
    rim: Numeric
    integrands: Numeric
    alternating_integrands: Numeric
    rim_integrands: Numeric
    errors: Numeric
    cosines: Numeric
    sines: Numeric

    @classmethod
    def of(cls, means: Numeric, layout: Layout) -> "_Sums":
        axes, integrands, pieces, targets, count = layout
        sets, waves = 2**axes - 1, (targets, count)
        shapes = (axes,), (sets,), (sets,), (), (integrands,), (sets, integrands), (integrands,), (pieces,), waves, waves
        ends = np.cumsum([0, *map(math.prod, shapes)])
        parts = zip(ends, ends[1:], shapes, strict=False)
        return cls(*(means[:, start:stop].reshape(len(means), *shape) for start, stop, shape in parts))


def stacked_columns(index: Values, rim: Values, integrands: Values, errors: Values, waves: list[Values]) -> Values:
    """A column of 1, and then those that `_Sums` names. ``waves`` has each target's `Angles.columns`."""
    signs, places = lattice.alternating_signs(index), index.T.astype(float)
    first_axes = lattice.parities(index.shape[1]).argmax(axis=1)
    return np.vstack(
        [
            np.ones(len(index)),
            places,
            signs,
            signs * places[first_axes],
            rim,
            integrands,
            (signs[:, None] * integrands).reshape(-1, len(index)),
            rim * np.abs(integrands),
            errors,
            *(cosines for cosines, _ in waves),
            *(sines for _, sines in waves),
        ]
    )
