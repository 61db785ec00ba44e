"""Posterior means and distributions of many samples, as two matrix products.

    height[node, sample] = terms[node, weight] @ weights[weight, sample]
    sums[column, sample] = columns[column, node] @ exp(height)[node, sample]

Every integrand, harmonic and check is a column.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Numeric, Values, namespace
from jaxrel._core.record import Record, static
from jaxrel._core.status import Status
from jaxrel._inference.table import harmonics, lattice
from jaxrel._inference.table.harmonics import Angles, Series
from jaxrel._inference.table.integrands import Scaling
from jaxrel._inference.table.knots import Knots
from jaxrel._seam.kernels import Samples

ALIASED = 0.02
"""The share of an alternating sum that counts as error. For a smooth density the true share is far smaller."""
SPOILS_A_MEAN = 1e-8
"""With this much mass where an integrand has no value, the plain quadrature is sure to have a node there."""
_UNRESOLVED = 10.0
"""A ridge that is too thin for the lattice shows several peaks. With several, that share is this many times more."""
_BEYOND = 10.0
"""The mass beyond the rim counts as this many times the mass on it."""
_SECOND_MODE = 12.0
"""A peak within this of the highest may hold real mass."""
_SECOND_MASS = 1e-4
"""Real mass is this much."""
_FLOOR = -300.0
"""Lower heights are raised to this, since subnormal numbers are slow."""


class Layout(NamedTuple):
    """The sizes that a program for the table depends on."""

    axes: int
    integrands: int
    pieces: int
    targets: int
    harmonics: int
    peak_radius: int


class Doubts(NamedTuple):
    """For each sample, why the table may not serve it. Each of the first four is a relative error."""

    alternating: Numeric
    """For each set of axes."""
    aliased: Numeric
    rim: Numeric
    interpolated: Numeric
    tails: Numeric
    """The logarithm of the largest share that a far node adds."""


class Reading(NamedTuple):
    """Samples are along the first axis."""

    means: Numeric
    """Of each integrand, or their logarithms."""
    errors: Numeric
    codes: Numeric
    """Each integrand's status."""
    series: Series
    """For each target, if quantiles are wanted."""
    angles: Angles
    sound: Numeric
    """Whether the results are within the limit."""
    mode_code: Numeric
    """A status: OK for one peak. Several may be false, so it is then INACCURATE until a search has told."""


