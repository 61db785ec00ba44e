"""Nodes far outside a lattice, which show that an integral diverges or that the lattice missed some mass."""

import itertools

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table.survey import Survey

DISTANCES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 40.0, 100.0, 300.0])
"""From the centre, in large changes of a coordinate. For a positive parameter the last is a factor of 1e130."""
_EDGE = 16.0
"""The distance of the `edge_points`. Much further out, a gamma prior is too low for a table to hold."""
_TRIALS, _ZOOM = 7, 2.5
"""A search tries so many points along each axis, and then narrows its window by this factor."""


def scan_points(centre: Values, unit: Values, reach: float = np.inf) -> Values:
    """Every combination of distances along the axes, up to the ``reach``."""
    within = DISTANCES[reach >= DISTANCES]
    line = np.concatenate([-within, [0.0], within])
    return centre + unit * np.array(list(itertools.product(line, repeat=len(centre))))


def edge_points(centre: Values, unit: Values) -> Values:
    """For two parameters: far out along each axis, closely spaced along the other."""
    edges = np.array(list(itertools.product((-_EDGE, _EDGE), np.arange(-4.0, 4.1, 0.1))))
    return centre + unit * np.vstack([edges, edges[:, ::-1]])


def ridge_points(survey: Survey, unit: Values, times: float = 1.0) -> Values:
    """`highest_across` so many ``times`` each distance along each axis. Fixed points would miss a thin ridge."""
    distances = times * np.concatenate([-DISTANCES[1:], DISTANCES[1:]])
    axes = np.arange(len(unit)).repeat(len(distances))
    return highest_across(survey, unit, axes, np.tile(distances, len(unit)))


def highest_across(survey: Survey, unit: Values, axes: Values, distances: Values, precision: float = 0.003) -> Values:
    """At each distance from the centre along its axis, the point at which the average sample is highest."""
    size, offsets = len(unit), np.linspace(-1.0, 1.0, _TRIALS)
    pattern = np.array(list(itertools.product(offsets, repeat=size - 1)))
    patterns = np.array([np.insert(pattern, axis, 0.0, axis=1) for axis in range(size)])
    best = survey.frame.centre + unit * distances[:, None] * np.eye(size)[axes]
    moves = unit * 4 * np.maximum(abs(distances), 1.0)[:, None, None] * patterns[axes]
    while np.max(moves / unit) > precision * _ZOOM:
        trials = best[:, None] + moves
        heights = survey.average_height(trials.reshape(-1, size)).reshape(len(best), -1)
        best, moves = trials[np.arange(len(best)), heights.argmax(axis=1)], moves / _ZOOM
    return best
