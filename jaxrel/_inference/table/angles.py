"""Choosing each target's `Angles`, and how many harmonics a table holds, by trying them on the pilot."""

from collections.abc import Iterator

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import harmonics
from jaxrel._inference.table.contents import Contents
from jaxrel._inference.table.harmonics import Angles
from jaxrel._inference.table.integrands import typical
from jaxrel._inference.table.survey import Survey

_BLOCK = 4096
"""The harmonics of so many nodes fit in a CPU's cache."""
_FEW = 48
"""So many of the pilot show where a target's distribution is sharpest."""
_SHAPES = (
    # Nearly linear in the link.
    (0.0, 1e3, 8e-3),
    # With both tails shortened, which also suits a plateau.
    (0.0, 4.0, 5.0),
    (-1.0, 2.0, 5.0),
    (1.0, 2.0, 5.0),
    (0.0, 8.0, 5.0),
    # With one tail shortened and the other lengthened.
    (-2.0, 1.0, 4.0),
    (2.0, 1.0, 4.0),
    (-4.0, 1.0, 2.0),
    (4.0, 1.0, 2.0),
)
"""The origins and knees that are tried, in standard deviations from the centre, each with its width."""


def with_harmonics(
    contents: Contents, survey: Survey, core: Survey, depth: float, share: float
) -> tuple[Contents, float]:
    """The angles and harmonics that suit the pilot's nodes down to this ``depth``, and the error of a ``share`` of it.

    ``core`` is a survey that leaves out any plateau.
    """
    inner, mass, enough = survey.is_inner(depth, contents.lift), survey.probabilities(), 2 * contents.limit
    centres, spreads, scatters = typical(contents.wanted.parts(core.functions)[2], core.probabilities())
    chosen, count, worst, counts = list[Angles](), 0, 0.0, np.arange(16, harmonics.MOST + 1, 8)
    for place, links in enumerate(contents.wanted.parts(survey.functions)[2]):
        tried = []
        for angles in _candidates(links, mass[:_FEW], centres[place], max(spreads[place], scatters[place])):
            angles = angles.filled_by(links[inner])
            cosines, sines = _mean_waves(angles, links, inner, mass)
            errors = np.quantile(harmonics.errors_with(counts, cosines, sines), share, axis=0)
            needed = counts[np.argmax(errors <= np.maximum(enough / 10, 1.5 * errors[-1]))]
            tried.append((np.nan_to_num(errors[-1], nan=1.0), needed, angles))
            if errors[-1] < enough:
                break
        error, needed, angles = min(tried, key=lambda found: found[0])
        chosen, count, worst = [*chosen, angles], max(count, int(needed)), max(worst, error)
    return contents._replace(angles=chosen, harmonics=count), worst


def _mean_waves(angles: Angles, links: Values, inner: Values, mass: Values) -> Values:
    """Each sample's mean cosines and sines, on the ``inner`` nodes: shape (2, samples, harmonics)."""
    sums = np.zeros((2, len(mass), harmonics.MOST))
    for start in range(0, len(links), _BLOCK):
        block = slice(start, start + _BLOCK)
        sums += (mass[:, block] * inner[block]) @ angles.columns(links[block], harmonics.MOST, mass.dtype).mT
    return sums


def _candidates(links: Values, mass: Values, centre: float, size: float) -> Iterator[Angles]:
    """They are centred on the mass that lies within a few of this ``size`` from the ``centre``."""
    for _ in range(2):
        near = mass / (1 + ((links - centre) / (3 * max(size, 1e-100))) ** 2) ** 2
        near = np.nan_to_num(near / np.nansum(near, axis=1, keepdims=True))
        (centre,), (spread,), (scatter,) = typical(links[None], near)
        size = max(spread, scatter, 1e-100)
    for shift, knee, width in _SHAPES:
        yield Angles(centre + shift * size, knee * size, np.arcsinh(-shift / knee), width)
