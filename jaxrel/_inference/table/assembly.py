"""From the nodes of a survey to a table of posteriors: its columns, its rim and its tails."""

from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import lattice, tails
from jaxrel._inference.table.harmonics import Angles
from jaxrel._inference.table.integrands import LARGEST, Scaling, Wanted
from jaxrel._inference.table.knots import NOTHING
from jaxrel._inference.table.posteriors import Layout, PosteriorTable, stacked_columns
from jaxrel._inference.table.survey import Nodes, Source, Survey

_MOST_LIFT = 12.0
"""A growing integrand takes the nodes at most this much deeper."""
_HIGH = 0.7
"""The high nodes go down to this share of the depth. They serve peaks and limits, which need less of the tails."""
_NEAR = 16.0
"""A target that is infinite within this many large changes of the centre has no mean. Further out it may overflow."""
_OUTERMOST, _LOST_IN_ROUNDING = 100.0, 65.0
"""From this far out, a term must be this much smaller than elsewhere, or the integral may be one that diverges."""
_VAST = -1e-3 * NOTHING
"""See `_far_columns`."""


class Contents(NamedTuple):
    """What a table's columns hold."""

    wanted: Wanted
    scaling: Scaling
    angles: list[Angles]
    """For each target, if quantiles are wanted."""
    harmonics: int
    unit: Values
    """The size of a large change in each coordinate."""
    limit: float

    def growth(self, functions: Values) -> Values:
        return self.scaling.growth(self.wanted, functions)

    def lift(self, functions: Values) -> Values:
        """How much more a node matters to some integrand than it does to the density."""
        growth = self.growth(functions)
        return np.minimum(np.max(growth, axis=0, where=growth < np.inf, initial=0.0), _MOST_LIFT)


def assemble(survey: Survey, contents: Contents, depth: float, peak_radius: int) -> PosteriorTable:
    """The nodes within ``depth`` of the pilot's tops, and a rim around them. The highest come first."""
    wanted, index, high_depth = contents.wanted, survey.index, _HIGH * depth
    inner = survey.is_inner(depth, contents.lift)
    is_kept = lattice.highest_nearby(inner, lattice.neighbours(index), radius=1)
    choices = is_kept & (survey.relevance >= -high_depth), is_kept & (survey.relevance < -high_depth)
    kept, high = np.concatenate(list(map(np.flatnonzero, choices))), max(int(np.count_nonzero(choices[0])), 1)
    index, functions, volumes = index[kept], survey.functions[:, kept], survey.frame.log_volumes(index[kept])
    errors = survey.gathered(lambda nodes: nodes.errors, *choices)
    if (unknown := np.isnan(errors)).any():
        # Mass beside a place where the formula has no value may go on into it.
        errors = np.where(lattice.highest_nearby(unknown.T, lattice.neighbours(index), radius=1).T, 1.0, errors)
    columns = stacked_columns(index, ~inner[kept], contents.scaling.columns(wanted, functions), errors, high)
    columns *= np.exp(volumes)
    waves = np.empty((2, len(contents.angles), max(contents.harmonics, 3), high))
    for place, links in enumerate(wanted.parts(functions)[2]):
        waves[:, place] = contents.angles[place].columns(links[:high], contents.harmonics)
    waves *= np.exp(volumes[:high])
    far, infinite = _tails(survey, contents, is_kept)
    order = np.argsort(np.append(~survey.weights.terms.any(axis=0), False), kind="stable")
    return PosteriorTable(
        knots=survey.source.knots,
        order=order,
        terms=survey.gathered(lambda nodes: np.vstack([nodes.terms, nodes.level])[order], *choices),
        columns=columns,
        waves=waves.reshape(-1, high),
        beside=lattice.neighbours(index[:high]),
        far=far[order],
        scaling=contents.scaling,
        infinite=infinite,
        angles=Angles(*np.array(contents.angles, float).reshape(-1, 4).T),
        layout=Layout(index.shape[1], len(wanted.flat), len(errors), *waves.shape[1:3], peak_radius),
        limit=contents.limit,
    )


