"""Laying a table of posteriors: as few nodes, knots and harmonics as serve a pilot of samples."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Numeric, Values
from jaxrel._inference.table import harmonics, lattice, tails
from jaxrel._inference.table.integrands import LARGEST, Scaling, Wanted, typical
from jaxrel._inference.table.knots import NOTHING, Knots
from jaxrel._inference.table.lattice import Frame
from jaxrel._inference.table.posteriors import ALIASED, Layout, PosteriorTable, Reading, stacked_columns
from jaxrel._inference.table.survey import Nodes, Source, Survey, TooManyNodesError, finer_knots, rough_survey
from jaxrel._seam.kernels import Kernels, Samples, some_of

import os
E=lambda n,d: float(os.environ.get(n,d))
_BEND = E("BEND",6.0)
_FIRST_REFINEMENT = E("FIRST",1.8)
"""From the rough survey's step, of 1.25 standard deviations, to the first that is tried."""
_TRIAL_DEPTH = 15.0
"""The step is chosen on nodes down to this depth, beyond which an alternating sum is well below its limit."""
_MOST_LIFT = 12.0
"""A growing integrand takes the nodes at most this much deeper."""
_NEAR = 16.0
"""A target that is infinite within this many large changes of the centre has no mean. Further out it may overflow."""
_OUTERMOST, _LOST_IN_ROUNDING = 100.0, 65.0
"""From this far out, a term must be this much smaller than elsewhere, or the integral may be one that diverges."""


_JUDGES = 64
"""So many of the pilot show how well a table serves."""
NEARLY_ALL = 0.9
"""If a table serves this share of its pilot, the samples that it fails are few enough for tables of their own."""
_MARGINS, _WIDER_MARGINS = (2.0, 5.0), (2.0, 5.0, 8.0)
"""See `Knots.for_pilot`."""


class _Effort(NamedTuple):
    depth: float
    """How far below the pilot's tops the nodes go."""
    safety: float
    """How many times smaller than their limit the pilot's errors are made."""
    most: int
    """Nodes."""


_USUAL = {1: _Effort(36.0, 100.0, 2000), 2: _Effort(28.0, 10.0, 30_000), 3: _Effort(E("D3",21.0), E("S3",2.0), 120_000)}
_OWN = {1: _Effort(24.0, 4.0, 4000), 2: _Effort(22.0, 4.0, 60_000), 3: _Effort(19.0, 3.0, 300_000)}
"""By the number of parameters."""
_WIDER_DEPTH, _WIDER_STEPS, _WIDER_NODES = 50.0, 1.4, 80_000


class Laid(NamedTuple):
    table: PosteriorTable
    served: float
    """The share of the pilot."""
    frame: Frame
    seeds: Values
    builder: "_Builder"


class Layer(NamedTuple):
    """It lays tables for one model and prior. Each method gives None if no table of a moderate size would do."""

    kernels: Kernels
    wanted: Wanted
    truth: Mapping[str, Numeric]
    limit: float

    def usual(self, pilot: Samples) -> Laid | None:
        laid = self._lay(pilot, Knots.for_pilot(self.kernels, pilot, _MARGINS), _USUAL)
        return laid if laid and laid.served > 0.2 else None

    def wider(self, pilot: Samples, usual: Laid) -> PosteriorTable | None:
        """For the samples that are unlike the pilot. With three parameters it would cost more than their own tables."""
        size, knots = len(usual.frame.centre), Knots.for_pilot(self.kernels, pilot, _WIDER_MARGINS)
        if size > 2 or knots is None:
            return None
        source = Source(self.kernels, knots.with_edges_of(usual.table.knots).halved())
        with _giving_up():
            survey = Survey(source, usual.frame.finer(np.full(size, _WIDER_STEPS)), pilot, usual.seeds, _WIDER_NODES)
            survey.grow(_WIDER_DEPTH, usual.builder.lift(survey))
            return usual.builder.table(survey, _WIDER_DEPTH, harmonics.MOST, with_tails=True)
        return None

    def own(self, sample: Samples) -> Reading | None:
        """What a table that is laid for this one sample says of it."""
        laid = self._lay(sample, Knots.for_one(sample), _OWN)
        with _giving_up():
            return laid.table.read(sample) if laid else None
        return None

    def _lay(self, pilot: Samples, knots: Knots | None, efforts: dict[int, _Effort]) -> Laid | None:
        start, unit = self.kernels.near(self.truth)
        depth, safety, most = efforts[len(start)]
        if not (knots and knots.channels):
            return None
        with _giving_up():
            rough = rough_survey(Source(self.kernels, knots), pilot, start, unit, _BEND)
            source = Source(self.kernels, finer_knots(rough, pilot, self.limit / (2 * safety**0.5)))
            builder = _Builder(self.wanted, rough, unit, self.limit)
            survey, count = builder.fine_enough(rough, source, pilot, self.limit / safety, most)
            try:
                survey.grow(depth, builder.lift(survey))
            except TooManyNodesError:
                depth = _TRIAL_DEPTH
            table = builder.table(survey, depth, count, with_tails=True)
            served = table.read(some_of(pilot, slice(_JUDGES))).sound.mean()
            return Laid(table, float(served), survey.frame, survey.seeds(depth), builder)
        return None


