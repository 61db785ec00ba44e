"""Where many samples' likelihoods have their peaks. Newton's method then needs only a few steps from each."""

from collections.abc import Mapping

import numpy as np

from jaxrel._core.arrays import Numeric, Values
from jaxrel._core.record import Record, static
from jaxrel._data.columns import namespace
from jaxrel._inference.classical.many import Starts
from jaxrel._inference.table import lattice, tails
from jaxrel._inference.table.knots import Knots
from jaxrel._inference.table.survey import Source, Survey, TooManyNodesError, finer_knots, rough_survey
from jaxrel._seam.kernels import Kernels, Samples

import os
E=lambda n,d: float(os.environ.get(n,d))
_MOST_PEAKS = int(E("MP",4))
_CONTENDS = E("CT",5.0)
"""A peak within this of the highest may turn out the highest, or a rival to it, since nodes miss the very top."""
_REACH = E("RE",8.0)
"""In large changes of a coordinate. A likelihood can stay level for ever, so the nodes must stop somewhere."""
_BEND, _DEPTH, _ERROR = E("MB",5.0), 14.0, 0.003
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
        top = heights.max(axis=0)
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
    try:
      with np.errstate(all="ignore"):
        # A weak pull towards the truth gives every sample a width, even one that has no maximum.
        pulled = Source(kernels, knots, lambda x: np.sum(np.minimum(((x - start) / unit) ** 2, 2 * abs(x - start) / unit), axis=1) / 2)
        rough = rough_survey(pulled, pilot, start, unit, _BEND)
        centre = rough.frame.centre

        def wall(x: Values) -> Values:
            return np.where(np.abs((x - centre) / unit).max(axis=1) > _REACH, np.inf, 0.0)

        source = Source(kernels, finer_knots(rough, pilot, _ERROR), wall)
        survey = Survey(source, rough.frame.finer(np.full(len(start),E("MF",1.0))), pilot, rough.seeds(5.0), _MOST_NODES).grow(_DEPTH)
    except (TooManyNodesError, np.linalg.LinAlgError):
        return None
    kept = survey.is_inner(_DEPTH)
    nodes, outside = survey.nodes.taken(kept), tails.scan_points(centre, unit, _REACH)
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
