"""Where a lattice's nodes lie among the parameters."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxrel._core.arrays import Values


class Map(Protocol):
    """Between the parameters and the places along a lattice's axes. Nodes are rows."""

    def points(self, places: Values) -> tuple[Values, Values]:
        """The parameters, and the logarithm of the Jacobian up to a constant."""

    def places(self, x: Values) -> Values: ...


class Linear(NamedTuple):
    centre: Values
    axes: Values

    def points(self, places: Values) -> tuple[Values, Values]:
        return self.centre + places @ self.axes.T, np.zeros(len(places))

    def places(self, x: Values) -> Values:
        return np.linalg.solve(self.axes, (x - self.centre).T).T


class Stretch(NamedTuple):
    """Equal steps grow beyond the ``bend`` of each axis, so that few nodes reach far into a tail.

    With a ``skew``, between -1 and 1, they are longer on that side and shorter on the other.
    """

    bend: Values
    skew: Values

    def places(self, z: Values) -> Values:
        return self.bend * (np.sinh(z / self.bend) + self.skew * (np.cosh(z / self.bend) - 1))

    def log_slopes(self, z: Values) -> Values:
        return np.log(np.cosh(z / self.bend) + self.skew * np.sinh(z / self.bend))

    def inverse(self, places: Values) -> Values:
        moved = (places / self.bend + self.skew) / np.sqrt(1 - self.skew**2)
        return self.bend * (np.arcsinh(moved) - np.arctanh(self.skew))


class Frame(NamedTuple):
    """A node's index is multiplied by the step, stretched, and then mapped to the parameters."""

    step: Values
    stretch: Stretch
    map: Map

    @property
    def centre(self) -> Values:
        return self.points(np.zeros((1, len(self.step))))[0]

    @property
    def axes(self) -> Values:
        """Each column is one step at the centre."""
        halves = np.eye(len(self.step)) / 2
        return (self.points(halves) - self.points(-halves)).T

    def points(self, index: Values) -> Values:
        return self.map.points(self.stretch.places(self.step * index))[0]

    def log_volumes(self, index: Values) -> Values:
        """Of the nodes' cells, relative to the one at the centre."""
        z = np.vstack([np.zeros(len(self.step)), self.step * index])
        found = self.stretch.log_slopes(z).sum(axis=1) + self.map.points(self.stretch.places(z))[1]
        return found[1:] - found[0]

    def nearest(self, x: Values) -> Values:
        return np.rint(self.stretch.inverse(self.map.places(x)) / self.step).astype(np.int64)

    def finer(self, factors: Values) -> "Frame":
        """The same map, with this many times as many nodes along each axis."""
        return self._replace(step=self.step / factors)
