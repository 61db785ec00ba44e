"""A warranty (Nevada) chart: a row for each period's shipment, and a column for each period's returns."""

import datetime
import re
from typing import Any

import numpy as np

from jaxrel._data.life_data import LifeData
from jaxrel._io import dates
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number, whole_numbers
from jaxrel._io.sources import Row

Period = tuple[str, int]
"""Its kind, and its number among those."""


def _period(cell: Any) -> Period | None:
    text = f"{cell:g}" if isinstance(cell, float) else str(cell).lower().strip()
    if len(moments := set(dates.readings(text).values())) == 1:
        return "day", int(moments.pop()[0] // dates.DAY)
    if moments:
        return "unclear", 0
    parts = re.findall(r"[a-z]+|[0-9]+", re.sub(r"^((?:19|20)\d\d)(0[1-9]|1[0-2])$", r"\1-\2", text))
    parts = [part for part in parts if part not in ("returns", "returned", "return", "failures", "in")]
    words, digits = [part for part in parts if part.isalpha()], [part for part in parts if part.isdigit()]
    if len(words) == 1 and words[0] in dates.MONTHS and len(digits) <= 1:
        year = int(digits[0]) % 100 if digits else None
        return (
            ("name", dates.MONTHS[words[0]]) if year is None else ("month", 12 * (2000 + year) + dates.MONTHS[words[0]])
        )
    if words in ([], ["q"]) and sorted(map(len, digits)) in ([1, 4], [2, 4]):
        part, full = map(int, sorted(digits, key=len))
        return ("quarter", 4 * full + part) if words else ("month", 12 * full + part)
    counted = words in ([], ["m"], ["month"], ["mis"], ["w"], ["wk"], ["week"], ["q"], ["period"], ["year"])
    return ("number", int(digits[0])) if counted and len(digits) == 1 else None


def is_period(heading: str) -> bool:
    return _period(heading) is not None


def find(rows: list[Row]) -> tuple[int, int] | None:
    """The row of headings and the column of shipments, if this is a chart."""
    for index, (_, cells) in enumerate(rows[:60]):
        periods = [place for place, cell in enumerate(cells[:2000]) if cell != "" and _period(cell)]
        before = cells[: periods[0]] if len(periods) > 1 else ()
        shipped = [
            i for i, x in enumerate(before) if known.says(known.SAYS_SHIPPED, x) and _counts(rows[index + 1 :], i)
        ]
        if shipped and index + 1 < len(rows) and not any(known.STRONG.get(known.plain(x)) == "status" for x in cells):
            return index, shipped[-1]
    return None


def _counts(body: list[Row], place: int) -> bool:
    return any(place < len(cells) and is_number(cells[place]) for _, cells in body[:2])


def _numbered(labels: list[Any]) -> tuple[str, Any] | None:
    """Labels of one kind, as numbers that step by 1 from period to period."""
    periods = [period for period in map(_period, labels) if period]
    kinds = {kind for kind, _ in periods}
    if len(periods) < len(labels) or len(kinds) != 1 or "unclear" in kinds:
        return None
    kind, numbers = kinds.pop(), np.array([number for _, number in periods])
    if kind == "name":
        numbers = numbers[0] + np.append(0, np.cumsum((np.diff(numbers) - 1) % 12 + 1))
    if kind == "day" and not np.all(np.isin(np.diff(numbers), (1, 7, 14))):
        days = [datetime.date(1970, 1, 1) + datetime.timedelta(int(number)) for number in numbers]
        return "month", np.array([12 * day.year + day.month for day in days])
    return kind, numbers


def _ages(labels: Column | None, returns: list[Column], filled: Any, counts: Any) -> tuple[Any, str]:
    """Each cell's age in periods, which is 0 or less before the shipment and NaN after the last record."""
    rows, columns = labels and _numbered(labels.cells), _numbered([column.name for column in returns])
    place, size = np.arange(len(returns)), len(filled)
    if columns and len(set(np.diff(columns[1]))) > 1:
        raise ValueError("the chart's columns skip or repeat a period: give one for each, in order")
    latest = len(returns) - np.argmax(filled[:, ::-1], axis=1)
    by_age = filled[:, 0].all() and size > 1 and np.all(np.diff(latest) <= 0) and latest[-1] < latest[0]
    if by_age and (not columns or columns[0] == "number"):
        return np.where(place < latest[:, None], place + 1.0, np.nan), "by age"
    if rows and columns and rows[0] == columns[0] and (step := columns[1][1] - columns[1][0]) > 0:
        first = rows[1][0] + (columns[1][0] - rows[1][0]) % 12 if rows[0] == "name" else columns[1][0]
        ages = (first + step * place - rows[1][:, None]) / step
        # Where returns come in the period of the shipment itself, that is the first.
        own = ages == 0
        ages += bool(counts[own].any() or (own[0, 0] and filled[own].all() and not filled[ages < 0].any()))
        if np.all(ages % 1 == 0) and ages[:, 0].max() <= 1:
            return ages, "by date"
        raise ValueError(
            "the chart's columns must start with the first period in which the earliest shipment could fail"
        )
    ages = place + 1.0 - np.arange(size)[:, None]
    if np.array_equal(filled, ages > 0):
        return ages, "by date"
    raise ValueError(
        "the periods of this warranty chart are unclear: label rows and columns alike, as in 2023-01, or leave empty"
        " exactly the cells before each shipment"
    )


def read(headings: Any, columns: list[Column], shipped: int, mark: str, exact: bool) -> tuple[LifeData, list[str]]:
    returns = [column for column in columns[shipped + 1 :] if headings[column.place] != "" and _period(column.name)]
    others = [column for column in columns if column.place != shipped and all(column is not x for x in returns)]
    labels = next((column for column in others if column.place < returns[0].place and _numbered(column.cells)), None)
    notes = [f"Column {column.name!r} is not used." for column in others if column is not labels and column.sample]
    while len(returns) > 2 and not returns[-1].sample:
        notes.append(f"Column {returns.pop().name!r} is empty, so its period is taken as still to come.")
    returns = [column._replace(cells=["" if is_missing(x) else x for x in column.cells]) for column in returns]
    units = whole_numbers(columns[shipped], mark, None)
    counts = np.column_stack([whole_numbers(column, mark, 0.0) for column in returns])
    ages, form = _ages(labels, returns, np.array([[x != "" for x in column.cells] for column in returns]).T, counts)
    for column, count, age in zip(returns, counts.T, ages.T, strict=True):
        column.require((age > 0) | (count == 0), "is a return from before the shipment")
    columns[shipped].require(counts.sum(axis=1) <= units, "is fewer than the row's returns")
    upper, oldest = ages[ages > 0], np.maximum(np.nanmax(ages, axis=1), 0.0)
    data = LifeData.from_intervals(
        np.append(upper - (not exact), oldest),
        np.append(upper, oldest + np.inf),
        np.append(counts[ages > 0], units - counts.sum(axis=1)),
    )
    meaning = (
        "an exact failure at the end of its period"
        if exact
        else "a failure at some time within its period (set the option `returns` to exact for the other convention)"
    )
    return data, [
        f"This is a warranty chart with columns {form}, and the unit of time is its period. Each return is {meaning}.",
        f"The first row's units are {oldest[0]:g} periods old at the end, and the last row's {oldest[-1]:g}.",
        *notes,
    ]
