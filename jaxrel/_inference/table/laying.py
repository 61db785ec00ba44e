"""Laying a table of posteriors: as few nodes, knots and harmonics as serve a pilot of samples."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Numeric, Values
from jaxrel._inference.table import harmonics, lattice
from jaxrel._inference.table.assembly import assemble
from jaxrel._inference.table.contents import Contents
from jaxrel._inference.table.frame import Frame
from jaxrel._inference.table.harmonics import Angles
from jaxrel._inference.table.integrands import Scaling, Wanted, typical
from jaxrel._inference.table.knots import Knots
from jaxrel._inference.table.posteriors import ALIASED, PosteriorTable, Reading
from jaxrel._inference.table.rough import finer_knots, grown_soundly, rough_survey, straightened_frame
from jaxrel._inference.table.survey import Source, Survey, TooManyNodesError, giving_up
from jaxrel._seam.kernels import Kernels, Samples, some_of

_BEND = 6.0
"""See `rough_survey`."""
_FIRST_REFINEMENT = {1: 3.0, 2: 2.6, 3: 1.7}
"""From the rough survey's step to the first that is tried, by the number of parameters."""
_TRIAL_DEPTH = 15.0
"""The step is chosen on nodes down to this depth, beyond which an alternating sum is well below its limit."""
_JUDGES = 48
"""So many of the pilot show how well a table serves."""
NEARLY_ALL = 0.9
"""If a table serves this share of its pilot, the samples that it fails are few enough for tables of their own."""
_BLOCK = 4096
"""The harmonics of so many nodes fit in a CPU's cache."""
_MARGINS, _WIDER_MARGINS = (2.0, 5.0), (2.0, 5.0, 8.0)
"""See `Knots.for_pilot`."""


class _Effort(NamedTuple):
    depth: float
    """How far below the pilot's tops the nodes go."""
    safety: float
    """How many times smaller than their limit the pilot's errors are made."""
    most: int
    """Nodes."""
    straightens: bool = True


_USUAL = {1: _Effort(36.0, 100.0, 2000), 2: _Effort(28.0, 10.0, 30_000), 3: _Effort(24.0, 8.0, 120_000)}
"""By the number of parameters."""
_OWN = _Effort(22.0, 12.0, 200_000), _Effort(32.0, 300.0, 300_000, straightens=False)
"""A sample's own table, and one to try if that is too coarse, or if its frame loses the ridge's far end."""
_WIDER_DEPTH, _WIDER_STEPS, _WIDER_NODES = 50.0, 1.4, 80_000


class Laid(NamedTuple):
    table: PosteriorTable
    judged: Reading
    """Of the first of the pilot."""
    frame: Frame
    seeds: Values
    contents: Contents

    @property
    def served(self) -> float:
        return float(self.judged.sound.mean())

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
        laid = self._lay(pilot, Knots.for_pilot(self.kernels, pilot, _MARGINS), _USUAL[self.kernels.size])
        return laid if laid and laid.served > 0.2 else None

    def wider(self, pilot: Samples, usual: Laid) -> PosteriorTable | None:
        """For the samples that are unlike the pilot. With three parameters it would cost more than their own tables."""
        size, knots = len(usual.frame.centre), Knots.for_pilot(self.kernels, pilot, _WIDER_MARGINS)
        if size > 2 or knots is None:
            return None
        source = Source(self.kernels, knots.with_edges_of(usual.table.knots).halved())
        with giving_up():
            survey = Survey(source, usual.frame.finer(np.full(size, _WIDER_STEPS)), pilot, usual.seeds, _WIDER_NODES)
            contents = usual.contents._replace(harmonics=harmonics.MOST)
            return assemble(survey.grow(_WIDER_DEPTH, contents.lift), contents, _WIDER_DEPTH, lattice.PEAK_RADIUS + 1)
        return None

    def own(self, sample: Samples) -> Reading | None:
        """What a table that is laid for this one sample says of it."""
        for effort in _OWN:
            if (laid := self._lay(sample, Knots.for_one(sample), effort)) is None:
                break
            if laid.served:
                return laid.judged
            # No finer table helps with a tail that does not fall.
            with giving_up():
                if laid.table.read_with_doubts(sample)[1].tails[0] > 0:
                    break
        return None

    def _lay(self, pilot: Samples, knots: Knots | None, effort: _Effort) -> Laid | None:
        start, unit = self.kernels.near(self.truth)
        depth, safety = effort.depth, effort.safety
        if not (knots and knots.channels):
            return None
        with giving_up():
            rough = rough_survey(Source(self.kernels, knots), pilot, start, unit, _BEND)
            source = Source(self.kernels, finer_knots(rough, self.limit / (2 * safety**0.5)))
            contents = Contents(self.wanted, Scaling.of(self.wanted, rough), [], 0, unit, self.limit)
            survey, contents = _fine_enough(rough, source, pilot, contents, effort)
            survey = grown_soundly(survey, _TRIAL_DEPTH, self.limit / 2, contents.lift)
            try:
                survey.grow(depth, contents.lift)
            except TooManyNodesError:
                depth = _TRIAL_DEPTH
            table = assemble(survey, contents, depth, lattice.PEAK_RADIUS)
            return Laid(table, table.read(some_of(pilot, slice(_JUDGES))), survey.frame, survey.seeds(depth), contents)
        return None


