"""Finding the nodes that matter to a pilot of samples.

Nodes are evaluated outwards from a start, for as long as they are nearly as high as some sample's highest. That both
climbs to the samples' maxima and follows their ridges.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import lattice
from jaxrel._inference.table.frame import Frame
from jaxrel._inference.table.knots import NOTHING, Knots
from jaxrel._seam.kernels import Kernels, Samples

_AT_ONCE = 4096
"""Nodes whose heights are found together."""
_MOST_IN_FLOAT64 = 10_000
"""The probabilities of more nodes than this are kept in float32, to save memory."""
_FURTHER_STEPS = {1: 16, 2: 1, 3: 0}
"""A call costs about the same for any small number of nodes, so a lattice of few axes grows by more at a time."""


class TooManyNodesError(Exception):
    """The samples' likelihoods cover more nodes than a table may have, or have no value or no ridge to follow."""


@contextlib.contextmanager
def giving_up() -> Iterator[None]:
    """A table is only a short cut, so where none can be laid the block is left. Infinities are expected in it."""
    with contextlib.suppress(TooManyNodesError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        yield


class Nodes(NamedTuple):
    """What is known at some points. They are along the last axis of each field."""

    x: Values
    level: Values
    """What every sample adds to its log-likelihood there, such as the log prior."""
    functions: Values
    terms: Values
    errors: Values

    def taken(self, places: Values | slice) -> "Nodes":
        return Nodes(*(field[..., places] for field in self))

    @property
    def has_mass_for_all(self) -> Values:
        """Whether every sample's posterior is positive at each node. Where a curve is steep, only some may be."""
        return (self.errors < 1).all(axis=0) & (self.terms > NOTHING).all(axis=0) & (self.level > NOTHING)


class Source(NamedTuple):
    """What evaluates nodes."""

    kernels: Kernels
    knots: Knots
    penalty: Callable[[Values], Values] | None = None
    """Subtracted from the level, to keep the nodes of a likelihood within bounds."""

    def at(self, x: Values) -> Nodes:
        points = self.kernels.at(x)
        level = points.log_prior - self.penalty(x) if self.penalty else points.log_prior
        level = np.where(level < np.inf, np.maximum(level, NOTHING), NOTHING)
        return Nodes(x.T, level, points.functions.T, *self.knots.curves(self.kernels, points))


class Survey:
    """The nodes of one frame that have been evaluated.

    They stay in the batches in which they were evaluated, since fresh memory for a copy costs more than any use of it.
    ``tops`` has heights that the samples are known to reach, such as those that a coarser survey found.
    """

    def __init__(
        self, source: Source, frame: Frame, pilot: Samples, seeds: Values, most: int, tops: Values | None = None
    ) -> None:
        self.source, self.frame, self.pilot, self._seeds, self._most = source, frame, pilot, seeds, most
        self.weights = source.knots.weigh(pilot)
        self._size = len(frame.centre)
        self._keys, self._batches = np.zeros(0, np.int64), list[Nodes]()
        self._used = np.flatnonzero(self.weights.terms.any(axis=0))
        self._used_weights = np.column_stack([self.weights.terms[:, self._used], np.ones(len(self.weights.terms))])
        self.tops = np.full(len(self.weights.terms), -np.inf) if tops is None else tops
        self._stale, self._lifts, self._mass = False, np.zeros(0), np.zeros((0, 0))
        self.relevance = np.zeros(0)
        """For each node, the least by which any sample is lower there than at its highest node."""
        self._add(lattice.widened(lattice.packed(frame.nearest(seeds)), self._size))

    def with_knots(self, knots: Knots) -> "Survey":
        """A new survey from the same seeds, which has yet to grow."""
        return Survey(self.source._replace(knots=knots), self.frame, self.pilot, self._seeds, self._most)

    @property
    def index(self) -> Values:
        return lattice.unpacked(self._keys, self._size)

    @property
    def x(self) -> Values:
        """Shape (nodes, coordinates)."""
        return self.frame.points(self.index)

    @property
    def functions(self) -> Values:
        return np.concatenate([batch.functions for batch in self._batches], axis=-1)

    def _placed_batches(self) -> Iterator[tuple[slice, Nodes]]:
        start = 0
        for batch in self._batches:
            yield slice(start, start := start + len(batch.level)), batch

    def gathered(self, field: Callable[[Nodes], Values], *choices: Values) -> Values:
        """One ``field`` of the chosen nodes. Each choice is a mask, and the nodes come in the order of the masks."""
        rows = field(self._batches[0].taken(slice(0))).shape[:-1]
        sizes = [np.count_nonzero(chosen) for chosen in choices]
        found, starts = np.empty((*rows, sum(sizes))), np.cumsum([0, *sizes[:-1]])
        for places, batch in self._placed_batches():
            values = field(batch)
            for turn, chosen in enumerate(choices):
                some = np.compress(chosen[places], values, axis=-1)
                found[..., starts[turn] : starts[turn] + some.shape[-1]] = some
                starts[turn] += some.shape[-1]
        return found

    def taken(self, chosen: Values) -> Nodes:
        return Nodes(*(self.gathered(operator.attrgetter(name), chosen) for name in Nodes._fields))

    def has(self, x: Values) -> Values:
        """Whether each point lies in the cell of some node."""
        return np.isin(lattice.packed(self.frame.nearest(x)), self._keys)

    def average_height(self, x: Values) -> Values:
        """The mean over the pilot of the log density at these points, which need not be nodes."""
        nodes = self.source.at(x)
        return self.weights.terms.mean(axis=0) @ nodes.terms + nodes.level

    def _heights(self, nodes: Nodes) -> Values:
        """Shape (samples, nodes)."""
        return self._used_weights @ np.vstack([nodes.terms[self._used], nodes.level])

    def _relevance(self, heights: Values) -> Values:
        heights -= self.tops[:, None]
        return heights.max(axis=0)

    def _add(self, keys: Values) -> None:
        if len(self._keys) + len(keys) > self._most:
            raise TooManyNodesError
        for some in np.split(keys, np.arange(_AT_ONCE, len(keys), _AT_ONCE)):
            nodes = self.source.at(self.frame.points(lattice.unpacked(some, self._size)))
            heights = self._heights(nodes)
            tops = np.maximum(self.tops, heights.max(axis=1))
            # A node that was near a sample's old top is judged again if the samples' tops have risen much.
            self._stale |= bool(self._batches) and np.max(tops - self.tops) > 1.0
            self._keys, self.tops = np.append(self._keys, some), tops
            self._batches.append(nodes)
            self.relevance = np.append(self.relevance, self._relevance(heights))

    def is_inner(self, depth: float, lift: Callable[[Values], Values] | None = None) -> Values:
        """The nodes within ``depth`` of some sample's top. With a ``lift``, from their functions, their mass counts."""
        if self._stale:
            self.relevance = np.concatenate([self._relevance(self._heights(batch)) for batch in self._batches])
            self._stale = False
        if lift is None:
            return self.relevance > -depth
        if (done := len(self._lifts)) < len(self._keys):
            functions = [batch.functions for places, batch in self._placed_batches() if places.start >= done]
            volumes = self.frame.log_volumes(lattice.unpacked(self._keys[done:], self._size))
            self._lifts = np.append(self._lifts, lift(np.concatenate(functions, axis=-1)) + volumes)
        return self.relevance + self._lifts > -depth

    def grow(self, depth: float, lift: Callable[[Values], Values] | None = None) -> "Survey":
        """Evaluate nodes until every inner one has all its neighbours."""
        surrounded, self._mass = np.zeros(0, np.int64), np.zeros((0, 0))
        while (fresh := lattice.without(self._keys[self.is_inner(depth, lift)], surrounded)).size:
            surrounded = np.append(surrounded, fresh)
            new = lattice.without(lattice.widened(fresh, self._size), self._keys)
            if new.size and (steps := _FURTHER_STEPS[self._size]):
                new = lattice.without(lattice.widened(new, self._size, steps), self._keys)
            if new.size:
                self._add(new)
        if self.tops.max() < NOTHING / 2:
            raise TooManyNodesError
        return self

    def probabilities(self) -> Values:
        """Each sample's, over the nodes. They only guide the table's design, so float32 holds those of many nodes."""
        if self._mass.shape[1] < len(self._keys):
            volumes = self.frame.log_volumes(self.index)
            kind = np.float32 if len(volumes) > _MOST_IN_FLOAT64 else float
            heights = np.empty((len(self.tops), len(self._keys)), kind)
            for places, batch in self._placed_batches():
                own = self._heights(batch._replace(level=batch.level + volumes[places]))
                np.subtract(own, self.tops[:, None], out=heights[:, places])
            self._mass = normalised(heights)
        return self._mass

    def means(self, values: Values) -> Values:
        """Each sample's mean of each row of the ``values``, which have a column for each node."""
        mass = self.probabilities()
        blocks = (slice(start, start + _AT_ONCE) for start in range(0, mass.shape[1], _AT_ONCE))
        return functools.reduce(
            np.add, (mass[:, block].astype(float, copy=False) @ values[:, block].T for block in blocks)
        )

    def seeds(self, depth: float) -> Values:
        return self.x[self.is_inner(depth)]


def normalised(heights: Values) -> Values:
    """Probabilities from the logarithms in each row, which are overwritten."""
    heights -= heights.max(axis=1, keepdims=True)
    mass = np.exp(np.maximum(heights, -60.0, out=heights), out=heights)
    mass /= mass.sum(axis=1, keepdims=True)
    return mass
