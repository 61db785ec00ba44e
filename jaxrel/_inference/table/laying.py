"""Laying a table of posteriors: as few nodes, knots and harmonics as serve a pilot of samples."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Numeric, Values
from jaxrel._core.status import Status
from jaxrel._inference.table import harmonics, lattice, outlines, plateau, witnesses
from jaxrel._inference.table.angles import with_harmonics
from jaxrel._inference.table.assembly import assemble
from jaxrel._inference.table.contents import Contents
from jaxrel._inference.table.frame import Frame
from jaxrel._inference.table.integrands import Wanted
from jaxrel._inference.table.knots import Knots
from jaxrel._inference.table.outlines import Outline, Outlining
from jaxrel._inference.table.posteriors import ALIASED, PosteriorTable, Reading
from jaxrel._inference.table.rough import finer_knots, grown_soundly
from jaxrel._inference.table.survey import Source, Survey, TooManyNodesError, giving_up
from jaxrel._seam.kernels import Kernels, Samples, some_of

FIRST_REFINEMENT = {1: 3.0, 2: 2.6, 3: 1.7}
"""From the rough survey's step to the first that is tried, by the number of parameters."""
_TRIAL_DEPTH = 15.0
"""The step is chosen on nodes down to this depth, beyond which an alternating sum is well below its limit."""
_JUDGES = 48
"""So many of the pilot show how well a table serves."""
NEARLY_ALL = 0.9
"""If a table serves this share of its pilot, the samples that it fails are few enough for tables of their own."""
_LARGE = 10_000
"""Beyond so many nodes, the wider tables of a few cells take longer to lay than a search for modes takes to compile."""
_MARGINS, _WIDER_MARGINS = (2.0, 5.0), (2.0, 5.0, 8.0)
"""See `Knots.for_pilot`."""


class Effort(NamedTuple):
    depth: float
    """How far below the pilot's tops the nodes go."""
    safety: float
    """How many times smaller than their limit the pilot's errors are made."""
    most: int
    """Nodes."""
    outline: Outlining = outlines.straightened


USUAL = {1: Effort(36.0, 100.0, 2000), 2: Effort(28.0, 10.0, 30_000), 3: Effort(24.0, 8.0, 120_000)}
"""By the number of parameters."""
_OWN = Effort(22.0, 12.0, 200_000), Effort(32.0, 300.0, 300_000, outlines.linear)
"""A sample's own table, and one to try if that is too coarse, or if its frame loses the ridge's far end."""
_WIDER_DEPTH, _WIDER_STEPS, _WIDER_NODES = 50.0, 1.4, 80_000


class Laid(NamedTuple):
    table: PosteriorTable
    judged: Reading
    """Of the first of the pilot."""
    frame: Frame
    seeds: Values
    contents: Contents
    outline: Outlining

    @property
    def served(self) -> float:
        return float(self.judged.sound.mean())

    @property
    def is_worth_searching_first(self) -> bool:
        """For the samples with several peaks. A finer table does not help if most are real, and may cost more."""
        return bool(np.mean(self.judged.mode_code == Status.OK) < NEARLY_ALL) or self.table.size > _LARGE

    @property
    def is_worth_own_tables(self) -> bool:
        """For the samples that it fails. With three parameters, such a table costs less than the plain quadrature."""
        return self.served >= NEARLY_ALL or len(self.frame.centre) == 3


