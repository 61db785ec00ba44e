"""Measurements of wear."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxrel._core.arrays import Real, Values, on_host
from jaxrel._core.record import Record, internal, is_concrete, quoted
from jaxrel._data import conditions as settings
from jaxrel._data.columns import Numbers, check_times, read_column, require
from jaxrel._data.conditions import Conditions, as_label
from jaxrel._data.frames import plain_frame
from jaxrel._data.histories import constant_covariates, known_column, label_of, owners_of, size_class
from jaxrel._data.showing import as_html

UNIT = "unit"
_MOST_CELLS = 50_000_000


class Readings(Record):
    """Repeated measurements of units that wear. Build them with `from_values`.

    Attributes
    ----------
    time, value, count : arrays of shape (units, readings)
        The readings after time 0, in order. A count of 0 is padding, which repeats a unit's last reading.
    initial, has_initial : arrays of shape (units,)
        Each unit's reading at time 0, and whether it has one.
    conditions : dict
        Each unit's label, under ``"unit"``, and its covariates.
    baseline : array or None
        The values of the units that were read only at time 0. Only a destructive test uses them.

    Examples
    --------
    >>> Readings.from_values(["a", "a", "b"], [250, 500, 250], [0.47, 0.93, 0.71])
    Readings(3 readings of 2 units)
    """

    time: Any
    value: Any
    count: Any
    initial: Any
    has_initial: Any
    conditions: Conditions
    baseline: Any = None

    PAIRING: ClassVar[str] = "Readings go with models.Degradation and plans.Measurements."

    @classmethod
    def from_values(
        cls, unit: object, time: Numbers, value: Numbers, *, covariates: Mapping[str, object] | None = None
    ) -> "Readings":
        """A row for each reading, in any order. Units may be read at different times.

        Parameters
        ----------
        unit : each row's label or number, or one for all.
        time : the unit's age. A reading at 0 is where its path starts.
        value : the measurement, which may rise or fall with wear.
        covariates : a dict or a data frame, with values that are constant within a unit.
        """
        time = known_column(time, "time")
        value, (owner, places) = read_column(value, "value", time), owners_of(unit, time.size, UNIT)
        check_times(time, "time")
        require(abs(value) < np.inf, value, "value must be finite, but is")
        table = constant_covariates(covariates, owner, places, UNIT) | {UNIT: owner}
        order = np.lexsort((time, places))
        repeats = order[1:][(np.diff(places[order]) == 0) & (np.diff(time[order]) == 0)]
        if repeats.size:
            row = repeats[0]
            raise ValueError(f"unit {label_of(owner, row)} has two readings at time {time[row]:g}")
        if not (later := order[time[order] > 0]).size:
            raise ValueError("the data hold no reading after time 0")
        units, firsts, sizes = np.unique(places[later], return_index=True, return_counts=True)
        shape = size_class(units.size, 16), size_class(int(sizes.max()), 8)
        if math.prod(shape) > _MOST_CELLS:
            raise ValueError(f"{units.size:,} units with up to {sizes.max():,} readings are too many: thin the longest")
        own, columns = np.minimum(np.arange(shape[0]), units.size - 1), np.arange(shape[1])
        rows = later[firsts[own, None] + np.minimum(columns, sizes[own, None] - 1)]
        count = 1.0 * (columns < sizes[own, None]) * (np.arange(shape[0]) < units.size)[:, None]
        earliest = order[np.searchsorted(places[order], units[own])]
        has_initial = (time[earliest] == 0) * count[:, 0]
        conditions = settings.pruned(settings.take(table, earliest))
        only_new = np.flatnonzero(~np.isin(places, units))
        baseline = value[only_new] if only_new.size else None
        return cls(time[rows], value[rows], count, value[earliest] * has_initial, has_initial, conditions, baseline)

    def since_first_reading(self) -> "Readings":
        """The same readings, with each unit's age counted from its first one. That is then where its path starts.

        >>> Readings.from_values("a", [1, 50, 100], [3.0, 2.9, 2.8]).since_first_reading().to_frame().time.tolist()
        [0.0, 49.0, 99.0]
        """
        data = on_host(self)
        units, time, value = _in_rows(data)
        first = time[np.searchsorted(units, units)]
        columns = settings.as_given(settings.take(data.conditions, units))
        return Readings.from_values(columns.pop(UNIT), time - first, value, covariates=columns)

    @internal
    def place(self, label: str) -> int:
        """The row of one unit."""
        if not is_concrete(column := self.conditions[UNIT]):
            raise ValueError("a unit can be named only in known data")
        labels = list(map(as_label, settings.as_given({UNIT: column})[UNIT]))
        if label not in labels:
            raise ValueError(f"no unit {quoted(label)} has a reading after time 0")
        return labels.index(label)

    @property
    def units(self) -> Any:
        """The sample size in an information criterion, which is the number of readings after time 0."""
        return self.count.sum(axis=(-2, -1))

    @property
    def duration(self) -> Any:
        """The time of the last reading."""
        return self.time.max(axis=(-2, -1))

    @property
    def is_valid(self) -> Real:
        """Whether every time and value is finite."""
        return ((self.time > 0) & (self.time < np.inf) & (abs(self.value) < np.inf)).all(axis=(-2, -1))

    @property
    def description(self) -> str:
        """The numbers of readings and units, in words."""
        counts = {"reading": int(self.units), "unit": int(self.count[:, 0].sum())}
        return " of ".join(f"{n} {noun}{'s' * (n != 1)}" for noun, n in counts.items())

    def to_frame(self) -> Any:
        """A row for each reading, as `from_values` takes them."""
        data = on_host(self)
        units, time, value = _in_rows(data)
        columns = settings.as_given(settings.take(data.conditions, units))
        table = {UNIT: columns.pop(UNIT), "time": time, "value": value}
        return plain_frame(table | columns)

    def _repr_html_(self) -> str | None:
        return as_html(self, self.to_frame, self.time.ndim - 1)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.time.ndim != 2:
            return f"Readings(batch shape {self.time.shape[:-2]})"
        names = sorted(self.conditions.keys() - {UNIT})
        return f"Readings({self.description}{'; ' * bool(names)}{', '.join(names)})"


def _in_rows(data: Readings) -> tuple[Values, Values, Values]:
    """For each reading in order, its unit's place, its time and its value."""
    units, places = np.nonzero(np.column_stack([data.has_initial, data.count]))
    time, value = np.column_stack([0 * data.initial, data.time]), np.column_stack([data.initial, data.value])
    return units, time[units, places], value[units, places]
