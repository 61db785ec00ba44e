"""The columns by which a sample shows that one of its means may diverge, or may lie outside a table's lattice."""

from collections.abc import Callable

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import tails
from jaxrel._inference.table.contents import Contents
from jaxrel._inference.table.integrands import LARGEST
from jaxrel._inference.table.knots import NOTHING
from jaxrel._inference.table.survey import Nodes, Source, Survey

_NEAR = 16.0
"""A target that is infinite within this many large changes of the centre has no mean. Further out it may overflow."""
_OUTERMOST = 100.0
"""From this far out, a node stands for all that lies beyond it."""
_IF_GROWING, _IF_LEVEL = 65.0, 10.0
"""Safety margins that are added to the logarithm of an outermost node's term.

The first is used where an integral might diverge: a sample then passes only if the term is lost in rounding. The second
is used where the prior is proper and the integrands are small, so that only the prior's long tail lies further out.
"""
_FURTHER = 30.0
"""To see whether an integrand grows, it is evaluated this many times as far out. If so, that node is checked too."""
_VAST = -1e-3 * NOTHING
"""An integrand whose logarithm is above this has its column scaled down. See `_columns`."""


def checks(survey: Survey, contents: Contents, is_kept: Values, undefined: Values) -> tuple[Values, Values]:
    """A table's ``far``, and for each integrand whether its mean is infinite. The ``undefined`` ones need no check.

    The table's lattice has the nodes of the survey that are kept.
    """
    source, functions = survey.source, survey.functions
    growth, scan = contents.growth(functions), source.at(tails.scan_points(survey.frame.centre, contents.unit))
    unbounded = np.array([not integrand.bounded for integrand in contents.wanted.flat], bool) & ~undefined

    near = scan.taken(_distances(survey, contents, scan).max(axis=1) <= _NEAR)
    suspects = survey.taken(is_kept & (growth == np.inf).any(axis=0)), near
    seen = np.hstack([contents.growth(nodes.functions[:, nodes.has_mass_for_all]) for nodes in suspects])
    infinite = unbounded & (seen == np.inf).any(axis=1)

    # Nodes of the lattice whose integrands or links could not go into the columns are checked like the far ones.
    values, _, links = contents.wanted.parts(functions)
    has_mean = ~(infinite | undefined | contents.is_divergent)
    is_odd = is_kept & (((growth >= LARGEST) | ~(values < np.inf))[has_mean].any(axis=0) | np.isnan(links).any(axis=0))
    odd, odd_volumes = survey.taken(is_odd), survey.frame.log_volumes(survey.index[is_odd])
    usual_level = np.median(survey.gathered(lambda nodes: nodes.level, is_kept))
    columns = [
        _far_columns(survey, contents, scan, unbounded & has_mean, usual_level),
        _columns(source, odd, odd_volumes, growth[has_mean][:, is_odd].max(axis=0, initial=0.0)),
        np.append(np.zeros(len(odd.terms)), NOTHING)[:, None],
    ]
    return np.hstack(columns), infinite


def _distances(survey: Survey, contents: Contents, nodes: Nodes) -> Values:
    """From the centre along each axis, in large changes, with the nodes as rows."""
    return np.rint(np.abs((nodes.x.T - survey.frame.centre) / contents.unit))


def _far_columns(survey: Survey, contents: Contents, scan: Nodes, checked: Values, usual_level: float) -> Values:
    """For the ``checked`` integrands, at the nodes of the ``scan``, and on any ridges that may matter."""
    frame, unit, source = survey.frame, contents.unit, survey.source

    def largest(functions: Values) -> Values:
        return contents.growth(functions)[checked].max(axis=0, initial=0.0)

    def columns(nodes: Nodes, margins: Values | float) -> Values:
        """A far node stands for a stretch as long as its distance, and as wide as a few steps."""
        steps = np.linalg.norm(np.linalg.solve(frame.axes, nodes.x - frame.centre[:, None]), axis=0)
        log_volumes = np.log(steps) + (len(unit) - 1) * np.log(4.0) + margins
        is_outside = ~survey.has(nodes.x.T) & (nodes.level > NOTHING)
        nodes = nodes.taken(is_outside)
        return _columns(source, nodes, log_volumes[is_outside], largest(nodes.functions))

    def with_margins(nodes: Nodes, further: Callable[[], Values]) -> list[Values]:
        """``further`` gives, for each node, a point that lies much further out in the same way."""
        growth = largest(nodes.functions)
        margins = np.where((_distances(survey, contents, nodes) >= _OUTERMOST).any(axis=1), _IF_GROWING, 0.0)
        is_small = (margins > 0) & (growth < _IF_LEVEL) & (nodes.level > NOTHING)
        if not (source.kernels.has_proper_prior and is_small.any()):
            return [columns(nodes, margins)]
        beyond = further()[is_small]
        rise = np.maximum(largest(source.kernels.at(beyond).functions.T) - growth[is_small], 0.0)
        # An integrand that grows only as a power of the distance gets a margin for three more such rises.
        is_slow = rise < growth[is_small] + 1.0
        margins[is_small] = _IF_LEVEL + np.where(is_slow, 3 * rise, 0.0)
        return [
            columns(nodes, margins),
            *([] if is_slow.all() else [columns(source.at(beyond[~is_slow]), _IF_GROWING)]),
        ]

    distances, offsets = _distances(survey, contents, scan), scan.x.T - frame.centre
    found = with_margins(scan, lambda: frame.centre + offsets * np.where(distances >= _NEAR, _FURTHER, 1.0))
    # A likelihood is bounded, so where the prior times the integrands falls away, no ridge can hold a surprise.
    is_high = scan.level + largest(scan.functions) > usual_level - 1.3 * _IF_GROWING
    if len(unit) > 1 and (distances[is_high] >= _OUTERMOST).any():
        ridges = source.at(tails.ridge_points(survey, unit))
        found += with_margins(ridges, lambda: tails.ridge_points(survey, unit, _FURTHER))
    if len(unit) == 2:
        # An integrand that grows exponentially may outweigh the likelihood in only a narrow range of one parameter.
        edges = tails.edge_points(frame.centre, unit)
        if (is_steep := largest(source.kernels.at(edges).functions.T) > LARGEST).any():
            found.append(columns(source.at(edges[is_steep]), 0.0))
    return np.hstack(found)


def _columns(source: Source, nodes: Nodes, log_volumes: Values, growth: Values) -> Values:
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
        # The extra thousandth covers the terms that are not scaled, such as the sample's highest log-likelihood.
        shrunk[-1] += 1.001 * _VAST
        columns[:, is_vast] = np.maximum(shrunk, NOTHING)
    return columns
