"""Columns that have no role: whether one may be a status after all, and what else each looks like."""

import re
from typing import Any

import numpy as np

from jaxrel._core.record import quoted
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number
from jaxrel._io.headings import says
from jaxrel._io.statuses import FAILED, FLAGS, RUNNING, SIDES, WORDS, code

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


def status_beside_ends(columns: list[Column], closed: Any, level: Any) -> Column | None:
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


def remarks(column: Column, failed: Any, has_count: bool) -> tuple[str, list[str]]:
    """A note that the column is not used, with the option that would use it, and any cautions."""
    name, values = column.name, {cell for cell in set(column.cells[:10_000]) if not is_missing(cell)}
    note, levels = f"Column {quoted(name)} is not used.", 1 < len(values) <= min(12, 0.75 * len(column.cells))
    numeric = all(map(is_number, values))
    if says(known.SAYS_CAUSE, name) or (levels and not numeric and _only_on_failures(column, failed)):
        return f"{note} If it gives each failure's cause, give it as the option `cause`.", []
    if numeric and known.plain(name) in ("weight", "weights", "w", "wt", "case weight"):
        return note, [f"{note} If it weights the rows, give it as the option `weight`."]
    if numeric and len(values) > 1 and says(known.SAYS_STRESS, name):
        term = "arrhenius" if re.search(r"(?i)temp|celsius|deg", name) else "power"
        return f"{note} If it is a stress, give the option `relation`, as in scale={term}({_as_argument(name)}).", []
    repeats = numeric and len(set(column.cells)) < len(column.cells)
    counts = repeats and all(code(cell).isdigit() for cell in set(column.cells))
    cautions = [f"column {quoted(name)} is not used. If it counts units, give it as the option `count`."]
    if levels:
        note += (
            f" If it sets {'stresses or ' * numeric}groups apart, give the option {'`relation` or ' * numeric}`group`."
        )
    return note, cautions * (counts and not has_count)


def _only_on_failures(column: Column, failed: Any) -> bool:
    cells = np.array(column.cells, object)
    return len(set(cells[~failed])) == 1 and set(cells[failed]).isdisjoint(cells[~failed])


def _as_argument(name: str) -> str:
    return name if name.isidentifier() else quoted(name)
