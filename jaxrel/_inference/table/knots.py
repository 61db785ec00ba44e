"""A sample as weights on fixed knots in time, and the curves that those weights multiply.

Rows of one kind and one label form a channel. If a pilot shows only a few distinct times in a channel, as it does for
inspections, the weights are the counts at those times. Otherwise time is cut into pieces, in each of which a curve is a
Chebyshev series, and the weights are the sums of the Chebyshev polynomials over the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Numeric, Values, namespace
from jaxrel._core.record import Record, static
from jaxrel._seam.kernels import Block, Kernels, Points, Samples

ORDER = 10
"""Terms in each piece's series."""
NOTHING = -1e12
"""Stands for the logarithm of 0, since a weight of 0 times an infinity would be NaN."""

_MOST_CHANNELS, _MOST_TIMES = 24, 60
_FIRST_PIECES = 3
_EXTREMES = 12
"""How many of a pilot's most extreme samples gauge the tail of the times."""
_CLIFF = 0.5
"""A series whose last terms are this large does not follow its curve."""
_KNOTS = -(1 - 1e-9) * np.cos(np.pi * np.arange(ORDER) / (ORDER - 1))
"""They stop just short of a piece's ends, where a curve may jump."""
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_KNOTS, ORDER - 1))


class Weights(NamedTuple):
    """Samples are along the first axis."""

    terms: Numeric
    units: Numeric
    """The units in each piece."""
    covered: Numeric
    """Whether every row lies in some piece."""


class Curves(NamedTuple):
    """Nodes are along the last axis."""

    terms: Values
    """For each weight. Where a series cannot follow its curve, they give an upper bound on the curve."""
    errors: Values
    """For each piece, at most 1. It is NaN where the formula has no value."""


class _Channel(Record):
    kind: str = static()
    label: Numeric

    def units_in(self, rows: Block) -> Numeric:
        return rows.units * (rows.label == self.label).all(axis=-1) if self.label.size else rows.units

    def rows_at(self, time: Values, upper: Values) -> Block:
        return Block(time, upper, np.ones(len(time)), np.broadcast_to(self.label, (len(time), len(self.label))))


class _Times(_Channel):
    """Each of a few times, or intervals, is a piece with one term."""

    time: Numeric
    upper: Numeric

    @property
    def size(self) -> int:
        return len(self.time)

    def weigh(self, rows: Block) -> tuple[Numeric, Numeric]:
        def same(given: Numeric, known: Numeric) -> Numeric:
            # Two programs may round one plan's times differently.
            return abs(given[..., None] - known) <= 1e-14 * known

        matched = same(rows.time, self.time) & same(rows.upper, self.upper)
        first = matched & (matched.cumsum(axis=-1) == 1)
        units = (first * self.units_in(rows)[..., None]).sum(axis=1)
        return units, units

    def curves(self, kernels: Kernels, points: Points, floor: float) -> Curves:
        values = kernels.terms(self.kind, self.rows_at(self.time, self.upper), points)
        known = values < np.inf
        return Curves(np.where(known, np.maximum(values, floor), floor), np.where(known, 0.0, np.nan))


def _stretched(time: Numeric, end: float) -> Numeric:
    """log t, or the logit of t / end if the support has an end."""
    return namespace(time).log(time if end == math.inf else time / (end - time))


class _Pieces(_Channel):
    edges: Numeric
    end: float = static()

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def weigh(self, rows: Block) -> tuple[Numeric, Numeric]:
        xp, units = namespace(rows, self), self.units_in(rows)
        if xp is np:
            # Most rows of some blocks are padding in every sample.
            used = units.any(axis=0)
            rows, units = rows._replace(time=rows.time[:, used]), units[:, used]
        place = _stretched(rows.time, self.end)[:, None]
        inside = (place > self.edges[:-1, None]) & (place <= self.edges[1:, None])
        across = (2 * place - self.edges[:-1, None] - self.edges[1:, None]) / xp.diff(self.edges)[:, None]
        within = xp.where(inside, across, 0.0).sum(axis=1)
        series = [units, units * within]
        while len(series) < ORDER:
            series.append(2 * within * series[-1] - series[-2])
        sums = inside.astype(within.dtype) @ xp.stack(series, axis=-1)
        return sums.reshape(len(sums), -1), sums[..., 0]

    def curves(self, kernels: Kernels, points: Points, floor: float) -> Curves:
        place = (self.edges[:-1, None] + np.diff(self.edges)[:, None] * (_KNOTS + 1) / 2).ravel()
        time = np.exp(place) if self.end == math.inf else self.end / (1 + np.exp(-place))
        values = kernels.terms(self.kind, self.rows_at(time, time), points).reshape(self.size, ORDER, -1)
        series = _TO_SERIES @ values
        errors = np.abs(series[:, -1]) + np.abs(series[:, -2]) / 4 + 1e-15 * np.abs(series[:, 0])
        pieces, nodes = np.nonzero(~(errors < _CLIFF))
        steep = values[pieces, :, nodes]
        series[pieces, :, nodes] = 0.0
        series[pieces, 0, nodes] = np.max(steep, axis=1, where=steep < np.inf, initial=floor)
        errors[pieces, nodes] = np.where((steep < np.inf).all(axis=1), 1.0, np.nan)
        return Curves(series.reshape(self.size * ORDER, -1), errors)


