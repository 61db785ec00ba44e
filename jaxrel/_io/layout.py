"""Which rows are headings, units, totals and data."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number, rough_number
from jaxrel._io.dates import is_date
from jaxrel._io.sources import Row
from jaxrel._io.statuses import WORDS, code

_TOTAL = re.compile(r"(?i)((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal)\b[^0-9]{0,20}|.{1,20} total:?")
_STATISTIC = re.compile(r"(?i)(mean|average|avg|median|min(imum)?|max(imum)?|count|st\.? ?d\.? ?(ev|dev)?\.?)( \w+)?:?")


_LABEL = re.compile(f"{_TOTAL.pattern}|{_STATISTIC.pattern.removeprefix('(?i)')}")


def _known(cells: Sequence[Any], named: Sequence[str]) -> int:
    if any(is_number(cell) or is_date(cell) for cell in cells):
        return 0
    return sum(known.is_known(cell) or cell.lower() in named for cell in cells)


def score(rows: list[Row], named: Sequence[str]) -> int:
    return max((_known(cells, named) for _, cells in rows[:60]), default=0)


def _is_data(cells: Sequence[Any]) -> bool:
    """Whether a row could be an observation, perhaps with a mistyped number."""
    filled = [cell for cell in cells if cell not in ("", "*", "NULL")]
    numeric = [
        is_number(cell) or bool(re.fullmatch(r"[<~]?[0-9.,]+\S{0,3}( \w{1,5})?|(?i:nan|n/?a|inf|#\S+[!?a])", cell))
        for cell in filled
    ]
    return any(numeric) and all(number or code(cell) in WORDS for number, cell in zip(numeric, filled, strict=True))


def holds_units(cells: Sequence[object]) -> bool:
    """Whether a row under the headings only gives their units, such as ``(h)``."""
    filled = [str(cell).lower() for cell in cells if cell not in ("", "-")]
    units = [
        cell.rstrip(".") in {*known.UNITS, "unit", "units", "date"} - {"s"} or bool(re.fullmatch(r"[(\[].*[)\]]", cell))
        for cell in filled
    ]
    return (any(units) or filled in ([], ["s"])) and not re.search("[0-9]", "".join(filled))


def split(rows: list[Row], named: Sequence[str]) -> tuple[list[Row], Row | None, list[Row]]:
    """The rows above the headings, the headings if there are any, and the body."""
    start = next((i for i, (_, cells) in enumerate(rows[:60]) if _is_data(cells)), min(len(rows), 60))
    scores = [_known(cells, named) for _, cells in rows[:start]]
    if any(scores):
        at = max(range(start), key=lambda i: (scores[i], i))
    else:
        at = next((i for i in range(len(rows[:60])) if _starts_values(rows, i)), start)
        at = min(at, start) - 1
    # A row of units such as "hours" looks like headings, but lies under a fuller row of them.
    if at > 0 and holds_units(cells := rows[at][1]) and any(map(is_missing, cells)):
        above = rows[at - 1][1]
        at -= len(above) == len(cells) and all(above) and not any(map(is_number, above))
    if at < 0:
        return [], None, rows
    return rows[:at], rows[at], rows[at + 1 :]


def _starts_values(rows: list[Row], index: int) -> bool:
    """A lone date may belong to a title, unless it lies under a row of words."""
    cells, above = rows[index][1], [cell for cell in rows[index - 1][1] if cell != ""] * bool(index)
    dated = sum(map(is_date, cells))
    return any(map(is_number, cells)) or dated > 1 or (dated == 1 and len(above) > 1 and not any(map(is_date, above)))


def columns_of(headings: Row | None, body: list[Row]) -> list[Column]:
    names = [f"{cell:g}" if isinstance(cell, float) else cell for cell in headings[1]] if headings else []
    width = len(names) if headings else max(len(cells) for _, cells in body)
    for number, cells in body:
        if len(cells) > width and any(cell != "" for cell in cells[width:]):
            raise ValueError(
                f"row {number} has more cells than the {width} headings: see the options `delimiter` and `decimal`"
            )
    numbers = [number for number, _ in body]
    return [
        Column((names and names[i]) or str(i + 1), [row[i] if i < len(row) else "" for _, row in body], numbers, i)
        for i in range(width)
    ]


def without_totals(columns: list[Column]) -> tuple[list[Column], list[str]]:
    """A row that is labelled as a total or a mean is left out if its numbers bear that out."""
    size, labelled = len(columns[0].cells), dict[int, Column]()
    for column in columns:
        texts = {
            cell for cell in (column.cells[-8:] if column.is_numeric else set(column.cells)) if isinstance(cell, str)
        }
        if labels := {text for text in texts if len(text) < 40 and _LABEL.fullmatch(text)}:
            labelled |= {index: column for index, cell in enumerate(column.cells) if cell in labels}
    if not labelled or len(labelled) > max(size // 2, 8):
        return columns, []
    values = np.array([list(map(rough_number, column.cells)) for column in columns]).T
    plain, dropped = ~np.isin(np.arange(size), list(labelled)), list[int]()
    for index, column in sorted(labelled.items()):
        label, last = column.cells[index], not plain[index:].any()
        total, starts = bool(_TOTAL.fullmatch(label)), {0, dropped[-1] + 1 if dropped else 0}
        ends_a_list = last and column.cells.count(label) == 1 and plain[: np.count_nonzero(plain)].all()
        blocks = [values[start:index][plain[start:index]] for start in starts if total or ends_a_list]
        if (last and column.is_numeric and index) or any(_summarises(values[index], block, total) for block in blocks):
            dropped.append(index)
        elif total and ends_a_list and index:
            raise column.problem(index, "labels a total, but the rows above do not add up to it: delete or rename it")
    kept, gone = np.flatnonzero(~np.isin(np.arange(size), dropped)).tolist(), [columns[0].rows[i] for i in dropped]
    rows = [columns[0].rows[i] for i in kept]
    columns = [column._replace(cells=[column.cells[i] for i in kept], rows=rows) for column in columns]
    return columns, [f"Row {number} sums up other rows, and is not data." for number in gone]


def _summarises(row: Values, block: Values, total: bool) -> bool:
    """Whether each of the row's numbers is a statistic of its column, and for a total one is a sum."""
    given = ~np.isnan(row) & ~np.isnan(block).all(axis=0)
    if len(block) < 2 or not given.any():
        return False
    row, own = row[given], block[:, given]
    sums = np.vstack([np.nansum(own, axis=0), np.nan_to_num(block).T @ np.nan_to_num(own)])
    others = [f(own, axis=0) for f in (np.nanmean, np.nanmedian, np.nanstd, *(() if total else (np.nanmin, np.nanmax)))]
    others += [others[2] * (len(own) / (len(own) - 1)) ** 0.5, np.sum(~np.isnan(own), axis=0)]
    summed, other = (np.isclose(row, found, rtol=2e-3, atol=0).any(axis=0) for found in (sums, np.array(others)))
    return bool(np.all(summed | other) and (summed.any() or not total))
