"""The parts that a model may have. Code outside the models reads these, and never asks for a model's class."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Protocol

from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import ByName, Pair
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params

if TYPE_CHECKING:
    from jaxrel._model.full import FullModel

EFFECT = "\0effect"
"""The name of a covariate, or of a parameter, that holds a lot's standardised effect."""


class TestedLots(Protocol):
    """What the data say of each lot's standardised effect z."""

    count: int

    def nodes(self, params: Params) -> Pair:
        """Values of z along a first axis, and their probabilities."""

    def quantiles(self, params: Params, p: Array) -> Array:
        """For each lot, the z that has the probability ``p`` below it."""


class Effects(Protocol):
    """The units of one lot share a standardised effect z, which is integrated out."""

    @property
    def by(self) -> str:
        """The covariate that holds each unit's lot."""

    @property
    def member(self) -> "FullModel":
        """The model of units with no effect."""

    @property
    def shifted(self) -> str | None:
        """What `shift` is added to. None if the effect is reported as exp(shift), a factor on the hazard."""

    def shift(self, z: Array, params: Params) -> Array:
        """The effect on the link scale of what it moves."""

    def given(self, conditions: Conditions, effect: Callable[[Params], Array]) -> Lifetime:
        """The lifetime of units with this standardised effect."""

    def given_effects(self, key: Array | None = None) -> "FullModel":
        """The model of independent units, whose effects are drawn with ``key``, or else are the covariate `EFFECT`."""

    def places(self, data: LifeData) -> tuple[ByName, int]:
        """For each block of rows, the place of each row's lot, and the number of places."""

    def likelihood(self, data: LifeData) -> TestedLots: ...

    def tested(self, conditions: Conditions) -> LifeData:
        """Rows that hold those of the lots that the conditions name. It raises for a lot that was not tested."""

    def effect_of(self, data: LifeData, conditions: Conditions) -> TestedLots:
        """The one lot that the conditions name. If they name none, it is a new lot with no unit."""


class RepairProcess(Protocol):
    @property
    def repair(self) -> str: ...

    def simulate(self, key: Array, conditions: Conditions, count: int, params: Params) -> Array:
        """The ages at each system's first ``count`` repairs, with shape (count, systems)."""

    def further_repairs(
        self, key: Array, data: Repairs, rows: Array, within: ArrayLike, params: Params, effects: Array | None
    ) -> Array:
        """One simulated total of the repairs to come, given the lots' ``effects``. NaN if it would take too long.

        ``rows`` holds the place of each system's last row, and perhaps of others.
        """

    def log_mean_repairs(self, t: Array, conditions: Conditions, params: Params, most: int) -> Array:
        """For a new system. Unless repairs are minimal, it is a mean over fixed paths, and NaN beyond ``most``."""


class WearProcess(Protocol):
    @property
    def threshold(self) -> Array: ...

    @property
    def accumulates(self) -> bool:
        """Whether the scatter about a unit's mean path builds up. If so, its path starts at its own first reading."""

    @property
    def is_destructive(self) -> bool:
        """Whether each reading is of another unit."""

    @property
    def features(self) -> frozenset[str]:
        """The name of its process, and those of ``"power"``, ``"errors"`` and ``"varying"`` that it has."""

    def origin(self, params: Params) -> Array:
        """A new unit's value."""

    def typical(self, conditions: Conditions, times: Array, params: Params) -> Array:
        """The mean values at the ``times`` of units whose rates are the median ones."""

    def simulate(self, key: Array, conditions: Conditions, times: Array, params: Params) -> Array:
        """Each unit's values at the ``times``, which have a row for each."""

    def check_in_service(self, data: Readings, place: int, label: str) -> None:
        """Raise if the unit at this place has already passed the threshold."""

    def passes_within(self, unit: Readings, further: Array, params: Params) -> Array:
        """The chance that one unit reaches the threshold within this much time after its last reading."""


class Structure(Protocol):
    """A system that works as long as enough of its parts do."""

    def importance(self, label: str, t: Array, conditions: Conditions, params: Params) -> Array:
        """The chance that the system works with this part, less that without it."""


class Modes(Protocol):
    """What the lifetime of a model with failure modes adds."""

    modes: Mapping[str, Lifetime]

    def log_shares(self, lower: Array, upper: Array, params: Params) -> Array:
        """Each mode's share of the failures in (lower, upper]."""