class Layer(NamedTuple):
    """It lays tables for one model and prior. Each method gives None if no table of a moderate size would do."""

    kernels: Kernels
    wanted: Wanted
    truth: Mapping[str, Numeric]
    limit: float

    def usual(self, pilot: Samples) -> Laid | None:
        knots, best = Knots.for_pilot(self.kernels, pilot, _MARGINS), None
        for effort in self._with_plateau(USUAL[self.kernels.size]):
            if (laid := self._lay(pilot, knots, effort)) and laid.served > (best.served if best else 0.2):
                best = laid
            if best and best.served >= NEARLY_ALL:
                break
        return best

    def _with_plateau(self, effort: Effort) -> list[Effort]:
        """The efforts to try in turn. If the prior allows for a plateau, the first has the nodes to follow one."""
        if not plateau.is_possible(self.kernels, *self.kernels.near(self.truth)):
            return [effort]
        return [effort._replace(outline=outlines.along_plateau, most=2 * effort.most), effort]

    def wider(self, pilot: Samples, usual: Laid) -> PosteriorTable | None:
        """For the samples that are unlike the pilot. With three parameters it would cost more than their own tables."""
        size, knots = len(usual.frame.centre), Knots.for_pilot(self.kernels, pilot, _WIDER_MARGINS)
        if size > 2 or knots is None:
            return None
        source = Source(self.kernels, knots.with_edges_of(usual.table.knots).halved())
        with giving_up():
            survey = Survey(source, usual.frame.finer(np.full(size, _WIDER_STEPS)), pilot, usual.seeds, _WIDER_NODES)
            contents = usual.contents._replace(harmonics=harmonics.MOST)
            return assemble(survey.grow(_WIDER_DEPTH, contents.lift), contents, _WIDER_DEPTH)
        return None

    def own(self, sample: Samples, usual: Laid) -> Reading | None:
        """What a table that is laid for this one sample says of it."""
        for effort in _OWN:
            if usual.outline is outlines.along_plateau:
                effort = effort._replace(outline=usual.outline)
            if (laid := self._lay(sample, Knots.for_one(sample), effort)) is None:
                break
            if laid.served:
                return laid.judged
            # No finer table helps with a tail that does not fall.
            with giving_up():
                if laid.table.read_with_doubts(sample)[1].tails[0] > 0:
                    break
        return None

    def _lay(self, pilot: Samples, knots: Knots | None, effort: Effort) -> Laid | None:
        start, unit = self.kernels.near(self.truth)
        depth, safety = effort.depth, effort.safety
        if not (knots and knots.channels):
            return None
        with giving_up():
            outline = effort.outline(Source(self.kernels, knots), pilot, start, unit)
            source = Source(self.kernels, finer_knots(outline.whole, self.limit / (2 * safety**0.5)))
            contents = Contents(self.wanted, outline.scaling(self.wanted), [], 0, unit, self.limit, {})
            contents = contents._replace(witnesses=witnesses.find(outline.whole, contents))
            survey, contents = _fine_enough(outline, source, contents, effort)
            survey = grown_soundly(survey, _TRIAL_DEPTH, self.limit / 2, contents.lift)
            try:
                survey.grow(depth, contents.lift)
            except TooManyNodesError:
                depth = _TRIAL_DEPTH
            table = assemble(survey, contents, depth)
            judged = table.read(some_of(pilot, slice(_JUDGES)))
            return Laid(table, judged, survey.frame, survey.seeds(depth), contents, effort.outline)
        return None


def _fine_enough(outline: Outline, source: Source, contents: Contents, effort: Effort) -> tuple[Survey, Contents]:
    """A survey whose step serves the pilot, or is the finest that fits, and the harmonics that suit it."""
    size, tolerance = len(contents.unit), contents.limit / effort.safety
    frame, survey = outline.frame.finer(np.full(size, FIRST_REFINEMENT[size])), outline.whole
    # With three parameters nodes are dear, so the pilot's worst samples are left to tables of their own.
    share = 0.99 if size == 3 else 1.0
    for _ in range(4):
        seeds, tops = survey.seeds(_TRIAL_DEPTH), None if survey is outline.whole else survey.tops
        del survey
        survey = Survey(source, frame, outline.whole.pilot, seeds, effort.most, tops).grow(_TRIAL_DEPTH, contents.lift)
        sums = np.quantile(_alternating_sums(survey, contents), share, axis=0)
        factors = _refinement(sums, tolerance / ALIASED / 2, size)
        if factors.prod() < 1.15 or len(survey.relevance) > effort.most / 2.5:
            contents, error = with_harmonics(contents, survey, outline.core, _TRIAL_DEPTH + 2, share)
            factors = np.maximum(factors, _refinement(np.full(len(sums), error), 5 * contents.limit, size))
        # The last survey will be about twice as large, once it is deeper.
        room = (effort.most / (2 * len(survey.relevance) * factors.prod())) ** (1 / size)
        factors = np.maximum(factors * min(room, 1.0), 1.0)
        if factors.prod() < 1.15:
            break
        frame = frame.finer(factors)
    if not contents.angles:
        contents = with_harmonics(contents, survey, outline.core, _TRIAL_DEPTH + 2, share)[0]
    return survey, contents


def _alternating_sums(survey: Survey, contents: Contents) -> Values:
    """For each sample and set of axes, the largest of those of the posterior and of its products with the integrands.

    An integrand's counts half. One that is very large shows a tail that does not fall, and no finer step helps there.
    With three parameters the integrands are left out, since the few samples that they fail cost less than these sums.
    """
    signs, scaling = lattice.alternating_signs(survey.index), contents.scaling
    if len(contents.unit) == 3:
        return np.abs(survey.means(signs))
    tilts = contents.columns(survey.functions)[scaling.in_logs & (scaling.offset == 0)]
    sums = survey.means(np.vstack([signs, (tilts[:, None] * signs).reshape(-1, signs.shape[1]), tilts]))
    plain, tilted, means = np.split(np.abs(sums), [len(signs), (len(tilts) + 1) * len(signs)], axis=1)
    shares = tilted.reshape(len(sums), len(tilts), len(signs)) / means[..., None]
    return np.maximum(plain, np.max(shares / 2, axis=1, where=shares < 0.1, initial=0.0))


def _refinement(sums: Values, wanted: float, size: int) -> Values:
    """How many times finer each axis must be, for each set of axes to have the ``wanted`` alternating sum.

    A sum falls about as exp(-c / step^1.3), which is between a normal density's rate and a skewed one's.
    """
    needed = (np.log(wanted / 2) / np.log(np.clip(sums, 1e-300, 0.2))) ** (1 / 1.3)
    return np.maximum((lattice.parities(size) * np.where(sums > wanted, needed, 1.0)[:, None]).max(axis=0), 1.0)
