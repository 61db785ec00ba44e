"""A first, coarse look at a pilot's posteriors, in one of three kinds of frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table import plateau
from jaxrel._inference.table.frame import Frame
from jaxrel._inference.table.integrands import Scaling, Wanted
from jaxrel._inference.table.rough import pull_towards, rough_survey, straightened_frame, surveyed_in
from jaxrel._inference.table.survey import Source, Survey
from jaxrel._seam.kernels import Samples

_BEND = 6.0
"""See `rough_survey`."""


class Outline(NamedTuple):
    whole: Survey
    core: Survey
    """The same without any plateau. It shows the typical size of each function."""
    frame: Frame
    """For the table, once its step is finer."""

    def scaling(self, wanted: Wanted) -> Scaling:
        """Errors are judged against a spread, so that is the smaller of the two surveys'."""
        found = Scaling.of(wanted, self.core)
        if self.whole is self.core:
            return found
        return found._replace(spread=np.minimum(found.spread, Scaling.of(wanted, self.whole).spread))


Outlining = Callable[[Source, Samples, Values, Values], Outline]
"""Its last arguments are coordinates to look from, and the size of a large change in each."""


def linear(source: Source, pilot: Samples, start: Values, unit: Values) -> Outline:
    rough = rough_survey(source, pilot, start, unit, _BEND)
    return Outline(rough, rough, rough.frame)


def straightened(source: Source, pilot: Samples, start: Values, unit: Values) -> Outline:
    rough = rough_survey(source, pilot, start, unit, _BEND)
    return Outline(rough, rough, straightened_frame(rough, _BEND))


def along_plateau(source: Source, pilot: Samples, start: Values, unit: Values) -> Outline:
    core = rough_survey(source._replace(penalty=pull_towards(start, unit)), pilot, start, unit, _BEND)
    frame = plateau.frame_along_ridge(core, unit)
    return Outline(surveyed_in(frame, core.source._replace(penalty=None), core), core, frame)
