"""One sample's `Reading`, in the form that every posterior method gives."""

import operator

import jax
import numpy as np

from jaxrel._core.arrays import shaped
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Solution
from jaxrel._inference.estimate import Checked
from jaxrel._inference.table.harmonics import MOST, Angles, FourierMarginal, Series
from jaxrel._inference.table.integrands import Wanted
from jaxrel._inference.table.posteriors import Reading
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity


class Tabulated(Solution):
    """It answers for one target under one loss."""

    means: list[Checked]
    """One for each part of the loss's transform."""
    distribution: FourierMarginal | None

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        return self.means[integrand.part or 0]

    def marginal(self, problem: Problem, quantity: Quantity) -> FourierMarginal:
        assert self.distribution
        return self.distribution


def solutions(reading: Reading, wanted: Wanted) -> list[list[Tabulated]]:
    """For each target, one for each loss. They are INACCURATE unless the table served the sample."""
    code, found, column = worst(flag(~reading.sound, Status.INACCURATE), reading.mode_code), [], 0
    for place, by_loss in enumerate(wanted.integrands):
        distribution, own = None, []
        if wanted.quantiles:
            own_part = jax.tree.map(operator.itemgetter(place), (reading.series, reading.angles))
            distribution = FourierMarginal(*own_part)
        for parts in by_loss:
            columns, column = range(column, column + len(parts)), column + len(parts)
            means = [Checked(reading.means[k], reading.codes[k], reading.errors[k]) for k in columns]
            own.append(Tabulated(code, means, distribution))
        found.append(own)
    return found


def blank(wanted: Wanted) -> Reading:
    """The shapes of one sample's reading."""
    count, targets = len(wanted.flat), len(wanted.quantities) * wanted.quantiles
    series = Series(shaped(targets, MOST), shaped(targets, MOST), shaped(targets))
    codes, sound, mode_code = shaped(count, kind=np.int32), shaped(kind=bool), shaped(kind=np.int32)
    angles = Angles._make(shaped(targets) for _ in Angles._fields)
    return Reading(shaped(count), shaped(count), codes, series, angles, sound, mode_code)