class Knots(Record):
    channels: list[_Times | _Pieces]

    @classmethod
    def for_pilot(cls, kernels: Kernels, pilot: Samples, margins: tuple[float, ...]) -> "Knots | None":
        """Knots for samples like these. None if their rows are too varied, as those with random covariates are.

        On each side there is a piece for each of the ``margins``, which are in units of the tail's own scale.
        """
        channels: list[_Times | _Pieces] = []
        for kind, rows in pilot.items():
            labels = np.unique(rows.label[rows.units > 0], axis=0) if rows.label.shape[-1] else np.zeros((1, 0))
            if len(channels) + len(labels) > _MOST_CHANNELS:
                return None
            for label in labels:
                used = (_Channel(kind, label).units_in(rows) > 0) & (rows.time > 0) & (rows.upper < np.inf)
                times = np.unique(rows.time[used] + 1j * rows.upper[used])
                if len(times) <= _MOST_TIMES and (kind == "lower" or 2 * len(times) <= used.sum()):
                    channels += [_Times(kind, label, times.real, times.imag)] if len(times) else []
                elif kind == "lower":
                    return None
                else:
                    changes, end = kernels.breaks(kind, label)
                    channels.append(_Pieces(kind, label, _edges(rows.time, used, changes, end, margins), end))
        return cls(channels) if channels else None

    @classmethod
    def for_one(cls, sample: Samples) -> "Knots":
        """Knots at the very rows of one sample, so that nothing is interpolated."""
        channels: list[_Times | _Pieces] = []
        for kind, rows in sample.items():
            distinct = np.unique(
                np.column_stack([rows.time[0], rows.upper[0], rows.label[0]])[rows.units[0] > 0], axis=0
            )
            for label in np.unique(distinct[:, 2:], axis=0):
                time, upper = distinct[(distinct[:, 2:] == label).all(axis=1), :2].T
                channels.append(_Times(kind, label, time, upper))
        return cls(channels)

    @property
    def are_exact(self) -> bool:
        """Whether nothing is interpolated."""
        return all(isinstance(channel, _Times) for channel in self.channels)

    def weigh(self, samples: Samples) -> Weights:
        xp = namespace(samples, self)
        found = [channel.weigh(samples[channel.kind]) for channel in self.channels]
        terms, units = (xp.concatenate(column, axis=1) for column in zip(*found, strict=True))
        everyone = sum(abs(rows.units).sum(axis=1) for rows in samples.values())
        return Weights(terms, units, abs(units.sum(axis=1) - everyone) <= 1e-12 * everyone)

    def curves(self, kernels: Kernels, points: Points, floor: float = NOTHING) -> Curves:
        """A curve that is below the ``floor``, or has no value, is raised to it."""
        found = [channel.curves(kernels, points, floor) for channel in self.channels]
        return Curves(*map(np.concatenate, zip(*found, strict=True)))

    def with_edges_of(self, other: "Knots") -> "Knots":
        """Also cut where the ``other`` knots for the same pilot are cut."""
        channels = []
        for ours, theirs in zip(self.channels, other.channels, strict=True):
            if isinstance(ours, _Pieces) and isinstance(theirs, _Pieces):
                ours = ours._replace(edges=np.union1d(ours.edges, theirs.edges))
            channels.append(ours)
        return Knots(channels)

    def halved(self) -> "Knots":
        return self.split(np.ones(sum(channel.size for channel in self.channels), bool))

    def split(self, wanted: Values) -> "Knots":
        """With each of the ``wanted`` pieces cut in half."""
        channels, ends = [], np.cumsum([channel.size for channel in self.channels])
        for channel, own in zip(self.channels, np.split(wanted, ends[:-1]), strict=True):
            if isinstance(channel, _Pieces):
                middles = (channel.edges[:-1] + channel.edges[1:]) / 2
                channel = channel._replace(edges=np.union1d(channel.edges, middles[own]))
            channels.append(channel)
        return Knots(channels)


def _edges(time: Values, used: Values, changes: list[float], end: float, margins: tuple[float, ...]) -> Values:
    """A few pieces over the pilot's times, the margins beyond them, and an edge at each change of stress."""
    place = np.where(used & (time < end), _stretched(time, end), np.nan)[used.any(axis=1)]
    low, high = np.nanmin(place), np.nanmax(place)

    def margin(extremes: Values) -> Values:
        """If the tail is exponential, a share exp(-m) / pilot of all samples has a time beyond m of its scales."""
        outermost = np.sort(extremes[~np.isnan(extremes)])[-_EXTREMES:]
        scale = np.mean(outermost - outermost[0])
        return np.cumsum(margins) * max(scale, 0.01 * (high - low), 1e-3)

    below, above = low - margin(-np.fmin.reduce(place, axis=1)), high + margin(np.fmax.reduce(place, axis=1))
    jumps = _stretched(np.array([change for change in changes if 0 < change < end]), end)
    # The curves bend most where the times are dense, or beyond that, so the edges lean towards the times' quantiles.
    shares = np.linspace(0.0, 1.0, _FIRST_PIECES + 1)
    inner = (low + (high - low + 1e-6) * shares + np.nanquantile(place, shares)) / 2
    return np.unique([*below, *inner, *above, *jumps[(jumps > below[-1]) & (jumps < above[-1])]])