class PosteriorTable(Record):
    knots: Knots
    order: Numeric
    """The places of the weights, and then of a 1 for the log prior, with those that are seldom used put last."""
    terms: Numeric
    """Shape (weights + 1, nodes), in that order. The nodes that are high for some sample of the pilot come first."""
    columns: Numeric
    waves: Numeric
    """The harmonics, on the high nodes alone: shape (2 targets harmonics, high nodes)."""
    beside: Numeric
    """See `lattice.neighbours`. It too covers only the high nodes."""
    far: Numeric
    """Like ``terms``, for the tails. The last also holds the cell's volume, and the size of the largest integrand."""
    witnesses: Numeric
    """Likewise, a node for each mean that diverges far out. A sample must confirm that: see `witnesses.columns`."""
    scaling: Scaling
    codes: Numeric
    """Each integrand's status. It is DOES_NOT_EXIST if it has a witness, or is infinite where every posterior has mass.

    It is OUT_OF_RANGE if it has no value where most posteriors have mass. Its column then marks those nodes.
    """
    angles: Angles
    layout: Layout = static()
    limit: float = static()

    @property
    def size(self) -> int:
        return self.terms.shape[1]

    def read(self, samples: Samples) -> Reading:
        return self.read_with_doubts(samples)[0]

    def read_with_doubts(self, samples: Samples) -> tuple[Reading, Doubts]:
        xp, layout, scaling = namespace(samples, self), self.layout, self.scaling
        terms, units, covered = self.knots.weigh(samples)
        weights = xp.concatenate([terms, xp.ones((len(terms), 1))], axis=1).T[self.order]
        # On the host, the weights at the end that no sample uses are skipped.
        used = np.flatnonzero(weights.any(axis=1)).max() + 1 if xp is np else len(weights)
        heights = self.terms[:used].T @ weights[:used]
        top = lattice.highest(heights)
        heights -= top
        peaks = _count_peaks(heights, self.beside, layout.peak_radius)
        mass = _exponential(heights)
        sums, waves = (self.columns @ mass).T, (self.waves @ mass[: self.waves.shape[1]]).T
        cosines, sines = (
            (waves / sums[:, :1]).T.reshape(2, layout.targets, layout.harmonics, len(sums)).transpose(0, 3, 1, 2)
        )
        total, sums = sums[:, 0], _Sums.of(sums[:, 1:] / sums[:, :1], layout)

        # For a function in logarithms, ``mean`` is relative to exp(centre), less any offset.
        mean, relative = sums.integrands, sums.integrands + scaling.offset
        change = xp.where(scaling.offset, xp.log1p(mean), xp.log(xp.where(scaling.in_logs, relative, 1.0)))
        means = scaling.centre + xp.where(scaling.in_logs, change, mean)
        slope = xp.where(scaling.in_logs, relative, 1.0)
        size = xp.where(scaling.in_logs & ~scaling.near_one, 1.0, abs(means) + scaling.spread)
        has_mean = self.codes == Status.OK.value

        def largest(errors: Numeric) -> Numeric:
            return xp.where(has_mean, errors / (slope * size), 0.0).max(axis=-1, initial=0.0)

        # A wave's sum may vanish by the luck of its phase. Its first moment is then at its largest.
        moments = sums.alternating_places - sums.alternating * sums.places[:, lattice.parities(layout.axes).argmax(1)]
        centred = sums.alternating_integrands - sums.alternating[..., None] * mean[:, None]
        lowest = xp.where(scaling.in_logs & has_mean, change, 0.0).min(axis=-1, initial=0.0)
        share = ALIASED * xp.where(peaks == 1, 1.0, _UNRESOLVED)
        doubts = Doubts(
            alternating=share[:, None] * xp.hypot(sums.alternating, moments / 5),
            aliased=2.5 * share * largest(abs(centred).max(axis=1)),
            rim=_BEYOND * (sums.rim + largest(sums.rim_integrands)),
            interpolated=(abs(units) * sums.errors).sum(axis=1),
            tails=(self.far[:used].T @ weights[:used]).max(axis=0) - top - xp.log(total) - lowest,
        )
        shared = doubts.alternating.max(axis=1) + doubts.rim + doubts.interpolated
        error = shared + doubts.aliased
        series = harmonics.truncated(cosines, sines)
        series = series._replace(error=series.error + (shared + sums.low)[:, None])
        sound = covered & (error < self.limit) & (doubts.tails < math.log(self.limit / 30))
        sound &= (sums.low < _SECOND_MASS) & (self.witnesses[:used].T @ weights[:used] > top).all(axis=0)
        sound &= (lowest > -30.0) & (series.error < 10 * self.limit).all(axis=1)
        sound &= ((self.codes != Status.OUT_OF_RANGE.value) | (mean > SPOILS_A_MEAN)).all(axis=1)
        codes, *angles = (xp.broadcast_to(x, (len(means), len(x))) for x in (self.codes, *self.angles))
        mode_code = xp.where(peaks == 1, Status.OK.value, Status.INACCURATE.value).astype(np.int32)
        return Reading(means, error[:, None] * size, codes, series, Angles(*angles), sound, mode_code), doubts


def _exponential(heights: Numeric) -> Numeric:
    if isinstance(heights, np.ndarray):
        return np.exp(np.maximum(heights, _FLOOR, out=heights), out=heights)
    return namespace(heights).exp(heights)


def _count_peaks(heights: Numeric, beside: Numeric, radius: int) -> Numeric:
    """Among the high nodes. A peak with real mass on the others shows in ``_Sums.low``."""

    def count(values: Numeric, radius: int) -> Numeric:
        return ((values >= lattice.highest_nearby(values, beside, radius)) & (values > -_SECOND_MODE)).sum(axis=0)

    rough = heights[: beside.shape[-1]].astype(np.float32)
    if not isinstance(rough, np.ndarray) or radius == lattice.PEAK_RADIUS:
        return count(rough, radius)
    # The time grows with the radius, and most samples have one peak whatever that is.
    peaks = count(rough, lattice.PEAK_RADIUS)
    if (several := peaks > 1).any():
        peaks[several] = count(np.compress(several, rough, axis=1), radius)
    return peaks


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
    low: Numeric
    """The mass on the nodes that are not high."""

    @classmethod
    def of(cls, means: Numeric, layout: Layout) -> "_Sums":
        axes, integrands, pieces, sets = layout.axes, layout.integrands, layout.pieces, 2**layout.axes - 1
        shapes = (axes,), (sets,), (sets,), (), (integrands,), (sets, integrands), (integrands,), (pieces,), ()
        ends = np.cumsum([0, *map(math.prod, shapes)])
        parts = zip(ends, ends[1:], shapes, strict=False)
        return cls(*(means[:, start:stop].reshape(len(means), *shape) for start, stop, shape in parts))


def stacked_columns(index: Values, rim: Values, integrands: Values, errors: Values, high: int) -> Values:
    """A column of 1, and then those that `_Sums` names. The first ``high`` nodes are high."""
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
            np.arange(len(index)) >= high,
        ]
    )
