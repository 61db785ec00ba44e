"""What each column is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel._core.record import quoted
from jaxrel._io import dates
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number, rough_number
from jaxrel._io.headings import plain, says
from jaxrel._io.sources import Duration
from jaxrel._io.statuses import FLAGS, SIDES, WORDS, code

ROLES = (
    *known.FOUND,
    "in_service",
    "out_of_service",
    "weight",
    "group",
    "cause",
    "lot",
    "observed_until",
    "at_risk",
    "system",
    "value",
    "inspected",
    "cost",
)
_TIMES = {"time", "lower", "upper", "in_service", "out_of_service", "start", "failures"}


def listed(columns: list[Column]) -> str:
    return ", ".join(repr(column.name[:40]) for column in columns[:20])


def choose(columns: list[Column], option: str, choice: Any) -> Column:
    for same in (
        lambda name: name == str(choice),
        lambda name: name.lower() == str(choice).lower(),
        lambda name: plain(name) == plain(choice),
        lambda name: known.words_of(name) == known.words_of(choice),
    ):
        if len(found := [column for column in columns if same(column.name)]) == 1:
            return found[0]
    if str(choice).isdecimal() and 1 <= int(choice) <= len(columns):
        return columns[int(choice) - 1]
    raise ValueError(
        f"the option `{option}` is {quoted(choice)}, but the columns are {listed(columns)}: give one name or number"
    )


class Roles(dict[str, Column]):
    """The column for each role.

    Beside the `ROLES` there are ``start`` and ``end``, which the statuses show to be an interval or an entry and an
    exit, and the two lists ``failures`` and ``suspensions``. An option of ``"none"`` says that no column has its role.
    """

    def __init__(self, columns: list[Column], chosen: dict[str, object], covariates: list[str], headed: bool) -> None:
        super().__init__({role: choose(columns, role, choice) for role, choice in chosen.items() if choice != "none"})
        self.covariates = {str(name): choose(columns, "covariates", name) for name in covariates}
        self._columns, self._chosen, self._headed = columns, chosen, headed
        places = [column.place for role, column in self.items() if role not in ("cause", "lot")]
        if len(set(places)) < len(places):
            raise ValueError("two options name the same column")
        self._dated = [x for x in columns if dates.holds_dates(x, compact=says(known.SAYS_NAME, x.name))]
        self._find_two_lists()
        self._find_by_heading()
        if not self.keys() & _TIMES:
            self._find_time()
        self._check()

    @property
    def spare(self) -> list[Column]:
        return [column for column in self._free(lambda _: True) if any(cell != "" for cell in column.cells)]

    @property
    def seeks_status(self) -> bool:
        return "status" not in self._chosen

    def seeks(self, role: str) -> bool:
        """Whether no option has settled this role, and no column has it."""
        return role not in self and role not in self._chosen

    def is_chosen(self, role: str) -> bool:
        return role in self._chosen

    def _free(self, wanted: Callable[[str], object]) -> list[Column]:
        taken = {column.place for column in (*self.values(), *self.covariates.values())}
        return [column for column in self._columns if column.place not in taken and wanted(plain(column.name))]

    def _undated(self, wanted: Callable[[str], object]) -> list[Column]:
        return [column for column in self._free(wanted) if all(column is not other for other in self._dated)]

    def _take(self, role: str, found: list[Column]) -> None:
        if len(found) > 1:
            raise ValueError(
                f"the columns {listed(found)} could each be the {role}: choose one with the option `{role}`"
            )
        if found:
            self[role] = found[0]

    def _find_two_lists(self) -> None:
        """Alone they are lists of times. Beside a time they count units."""
        lists = [self._undated(names.__contains__) for names in (known.FAILURE_LISTS, known.SUSPENSION_LISTS)]
        if self._chosen.keys() & {*known.FOUND} - {"time"} or [len(found) for found in lists] != [1, 1]:
            return
        (failures,), (suspensions,) = lists
        if not all(map(is_number, failures.sample + suspensions.sample)):
            return
        others = [column for column in self.spare if column is not failures and column is not suspensions]
        timed = "time" in self or self._undated(lambda name: known.STRONG.get(name) == "time")
        counted = self._free(lambda name: known.STRONG.get(name) == "count")
        codes, of_times = {code(cell) for cell in suspensions.sample}, says(known.SAYS_TIME, failures.name)
        is_status = codes and codes <= {"0", "1", "2", "-1"} and (of_times or bool(codes & {"0", "-1"}))
        ragged = is_missing(failures.cells[-1]) or is_missing(suspensions.cells[-1])
        alone = not others or ((ragged or of_times) and all(self._is_label(column) for column in others))
        if alone and not self and not is_status:
            self.update(failures=failures, suspensions=suspensions)
        elif timed and not counted and not says(known.SAYS_TIME, failures.name):
            self.update(count=failures, removals=suspensions)
            self._chosen = self._chosen | {"status": "none"}
        elif not timed and not is_status and not of_times:
            raise ValueError(
                f"{listed([failures, suspensions])} may list times or count units: keep only those two columns if they"
                " are lists, or else give the option `time`"
            )

    @staticmethod
    def _is_label(column: Column) -> bool:
        """Whether it cannot be the period in which a table counts failures."""
        periods = says(known.SAYS_PERIOD, column.name) or dates.holds_dates(column)
        return not periods and (not column.is_numeric or says(known.SAYS_SERIAL, column.name))

    def _find_by_heading(self) -> None:
        closed = {*self._chosen, *({"lower", "upper"} if "time" in self else {"time"} if "lower" in self else ())}
        closed |= {"time", "lower", "upper"} if self.keys() & {"in_service", "out_of_service", "failures"} else set()
        for table in (known.STRONG, known.WEAK):
            for role in (role for role in known.FOUND if role not in closed and role not in self):
                if table is known.STRONG or role != "time" or not self.keys() & _TIMES:
                    self._take(role, self._undated(lambda name: table.get(name) == role))  # noqa: B023
            if table is known.STRONG:
                self._find_ends(closed)
        numbers = self._undated(lambda name: name in ("number", "no", "units"))
        if self.seeks("count") and self.keys() & _TIMES and len(numbers) == 1 and looks_like_counts(numbers[0]):
            self["count"] = numbers[0]
        count = self.get("count")
        if count and plain(count.name) == "n" and "count" not in self._chosen and _numbers_rows(count):
            raise ValueError(
                f"column {quoted(count.name)} may number rows or count units: set the option `count` to it or none"
            )

    def _find_ends(self, closed: set[str]) -> None:
        starts, ends = (self._undated(names.__contains__) for names in (known.STARTS, known.STOPS + known.ENDS))
        if "lower" in self and "upper" not in {*self, *closed}:
            self._take("upper", ends)
        elif not self.keys() & _TIMES and len(ends) == 1:
            if len(starts) == 1 and not closed & {"lower", "upper", "entry"} and "entry" not in self:
                self.update(start=starts[0], end=ends[0])
            elif "time" not in closed and (not starts or "entry" in closed):
                self["time"] = ends[0]

    def _find_time(self) -> None:
        spare = self.spare
        dated = [column for column in spare if any(column is other for other in self._dated)]
        numeric = [column for column in spare if column.is_numeric and all(column is not other for other in dated)]
        likely = [column for column in numeric if not self._doubt(column, bool(dated))]
        pair = dated and _service_dates(dated + [column for column in self._free(bool) if not column.sample])
        several_dates = pair or (len(dated) > 1 and likely and _distinct_and_whole(likely[0]))
        likely = plain_ones if len(plain_ones := list(filter(_plainly_time, likely))) == 1 else likely
        if len(likely) == 1 and (_plainly_time(likely[0]) or (len(numeric) == 1 and not several_dates)):
            self["time"] = likely[0]
        elif pair and not likely:
            self.update(pair)
        elif dated:
            raise ValueError(
                f"{listed(dated)} {'hold' if dated[1:] else 'holds'} dates, and no column plainly holds lives: name two"
                " columns of dates with the options `in_service` and `out_of_service`, or give the option `time`"
            )
        elif len(numeric) == 1:
            raise ValueError(
                f"column {quoted(numeric[0].name)} is the only one with numbers, but {self._doubt(numeric[0], False)}."
                " If it does hold the lives, give it as the option `time`"
            )
        elif len(spare) == 1:
            self["time"] = spare[0]
        else:
            columns = self._columns
            what = (
                f"the columns are {listed(columns)}"
                if self._headed
                else f"there are {len(columns)} columns and no headings"
            )
            raise ValueError(
                f"{what}, so the times are unclear: give the options `time`, `status` and `count`, or `lower` and"
                " `upper`, by name or number (or `decimal`, if the commas are decimal marks)"
            )

    def _doubt(self, column: Column, beside_dates: bool) -> str | None:
        """Why a column of numbers may not hold lives."""
        cells = column.sample
        if _plainly_time(column):
            return None
        if plain(column.name) in known.SUSPENSION_LISTS:
            return "its heading says that they are suspensions"
        if self._headed and says(known.SAYS_NAME, column.name):
            return "its heading says that they are names or dates"
        if says(known.SAYS_STRESS, column.name) and (
            2 * len(set(cells)) <= len(cells) or (len(self._dated) > 1 and len(set(cells)) < len(cells))
        ):
            return "they look like levels of a stress"
        if beside_dates and len(cells) > 1 and len(set(cells)) <= 2 and looks_like_status(column):
            return "they look like codes"
        values = np.array(list(map(rough_number, cells)))
        padded = any(isinstance(cell, str) and len(cell) > 2 and cell.isdigit() and cell[0] == "0" for cell in cells)
        beside_text = any(other is not column and not looks_like_status(other) for other in self.spare)
        close_together = len(cells) > 2 and values.max() < 1.2 * values.min()
        named = beside_dates and (close_together or says(known.SAYS_THING, column.name))
        if _distinct_and_whole(column) and (named or (padded and beside_text)):
            return "they look like serial numbers"
        if (self._headed or beside_text) and _counts_up(column, 3 if beside_text else 5):
            return "they count up like serial numbers"
        return "they look like dates" if dates.holds_dates(column, compact=True) and len(cells) > 2 else None

    def _check(self) -> None:
        if ("in_service" in self) != ("out_of_service" in self):
            raise ValueError("dates need both of the options `in_service` and `out_of_service`")
        if ("lower" in self) != ("upper" in self) or len(self.keys() & {"time", "lower", "in_service"}) > 1:
            raise ValueError(
                "the data need a time column, or a lower and an upper one, or two of dates: choose with the options"
                " `time`, or `lower` and `upper`, or `in_service` and `out_of_service`"
            )
        # Many columns of words with no headings are more likely prose than data.
        left = [column for column in self.spare if column.is_numeric or len(self._columns) > 5]
        if not self._headed and not self._chosen and left:
            raise ValueError(f"there are no headings, so column {left[0].name} is unclear: give the option `time`")
        for column in self.spare if "time" in self and "status" not in self and self.seeks_status else ():
            named = plain(column.name).startswith(("susp", "censored", "right censored"))
            if (named and not looks_like_status(column)) or (counts_suspensions(column) and self.seeks("removals")):
                raise ValueError(
                    f"column {quoted(column.name)} may list suspensions: keep only the two lists, give it as"
                    " the option `removals` if it counts them, or set `status` to none to leave it out"
                )
        for column in self._dated if "out_of_service" in self else ():
            if any(column is other for other in self.spare) and says(known.SAYS_OUT, column.name):
                pairs = zip(column.cells, self["out_of_service"].cells, strict=True)
                column.require(
                    [is_missing(own) or not is_missing(out) for own, out in pairs],
                    "may end a life that would be read as running: put all such dates in one column, with a status",
                )


def holds_durations(column: Column) -> bool:
    return any(isinstance(cell, Duration) for cell in column.sample)


def _plainly_time(column: Column) -> bool:
    return holds_durations(column) or (says(known.SAYS_TIME, column.name) and not says(known.SAYS_SERIAL, column.name))


def looks_like_status(column: Column) -> bool:
    return {code(cell) for cell in column.sample} <= {*WORDS, *SIDES, *FLAGS, "2", "-1"}


def looks_like_counts(column: Column) -> bool:
    """Whole numbers from 1 up, of which some are small, and which neither number the rows nor the units."""
    values = np.array(list(map(rough_number, column.sample)))
    if not values.size or not np.all((values >= 1) & (values % 1 == 0)) or _counts_up(column, 3):
        return False
    levels, rows = np.unique(values, return_counts=True)
    in_turn = np.all(np.diff(values) >= 0) or (rows.min() > 1 and rows.max() < 2 * rows.min())
    return bool(levels[0] <= 30 and not (levels.size > 2 and np.ptp(levels) + 1 == levels.size and in_turn))


def counts_suspensions(column: Column) -> bool:
    """Whether its heading is one such as "Qty suspended" or "No. censored"."""
    counts = says(known.SAYS_COUNT, column.name) or known.words_of(column.name).startswith(("no ", "n "))
    return counts and says(known.SAYS_RUNNING, column.name) and column.is_numeric


def names_rows(column: Column) -> bool:
    """Whether a column of numbers only tells the rows apart, as serial numbers do."""
    named = says(known.SAYS_NAME, column.name) or says(known.SAYS_THING, column.name)
    return _distinct_and_whole(column) and (_counts_up(column, 3) or (named and not says(known.SAYS_TIME, column.name)))


def _distinct_and_whole(column: Column) -> bool:
    return len(set(cells := column.sample)) == len(cells) and all(rough_number(cell) % 1 == 0 for cell in cells)


def _numbers_rows(column: Column) -> bool:
    return len(cells := column.sample) >= 4 and list(map(rough_number, cells)) == list(range(1, len(cells) + 1))


def _counts_up(column: Column, least: int) -> bool:
    values = np.array(list(map(rough_number, column.sample)))
    return values.size >= least and bool(np.all(np.diff(np.sort(values)) == 1))


def _service_dates(dated: list[Column]) -> dict[str, Column]:
    ends = [column for column in dated if says(known.SAYS_OUT, column.name)]
    starts = [x for x in dated if says(known.SAYS_IN, x.name) and all(x is not end for end in ends)]
    return {"in_service": starts[0], "out_of_service": ends[0]} if len(starts) == len(ends) == 1 else {}
