"""Nodes which show that a posterior mean does not exist, because its integrand is still huge extremely far out.

That is so for a negative power of a parameter, if the likelihood stays level as the parameter goes to 0 and the prior
falls more slowly than the power grows.
"""

import itertools

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import tails
from jaxrel._inference.table.contents import Contents
from jaxrel._inference.table.survey import Nodes, Survey

_DISTANCE = 1e5
"""In large changes of a coordinate. It is beyond the end of a plain call's tail scan."""
_MARGIN = 1000.0
"""The logarithm of how many times higher than the posterior's top an integrand's term must be there."""


def find(survey: Survey, contents: Contents) -> dict[int, Values]:
    """For each integrand that has no mean for most of the pilot, a point which shows that. Its place is the key."""
    source, unit, size = survey.source, contents.unit, len(contents.unit)
    x = survey.frame.centre + _DISTANCE * unit * np.array(list(itertools.product((-1, 0, 1), repeat=size)))
    points = source.kernels.at(x)
    # A likelihood is bounded, so it cannot make up for a prior that falls faster than the integrand grows.
    places = np.flatnonzero((_finite_growth(contents, points.functions.T) + points.log_prior > _MARGIN).any(axis=1))
    if not places.size:
        return {}
    ends = np.tile([-_DISTANCE, _DISTANCE], size)
    x = np.vstack([x, tails.highest_across(survey, unit, np.arange(size).repeat(2), ends)]) if size > 1 else x
    weights, found = np.column_stack([survey.weights.terms, np.ones(len(survey.tops))]), {}
    nodes = source.at(x)
    for place in places.tolist():
        excess = np.median(weights @ columns(nodes, contents, place) - survey.tops[:, None], axis=0)
        if excess.max() > 0:
            found[place] = x[excess.argmax()]
    return found


def columns(nodes: Nodes, contents: Contents, places: Values | int) -> Values:
    """A column for each node, and for the integrand at the matching one of the ``places``.

    If a sample's weights times a column exceed its highest log density, that integrand has no mean for that sample.
    """
    growth = _finite_growth(contents, nodes.functions)[places, np.arange(len(nodes.level))]
    return np.vstack([nodes.terms, np.where(nodes.has_mass_for_all, nodes.level + growth - _MARGIN, -np.inf)])


def _finite_growth(contents: Contents, functions: Values) -> Values:
    growth = contents.scaling.growth(contents.wanted, functions)
    return np.where(growth < np.inf, growth, -np.inf)
