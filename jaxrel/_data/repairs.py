"""Repair histories."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxrel._core.arrays import AnyArray, namespace, on_host
from jaxrel._core.record import Record, internal, is_concrete
from jaxrel._data import conditions as settings
from jaxrel._data.columns import Numbers, check_times, require
from jaxrel._data.conditions import Conditions
from jaxrel._data.frames import plain_frame
from jaxrel._data.histories import constant_covariates, known_column, label_of, owners_of, size_class

SYSTEM = "system"


class Repairs(Record):
    """The repair histories of one system or a fleet, each watched from new. Build them with `from_events`.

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

    PAIRING: ClassVar[str] = "Repairs go with models.Repairable and plans.Fleet."

    @classmethod
    def from_events(
        cls, system: object, time: Numbers, repaired: object = None, *, covariates: Mapping[str, object] | None = None
    ) -> "Repairs":
        """A row for each event, in any order.

        Parameters
        ----------
        system : each row's label or number, or one for all.
        time : the system's age at the event, and not the time since its last one.
        repaired : true for a repair, and false for the end of a system's watch. A system with no such end was watched
            until its last repair. Default: every row is a repair.
        covariates : a dict or a data frame, with values that are constant within a system.
        """
        time = known_column(time, "time")
        repaired, (owner, places) = known_column(repaired, "repaired", time), owners_of(system, time.size, SYSTEM)
        require((repaired == 0) | (repaired == 1), repaired, "repaired must be 1, or 0 for the end of a watch, but is")
        check_times(time, "time")
        require((time > 0) | (repaired == 0), time, "a repair needs an age above 0, but time is")
        table = constant_covariates(covariates, owner, places, SYSTEM) | {SYSTEM: owner}
        order = np.lexsort((1 - repaired, time, places))
        time, repaired, follows = time[order], repaired[order], np.diff(places[order], prepend=-1) == 0
        too_late = follows & (np.roll(repaired, 1) == 0)
        if too_late.any():
            row = np.argmax(too_late)
            event = "a repair" if repaired[row] else "a second end"
            raise ValueError(
                f"system {label_of(owner, order[row])} has {event} at {time[row]:g}, after the end of its watch at"
                f" {time[row - 1]:g}"
            )
        start = np.where(follows, np.roll(time, 1), 0.0)
        if not (kept := np.flatnonzero((repaired == 1) | (time > start))).size:
            raise ValueError("the data hold no system with any time on watch")
        rows = np.append(kept, np.full(size_class(kept.size, 64) - kept.size, kept[-1]))
        count = 1.0 * (np.arange(rows.size) < kept.size)
        conditions = settings.pruned(settings.take(table, order[rows]))
        return cls(start[rows], time[rows], repaired[rows] * count, count, conditions)

    @classmethod
    def stack(cls, fleets: Sequence["Repairs"]) -> "Repairs":
        """Pad several ``fleets`` to one shape and stack them along a new first axis, for ``vmap``."""
        size = max(fleet.time.size for fleet in fleets)
        rows = np.array([np.minimum(np.arange(size), fleet.time.size - 1) for fleet in fleets])
        real = np.arange(size) == rows
        rows += np.cumsum([0, *(fleet.time.size for fleet in fleets[:-1])])[:, None]
        start, time, repaired, count = (
            np.concatenate([getattr(fleet, name) for fleet in fleets])[rows]
            for name in ("start", "time", "repaired", "count")
        )
        conditions = settings.take(settings.concatenate([fleet.conditions for fleet in fleets]), rows)
        return cls(start, time, repaired * real, count * real, conditions)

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
        return plain_frame({name: column[data.count > 0] for name, column in table.items()})

    def __repr__(self) -> str:
        if not is_concrete(self) or self.time.ndim != 1:
            return f"Repairs(batch shape {self.time.shape[:-1]})"
        names = sorted(self.conditions.keys() - {SYSTEM})
        return f"Repairs({self.description}{'; ' * bool(names)}{', '.join(names)})"
