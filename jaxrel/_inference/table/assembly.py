"""From the nodes of a survey to a table of posteriors: its columns and its rim."""

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.status import Status
from jaxrel._inference.table import divergence, lattice, witnesses
from jaxrel._inference.table.contents import Contents
from jaxrel._inference.table.harmonics import Angles
from jaxrel._inference.table.integrands import Wanted
from jaxrel._inference.table.posteriors import SPOILS_A_MEAN, Layout, PosteriorTable, stacked_columns
from jaxrel._inference.table.survey import Survey

_HIGH = 0.7
"""The high nodes go down to this share of the depth. They serve peaks and limits, which need less of the tails."""
_WIDEST_PEAK = 8
"""A peak is the highest node within some number of steps, and that number is at most this."""


def assemble(survey: Survey, contents: Contents, depth: float) -> PosteriorTable:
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
    undefined = _undefined(survey, wanted)
    integrands = contents.columns(functions)
    integrands[undefined] = np.isnan(wanted.parts(functions)[0][undefined])
    columns = stacked_columns(index, ~inner[kept], integrands, errors, high)
    columns *= np.exp(volumes)
    waves = np.empty((2, len(contents.angles), max(contents.harmonics, 3), high))
    for place, links in enumerate(wanted.parts(functions)[2]):
        waves[:, place] = contents.angles[place].columns(links[:high], contents.harmonics)
    waves *= np.exp(volumes[:high])
    far, infinite = divergence.checks(survey, contents, is_kept, undefined)
    # Where a ridge is nearly level, its nodes may have false peaks up to a standard deviation apart.
    peak_radius = int(np.clip(1 / survey.frame.step.min(), lattice.PEAK_RADIUS, _WIDEST_PEAK))
    order = np.argsort(np.append(~survey.weights.terms.any(axis=0), False), kind="stable")
    codes = np.select([undefined, infinite | contents.is_divergent], [Status.OUT_OF_RANGE, Status.DOES_NOT_EXIST])
    return PosteriorTable(
        knots=survey.source.knots,
        order=order,
        terms=survey.gathered(lambda nodes: np.vstack([nodes.terms, nodes.level])[order], *choices),
        columns=columns,
        waves=waves.reshape(-1, high),
        beside=lattice.neighbours(index[:high]),
        far=far[order],
        witnesses=_witnesses(survey, contents)[order],
        scaling=contents.scaling,
        codes=codes.astype(np.int32),
        angles=Angles(*np.array(contents.angles, float).reshape(-1, len(Angles._fields)).T),
        layout=Layout(index.shape[1], len(wanted.flat), len(errors), *waves.shape[1:3], peak_radius),
        limit=contents.limit,
    )


def _witnesses(survey: Survey, contents: Contents) -> Values:
    if not contents.witnesses:
        return np.zeros((survey.weights.terms.shape[1] + 1, 0))
    places, points = map(np.array, zip(*contents.witnesses.items(), strict=True))
    return witnesses.columns(survey.source.at(points), contents, places)


def _undefined(survey: Survey, wanted: Wanted) -> Values:
    """For each integrand, whether most of the pilot has mass where it has no value, as log g has for a negative g.

    A target that cannot be negative lacks a value only where it could not be computed, and that is no such verdict.
    """
    may_be_negative = np.array([integrand.quantity.scale.range.low < 0 for integrand in wanted.flat], bool)
    blanks = np.isnan(wanted.parts(survey.functions)[0]) & may_be_negative[:, None]
    if not blanks.any():
        return np.zeros(len(blanks), bool)
    return np.median(survey.means(1.0 * blanks), axis=0) > SPOILS_A_MEAN
