"""Coarse surveys, from which a table's frame and knots are chosen.

The moments of a pilot on one survey give a better frame for the next, until the frame suits the pilot.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import straightening
from jaxrel._inference.table.frame import Frame, Linear, Stretch
from jaxrel._inference.table.knots import Curves, Knots
from jaxrel._inference.table.survey import Source, Survey, TooManyNodesError, normalised
from jaxrel._seam.kernels import Samples, some_of

_ROUGH_STEP, _ROUGH_DEPTH = 1.25, 9.0
"""While the frame is sought: the step in standard deviations, and how far below a maximum the nodes go."""
_ROUGH_NODES, _ROUNDS = 30_000, 24
_ROUGH_ERROR = 0.01
"""In a log-likelihood, while the frame is sought."""
_FEW = 48
"""How many of the pilot's samples seek the frame."""
_LEFT_OVER = 0.005
"""The share of a pilot that may be left to a finer table."""
_MOST_WEIGHTS, _KNOT_ROUNDS = 600, 8
_BENDS, _SKEWS = (1.0, 0.7, 0.5, 0.35), (-0.7, -0.35, 0.0, 0.35, 0.7)
"""The stretches that are tried along an axis. Those bends are shares of the widest."""


def rough_survey(source: Source, pilot: Samples, start: Values, unit: Values, bend: float) -> Survey:
    """A coarse survey whose frame suits the pilot. The frame bends at about ``bend`` standard deviations."""
    ones = np.ones(len(start))
    frame, seeds = Frame(ones / 3, Stretch(ones, 0 * ones), Linear(start, np.diag(unit))), start[None]
    samples, has_frame = some_of(pilot, slice(_FEW)), False
    for _ in range(_ROUNDS):
        survey = grown_soundly(Survey(source, frame, samples, seeds, _ROUGH_NODES), _ROUGH_DEPTH, _ROUGH_ERROR)
        source = survey.source
        if has_frame:
            return survey
        frame, seeds = _better_frame(survey, bend), survey.seeds(_ROUGH_DEPTH)
        # The moments can be trusted once the steps that they call for are not much shorter than those just taken.
        if np.linalg.svd(np.linalg.solve(survey.frame.axes, frame.axes), compute_uv=False).min() > 0.6:
            samples, has_frame = pilot, True
    raise TooManyNodesError


def surveyed_in(frame: Frame, source: Source, earlier: Survey) -> Survey:
    """A coarse survey in this frame, which grows from the nodes of an ``earlier`` one."""
    survey = Survey(source, frame, earlier.pilot, earlier.seeds(_ROUGH_DEPTH), _ROUGH_NODES)
    return grown_soundly(survey, _ROUGH_DEPTH, _ROUGH_ERROR)


def pull_towards(start: Values, unit: Values) -> Callable[[Values], Values]:
    """A weak penalty that gives every sample a width, even one whose likelihood has no maximum."""
    return lambda x: np.sum(np.hypot(1.0, (x - start) / unit), axis=1)


def _moments(x: Values, mass: Values) -> tuple[Values, Values]:
    """Each sample's mean and covariance of the rows of ``x``."""
    means, size = mass @ x, x.shape[1]
    products = (mass @ (x[:, :, None] * x[:, None]).reshape(len(x), -1)).reshape(-1, size, size)
    return means, products - means[:, :, None] * means[:, None]


def _cell_covariance(frame: Frame) -> Values:
    """A sample whose mass lies on one node is known only to be narrower than a step."""
    return frame.axes @ frame.axes.T / 16


def _better_frame(survey: Survey, bend: float) -> Frame:
    """Its step is that of a typical sample's width. It bends beyond the spread of the samples' centres."""
    frame, x = survey.frame, survey.x - survey.frame.centre
    means, covariances = _moments(x, survey.probabilities() / survey.means(np.ones((1, len(x)))))
    width = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariances + _cell_covariance(frame)).mean(axis=0)))
    centre, ones = np.median(means, axis=0), np.ones(len(width))
    scatter = np.linalg.solve(width, (means - centre).T).std(axis=1)
    stretch = Stretch(bend * np.maximum(scatter, 1.0), 0 * ones)
    return Frame(_ROUGH_STEP * ones, stretch, Linear(frame.centre + centre, width))