@contextlib.contextmanager
def _giving_up() -> Iterator[None]:
    """A table is only a short cut, so where none can be laid the block is left. Infinities are expected in it."""
    with contextlib.suppress(TooManyNodesError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        yield


class _Builder:
    def __init__(self, wanted: Wanted, rough: Survey, unit: Values, limit: float) -> None:
        self._wanted, self._unit, self._limit = wanted, unit, limit
        self._scaling = Scaling.of(wanted, rough)
        self._centres, spread, scatter = typical(wanted.parts(rough.nodes.functions)[2], rough.probabilities())
        # This width needs the fewest harmonics for a sample whose centre is several deviations from the usual one.
        self._widths = np.maximum(E("W",8) * np.maximum(spread, scatter), 1e-300)

    def lift(self, survey: Survey):
        def lifted(functions: Values, index: Values) -> Values:
            growth = self._scaling.growth(self._wanted, functions)
            largest = np.max(growth, axis=0, where=growth < np.inf, initial=0.0)
            return np.minimum(largest, _MOST_LIFT) + survey.frame.log_volumes(index)

        return lifted

    def fine_enough(self, rough: Survey, source: Source, pilot: Samples, tolerance: float, most: int) -> tuple[Survey, int]:
        """A survey whose step serves the pilot, or is the finest that fits, and the harmonics that it needs."""
        size = len(self._unit)
        frame, last = rough.frame.finer(np.full(size, _FIRST_REFINEMENT)), rough
        for attempt in range(4):
            survey = Survey(source, frame, pilot, last.seeds(_TRIAL_DEPTH), most)
            last = survey.grow(_TRIAL_DEPTH, self.lift(survey))
            table = self.table(survey, _TRIAL_DEPTH, 0, with_tails=False)
            doubts = table.read_with_doubts(pilot)[1]
            by_set = np.quantile(np.nan_to_num(doubts.alternating), (1.0, 1.0, 0.99)[size - 1], axis=0)
            by_set *= max(np.quantile(np.nan_to_num(doubts.aliased), 0.99) / by_set.max(), 1.0)
            # A sum falls about as exp(-c / step^1.3): between a normal density's rate and a skewed one's.
            needed = (np.log(tolerance / 2 / ALIASED) / np.log(np.clip(by_set / ALIASED, 1e-300, 0.2))) ** (1 / 1.3)
            factors = np.maximum((lattice.parities(size) * needed[:, None]).max(axis=0), 1.0)
            # The last survey will be about twice as large, once it is deeper.
            room = (most / (2 * len(survey.relevance) * factors.prod())) ** (1 / size)
            factors = np.maximum(factors * min(room, 1.0), 1.0)
            if os.environ.get("V"): print("   ", attempt, len(survey.relevance), by_set, factors, survey.weights.terms.shape)
            if by_set.max() < tolerance or factors.prod() < 1.15:
                break
            frame = frame.finer(factors)
        return survey, self._harmonics_needed(survey, tolerance)

    def _harmonics_needed(self, survey: Survey, tolerance: float) -> int:
        if not self._wanted.quantiles:
            return 0
        mass, worst = survey.probabilities(), 0
        for waves in self._waves(survey.nodes, harmonics.MOST):
            cosines, sines = np.split(mass @ waves.T, 2, axis=1)
            for count in range(16, harmonics.MOST + 1, 8):
                errors = harmonics.truncated(cosines[:, :count], sines[:, :count]).error
                least = harmonics.truncated(cosines, sines).error
                if np.mean(errors <= np.maximum(2 * tolerance, 1.5 * least)) > 0.995:
                    break
            worst = max(worst, count)
        return worst

    def _waves(self, nodes: Nodes, count: int) -> list[Values]:
        links = self._wanted.parts(nodes.functions)[2]
        return [harmonics.columns(*own, count) for own in zip(links, self._centres, self._widths, strict=True)]

    def table(self, survey: Survey, depth: float, count: int, with_tails: bool) -> PosteriorTable:
        wanted, scaling, index = self._wanted, self._scaling, survey.index
        inner, beside = survey.is_inner(depth, self.lift(survey)), lattice.neighbours(index)
        kept = np.flatnonzero(lattice.highest_nearby(inner, beside, radius=1))
        kept = kept[np.argsort(-survey.relevance[kept], kind="stable")]
        nodes, index, volumes = survey.nodes.taken(kept), index[kept], survey.frame.log_volumes(index[kept])
        beside = lattice.neighbours(index)
        rim = ~inner[kept] | (beside == np.arange(len(kept))).any(axis=(0, 1))
        # Mass beside a place where the formula has no value may go on into it.
        unknown = np.isnan(nodes.errors)
        errors = np.where(lattice.highest_nearby(unknown.T, beside, radius=1).T, 1.0, nodes.errors) if unknown.any() else nodes.errors
        waves = self._waves(nodes, count) if count else []
        columns = stacked_columns(index, rim, scaling.columns(wanted, nodes.functions), errors, waves)
        columns *= np.exp(volumes)
        far, infinite = self._tails(survey, nodes, volumes, with_tails)
        high = max(np.count_nonzero(survey.relevance[kept] > -_TRIAL_DEPTH), 1) if with_tails else 1
        return PosteriorTable(
            survey.source.knots,
            np.ascontiguousarray(np.vstack([nodes.terms, nodes.level]).T),
            columns,
            lattice.neighbours(index[:high]),
            far,
            scaling,
            infinite,
            self._centres[: len(waves)],
            self._widths[: len(waves)],
            Layout(index.shape[1], len(wanted.flat), len(errors), len(waves), max(count, 3)),
            self._limit,
        )

    def _tails(self, survey: Survey, lattice_nodes: Nodes, volumes: Values, wanted: bool) -> tuple[Values, Values]:
        """The table's ``far`` and ``infinite``."""
        frame, growth = survey.frame, functools.partial(self._scaling.growth, self._wanted)
        own = growth(lattice_nodes.functions)
        if not wanted:
            return np.append(np.zeros(len(lattice_nodes.terms)), NOTHING)[None], (own == np.inf).any(axis=1)
        unbounded = np.array([not integrand.bounded for integrand in self._wanted.flat], bool)
        average = survey.weights.terms.mean(axis=0)

        def distances(nodes: Nodes) -> Values:
            return np.abs((nodes.x.T - frame.centre) / self._unit).max(axis=1)

        scanned = survey.source.at(tails.scan_points(frame.centre, self._unit))
        possible = (average @ scanned.terms + scanned.level > NOTHING / 2) & (distances(scanned) <= _NEAR + 0.5)
        infinite = unbounded & (np.hstack([own, growth(scanned.functions)[:, possible]]) == np.inf).any(axis=1)

        def largest(nodes: Nodes) -> Values:
            sizes = growth(nodes.functions)[unbounded & ~infinite]
            return np.minimum(sizes.max(axis=0, initial=0.0), -NOTHING * 1e3)

        # A likelihood is bounded, so where the prior times the integrands falls away, no ridge can hold a surprise.
        outermost = distances(scanned) > _OUTERMOST - 0.5
        slow = (scanned.level + largest(scanned))[outermost] > lattice_nodes.level[0] - 1.3 * _LOST_IN_ROUNDING
        if slow.any() and len(self._unit) > 1:
            ridges = survey.source.at(tails.ridge_points(survey, self._unit))
            scanned = Nodes(*(np.concatenate(pair, axis=-1) for pair in zip(scanned, ridges, strict=True)))
        scanned = scanned.taken(~survey.has(scanned.x.T) & (scanned.level > NOTHING))
        # A far node stands for a stretch as long as its distance, and as wide as a few steps.
        steps = np.linalg.norm(np.linalg.solve(frame.axes, scanned.x - frame.centre[:, None]), axis=0)
        weight = np.log(steps) + (len(self._unit) - 1) * np.log(4.0) + largest(scanned)
        weight += _LOST_IN_ROUNDING * (distances(scanned) > _OUTERMOST - 0.5)

        values, _, links = self._wanted.parts(lattice_nodes.functions)
        left_out = ((own >= LARGEST) | ~(values < np.inf))[~infinite].any(axis=0) | np.isnan(links).any(axis=0)
        odd = lattice_nodes.taken(left_out)
        sizes = np.clip(own[~infinite][:, left_out].max(axis=0, initial=0.0), 0.0, -NOTHING * 1e3)
        rows = [
            np.vstack([scanned.terms, scanned.level + weight]),
            np.vstack([odd.terms, odd.level + volumes[left_out] + sizes]),
            np.append(np.zeros(len(odd.terms)), NOTHING)[:, None],
        ]
        return np.ascontiguousarray(np.hstack(rows).T), infinite
