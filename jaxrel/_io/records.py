"""From columns with roles to life data."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.record import quoted
from jaxrel._data.conditions import as_label
from jaxrel._data.life_data import ZERO_FAILURE, LifeData
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._io import dates, histories, spare, structures
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number, numbers, whole_numbers
from jaxrel._io.histories import BEGINS, REPAIR
from jaxrel._io.roles import Roles
from jaxrel._io.statuses import FAILED, INTERVAL, LEFT, RUNNING, WORDS, Coding, code, fates

_UNKNOWN = {"unknown", "?", "unk", "undetermined", "masked"}


class Settings(NamedTuple):
    mark: str
    headings: list[str]
    declared: dict[int, Any]
    until: Any
    date_order: str | None
    unit: str
    gaps: bool | None
    """Whether the times of repair histories are those between events, or None if no option says."""


class Records:
    """Each row as an interval (low, high], in which a unit that is still running has no upper end."""

    def __init__(self, roles: Roles, settings: Settings) -> None:
        self.roles, self.settings = roles, settings
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.before_the_end: Values | None = None
        """If dates tell it, how long before the day of the records each row ended."""
        self.may_end_watches: list[Column] = []
        if "system" in roles or ("value" in roles and roles.is_chosen("system")):
            return
        if "value" in roles:
            raise ValueError(
                "the option `value` needs the column that tells the units apart, as the option `system`. Set that to"
                " none if each reading is of another unit"
            )
        if "cost" in roles:
            raise ValueError("a column of costs is given as the option `cost`, but these are not repair histories")
        if "start" in roles:
            self._settle_start_and_end()
        self._withdrawn: Any = None
        if "at_risk" in roles:
            self._from_readouts()
        elif "in_service" in roles:
            self._from_dates()
        elif "time" in roles:
            self._from_times()
        else:
            self._from_intervals()

    def _fates(self, default: Values | None) -> Any:
        settings, column = self.settings, self.roles.get("status")
        if column is None:
            if settings.declared:
                raise ValueError(
                    "a status value is given, as with the option `failure`, but no status column was found: name it"
                    " with the option `status`"
                )
            return default
        about = column.name, settings.headings
        found, cautions = fates(
            column, Coding(known.one_means_failure(*about), known.is_surpyval(*about), settings.declared)
        )
        self.cautions += [text for text in cautions if text not in self.cautions]
        return found

    def _seek_status(self, find: Any, *arguments: Values) -> None:
        roles = self.roles
        if "status" in roles or not self.roles.seeks_status:
            return
        if column := find(roles.spare, *arguments):
            roles["status"] = column

    def _settle_start_and_end(self) -> None:
        roles, mark = self.roles, self.settings.mark
        start, end = roles.pop("start"), roles.pop("end")
        roles.update(lower=start, upper=end)
        low, high = numbers(start, mark, 0.0, end=True)[0], numbers(end, mark, np.inf, end=True)[0]
        stops = known.plain(end.name) in known.STOPS
        open_ended = np.any(high == np.inf) or any(map(is_missing, start.cells))
        if stops and not open_ended:
            self._seek_status(spare.status_beside_times)
        self._seek_status(spare.status_beside_ends, high < np.inf, high == low)
        found = self._fates(None)
        interval: Any
        late: Any
        if found is None or (not stops and np.any(low == high)):
            interval = open_ended or not stops or np.any(low == high)
            late = False
        else:
            interval = np.any(high == np.inf) or np.any(found > FAILED) or known.plain(end.name) == "state end time"
            late = not interval and (stops or np.any((found == RUNNING) & (low > 0)))
        if not interval and not late:
            raise ValueError(
                f"{quoted(start.name)} and {quoted(end.name)} may bound each failure, or be the ages at which a unit"
                " was first and last seen: give them as the options `lower` and `upper`, or `entry` and `time`"
            )
        if late:
            roles.update(entry=roles.pop("lower"), time=roles.pop("upper"))

    def _from_readouts(self) -> None:
        if "time" not in self.roles or "removals" in self.roles:
            raise ValueError("the option `at_risk` needs one column of readout times, and no removals")
        self.low, self.high, _, self._withdrawn = structures.readouts(self.roles, self.settings.mark)
        self.first = self.roles["time"]
        self.notes.append(
            "Each row is a readout: its failures came at some time since the one before. For samples that were each"
            " inspected once, see the option `inspected`."
        )

    def histories(self) -> Repairs | Readings:
        """For rows that belong to systems."""
        roles = self.roles
        if "time" not in roles:
            raise ValueError("the option `system` needs one column of ages, as the option `time`")
        if "value" in roles:
            roles.pop("status", None)
        allowed = {"value"} if "value" in roles else {"status", "count", "entry", "observed_until", "cost"}
        for role in sorted(roles.keys() - allowed - {"system", "time", "group", "lot", "truncation side"}):
            raise ValueError(
                f"column {quoted(roles[role].name)} is taken for the option `{role}`, which does not apply to"
                f" {'readings' if 'value' in roles else 'repair histories'}: give it as the option `ignore`"
            )
        time = numbers(roles["time"], self.settings.mark)[0]
        systems = _labels(roles["system"]) if "system" in roles else np.arange(1, time.size + 1)
        covariates = self._covariates() | ({"group": _labels(roles["group"])} if "group" in roles else {})
        if "value" not in roles:
            return self._repairs(systems, self._ages(systems, time), covariates)
        values = numbers(roles["value"], self.settings.mark, signed=True)[0]
        return Readings.from_values(systems, time, values, covariates=covariates)

    def _ages(self, systems: Values, time: Values) -> Values:
        gaps, heading = self.settings.gaps, self.roles["time"].name
        if gaps or (gaps is None and known.says(known.SAYS_GAP, heading)):
            order = np.argsort(systems, kind="stable")
            starts = np.flatnonzero(np.append(True, systems[order][1:] != systems[order][:-1]))
            time[order] = np.concatenate([np.cumsum(own) for own in np.split(time[order], starts[1:])])
            self.notes.append("Each time is that since the system's last event.")
        elif gaps is None and _goes_back(systems, time):
            raise ValueError(
                f"the times of a system in {quoted(heading)} do not rise, so they may be ages or the gaps"
                " between repairs: set the option `times` to ages or gaps"
            )
        return time

    def _repairs(self, systems: Values, time: Values, covariates: dict[str, Values]) -> Repairs:
        roles, mark, places = self.roles, self.settings.mark, np.unique(systems, return_inverse=True)[1]
        doubtful = histories.find_watch_columns(roles, places, time)
        declared, every_row = bool(self.settings.declared), np.full(time.size, FAILED)
        kinds, notes, cautions = histories.events(roles, places, time, declared, lambda: self._fates(every_row))
        self.notes += notes
        self.cautions += cautions
        given: dict[str, Values] = {}
        if "entry" in roles:
            given["start"] = numbers(roles["entry"], mark, 0.0, end=True)[0]
            roles["entry"].require(given["start"] <= time, "comes after the row's time")
        if np.any(kinds == BEGINS):
            since = histories.watched_since(roles["time"], kinds, places, time)
            given["start"] = np.maximum(since, given.get("start", 0.0))
        if "count" in roles:
            given["count"] = histories.counts(roles["count"], kinds, mark)
        if "cost" in roles:
            given["cost"] = numbers(roles["cost"], mark, 0.0)[0]
            roles["cost"].require((kinds != REPAIR) | [x != "" for x in roles["cost"].cells], "needs the repair's cost")

        rows = np.flatnonzero(kinds != BEGINS)
        ages, repaired = time[rows], kinds[rows] == REPAIR
        if "observed_until" in roles:
            last, ends = histories.ends_of_watches(roles["observed_until"], kinds, places, time, mark)
            rows, ages, repaired = np.append(rows, last), np.append(ages, ends), np.pad(repaired, (0, last.size))
        if open_ended := len(set(systems[rows]) - set(systems[rows][~repaired])):
            self.notes.append(f"Systems that were watched only until their last repair: {open_ended}.")
            self.may_end_watches = doubtful
        covariates, given = ({name: x[rows] for name, x in table.items()} for table in (covariates, given))
        data = Repairs.from_events(systems[rows], ages, repaired, covariates=covariates, **given)
        if data.unwatched is not None:
            self.notes.append(f"Stretches in which a system was not watched: {data.unwatched.sum():g}.")
        return data

    def _covariates(self) -> dict[str, Values]:
        found = {name: _covariate(column, self.settings.mark) for name, column in self.roles.covariates.items()}
        return found | ({"lot": _labels(self.roles["lot"])} if "lot" in self.roles else {})

    def _from_times(self) -> None:
        roles, self.first = self.roles, self.roles["time"]
        if dates.holds_dates(self.first):
            raise self.first.problem(0, "is a date: name two columns of them as `in_service` and `out_of_service`")
        time, marked = numbers(self.first, self.settings.mark, plus=True)
        self._seek_status(spare.status_beside_times)
        found = self._fates(np.where(marked, RUNNING, self._by_cause(marked)))
        if "status" in roles:
            roles["status"].require((found == RUNNING) | ~marked, "is a failure, but the row's time marks a suspension")
            roles["status"].require(found != INTERVAL, "needs both ends of its interval: see `lower` and `upper`")
        if time.size > 4 and time[-1] == time[:-1].sum() > 2 * time[:-1].max():
            self.cautions.append(f"Row {self.first.rows[-1]} is read as a unit, but is the sum of the others.")
        if roles.seeks("status") and (stand_in := _stand_in(time[found == FAILED])):
            self.cautions.append(
                f"The time {stand_in} is read as a failure, but may stand for a unit that did not fail. Give such units"
                " their running time and a status, or set the option `status` to none if they did fail."
            )
        self.low, self.high = np.where(found == LEFT, 0.0, time), np.where(found == RUNNING, np.inf, time)

    def _by_cause(self, marked: Values) -> Any:
        """With no status, the causes say which units failed."""
        column = self.roles.get("cause")
        if column is None or "status" in self.roles or not self.roles.seeks_status:
            return FAILED
        running = np.array([_is_running(cell) for cell in column.cells])
        column.require(
            marked | [not is_missing(cell) and code(cell) not in ("0", "s", "c") for cell in column.cells],
            "may be a suspension or a failure of unknown cause: add a status column, or set `status` to none",
        )
        return np.where(running, RUNNING, FAILED)

    def _from_dates(self) -> None:
        roles, settings, self.first = self.roles, self.settings, self.roles["out_of_service"]
        time, ended, self.before_the_end = dates.lives(
            roles["in_service"], self.first, settings.until, settings.date_order, settings.unit
        )
        self._seek_status(spare.status_beside_ends, ended, ended)
        found = self._fates(np.where(ended, self._by_cause(~ended), RUNNING))
        if "status" in roles:
            roles["status"].require(ended | (found == RUNNING), "is a failure, but the row has no date for it")
            roles["status"].require(found != INTERVAL, "needs both ends of its interval, as ages")
        else:
            self.notes.append(f"Each date in {quoted(self.first.name)} is a failure, since no column gives a status.")
            if ended.all() and roles.seeks_status and known.says(known.SAYS_RETURN, self.first.name):
                self.cautions.append(
                    "Every unit was returned, so those still in service may be missing. Give the table of shipments as"
                    " the option `sales`, or set `status` to none if there are no others."
                )
        self.notes.append(
            f"Lives are in {settings.unit}."
            + (f" Units with no end ran until {settings.until}." if not ended.all() else "")
        )
        self.low, self.high = np.where(found == LEFT, 0.0, time), np.where(found == RUNNING, np.inf, time)

    def _from_intervals(self) -> None:
        roles, self.first = self.roles, self.roles["lower"]
        low = numbers(self.first, self.settings.mark, 0.0, end=True)[0]
        high = numbers(roles["upper"], self.settings.mark, np.inf, end=True)[0]
        roles["upper"].require(high >= low, "is below the lower end")
        blank = np.zeros(low.size, bool)
        blank[low == 0] = [
            is_missing(cell) or "-" in str(cell) for cell in np.array(self.first.cells, object)[low == 0]
        ]
        self.first.require(~blank | (high < np.inf), "has an empty upper end too")
        self._seek_status(spare.status_beside_ends, high < np.inf, high == low)
        found = self._fates(np.where(high == np.inf, RUNNING, FAILED))
        if column := roles.get("status"):
            one_end = (high == low) | (high == np.inf) | (low == 0)
            # Weibull++ keeps a suspension's last inspection beside the time at which it was taken off.
            by_state = known.plain(roles["upper"].name) == "state end time"
            column.require((found != RUNNING) | one_end | by_state, "is a suspension, but the row gives an interval")
            column.require((found != LEFT) | one_end, "is left-censored, but the row gives an interval")
            column.require(
                np.isin(found, (RUNNING, LEFT)) | (high < np.inf), "is a failure, but the row's time marks a suspension"
            )
            column.require((found != INTERVAL) | (low < high), "is an interval, but the row's ends are equal")
        for rows, role, meaning in (
            (blank, "lower", "failed before its upper end"),
            (high == np.inf, "upper", "was still running"),
        ):
            if count := np.count_nonzero(rows & ((found == RUNNING) == (role == "upper"))):
                self.notes.append(f"An open {role} end, as in {count} rows, means that the unit {meaning}.")
        end = np.where(high < np.inf, high, low)
        self.low = np.select([found == RUNNING, found == LEFT], [end, 0.0], low)
        self.high = np.where(found == RUNNING, np.inf, end)

    def data(self) -> LifeData:
        roles, mark, (low, high) = self.roles, self.settings.mark, (self.low, self.high)
        count = (
            whole_numbers(roles["count"], mark, 0.0 if self._counts_both else None)
            if "count" in roles
            else np.ones(low.size)
        )
        removed = whole_numbers(roles["removals"], mark, 0.0) if "removals" in roles else np.zeros(low.size)
        removed = removed if self._withdrawn is None else self._withdrawn
        self.first.require((high > 0) | (count == 0), f"is not allowed: {ZERO_FAILURE}")
        entry = numbers(roles["entry"], mark, 0.0, end=True)[0] if "entry" in roles else np.zeros(low.size)
        if "entry" in roles:
            before = (low == 0) & (high < np.inf)
            roles["entry"].require(np.where(before, entry < high, entry <= low), "comes after the row's time")

        # Units are withdrawn at the row's time, or at the end of its interval.
        end, extra = np.where(high < np.inf, high, low), np.flatnonzero(removed)
        rows = np.append(np.arange(low.size), extra)
        given: dict[str, Any] = {}
        if "weight" in roles:
            given["weight"] = numbers(roles["weight"], mark)[0][rows]
        if "group" in roles:
            given["group"] = _labels(roles["group"])[rows]
        if "cause" in roles:
            given["cause"] = np.append(self._causes(), np.full(extra.size, None))
        if covariates := self._covariates():
            given["covariates"] = {name: column[rows] for name, column in covariates.items()}
        if "observed_until" in roles:
            until = numbers(roles["observed_until"], mark, np.inf, end=True)[0]
            roles["observed_until"].require(until >= high, "must not come before the row's failure")
            given["observed_until"] = until[rows]
        columns = np.append(low, end[extra]), np.append(high, end[extra] + np.inf), np.append(count, removed[extra])
        return LifeData.from_intervals(*columns, entry=entry[rows], **given)

    @property
    def _counts_both(self) -> bool:
        """Whether the counts are those of failures, beside a column for suspensions."""
        return "at_risk" in self.roles or known.plain(self.roles["count"].name) in known.FAILURE_LISTS

    def _causes(self) -> Any:
        column, failed = self.roles["cause"], self.high < np.inf
        labels = np.array([None if is_missing(x) or code(x) in _UNKNOWN else as_label(x) for x in column.cells], object)
        if column is not self.roles.get("status"):
            column.require(
                ~failed | [not _is_running(x) for x in column.cells], "is no cause, but the row is a failure"
            )
        causes = set(labels[failed]) - {None}
        column.require(failed | [label not in causes for label in labels], "is a cause, but the unit did not fail")
        _check_spelling(column, causes)
        if unknown := sum(label is None for label in labels[failed]):
            self.notes.append(f"The cause of the failures in {unknown} rows is unknown.")
        labels[~failed] = None
        return labels


def _stand_in(times: Values) -> str | None:
    """The largest time, if it is all nines and far beyond the others."""
    longest = times.max(initial=0.0)
    others, text = times[times < longest], f"{longest:.15g}"
    return text if longest >= 999 and set(text) == {"9"} and others.size and longest > 3 * others.max() else None


def _goes_back(systems: Values, time: Values) -> bool:
    order = np.argsort(systems, kind="stable")
    steps = np.diff(time[order])[systems[order][1:] == systems[order][:-1]]
    return bool(np.any(steps < 0) and np.any(steps > 0))


def _is_running(cell: str) -> bool:
    """A single letter may well name a mode."""
    return len(text := code(cell)) > 1 and WORDS.get(text) == RUNNING


def _check_spelling(column: Column, labels: set[str]) -> None:
    seen: dict[str, str] = {}
    for label in sorted(labels):
        if (other := seen.setdefault(" ".join(label.lower().split()), label)) != label and len(label) > 1:
            raise column.problem(
                column.cells.index(label), f"is also written {quoted(other)}: spell them alike, or apart"
            )


def _labels(column: Column) -> Values:
    column.require([cell != "" for cell in column.cells], "needs a label")
    labels = np.array(list(map(as_label, column.cells)), object)
    _check_spelling(column, set(labels))
    return labels


def _covariate(column: Column, mark: str) -> Values:
    if 2 * sum(map(is_number, column.sample)) >= len(column.sample):
        values = numbers(column, mark, signed=True)[0]
        if np.any(np.abs(values) >= 1e15) and all(isinstance(x, float) or x.isdecimal() for x in column.cells):
            # They may be serial numbers, which need all their digits.
            return np.array([x if isinstance(x, float) else int(x) for x in column.cells], object)
        return values
    return _labels(column)


def two_lists(roles: Roles, mark: str) -> LifeData:
    lists = []
    for role in ("failures", "suspensions"):
        column = roles[role]
        kept = [index for index, cell in enumerate(column.cells) if not is_missing(cell)]
        # A gap in a list may be a lost time, unless the row's time is in the other list.
        last, other = max(kept, default=0), roles["suspensions" if role == "failures" else "failures"]
        staggered = all(is_missing(a) != is_missing(b) for a, b in zip(column.cells, other.cells, strict=True))
        column.require(
            [staggered or i > last or not is_missing(x) for i, x in enumerate(column.cells)] if kept else True,
            "is a gap in the list",
        )
        column = column._replace(cells=[column.cells[i] for i in kept], rows=[column.rows[i] for i in kept])
        lists.append(numbers(column, mark)[0])
        column.require((lists[-1] > 0) | (role == "suspensions"), f"is not allowed: {ZERO_FAILURE}")
    return LifeData.from_times(np.concatenate(lists), np.repeat([1, 0], [times.size for times in lists]))
