"""Plans that watch systems or measure wear, and do not test lives."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import namespace
from jaxrel._core.checks import whole
from jaxrel._core.record import arguments, is_concrete, show, static
from jaxrel._data.columns import read_column, require
from jaxrel._data.conditions import Conditions, Labels, in_words, read_conditions, take
from jaxrel._data.readings import UNIT, Readings
from jaxrel._data.repairs import SYSTEM, Repairs
from jaxrel._model.params import Params, ParamValues
from jaxrel.plans._built_in import BuiltInPlan, positive_time

_ROOM = 64
"""For each system's repairs, if a plan does not limit them."""


class _OfUnits(BuiltInPlan):
    """Its units are numbered from 1."""

    acts_at_failures = False
    _owner: ClassVar[str]

    def _read_covariates(self, covariates: object) -> None:
        self._set(covariates=None if covariates is None else read_conditions(covariates, (self.n,)))

    if TYPE_CHECKING:

        @property
        def n(self) -> int: ...

        @property
        def covariates(self) -> Any: ...

    @property
    def conditions(self) -> Conditions:
        names, codes = np.unique(np.arange(1, self.n + 1).astype(str), return_inverse=True)
        return (self.covariates or {}) | {self._owner: Labels(codes.astype(np.int32), tuple(names.tolist()))}

    def observe(self, times: object) -> Any:
        raise ValueError(f"{self!r} only simulates: build the observed data as jaxrel.{self.data_kind.__name__}")

    def __repr__(self) -> str:
        given = [f"{name}={show(x)}" for name, x in arguments(self).items() if name != "covariates"]
        return f"{type(self).__name__}({', '.join(given)}{f'; {in_words(self.covariates)}' if self.covariates else ''})"


class Fleet(_OfUnits):
    """New systems that are watched until the age ``T``, or until their last allowed repair if that comes first.

    Parameters
    ----------
    systems : how many there are.
    T : the age at which each watch ends. It may be left out if ``repairs`` is given.
    repairs : the number at which a watch ends. Without it there is room for 64 in each system, and a test that needs
        more is not valid. A study runs faster if this is as small as it can be.
    covariates : a dict with a value for each system, or one for all.

    Examples
    --------
    >>> import jax
    >>> from jaxrel import families, models
    >>> Fleet(3, repairs=4).sample(jax.random.key(0), models.Repairable(families.exponential), {"rate": 1.0})
    Repairs(12 repairs of 3 systems)
    """

    systems: int = static()
    T: float | None = None
    repairs: int | None = static(default=None)
    covariates: Any = None

    data_kind, _owner = Repairs, SYSTEM

    def __post_init__(self) -> None:
        if self.T is None and self.repairs is None:
            raise ValueError("a Fleet needs an age T, a number of repairs, or both")
        self._set(systems=whole(self.systems, "systems"), T=None if self.T is None else positive_time(self.T, "T"))
        self._set(repairs=None if self.repairs is None else whole(self.repairs, "repairs"))
        self._read_covariates(self.covariates)

    @property
    def n(self) -> int:
        """The number of systems."""
        return self.systems

    @property
    def slots(self) -> int:
        return self.systems * (self.repairs or _ROOM)

    def simulate(self, key: Array, model: Any, params: ParamValues) -> Any:
        params, size = Params.of(params), self.repairs or _ROOM
        ages, end = model.repairs.simulate(key, self.conditions, size, params).T, jnp.inf if self.T is None else self.T
        start = jnp.pad(ages[:, :-1], ((0, 0), (1, 0)))
        seen, repaired, time = start < end, ages <= end, jnp.minimum(ages, end)
        time = time if self.repairs else jnp.where(repaired[:, -1:], jnp.nan, time)
        conditions = take(self.conditions, np.repeat(np.arange(self.systems), size))
        columns = jnp.where(seen, start, 0.5 * end), time, 1.0 * repaired, 1.0 * seen
        return Repairs(*(column.ravel() for column in columns), conditions)  # type: ignore[call-arg,arg-type]

    def check_produced(self, data: Any) -> None:
        ends, counts = data.time[data.is_last], np.diff(np.cumsum(data.repaired)[data.is_last], prepend=0)
        by_time = np.isclose(ends, np.inf if self.T is None else self.T, rtol=1e-5) & (
            counts < (self.repairs or np.inf)
        )
        by_count = (counts == self.repairs) & (ends <= (self.T or np.inf))
        if data.unwatched is not None or ends.size != self.systems or not np.all(by_time | by_count):
            raise ValueError(f"{self!r} cannot have produced {data!r}")


class Measurements(_OfUnits):
    """New units whose wear is read at the same times, whether or not it has passed the threshold.

    Parameters
    ----------
    units : how many there are.
    times : those of the readings, in order.
    covariates : a dict with a value for each unit, or one for all.

    Examples
    --------
    >>> import jax
    >>> from jaxrel import models
    >>> wear = models.Degradation("wiener", threshold=10.0)
    >>> Measurements(5, [1.0, 2.0, 4.0]).sample(jax.random.key(0), wear, {"mu": 2.0, "sigma": 0.4})
    Readings(15 readings of 5 units)
    """

    units: int = static()
    times: Any
    covariates: Any = None

    data_kind, _owner = Readings, UNIT

    def __post_init__(self) -> None:
        times = read_column(self.times, "times")
        times = times[1:] if is_concrete(times) and times[0] == 0 and times.size > 1 else times
        rising = (namespace(times).diff(times, prepend=0.0) > 0) & (times < np.inf)
        require(rising, times, "times must be positive and increasing, but one is")
        self._set(units=whole(self.units, "units"), times=times)
        self._read_covariates(self.covariates)

    @property
    def n(self) -> int:
        """The number of units."""
        return self.units

    @property
    def slots(self) -> int:
        return self.units * self.times.shape[-1]

    def simulate(self, key: Array, model: Any, params: ParamValues) -> Any:
        params, ones = Params.of(params), jnp.ones(self.units)
        times = ones[:, None] * self.times
        values = model.wear.simulate(key, self.conditions, times, params)
        has_initial = ones * (not model.wear.is_destructive)
        initial = model.wear.origin(params) * has_initial
        return Readings(times, values, jnp.ones_like(times), initial, has_initial, self.conditions)

    def check_produced(self, data: Any) -> None:
        times = data.time[data.count > 0]
        if times.size != self.slots or not np.allclose(times.reshape(self.units, -1), self.times, rtol=1e-5, atol=0):
            raise ValueError(f"{self!r} cannot have produced {data!r}")
