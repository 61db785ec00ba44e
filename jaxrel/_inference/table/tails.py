"""Nodes far outside a lattice, which show that an integral diverges or that the lattice missed some mass."""

import itertools

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table.survey import Survey

DISTANCES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 40.0, 100.0, 300.0])
"""From the centre, in large changes of a coordinate. For a positive parameter the last is a factor of 1e130."""
_ZOOMS, _TRIALS = 14, 7


def scan_points(centre: Values, unit: Values, reach: float = np.inf) -> Values:
    """Every combination of distances along the axes, up to the ``reach``."""
    within = DISTANCES[reach >= DISTANCES]
    line = np.concatenate([-within, [0.0], within])
    return centre + unit * np.array(list(itertools.product(line, repeat=len(centre))))


def ridge_points(survey: Survey, unit: Values) -> Values:
    """At each distance along each axis, where the average sample is highest. Fixed points would miss a thin ridge."""
    centre, size = survey.frame.centre, len(unit)
    average, offsets = survey.weights.terms.mean(axis=0), np.linspace(-1.0, 1.0, _TRIALS)
    pattern = np.array(list(itertools.product(offsets, repeat=size - 1)))
    lines = list(itertools.product(range(size), np.concatenate([-DISTANCES[1:], DISTANCES[1:]])))
    best = centre + unit * np.array([distance * np.eye(size)[axis] for axis, distance in lines])
    moves = unit * np.array([4 * abs(distance) * np.insert(pattern, axis, 0.0, axis=1) for axis, distance in lines])
    for _ in range(_ZOOMS):
        trials = best[:, None] + moves
        nodes = survey.source.at(trials.reshape(-1, size))
        heights = (average @ nodes.terms + nodes.level).reshape(len(lines), -1)
        best, moves = trials[np.arange(len(lines)), heights.argmax(axis=1)], moves / 2.5
    return best
