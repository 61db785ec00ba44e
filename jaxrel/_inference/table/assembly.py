"""From the nodes of a survey to a table of posteriors: its columns, its rim and its tails."""

from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import lattice, tails
from jaxrel._inference.table.harmonics import Angles
from jaxrel._inference.table.integrands import LARGEST, Scaling, Wanted
from jaxrel._inference.table.knots import NOTHING
from jaxrel._inference.table.posteriors import Layout, PosteriorTable, stacked_columns
from jaxrel._inference.table.survey import Nodes, Survey

_MOST_LIFT = 12.0
"""A growing integrand takes the nodes at most this much deeper."""
_HIGH = 0.7
"""The high nodes go down to this share of the depth. They serve peaks and limits, which need less of the tails."""
_NEAR = 16.0
"""A target that is infinite within this many large changes of the centre has no mean. Further out it may overflow."""
_OUTERMOST, _LOST_IN_ROUNDING = 100.0, 65.0
"""From this far out, a term must be this much smaller than elsewhere, or the integral may be one that diverges."""
_HUGE = -1e3 * NOTHING
"""It outweighs any log-likelihood in a table."""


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
    has_mass = survey.weights.terms.mean(axis=0) @ far.terms + far.level > NOTHING / 2
    seen = np.hstack([own, contents.growth(far.functions[:, has_mass & (distances(far) <= _NEAR)])])
    infinite = unbounded & (seen == np.inf).any(axis=1)

    def largest(nodes: Nodes) -> Values:
        return np.minimum(contents.growth(nodes.functions)[unbounded & ~infinite].max(axis=0, initial=0.0), _HUGE)

    # A likelihood is bounded, so where the prior times the integrands falls away, no ridge can hold a surprise.
    slow = (far.level + largest(far))[distances(far) >= _OUTERMOST] > usual_level - 1.3 * _LOST_IN_ROUNDING
    if slow.any() and len(unit) > 1:
        ridges = survey.source.at(tails.ridge_points(survey, unit))
        far = Nodes(*(np.concatenate(pair, axis=-1) for pair in zip(far, ridges, strict=True)))
    far = far.taken(~survey.has(far.x.T) & (far.level > NOTHING))
    # A far node stands for a stretch as long as its distance, and as wide as a few steps.
    steps = np.linalg.norm(np.linalg.solve(frame.axes, far.x - frame.centre[:, None]), axis=0)
    weights = np.log(steps) + (len(unit) - 1) * np.log(4.0) + largest(far)
    weights += _LOST_IN_ROUNDING * (distances(far) >= _OUTERMOST)

    # Nodes of the lattice whose integrands or links could not go into the columns are checked in the same way.
    values, _, links = contents.wanted.parts(functions)
    left_out = ((own >= LARGEST) | ~(values < np.inf))[~infinite].any(axis=0) | np.isnan(links).any(axis=0)
    is_odd = is_kept.copy()
    is_odd[is_kept] = left_out
    odd, volumes = survey.taken(is_odd), frame.log_volumes(survey.index[is_odd])
    sizes = np.minimum(own[~infinite][:, left_out].max(axis=0, initial=0.0), _HUGE)
    rows = [
        np.vstack([far.terms, far.level + weights]),
        np.vstack([odd.terms, odd.level + volumes + sizes]),
        np.append(np.zeros(len(odd.terms)), NOTHING)[:, None],
    ]
    return np.hstack(rows), infinite
