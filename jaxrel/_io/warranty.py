"""A warranty (Nevada) chart: a row for each period's shipment, and a column for each period's returns."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import AnyArray, Values
from jaxrel._core.record import quoted
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._io import dates
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number, whole_numbers
from jaxrel._io.sources import Row

Period = tuple[str, int]
"""Its kind, and its number among those."""


_COUNTED = ("m", "month", "months", "mis", "w", "wk", "week", "weeks", "q", "period", "periods", "year", "years")


class Options(NamedTuple):
    """What the user has said of a chart. None is for what the chart itself must show."""

    exact: bool
    warranty: float | None
    cumulative: bool | None
    blanks_are_zero: bool


class Chart(NamedTuple):
    data: LifeData
    notes: list[str]
    cautions: list[str]
    warranty: float | None
    unit: str
    calendar: Rows
    """How many periods before the last one each return came."""


def _period(cell: object) -> Period | None:
    text = f"{cell:g}" if isinstance(cell, float) else str(cell).lower().strip()
    if len(moments := set(dates.readings(text).values())) == 1:
        return "day", int(moments.pop()[0] // dates.DAY)
    if moments:
        return "unclear", 0
    parts = re.findall(r"[a-z]+|[0-9]+", re.sub(r"^((?:19|20)\d\d)(0[1-9]|1[0-2])$", r"\1-\2", text))
    parts = [
        part for part in parts if part not in ("returns", "returned", "return", "failures", "in", "later", "after")
    ]
    words, digits = [part for part in parts if part.isalpha()], [part for part in parts if part.isdigit()]
    if len(words) == 1 and words[0] in dates.MONTHS and len(digits) <= 1:
        year = int(digits[0]) % 100 if digits else None
        return (
            ("name", dates.MONTHS[words[0]]) if year is None else ("month", 12 * (2000 + year) + dates.MONTHS[words[0]])
        )
    if words in ([], ["q"]) and sorted(map(len, digits)) in ([1, 4], [2, 4]):
        part, full = map(int, sorted(digits, key=len))
        return ("quarter", 4 * full + part) if words else ("month", 12 * full + part)
    counted = words in ([], *([word] for word in _COUNTED))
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


def upright(rows: list[Row]) -> list[Row]:
    """A chart that has a column for each shipment, turned so that it has a row for each."""
    for index, (_, cells) in enumerate(rows[1:60], 1):
        if not (isinstance(cells[0], str) and known.says(known.SAYS_SHIPPED, cells[0]) and len(cells) > 2):
            continue
        below = [own[0] for _, own in rows[index + 1 : index + 3]]
        if (
            all(map(is_number, filter(None, cells[1:])))
            and len(below) == 2
            and all(x != "" and _period(x) for x in below)
        ):
            table = itertools.zip_longest(*(own for _, own in rows[index - 1 :]), fillvalue="")
            turned = [(f"{place} of the chart on its side", own) for place, own in enumerate(table, 1)]
            return rows[: index - 1] + [row for row in turned if any(x != "" for x in row[1])]
    return rows


def _counts(body: list[Row], place: int) -> bool:
    return any(place < len(cells) and is_number(cells[place]) for _, cells in body[:2])


def numbered(labels: list[str]) -> tuple[str, Values] | None:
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


def _ages(labels: Column | None, returns: list[Column], filled: Values, counts: Values) -> tuple[Values, str]:
    """Each cell's age in periods, which is 0 or less before the shipment and NaN after the last record."""
    rows, columns = labels and numbered(labels.cells), numbered([column.name for column in returns])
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


def _increments(counts: Values, seen: Values, said: bool | None, is_limited: bool) -> tuple[Values, list[str]]:
    """The returns in each period, and a caution if running totals may pass for them."""
    steps, pairs = np.diff(counts, prepend=0.0), seen[:, 1:] & seen[:, :-1]
    rising = np.all(steps[:, 1:][pairs] >= 0)
    if said and not rising:
        raise ValueError("the chart's returns fall within a row, so they are not cumulative: set `cumulative` to no")
    if said:
        totals = np.maximum.accumulate(counts, axis=1)
        return np.diff(totals, prepend=0.0), []
    doubtful = said is None and rising and np.count_nonzero(steps[:, 1:][pairs]) >= 10 and not is_limited
    advice = "No row's returns ever fall, so they may be running totals. Set the option `cumulative` to yes or no."
    return counts, ([advice] if doubtful else [])


