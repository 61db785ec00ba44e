"""A frame for two parameters whose posteriors have a plateau.

Where a family has a limiting case, its likelihood stays level as a parameter goes to 0. Under a vague prior that ridge
is a fraction of a unit wide, thousands of units long, and may hold most of the mass. The lattice then consists of lines
across the ridge, whose distances grow geometrically along it. Each line is centred where a typical sample is highest.
"""

from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import tails
from jaxrel._inference.table.frame import Frame, Stretch
from jaxrel._inference.table.knots import Knots
from jaxrel._inference.table.survey import Survey, TooManyNodesError
from jaxrel._seam.kernels import Kernels, some_of

_LONG, _HIGH = 30.0, 10.0
"""A prior is vague if, ``_LONG`` large changes away, its logarithm has fallen by less than ``_HIGH``."""
_FARTHEST = 1e7
"""The ridge is followed for this many large changes of a coordinate."""
_SPACING = 0.3
"""The step between the logarithms of the distances at which the ridge is found."""
_PRECISION = 0.03
"""How closely the ridge's farthest point is found. Nearer ones are then almost exact, so no noise shows as a peak."""
_MATTERS, _MATTERS_FAR_OUT = 35.0, 80.0
"""A stretch of the ridge matters unless the logarithm of its mass is this far below the largest.

Far out, another sample may have much more mass than the typical one, and no check would show all that was lost.
"""
_VALLEY = 3.0
"""A dip of this depth between two points means that they lie on different ridges."""
_BENDS = np.array([3.0, 6.0])
"""Along the ridge and across it, in standard deviations."""


class Lines(NamedTuple):
    """A `Map` whose first coordinate is the parameter ``axis``, and whose second is the distance from the ridge."""

    axis: int
    origin: float
    widths: Values
    ridge: Values
    """Points on it, as rows, in rising order along the axis."""

    def _centres(self, along: Values) -> Values:
        """Where the ridge crosses each line, by a cubic through its four nearest points.

        A spline would spread the noise from where there is no mass.
        """
        known, values = self.ridge[:, self.axis], self.ridge[:, 1 - self.axis]
        along = np.clip(along, known[0], known[-1])
        nearest = np.clip(np.searchsorted(known, along) - 2, 0, len(known) - 4) + np.arange(4)[:, None]
        gaps, found = known[nearest] - along, values[nearest]
        for span in (1, 2, 3):
            # Neville's scheme.
            found = (gaps[span:] * found[:-1] - gaps[:-span] * found[1:]) / (gaps[span:] - gaps[:-span])
        return found[0]

    def points(self, places: Values) -> tuple[Values, Values]:
        along = self.origin + self.widths[0] * places[:, 0]
        across = self._centres(along) + self.widths[1] * places[:, 1]
        return np.column_stack([across, along] if self.axis else [along, across]), np.zeros(len(places))

    def places(self, x: Values) -> Values:
        along, across = x[:, self.axis], x[:, 1 - self.axis]
        return np.column_stack([along - self.origin, across - self._centres(along)]) / self.widths


def is_possible(kernels: Kernels, start: Values, unit: Values) -> bool:
    """Whether there are two parameters, and their prior is still high far along some axis."""
    if kernels.size != 2:
        return False
    levels = kernels.at(start + _LONG * unit * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])).log_prior
    return bool((levels[1:] > levels[0] - _HIGH).any())


def frame_along_ridge(core: Survey, unit: Values) -> Frame:
    """``core`` is a rough survey whose penalty has kept it off the plateau. The frame is as coarse as that survey's."""
    centre, axes, guide = core.frame.centre, core.frame.axes / core.frame.step, _typical_sample(core)
    covariance = axes @ axes.T
    scales = 2 * np.sqrt(np.diag(covariance)) / unit
    count = int(np.arcsinh(_FARTHEST / scales.min()) / _SPACING)
    distances = np.outer(scales, np.sinh(_SPACING * np.arange(-count, count + 1)))
    ridges = tails.highest_across(guide, unit, np.repeat([0, 1], 2 * count + 1), distances.ravel(), _PRECISION)
    log_lengths = np.log(np.hypot(1.0, distances))
    assert guide.source.penalty
    heights = guide.average_height(ridges).reshape(2, -1)
    log_masses = heights + guide.source.penalty(ridges).reshape(2, -1) + log_lengths
    matters = log_masses > log_masses.max() - np.where(abs(distances) > _LONG, _MATTERS_FAR_OUT, _MATTERS)
    # The lines should cross the axis along which the mass goes furthest.
    for axis in np.argsort(-(log_masses + 2 * log_lengths).max(axis=1)).tolist():
        widths = np.sqrt([covariance[axis, axis], 1 / np.linalg.inv(covariance)[1 - axis, 1 - axis]])
        lines = Lines(axis, centre[axis], widths, np.split(ridges, 2)[axis])
        if _follows_one_ridge(lines, guide, heights[axis], matters[axis]):
            return Frame(core.frame.step, Stretch(_BENDS, np.zeros(2)), lines)
    raise TooManyNodesError


def _typical_sample(core: Survey) -> Survey:
    """A survey of the pilot's most central sample alone. Nothing in it is interpolated, so it holds far out too."""
    means = core.means(core.index.T.astype(float))
    place = int(np.argmin(np.sum((means - np.median(means, axis=0)) ** 2, axis=1)))
    sample = some_of(core.pilot, slice(place, place + 1))
    if not (knots := Knots.for_one(sample)).channels:
        raise TooManyNodesError
    return Survey(core.source._replace(knots=knots), core.frame, sample, core.frame.centre[None], most=3**2)


def _follows_one_ridge(lines: Lines, guide: Survey, heights: Values, matters: Values) -> bool:
    """Whether the ridge ends within reach, and the lines stay on it between the points at which it ``matters``."""
    along = lines.places(lines.ridge)[:, 0]
    middles = np.column_stack([(along[1:] + along[:-1]) / 2, np.zeros(len(along) - 1)])
    has_valley = guide.average_height(lines.points(middles)[0]) < np.minimum(heights[1:], heights[:-1]) - _VALLEY
    return not (matters[0] or matters[-1] or (has_valley & (matters[1:] | matters[:-1])).any())
