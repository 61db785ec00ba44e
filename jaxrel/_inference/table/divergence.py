"""The columns by which a sample shows that one of its means may diverge, or may lie outside a table's lattice."""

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
is used where the prior is proper and no integrand grows, so that only the prior's own long tail lies further out.
"""
_FURTHER = 30.0
"""To see whether an integrand grows, it is evaluated this many times as far out."""
_VAST = -1e-3 * NOTHING
"""An integrand whose logarithm is above this has its column scaled down. See `_columns`."""


def checks(survey: Survey, contents: Contents, is_kept: Values, undefined: Values) -> tuple[Values, Values]:
    """A table's ``far``, and for each integrand whether its mean is infinite. The ``undefined`` ones need no check.

    The table's lattice has the nodes of the survey that are kept.
    """
    frame, unit, source = survey.frame, contents.unit, survey.source
    functions = survey.functions[:, is_kept]
    own, usual_level = contents.growth(functions), np.median(survey.gathered(lambda nodes: nodes.level, is_kept))
    unbounded = np.array([not integrand.bounded for integrand in contents.wanted.flat], bool) & ~undefined

    def distances(nodes: Nodes) -> Values:
        """Along each axis, with the nodes as rows."""
        return np.rint(np.abs((nodes.x.T - frame.centre) / unit))

    far = source.at(tails.scan_points(frame.centre, unit))
    is_suspect = is_kept.copy()
    is_suspect[is_kept] = (own == np.inf).any(axis=0)
    suspects = survey.taken(is_suspect), far.taken(distances(far).max(axis=1) <= _NEAR)
    seen = np.hstack([contents.growth(nodes.functions[:, _has_mass_for_all(nodes)]) for nodes in suspects])
    infinite = unbounded & (seen == np.inf).any(axis=1)

    def largest(functions: Values) -> Values:
        return contents.growth(functions)[unbounded & ~infinite].max(axis=0, initial=0.0)

    def margins(nodes: Nodes) -> Values:
        """Each node's safety margin, which is 0 unless the node is among the outermost."""
        offsets, growth = nodes.x.T - frame.centre, largest(nodes.functions)
        further = frame.centre + offsets * np.where(distances(nodes) >= _NEAR, _FURTHER, 1.0)
        is_level = (largest(source.kernels.at(further).functions.T) < growth + 1.0) & (growth < _IF_LEVEL)
        is_level &= source.kernels.has_proper_prior
        return np.where(is_level, _IF_LEVEL, _IF_GROWING) * (distances(nodes) >= _OUTERMOST).any(axis=1)

    # A likelihood is bounded, so where the prior times the integrands falls away, no ridge can hold a surprise.
    is_slow = far.level + largest(far.functions) > usual_level - 1.3 * _IF_GROWING
    if len(unit) > 1 and (distances(far)[is_slow] >= _OUTERMOST).any():
        ridges = source.at(tails.ridge_points(survey, unit))
        far = Nodes(*(np.concatenate(pair, axis=-1) for pair in zip(far, ridges, strict=True)))
    far = far.taken(~survey.has(far.x.T) & (far.level > NOTHING))
    # A far node stands for a stretch as long as its distance, and as wide as a few steps.
    steps = np.linalg.norm(np.linalg.solve(frame.axes, far.x - frame.centre[:, None]), axis=0)
    far_volumes = np.log(steps) + (len(unit) - 1) * np.log(4.0) + margins(far)

    # Nodes of the lattice whose integrands or links could not go into the columns are checked in the same way.
    values, _, links = contents.wanted.parts(functions)
    has_mean = ~(infinite | undefined)
    left_out = ((own >= LARGEST) | ~(values < np.inf))[has_mean].any(axis=0) | np.isnan(links).any(axis=0)
    is_odd = is_kept.copy()
    is_odd[is_kept] = left_out
    odd, odd_volumes = survey.taken(is_odd), frame.log_volumes(survey.index[is_odd])
    columns = [
        _columns(source, far, far_volumes, largest(far.functions)),
        _columns(source, odd, odd_volumes, own[has_mean][:, left_out].max(axis=0, initial=0.0)),
        np.append(np.zeros(len(odd.terms)), NOTHING)[:, None],
    ]
    return np.hstack(columns), infinite


def _has_mass_for_all(nodes: Nodes) -> Values:
    """Whether every sample's posterior is positive at each node. Where a curve is steep, only some may be."""
    return (nodes.errors < 1).all(axis=0) & (nodes.terms > NOTHING).all(axis=0) & (nodes.level > NOTHING)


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