def _fine_enough(
    rough: Survey, source: Source, pilot: Samples, contents: Contents, effort: _Effort
) -> tuple[Survey, Contents]:
    """A survey whose step serves the pilot, or is the finest that fits, and the harmonics that suit it."""
    size, tolerance = len(contents.unit), contents.limit / effort.safety
    coarse = straightened_frame(rough, _BEND) if effort.straightens else rough.frame
    frame, survey = coarse.finer(np.full(size, _FIRST_REFINEMENT[size])), rough
    # With three parameters nodes are dear, so the pilot's worst samples are left to tables of their own.
    share = 0.99 if size == 3 else 1.0
    for _ in range(4):
        seeds, tops = survey.seeds(_TRIAL_DEPTH), None if survey is rough else survey.tops
        del survey
        survey = Survey(source, frame, pilot, seeds, effort.most, tops).grow(_TRIAL_DEPTH, contents.lift)
        sums = np.quantile(np.abs(survey.means(lattice.alternating_signs(survey.index))), share, axis=0)
        factors = _refinement(sums, tolerance / ALIASED / 2, size)
        if factors.prod() < 1.15 or len(survey.relevance) > effort.most / 2.5:
            contents, error = _with_harmonics(contents, survey, share)
            factors = np.maximum(factors, _refinement(np.full(len(sums), error), 5 * contents.limit, size))
        # The last survey will be about twice as large, once it is deeper.
        room = (effort.most / (2 * len(survey.relevance) * factors.prod())) ** (1 / size)
        factors = np.maximum(factors * min(room, 1.0), 1.0)
        if factors.prod() < 1.15:
            break
        frame = frame.finer(factors)
    return survey, contents if contents.angles else _with_harmonics(contents, survey, share)[0]


def _refinement(sums: Values, wanted: float, size: int) -> Values:
    """How many times finer each axis must be, for each set of axes to have the ``wanted`` alternating sum.

    A sum falls about as exp(-c / step^1.3), which is between a normal density's rate and a skewed one's.
    """
    needed = (np.log(wanted / 2) / np.log(np.clip(sums, 1e-300, 0.2))) ** (1 / 1.3)
    return np.maximum((lattice.parities(size) * np.where(sums > wanted, needed, 1.0)[:, None]).max(axis=0), 1.0)


def _with_harmonics(contents: Contents, survey: Survey, share: float) -> tuple[Contents, float]:
    """The angles and the number of harmonics that suit the pilot, and the error of all but its worst samples."""
    inner = survey.is_inner(_TRIAL_DEPTH + 2)
    mass, chosen, count, worst = survey.probabilities(), list[Angles](), 0, 0.0
    enough = 2 * contents.limit
    for links in contents.wanted.parts(survey.functions)[2]:
        tried = []
        for angles in _candidates(links, mass[:_JUDGES]):
            cosines, sines = _mean_waves(angles, links, inner, mass)
            counts = np.arange(16, harmonics.MOST + 1, 8)
            errors = np.quantile(harmonics.errors_with(counts, cosines, sines), share, axis=0)
            needed = counts[np.argmax(errors <= np.maximum(enough / 10, 1.5 * errors[-1]))]
            tried.append((np.nan_to_num(errors[-1], nan=1.0), needed, angles))
            if errors[-1] < enough:
                break
        error, needed, angles = min(tried, key=lambda found: found[0])
        chosen, count, worst = [*chosen, angles], max(count, int(needed)), max(worst, error)
    return contents._replace(angles=chosen, harmonics=count), worst


def _mean_waves(angles: Angles, links: Values, inner: Values, mass: Values) -> Values:
    """Each sample's mean cosines and sines, on the ``inner`` nodes: shape (2, samples, harmonics)."""
    sums = np.zeros((2, len(mass), harmonics.MOST))
    for start in range(0, len(links), _BLOCK):
        block = slice(start, start + _BLOCK)
        sums += (mass[:, block] * inner[block]) @ angles.columns(links[block], harmonics.MOST, mass.dtype).mT
    return sums


def _candidates(links: Values, mass: Values) -> Iterator[Angles]:
    """First a map that is linear in the link, and then those that shorten one of its tails or both."""
    (centre,), (spread,), (scatter,) = typical(links[None], mass)
    size = max(spread, scatter, 1e-100)
    for shift, knee in (
        (0.0, 1e3),
        (-2.0, 1.0),
        (2.0, 1.0),
        (-4.0, 1.0),
        (4.0, 1.0),
        (-1.0, 0.5),
        (1.0, 0.5),
        (0.0, 2.0),
    ):
        angles = Angles(centre + shift * size, knee * size, 0.0, 1.0)
        (middle,), (within,), (between,) = typical(angles.straightened(links)[None], mass)
        # A wide map is nearly linear where the mass is, so its harmonics do not outrun the lattice in one tail.
        yield angles._replace(centre=middle, width=8 * max(within, between, 1e-100))