def _tails(survey: Survey, contents: Contents, is_kept: Values) -> tuple[Values, Values]:
    """A table's ``far`` and ``infinite``. Its lattice has the nodes of the survey that are kept."""
    frame, unit, functions = survey.frame, contents.unit, survey.functions[:, is_kept]
    own, usual_level = contents.growth(functions), np.median(survey.gathered(lambda nodes: nodes.level, is_kept))
    unbounded = np.array([not integrand.bounded for integrand in contents.wanted.flat], bool)

    def distances(nodes: Nodes) -> Values:
        return np.rint(np.abs((nodes.x.T - frame.centre) / unit).max(axis=1))

    far = survey.source.at(tails.scan_points(frame.centre, unit))
    # Where a curve is steep, one sample may have mass and another none.
    has_mass = (far.errors < 1).all(axis=0) & (far.terms > NOTHING).all(axis=0) & (far.level > NOTHING)
    seen = np.hstack([own, contents.growth(far.functions[:, has_mass & (distances(far) <= _NEAR)])])
    infinite = unbounded & (seen == np.inf).any(axis=1)

    def largest(nodes: Nodes) -> Values:
        return contents.growth(nodes.functions)[unbounded & ~infinite].max(axis=0, initial=0.0)

    # A likelihood is bounded, so where the prior times the integrands falls away, no ridge can hold a surprise.
    slow = (far.level + largest(far))[distances(far) >= _OUTERMOST] > usual_level - 1.3 * _LOST_IN_ROUNDING
    if slow.any() and len(unit) > 1:
        ridges = survey.source.at(tails.ridge_points(survey, unit))
        far = Nodes(*(np.concatenate(pair, axis=-1) for pair in zip(far, ridges, strict=True)))
    far = far.taken(~survey.has(far.x.T) & (far.level > NOTHING))
    # A far node stands for a stretch as long as its distance, and as wide as a few steps.
    steps = np.linalg.norm(np.linalg.solve(frame.axes, far.x - frame.centre[:, None]), axis=0)
    weights = np.log(steps) + (len(unit) - 1) * np.log(4.0)
    weights += _LOST_IN_ROUNDING * (distances(far) >= _OUTERMOST)

    # Nodes of the lattice whose integrands or links could not go into the columns are checked in the same way.
    values, _, links = contents.wanted.parts(functions)
    left_out = ((own >= LARGEST) | ~(values < np.inf))[~infinite].any(axis=0) | np.isnan(links).any(axis=0)
    is_odd = is_kept.copy()
    is_odd[is_kept] = left_out
    odd, volumes = survey.taken(is_odd), frame.log_volumes(survey.index[is_odd])
    columns = [
        _far_columns(survey.source, far, weights, largest(far)),
        _far_columns(survey.source, odd, volumes, own[~infinite][:, left_out].max(axis=0, initial=0.0)),
        np.append(np.zeros(len(odd.terms)), NOTHING)[:, None],
    ]
    return np.hstack(columns), infinite


def _far_columns(source: Source, nodes: Nodes, log_volumes: Values, growth: Values) -> Values:
    """A sample's weights times a node's column give the logarithm of what that node adds to its largest integrand.

    An integrand may grow so fast that only a likelihood far below `NOTHING` outweighs it. Only the sign of such a sum
    matters, so its column is divided by a number that brings both within range. If the integrand overflows, only a
    likelihood that has no value outweighs it, as in a plain call.
    """
    columns = np.vstack([nodes.terms, nodes.level + log_volumes + growth])
    if (is_vast := growth > _VAST).any():
        terms = source.knots.curves(source.kernels, source.kernels.at(nodes.x.T[is_vast]), floor=-np.inf).terms
        unshrunk = np.vstack([terms, nodes.level[is_vast]])
        shrunk = np.where(unshrunk > -np.inf, unshrunk * (_VAST / growth[is_vast]), NOTHING)
        shrunk[-1] += 1.001 * _VAST
        columns[:, is_vast] = np.maximum(shrunk, NOTHING)
    return columns
