"""Where many samples' likelihoods have their peaks. Newton's method then needs only a few steps from each."""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxrel._core.arrays import Numeric, Values, namespace
from jaxrel._core.record import Record, static
from jaxrel._inference.classical.many import Starts
from jaxrel._inference.table import lattice, tails
from jaxrel._inference.table.knots import Knots
from jaxrel._inference.table.rough import finer_knots, grown_soundly, pull_towards, rough_survey
from jaxrel._inference.table.survey import Source, Survey, giving_up
from jaxrel._seam.kernels import Kernels, Samples

_MOST_PEAKS = 4
_CONTENDS = 5.0
"""A peak within this of the highest may turn out the highest, or a rival to it, since nodes miss the very top."""
_REACH = 8.0
"""In large changes of a coordinate. A likelihood can stay level for ever, so the nodes must stop somewhere."""
_BEND, _DEPTH, _ERROR = 5.0, 14.0, 0.003
_REFINEMENT = {1: 2.0, 2: 1.5, 3: 1.0}
"""From the rough survey's step to the table's, by the number of parameters."""
_MARGINS = (3.0, 8.0)
_MOST_NODES = 40_000


class PeakTable(Record):
    knots: Knots
    terms: Numeric
    """Shape (nodes, weights)."""
    errors: Numeric
    """Shape (nodes, pieces)."""
    beside: Numeric
    """See `lattice.neighbours`."""
    z: Numeric
    """Each node in the coordinates of a search."""
    far: Numeric
    """Like ``terms``, for nodes outside the lattice."""
    starts: int = static()

    @property
    def size(self) -> int:
        return len(self.terms)

    def read(self, samples: Samples) -> Starts:
        """A sample that the table cannot serve has no start that is wanted."""
        xp, (weights, units, covered) = namespace(samples, self), self.knots.weigh(samples)
        heights = self.terms @ weights.T
        top = lattice.highest(heights)
        heights = (heights - top).astype(np.float32)
        is_peak = (heights >= lattice.highest_nearby(heights, self.beside)) & (heights > -_CONTENDS)
        count, chosen = is_peak.sum(axis=0), []
        left = xp.ascontiguousarray(is_peak.T) if xp is np else is_peak.T
        for _ in range(min(_MOST_PEAKS, self.starts)):
            chosen.append(left.argmax(axis=1))
            left = left & (xp.arange(self.size) > chosen[-1][:, None])
        places = xp.stack(chosen, axis=1)
        wanted = xp.arange(len(chosen)) < count[:, None]
        rough = ((self.errors[places] * abs(units)[:, None]).sum(axis=-1) > 0.5) & wanted
        beyond = (self.far @ weights.T).max(axis=0) > top - _CONTENDS
        served = covered & (count <= len(chosen)) & ~rough.any(axis=1) & ~beyond
        spare = (0, 0), (0, self.starts - len(chosen))
        return Starts(self.z[xp.pad(places, spare)], xp.pad(wanted & served[:, None], spare))


def lay(
    kernels: Kernels, pilot: Samples, truth: Mapping[str, Numeric], searched: list[int], starts: int
) -> PeakTable | None:
    """A search climbs along the ``searched`` coordinates, from at most so many ``starts``."""
    (start, unit), knots = kernels.near(truth), Knots.for_pilot(kernels, pilot, _MARGINS)
    if knots is None:
        return None

    def wall(x: Values) -> Values:
        return np.where(np.abs((x - rough.frame.centre) / unit).max(axis=1) > _REACH, np.inf, 0.0)

    with giving_up():
        rough = rough_survey(Source(kernels, knots, pull_towards(start, unit)), pilot, start, unit, _BEND)
        source = Source(kernels, finer_knots(rough, _ERROR), wall)
        frame = rough.frame.finer(np.full(len(start), _REFINEMENT[len(start)]))
        survey = grown_soundly(Survey(source, frame, pilot, rough.seeds(_CONTENDS), _MOST_NODES), _DEPTH, _ERROR)
        return _assemble(survey, unit, searched, starts)
    return None


def scattered_starts(kernels: Kernels, truth: Mapping[str, Numeric], searched: list[int], most: int) -> Starts:
    """The truth, and points on all sides of it, from which searches would reach any other peaks of a likelihood."""
    start, unit = (values[searched] for values in kernels.near(truth))
    sides = np.vstack([np.eye(len(start)), -np.eye(len(start))])
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(start))))
    moves = np.vstack([np.zeros(len(start)), 4 * sides, 2.5 * corners])
    return Starts(start + unit * np.resize(moves, (most, len(start))), np.arange(most) < len(moves))


def _assemble(survey: Survey, unit: Values, searched: list[int], starts: int) -> PeakTable:
    source, centre = survey.source, survey.frame.centre
    kept = survey.is_inner(_DEPTH)
    nodes, outside = survey.taken(kept), tails.scan_points(centre, unit, _REACH)
    far = source._replace(penalty=None).at(np.vstack([outside[~survey.has(outside)], centre + 40 * unit]))
    return PeakTable(
        source.knots,
        np.ascontiguousarray(nodes.terms.T),
        np.ascontiguousarray(np.nan_to_num(nodes.errors.T, nan=1.0)),
        lattice.neighbours(survey.index[kept]),
        nodes.x.T[:, searched],
        np.ascontiguousarray(far.terms.T),
        starts,
    )
