"""Life data from a file or a frame."""

import sys
from typing import Any, NamedTuple

import numpy as np

from jaxrel._io import layout, sources
from jaxrel._io.cells import Column, code, decimal_mark, failures, is_number, numbers
from jaxrel._model.data import ZERO_FAILURE, LifeData
from jaxrel._model.status import warn
from jaxrel._numerics.record import quoted


class Reading(NamedTuple):
    data: LifeData
    notes: list[str]
    """What was left out, for a report."""


def read(
    source: Any,
    *,
    time: str | int | None = None,
    status: str | int | None = None,
    count: str | int | None = None,
    lower: str | int | None = None,
    upper: str | int | None = None,
    removals: str | int | None = None,
    entry: str | int | None = None,
    failure: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> LifeData:
    """Read life data. Anything ambiguous is refused, with the option that settles it.

    Parameters
    ----------
    source : a path or open file of CSV, TSV or xlsx; ``"-"`` for standard input; a pandas frame
        or series; or ``scipy.stats.CensoredData``.
    time, status, count, lower, upper, removals, entry : that column's heading, its number counting
        from 1, or ``"none"``. By default found from the headings.
    failure : the status value, or list of values, that means a failure.
    sheet : a workbook's sheet, by name.
    encoding, delimiter, decimal : by default found from the file.

    Examples
    --------
    >>> import io
    >>> read(io.StringIO("Hours;State\\n12,5;F\\n40;S"))
    LifeData(1 failure, 1 suspension)
    """
    chosen = dict(zip(layout.ROLES, (time, status, count, lower, upper, removals, entry), strict=True))
    options = {"failure": failure, "sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    return read_with_notes(source, chosen, **options).data


def read_with_notes(
    source: Any, chosen: dict[str, Any], failure: Any, sheet: Any, encoding: Any, delimiter: Any, decimal: Any
) -> Reading:
    stats = sys.modules.get("scipy.stats")
    if stats and isinstance(source, stats.CensoredData):
        return Reading(_from_scipy(source), [])
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {quoted(decimal)}")
    chosen = {role: choice for role, choice in chosen.items() if choice is not None}
    named = [str(choice).lower() for choice in chosen.values()]
    grid = sources.load(source, sheet, encoding, delimiter, decimal, lambda rows: layout.score(rows, named))
    above, headings, body = layout.split(grid.rows, named)
    skipped = [f"Row {number}, above the headings, is not data." for number, _ in above]
    if headings and body and layout.holds_units(body[0][1]):
        skipped.append(f"Row {body.pop(0)[0]} gives units.")
    if not body:
        raise ValueError("there are no rows of data")
    roles, unused = layout.assign(layout.columns_of(headings, body), chosen, headings is not None)
    mark = decimal or decimal_mark((column for role, column in roles.items() if role != "status"), grid.delimiter)
    data = _build(roles, mark, failure, headings or [])

    notes = skipped + [f"Column {quoted(column.name)} is not used." for column in unused]
    if isinstance(body[0][0], int) and len(roles) == 1 and (blank := body[-1][0] - body[0][0] + 1 - len(body)) > 0:
        notes.append(f"Blank rows among the times: {blank}.")
    for role, meaning in (("lower", "failed before its upper end"), ("upper", "was still running")):
        if role in roles and (blank := roles[role].cells.count("")):
            notes.append(f"An empty {role} end, as in {blank} rows, means that the unit {meaning}.")
    if "count" not in roles and "count" not in chosen:
        for column in unused:
            values = set(column.cells)
            if len(values) < len(column.cells) and all(is_number(cell) and code(cell).isdigit() for cell in values):
                warn(f"column {quoted(column.name)} is not used. If it counts units, give it as the option `count`.")
    return Reading(data, notes)


def _build(roles: dict[str, Column], mark: str, failure: Any, headings: list[str]) -> LifeData:
    first = roles.get("time") or roles["lower"]

    def whole(role: str, default: float, blank: float | None) -> Any:
        if role not in roles:
            return np.full(len(first.cells), default)
        values = numbers(roles[role], mark, blank)[0]
        roles[role].require(values == np.floor(values), "is not a whole number")
        return values

    if failure is not None and "status" not in roles:
        raise ValueError(
            "the option `failure` is given, but no status column was found: name it with the option `status`"
        )
    low, suspended = numbers(first, mark, None if "time" in roles else 0.0, plus="time" in roles)
    high = low if "time" in roles else numbers(roles["upper"], mark, np.inf)[0]
    if "upper" in roles:
        roles["upper"].require(high >= low, "is below the lower end")
        first.require([cell != "" for cell in first.cells] | (high < np.inf), "has an empty upper end too")
    if "status" in roles:
        column = roles["status"]
        failed = failures(column, layout.one_means_failure(column.name, headings), failure)
        column.require(
            ~(failed & (suspended | (high == np.inf))), "is a failure, but the row's time marks a suspension"
        )
        column.require(failed | (high == low) | (high == np.inf), "is a suspension, but the row gives an interval")
        suspended = ~failed
    count, removed = whole("count", 1.0, None), whole("removals", 0.0, 0.0)
    first.require((high > 0) | suspended | (count == 0), f"is not allowed: {ZERO_FAILURE}")
    entry = numbers(roles["entry"], mark, 0.0)[0] if "entry" in roles else np.zeros(low.size)
    if "entry" in roles:
        roles["entry"].require(entry <= low, "comes after the row's time")

    # Units are withdrawn at the row's time, or at the end of its interval.
    end, extra = np.where(high < np.inf, high, low), removed > 0
    rows = zip((low, np.where(suspended, np.inf, high), count, entry), (end, end + np.inf, removed, entry), strict=True)
    low, high, count, entry = (np.concatenate([own, more[extra]]) for own, more in rows)
    return LifeData.from_intervals(low, high, count, entry=entry)


def _from_scipy(sample: Any) -> LifeData:
    """SciPy offers no public view of these four arrays."""
    exact, left, right, between = sample._uncensored, sample._left, sample._right, sample._interval  # noqa: SLF001
    lower = np.concatenate([exact, np.zeros(left.size), right, between[:, 0]])
    return LifeData.from_intervals(lower, np.concatenate([exact, left, right + np.inf, between[:, 1]]))
