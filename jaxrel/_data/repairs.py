"""Repair histories."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxrel._core.arrays import AnyArray, Values, namespace, on_host
from jaxrel._core.record import Record, internal, is_concrete
from jaxrel._data import conditions as settings
from jaxrel._data.columns import Numbers, check_times, require
from jaxrel._data.conditions import Conditions
from jaxrel._data.frames import plain_frame
from jaxrel._data.histories import constant_covariates, known_column, label_of, owners_of, size_class
from jaxrel._data.showing import as_html

SYSTEM = "system"
_MOST_REPAIRS = 20_000_000


class _Stretches(NamedTuple):
    row: Values
    """The event that each came from."""
    start: Values
    time: Values
    repaired: Values
    unwatched: Values


def _stretches(rows: Values, before: Values, since: Values, time: Values, repairs: Values) -> _Stretches:
    """From events in order, each with the time of its system's event ``before`` it.

    An event gives any unwatched stretch before it, and then a stretch for each repair, or one that ends in none.
    """
    begin, has_gap = np.maximum(before, since), since > before
    sizes = has_gap + np.maximum(repairs, time > begin)
    event = np.repeat(np.arange(rows.size), sizes)
    # The unwatched stretch has the place -1.
    place = np.arange(event.size) - (np.cumsum(sizes) - sizes + has_gap)[event]
    start = np.select([place < 0, place == 0], [before[event], begin[event]], time[event])
    end = np.where(place < 0, begin[event], time[event])
    return _Stretches(rows[event], start, end, (place >= 0) & (repairs[event] > 0), place < 0)


class Repairs(Record):
    """The repair histories of one system or a fleet. Build them with `from_events`.

    Attributes
    ----------
    start, time : arrays
        The ages at which each stretch of running began and ended. A system's stretches follow each other.
    repaired : array
        1 where a stretch ended in a repair, and 0 where the watch ended.
    count : array
        1, or 0 for a row that is padding.
    conditions : dict
        Each row's ``"system"``, and its covariates.
    unwatched : array or None
        1 for a stretch in which no repair would have been recorded. None if every system was watched throughout.
    cost : array or None
        That of the repair which ended each stretch.

    Examples
    --------
    >>> Repairs.from_events(["a", "a", "a", "b"], [120, 410, 600, 400], repaired=[1, 1, 0, 0])
    Repairs(2 repairs of 2 systems)
    """

    start: Any
    time: Any
    repaired: Any
    count: Any
    conditions: Conditions
    unwatched: Any = None
    cost: Any = None

    PAIRING: ClassVar[str] = "Repairs go with models.Repairable and plans.Fleet."

    @classmethod
    def from_events(
        cls,
        system: object,
        time: Numbers,
        repaired: object = None,
        *,
        covariates: Mapping[str, object] | None = None,
        start: Numbers | None = None,
        count: Numbers | None = None,
        cost: Numbers | None = None,
    ) -> "Repairs":
        """A row for each event, in any order.

        Parameters
        ----------
        system : each row's label or number, or one for all.
        time : the system's age at the event, and not the time since its last one.
        repaired : true for a repair, and false for the end of a system's watch. A system with no such end was watched
            until its last repair. Default: every row is a repair.
        covariates : a dict or a data frame, with values that are constant within a system.
        start : the age since which the system had been watched at this event. Default: 0. If it is later than the
            system's event before, the time between was not watched. So a watch may end, and begin again.
        count : the number of repairs in each row. Default: 1. It is not read at the end of a watch.
        cost : that of each row's repairs together.

        Examples
        --------
        >>> Repairs.from_events("a", [4300, 5000], [1, 0], start=4000, count=[2, 0])
        Repairs(2 repairs of 1 system)
        """
        time = known_column(time, "time")
        repaired, (owner, places) = known_column(repaired, "repaired", time), owners_of(system, time.size, SYSTEM)
        require((repaired == 0) | (repaired == 1), repaired, "repaired must be 1, or 0 for the end of a watch, but is")
        check_times(time, "time")
        since = np.zeros(time.size) if start is None else known_column(start, "start", time)
        check_times(since, "start")
        require(since <= time, since, "start must not come after the row's time, but is")
        repairs = np.where(repaired == 1, known_column(count, "count", time), 0.0)
        require((repairs >= 0) & (repairs % 1 == 0), repairs, "count must be a whole number, 0 or more, but is")
        require((time > 0) | (repairs == 0), time, "a repair needs an age above 0, but time is")
        if repairs.sum() > _MOST_REPAIRS:
            raise ValueError(f"the counts add up to {repairs.sum():,.0f} repairs, and the limit is {_MOST_REPAIRS:,}")
        table = constant_covariates(covariates, owner, places, SYSTEM) | {SYSTEM: owner}

        order = np.lexsort((1 - repaired, since, time, places))
        follows = np.diff(places[order], prepend=-1) == 0
        before = np.where(follows, np.roll(time[order], 1), 0.0)
        too_late = follows & (np.roll(repaired[order], 1) == 0) & ((since[order] < before) | (start is None))
        if too_late.any():
            place = np.argmax(too_late)
            row = order[place]
            raise ValueError(
                f"system {label_of(owner, row)} has {'a repair' if repaired[row] else 'a second end'} at {time[row]:g},"
                f" after the end of its watch at {before[place]:g}"
            )
        stretches = _stretches(order, before, since[order], time[order], repairs[order].astype(int))
        if not (size := stretches.row.size) or stretches.unwatched.all():
            raise ValueError("the data hold no system with any time on watch")
        padded = np.minimum(np.arange(size_class(size, 64)), size - 1)
        real = 1.0 * (np.arange(padded.size) < size)
        rows, begin, end, is_repair, unwatched = (column[padded] for column in stretches)
        costs = None
        if cost is not None:
            costs = np.where(repairs > 0, known_column(cost, "cost", time), 0.0)
            require((costs >= 0) & (costs < np.inf), costs, "the cost of a repair must be 0 or more, but is")
            costs = (costs / np.maximum(repairs, 1))[rows] * is_repair * real
        conditions = settings.pruned(settings.take(table, rows))
        return cls(begin, end, is_repair * real, real, conditions, unwatched * real if unwatched.any() else None, costs)

    @classmethod
    def stack(cls, fleets: Sequence["Repairs"]) -> "Repairs":
        """Pad several ``fleets`` to one shape and stack them along a new first axis, for ``vmap``."""
        size = max(fleet.time.size for fleet in fleets)
        rows = np.array([np.minimum(np.arange(size), fleet.time.size - 1) for fleet in fleets])
        real = np.arange(size) == rows
        rows += np.cumsum([0, *(fleet.time.size for fleet in fleets[:-1])])[:, None]
        start, time, repaired, count, watched = (
            np.concatenate([getattr(fleet, name) for fleet in fleets])[rows]
            for name in ("start", "time", "repaired", "count", "watched")
        )
        conditions = settings.take(settings.concatenate([fleet.conditions for fleet in fleets]), rows)
        unwatched = (count - watched) * real if np.any(count != watched) else None
        has_costs = all(fleet.cost is not None for fleet in fleets)
        cost = np.concatenate([fleet.cost for fleet in fleets])[rows] * real if has_costs else None
        return cls(start, time, repaired * real, count * real, conditions, unwatched, cost)

    @property
    @internal
    def watched(self) -> AnyArray:
        """1 for each stretch in which a repair would have been recorded."""
        return self.count if self.unwatched is None else self.count - self.unwatched

    @property
    @internal
    def places(self) -> Values:
        """For known data, the place of each row's system among the systems."""
        return np.cumsum((np.asarray(self.start) == 0) & (np.asarray(self.count) > 0)) - 1

    @property
    @internal
    def is_last(self) -> AnyArray:
        """Whether each row is the last of its system."""
        xp = namespace(self)
        is_real = xp.asarray(self.count) > 0
        return is_real & ~xp.roll(is_real & (xp.asarray(self.start) > 0), -1, axis=-1)

    @property
    def failures(self) -> Any:
        """The number of repairs."""
        return self.repaired.sum(axis=-1)

    @property
    def systems(self) -> Array:
        """The number of systems."""
        return (self.count * (self.start == 0)).sum(axis=-1)

    @property
    def units(self) -> Any:
        """The sample size in an information criterion, which is the number of repairs."""
        return self.failures

    @property
    def duration(self) -> Any:
        """The greatest age."""
        return (self.time * self.count).max(axis=-1)

    @property
    def is_valid(self) -> AnyArray:
        """False if a simulated system had more repairs than its plan had room for."""
        return ((self.time >= self.start) & (self.time > 0) & (self.time < np.inf)).all(axis=-1)

    @property
    def description(self) -> str:
        """The numbers of repairs and systems, in words."""
        counts = {"repair": int(self.failures), "system": int(self.systems)}
        return " of ".join(f"{n} {noun}{'s' * (n != 1)}" for noun, n in counts.items())

    def to_frame(self) -> Any:
        """A row for each repair and each end of a watch, as `from_events` takes them."""
        data = on_host(self)
        columns = settings.as_given(data.conditions)
        table = {SYSTEM: columns.pop(SYSTEM), "time": data.time, "repaired": data.repaired > 0} | columns
        table |= {} if data.unwatched is None else {"start": data.start}
        table |= {} if data.cost is None else {"cost": data.cost}
        return plain_frame({name: column[data.watched > 0] for name, column in table.items()})

    def _repr_html_(self) -> str | None:
        return as_html(self, self.to_frame, self.time.ndim)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.time.ndim != 1:
            return f"Repairs(batch shape {self.time.shape[:-1]})"
        names = sorted(self.conditions.keys() - {SYSTEM})
        return f"Repairs({self.description}{'; ' * bool(names)}{', '.join(names)})"
