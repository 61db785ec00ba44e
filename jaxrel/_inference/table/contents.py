"""What a table of posteriors is asked to hold."""

from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._inference.table.harmonics import Angles
from jaxrel._inference.table.integrands import Scaling, Wanted

_MOST_LIFT = 12.0
"""A growing integrand takes the nodes at most this much deeper."""


class Contents(NamedTuple):
    """What a table's columns hold."""

    wanted: Wanted
    scaling: Scaling
    angles: list[Angles]
    """For each target, if quantiles are wanted."""
    harmonics: int
    unit: Values
    """The size of a large change in each coordinate."""
    limit: float
    witnesses: dict[int, Values]
    """See `witnesses.find`. Those integrands need neither nodes nor columns."""

    @property
    def is_divergent(self) -> Values:
        return np.isin(np.arange(len(self.wanted.flat)), list(self.witnesses))

    def growth(self, functions: Values) -> Values:
        return np.where(self.is_divergent[:, None], -np.inf, self.scaling.growth(self.wanted, functions))

    def columns(self, functions: Values) -> Values:
        return np.where(self.is_divergent[:, None], 1.0, self.scaling.columns(self.wanted, functions))

    def lift(self, functions: Values) -> Values:
        """How much more a node matters to some integrand than it does to the density."""
        growth = self.growth(functions)
        return np.minimum(np.max(growth, axis=0, where=growth < np.inf, initial=0.0), _MOST_LIFT)
