"""Columns that have no role: whether one may be a status after all, and whether it could change the answer."""

import re

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.record import quoted
from jaxrel._io import dates, structures
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number
from jaxrel._io.headings import says
from jaxrel._io.roles import Roles, counts_suspensions, looks_like_counts, names_rows
from jaxrel._io.statuses import FAILED, FLAGS, RUNNING, SIDES, WORDS, code
from jaxrel.terms import temperature_unit

_EVERY = WORDS | SIDES


def _refuse(column: Column, otherwise: str) -> ValueError:
    return ValueError(
        f"column {quoted(column.name)} may say which units failed: give it as the option `status`, with"
        f" `failure` for its failure value, or set `status` to none if {otherwise}"
    )


def _codes(column: Column) -> set[str]:
    """Of a column of names or measurements, only those that are short words."""
    cells = set(column.cells)
    if len(cells) > 1000:
        return {"\0", *(code(cell) for cell in cells if isinstance(cell, str) and cell.isalpha())}
    return {code(cell) for cell in cells} - {""}


def status_beside_times(columns: list[Column], otherwise: str = "every row is a failure") -> Column | None:
    """A status under an unknown heading must not pass for an extra column, or every row would be a failure."""
    found = None
    for column in columns:
        codes = _codes(column)
        fates = {_EVERY.get(text) for text in codes}
        worded = None not in fates and RUNNING in fates and len(fates) > 1
        if worded and not found and (FAILED in fates or says(known.SAYS_STATUS, column.name)):
            found = column
            continue
        named = 1 < len(codes) <= 4 and says(known.SAYS_STATUS, column.name)
        sided = codes <= SIDES.keys() and not says(known.SAYS_SIDE, column.name)
        if named or sided or codes <= FLAGS.keys() | {"2", "-1"} or codes & {*WORDS, "interval"}:
            raise _refuse(column, otherwise)
    return found


def status_beside_ends(columns: list[Column], closed: Values, level: Values) -> Column | None:
    """The same, where rows that are not ``closed`` are known to be running, and ``level`` ones have equal ends."""
    otherwise = "every row with an end is a failure"
    for column in columns:
        codes = _codes(column)
        worded = codes <= _EVERY.keys() and not says(known.SAYS_SIDE, column.name)
        if worded or any(len(text) > 1 and text in WORDS for text in codes):
            running = {cell for cell in set(column.cells) if _EVERY.get(code(cell)) == RUNNING}
            if not any(cell in running for cell, shut in zip(column.cells, closed, strict=True) if shut):
                if codes & {"left", "leftcensored"} and level.any():
                    return column
                continue
            if worded and (len(codes) > 1 or says(known.SAYS_STATUS, column.name)):
                return column
            raise _refuse(column, otherwise)
        if not 1 < len(values := set(column.cells)) <= 4:
            continue
        cells = np.array(column.cells, object)
        flagged = codes <= FLAGS.keys() | {"2", "-1"} or says(known.SAYS_STATUS, column.name)
        if len(set(cells[closed])) < 2:
            continue
        only_level = any(np.all((level | ~closed)[cells == x]) and np.any(level[cells == x]) for x in values)
        # In any language, a status sets the rows with equal ends apart from the true intervals.
        apart = closed.all() and level.any() and set(cells[level]).isdisjoint(cells[~level]) and not level.all()
        if (flagged and (closed.all() or only_level)) or (apart and len(values) == 2 and not column.is_numeric):
            raise _refuse(column, otherwise)
    return None


def advice(column: Column, roles: Roles, failed: Values | None, times: Values | None) -> str | None:
    """The option that would use a column which could change the answer. None for one that could not."""
    name, values = column.name, {cell for cell in set(column.cells[:10_000]) if not is_missing(cell)}
    numeric, repeats = bool(values) and all(map(is_number, values)), len(values) < len(column.cells[:10_000])
    if numeric:
        return _for_numbers(column, roles, np.full(len(column.cells), np.nan) if times is None else times, len(values))
    if (len(values) < 2 and not (values and _only_on_failures(column, failed))) or dates.holds_dates(column):
        return None
    if says(known.SAYS_CAUSE, name) or (repeats and len(values) <= 12 and _only_on_failures(column, failed)):
        return "If it gives each failure's cause, give it as the option `cause`"
    if len(values) < 2 or not repeats or says(known.SAYS_REMARK, name):
        return None
    return _for_labels(column, roles) if len(values) <= 0.75 * len(column.cells) or _names_things(column) else None


def _names_things(column: Column) -> bool:
    return says(known.SAYS_THING, column.name) or says(known.SAYS_SERIAL, column.name)


def _for_labels(column: Column, roles: Roles) -> str:
    if _names_things(column) and "time" in roles and "system" not in roles:
        return "Some of its values come again. If they are systems that were repaired, give it as the option `system`"
    if says(known.SAYS_LOT, column.name) or len(set(column.cells)) > 30:
        return "If it sets lots apart, give it as the option `lot`"
    return "If it sets groups apart, give it as the option `group`"


def _for_numbers(column: Column, roles: Roles, times: Values, levels: int) -> str | None:
    name, values = column.name, structures.rough(column)
    if known.plain(name) in ("weight", "weights", "w", "wt", "case weight") and "weight" not in roles:
        return "If it weights the rows, give it as the option `weight`"
    side, counted = structures.truncation_side(values, times[: values.size]), roles.keys() & {"count", "weight"}
    is_temperature = re.search("(?i)temp|deg", name) or temperature_unit(name)
    stress = (
        "If it is a stress, give it in the option `covariates`, or in `relation` as in"
        f" scale={'arrhenius' if is_temperature else 'power'}({_as_argument(name)})"
    )
    if says(known.SAYS_STRESS, name) or is_temperature:
        return stress if levels > 1 else None
    if counts_suspensions(column) and roles.seeks("removals"):
        return "If it counts the units that were withdrawn at each row's time, give it as the option `removals`"
    if says(known.SAYS_TOTAL, name) and not says(known.SAYS_TIME, name) and np.all(values % 1 == 0):
        return "If it is a running total of failures, replace it by each row's own count"
    if found := structures.failures_beside(column, roles, times[: values.size]):
        return (
            f"If it counts the units on test before each readout, give {quoted(found.name)} as the option `count`"
            f" and {quoted(name)} as the option `at_risk`"
        )
    if names_rows(column) and not (says(known.SAYS_COUNT, name) and looks_like_counts(column)):
        return None
    if levels > 1 and (_names_things(column) or says(known.SAYS_LOT, name)) and not says(known.SAYS_COUNT, name):
        return _for_labels(column, roles)
    if says(known.SAYS_CAUSE, name) and levels > 1:
        return "If it gives each failure's cause, give it as the option `cause`"
    if not counted and roles.seeks("count") and looks_like_counts(column) and np.nanmax(values) > 1:
        return "If it counts units, give it as the option `count`"
    if side == "observed_until" and roles.seeks(side) and np.nanmax(values) < 3 * np.nanmax(times):
        return "If only units that failed by then are in the file, give it as the option `observed_until`"
    if side == "entry" and roles.seeks(side) and np.nanmax(values) > 0.1 * np.nanmedian(times) and levels > 1:
        return "If it is the age at which each unit came under observation, give it as the option `entry`"
    return stress if levels > 1 else None


def _only_on_failures(column: Column, failed: Values | None) -> bool:
    if failed is None:
        return False
    cells = np.array(column.cells, object)
    return len(set(cells[~failed])) == 1 and set(cells[failed]).isdisjoint(cells[~failed])


def _as_argument(name: str) -> str:
    return name if name.isidentifier() else quoted(name)