def _limit(ages: Values, filled: Values, counts: Values, options: Options) -> tuple[float | None, list[str], list[str]]:
    """The age up to which returns were recorded, if there is one, and what is to be said of the blank cells."""
    limit, due, notes = options.warranty, ages > 0, []
    last = ages[filled & due].max(initial=0.0)
    beyond = ages > last
    if limit is None and not options.blanks_are_zero and filled[due & ~beyond].all() and beyond.any(axis=1).sum() > 1:
        limit = float(last)
        notes = [f"Every cell beyond {last:g} periods is blank, so that is taken as the warranty, and nobody saw them."]
    blanks = due & ~filled & (ages <= (limit or np.inf))
    notes += [f"Blank cells that are read as no return: {blanks.sum()}."] if blanks.any() else []
    latest = ages[counts > 0].max(initial=0.0)
    # Had returns gone on as in the last period that has any, this many more would have come.
    missing = counts[ages == latest].mean() * np.sum(ages > latest) if latest else 0.0
    if options.blanks_are_zero or options.warranty:
        return limit, notes, []
    if limit is None and missing > 4:
        advice = f"If the warranty ends there, set the option `warranty` to {latest:g}. If not, set `blanks` to zero."
        return limit, notes, [f"The chart has no return from a unit older than {latest:g} periods. {advice}"]
    mixed = blanks.any() and np.any(filled & due & (counts == 0))
    return (
        limit,
        notes,
        (["The chart has both zeros and blanks. If they mean the same, set `blanks` to zero."] if mixed else []),
    )


def as_lives(
    ages: AnyArray, counts: AnyArray, oldest: AnyArray, running: AnyArray, exact: bool, causes: Values | None = None
) -> LifeData:
    """From the age and the number of each kind of return, and of each shipment's units that have not come back."""
    return LifeData.from_intervals(
        np.append(ages - (not exact), oldest),
        np.append(ages, oldest + np.inf),
        np.append(counts, running),
        cause=None if causes is None else np.append(causes, np.full(oldest.size, None)),
    )


def convention(exact: bool) -> str:
    if exact:
        return "Each return is an exact failure at the end of its period."
    return (
        "Each return is a failure at some time within its period (set the option `returns` to exact for the other"
        " convention)."
    )


def unit_of(labels: Sequence[str]) -> str:
    kind, text = (numbered(list(labels)) or [""])[0], " ".join(map(str, labels)).lower()
    if kind in ("month", "name") or re.search(r"month|\bmis\b", text):
        return "months"
    return "quarters" if kind == "quarter" else "weeks" if re.search(r"week|\bwk", text) else "periods"


def read(headings: Sequence[str], columns: list[Column], shipped: int, mark: str, options: Options) -> Chart:
    returns = [column for column in columns[shipped + 1 :] if headings[column.place] != "" and _period(column.name)]
    others = [column for column in columns if column.place != shipped and all(column is not x for x in returns)]
    labels = next((column for column in others if column.place < returns[0].place and numbered(column.cells)), None)
    spare = [column for column in others if column is not labels and column.sample]
    notes = [f"Column {column.name!r} is not used." for column in spare]
    # A total or a rate of returns adds nothing, but other values may set the shipments apart.
    apart = [x for x in spare if 1 < len(set(x.cells)) < len(x.cells) and not x.is_numeric]
    cautions = [
        f"Column {quoted(x.name)} is not used, so shipments are pooled. To allow that, give it as the option `ignore`."
        for x in apart
    ]
    while len(returns) > 2 and not returns[-1].sample:
        notes.append(f"Column {returns.pop().name!r} is empty, so its period is taken as still to come.")
    returns = [column._replace(cells=["" if is_missing(x) else x for x in column.cells]) for column in returns]
    units = whole_numbers(columns[shipped], mark, None)
    counts = np.column_stack([whole_numbers(column, mark, 0.0) for column in returns])
    filled = np.array([[x != "" for x in column.cells] for column in returns]).T
    ages, form = _ages(labels, returns, filled, counts)
    for column, count, age in zip(returns, counts.T, ages.T, strict=True):
        column.require((age > 0) | (count == 0), "is a return from before the shipment")
    limit, on_blanks, doubts = _limit(ages, filled, counts, options)
    counts, on_totals = _increments(
        counts, filled & (ages > 0), options.cumulative, bool(limit and not options.warranty)
    )
    columns[shipped].require(counts.sum(axis=1) <= units, "is fewer than the row's returns")
    seen, oldest = (ages > 0) & (ages <= (limit or np.inf)), np.maximum(np.nanmax(ages, axis=1), 0.0)
    if late := counts[~seen].sum():
        on_blanks.append(f"Returns after the warranty, whose units count as running to its end: {late:g}.")
    running = units - (counts * seen).sum(axis=1)
    data = as_lives(ages[seen], counts[seen], np.minimum(oldest, np.floor(limit or np.inf)), running, options.exact)
    calendar = Rows((oldest[:, None] - ages)[seen], counts[seen])
    first = (
        f"This is a warranty chart with columns {form}, and the unit of time is its period. {convention(options.exact)}"
    )
    second = f"The first row's units are {oldest[0]:g} periods old at the end, and the last row's {oldest[-1]:g}."
    notes = [first, second, *(["The returns are running totals."] if options.cumulative else []), *on_blanks, *notes]
    return Chart(
        data, notes, cautions + doubts + on_totals, limit, unit_of([column.name for column in returns]), calendar
    )