def straightened_frame(rough: Survey, bend: float) -> Frame:
    """A frame as coarse as that of the ``rough`` survey, which follows the samples' ridge and their skewness."""
    inner = rough.is_inner(_ROUGH_DEPTH)
    x, mass = rough.x[inner], rough.probabilities()[:, inner].astype(float)
    mass /= mass.sum(axis=1, keepdims=True)
    straight = straightening.fit(x, mass, _cell_covariance(rough.frame))
    places = straight.places(x)
    stretch = _best_stretch(places, mass.mean(axis=0), bend * np.maximum((mass @ places).std(axis=0), 1.0))
    # The small constant keeps a sample whose mass lies on one node from asking for a step of 0.
    covariances = _moments(stretch.inverse(places), mass)[1] + np.eye(x.shape[1]) / 100
    return Frame(_ROUGH_STEP / np.sqrt(np.diag(np.linalg.inv(covariances).mean(axis=0))), stretch, straight)


def _best_stretch(places: Values, mass: Values, widest: Values) -> Stretch:
    """For each axis, the one under which this mass is most nearly normal, by maximum likelihood."""
    shares, skews = np.array(list(itertools.product(_BENDS, _SKEWS))).T
    tried = Stretch(shares[:, None, None] * widest, skews[:, None, None])
    z = tried.inverse(places)
    best = np.argmin(np.log(mass @ z**2 - (mass @ z) ** 2) / 2 + mass @ tried.log_slopes(z), axis=0)
    return Stretch(shares[best] * widest, skews[best])


def grown_soundly(
    survey: Survey, depth: float, tolerance: float, lift: Callable[[Values], Values] | None = None
) -> Survey:
    """The survey grown to this depth, and made again for as long as its own nodes call for `finer_knots`.

    Knots that suited other nodes may not do. Where a curve is steep, its bound can put mass where there is none.
    """
    for _ in range(_KNOT_ROUNDS):
        knots = finer_knots(survey.grow(depth, lift), tolerance, depth)
        if knots is survey.source.knots:
            return survey
        survey = survey.with_knots(knots)
    return survey.grow(depth, lift)


def finer_knots(survey: Survey, tolerance: float, depth: float = _ROUGH_DEPTH) -> Knots:
    """Knots with which the pilot's log-likelihoods err by less than ``tolerance``, on average over their nodes."""
    if survey.source.knots.are_exact:
        return survey.source.knots
    inner = survey.is_inner(depth)
    nodes, volumes = survey.taken(inner), survey.frame.log_volumes(survey.index[inner])
    knots, weights, curves = survey.source.knots, survey.weights, Curves(nodes.terms, nodes.errors)
    kernels, tops = survey.source.kernels, np.full(len(weights.terms), -np.inf)
    while weights.terms.shape[1] < _MOST_WEIGHTS:
        heights = weights.terms @ curves.terms + nodes.level + volumes
        tops = np.maximum(tops, heights.max(axis=1))
        if np.mean(heights.max(axis=1) < tops - 1.0) > _LEFT_OVER:
            # An upper bound on a curve had put mass where there is none, so these nodes can show no more.
            break
        mass = normalised(heights)
        each = weights.units * (mass @ np.nan_to_num(curves.errors.T))
        if (failing := each.sum(axis=1) > tolerance).mean() <= _LEFT_OVER:
            break
        worst = each[failing].max(axis=0)
        knots = knots.split(worst >= min(worst.max(), max(tolerance / 3, worst.max() / 1e3)))
        weights, curves = knots.weigh(survey.pilot), knots.curves(kernels, kernels.at(nodes.x.T))
    return knots
