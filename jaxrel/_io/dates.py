"""Dates as people write them, and the lives between two columns of them."""

import calendar
import datetime
import re

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.record import quoted
from jaxrel._io.cells import Column, is_missing

DAY = 86_400.0
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY, "weeks": 7 * DAY}
SECONDS |= {"months": 365.25 / 12 * DAY, "years": 365.25 * DAY}
_NO_DATE = re.compile(r"000[01]-\d\d-\d\d")
ORDERS = ("dmy", "mdy", "ymd")
_NAMES = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
MONTHS = {name[:length]: number for number, name in enumerate(_NAMES, 1) for length in (3, 4, len(name))}
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"{_PART}(?:[-/. \u5e74]|[.,] ){_PART}(?:[-/. \u6708]|[.,] ){_PART}\u65e5?"
    r"(?:,?[ t](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()

Moment = tuple[float, float | None]
"""Seconds on the local clock, and that clock's offset if it is given."""


def _text(cell: object) -> str:
    text = f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell).lower()
    return re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)


def readings(cell: object) -> dict[str, Moment]:
    """What the cell means under each order in which it is a date. One that shows its own order has it under all."""
    if not (match := _DATE.fullmatch(_text(cell))):
        return {}
    *parts, hour, minute, second, half, zone = match.groups()
    if int(hour or 0) > (12 if half else 24) or int(minute or 0) > 59:
        return {}
    clock = 3600 * (int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)) + 60 * int(minute or 0)
    digits = re.sub(r"\D", "", zone or "").ljust(4, "0")
    offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if zone[0] == "-" else 1) if zone else None
    named, found = any(part.isalpha() for part in parts), dict[str, Moment]()
    for order in ORDERS:
        day, month, year = (parts[order.index(letter)] for letter in "dmy")
        if day.isdigit() and year.isdigit() and len(day) <= 2 and len(year) in (2, 4) and len(month) <= 2 + 7 * named:
            full = int(year) + (len(year) == 2) * (2000 if int(year) < 69 else 1900)
            number = MONTHS.get(month, 0) if named else int(month)
            if full >= 1000 and 1 <= number <= 12 and 1 <= int(day) <= calendar.monthrange(full, number)[1]:
                days = datetime.date(full, number, int(day)).toordinal() - _EPOCH
                found[order] = days * DAY + clock + float(second or 0), offset
    # 04-May-23 is a spreadsheet's day, month and year.
    plain = next(iter(found.values()), None) if named or len(parts[0]) == 4 else None
    return dict.fromkeys(ORDERS, plain) | (found if named else {}) | {"own": plain} if plain else found


def is_date(cell: object) -> bool:
    return isinstance(cell, str) and not cell.isdigit() and bool(readings(cell))


def holds_dates(column: Column, compact: bool = False) -> bool:
    """With ``compact``, 20230415 counts too."""
    cells = column.sample[:20]
    dated = (_NO_DATE.match(_text(x)) or (readings(x) if compact else is_date(x)) for x in cells)
    return bool(cells) and 2 * sum(map(bool, dated)) > len(cells)


def _order(columns: list[Column], table: dict[object, dict[str, Moment]], given: str | None) -> str:
    """The one order that every cell allows, as far as it matters."""
    possible = [given] if given else list(ORDERS)
    for column in columns:
        for cell in dict.fromkeys(column.cells):
            if cell in table and not (possible := [order for order in possible if order in table[cell]]):
                why = "is not a date" + (
                    " in the order of the others (see the option `date_order`)" if table[cell] else ""
                )
                raise column.problem(column.cells.index(cell), why)
    for column in columns:
        for cell in dict.fromkeys(column.cells):
            if (
                len({table[cell][order] for order in possible} if cell in table and "own" not in table[cell] else ())
                > 1
            ):
                why = f"can be read in more than one order: give the option `date_order` as {' or '.join(possible)}"
                raise column.problem(column.cells.index(cell), why)
    own = [found["own"] for found in table.values() if "own" in found]
    if own and len(own) < len(table) and all(_day_of_month(moment) <= 12 for moment in own) and not given:
        raise ValueError(
            "some dates are in one form and some in another, as when a spreadsheet swaps day and month wherever it can:"
            " check them, and then give the option `date_order`"
        )
    return possible[0]


def _day_of_month(moment: Moment) -> int:
    return datetime.date.fromordinal(_EPOCH + int(moment[0] // DAY)).day


def lives(
    start: Column, end: Column, until: object, order: str | None, unit: str
) -> tuple[Values, Values, Values | None]:
    """Each unit's age at its end date or else at ``until``, whether it has an end date, and the time from that on."""
    never = {cell for cell in set(end.cells) if _is_never(cell)}
    end = end._replace(cells=["" if cell in never else cell for cell in end.cells]) if never else end
    ended = np.array([not is_missing(cell) for cell in end.cells])
    table = {cell: readings(cell) for cell in {*start.cells, *end.cells} if not is_missing(cell)}
    start.require([cell in table for cell in start.cells], "is not a date")
    chosen = _order([start, end], table, order)
    moments = {cell: found[chosen if order or "own" not in found else "own"] for cell, found in table.items()}
    # A time with no zone is taken to be on the same clock as the first that has one.
    zone = (
        next((moments[x][1] for x in (*start.cells, *end.cells) if x in moments and moments[x][1] is not None), 0) or 0
    )

    def seconds(moment: Moment) -> float:
        return moment[0] - (zone if moment[1] is None else moment[1])

    if until is None:
        end.require(
            ended, "gives no date, so the unit is still running: give the option `until`, the day of the records"
        )
    last = np.inf if until is None else seconds(_until(until, order or (chosen if _settled(table, chosen) else None)))
    first = np.array([seconds(moments[cell]) for cell in start.cells])
    second = np.array([seconds(moments[cell]) if cell in moments else last for cell in end.cells])
    start.require(first <= last, "is after the option `until`")
    end.require(second <= last, "is after the option `until`")
    end.require(second >= first, f"is before the date in {quoted(start.name)}")
    return (second - first) / SECONDS[unit], ended, None if until is None else (last - second) / SECONDS[unit]


def _is_never(cell: str) -> bool:
    """Databases write a date such as 9999-12-31 or 0000-00-00 for one that has not come."""
    text = _text(cell)
    far = re.search(r"(?<![\d:.])(2099|2[1-9]\d\d|[3-9]\d{3})(?![\d:])|\.(2099|2999|9999)\b|^(0000|0001|1899)-", text)
    return bool(far and (readings(cell) or _NO_DATE.match(text))) or text == "99991231"


def _settled(table: dict[object, dict[str, Moment]], chosen: str) -> bool:
    return all(any(order not in found for found in table.values()) for order in ORDERS if order != chosen)


def _until(given: object, order: str | None) -> Moment:
    found = readings(str(given).strip())
    options = {found["own"]} if "own" in found else {x for name, x in found.items() if order in (None, name)}
    if len(options) != 1:
        raise ValueError(f"the option `until` is {quoted(given)}: write it as year, month and day, as in 2023-12-31")
    return options.pop()
