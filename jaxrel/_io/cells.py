"""What the text in a cell means as a number."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.record import quoted

_SPACES = " \u00a0\u202f\u2009'\u2019"
NUMBER = re.compile(rf"[>+\-\u2212]? ?(?=[.,]?[0-9])[0-9.,{_SPACES}]+(?:[eE][+\-]?[0-9]+)? ?\+?")
_EITHER = re.compile(r"[^0-9]*[1-9][0-9]{0,2}[.,][0-9]{3}[ +]*")
"""1,234 or 1.234: the mark may be decimal, or may group thousands."""
_PATTERNS = {
    mark: re.compile(
        rf"([+\-]?(?:[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+|[0-9]*)(?:[{mark}][0-9]*)?(?:[eE][+\-]?[0-9]+)?)"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {".": str.maketrans("", "", "," + _SPACES), ",": str.maketrans(",", ".", "." + _SPACES)}
MISSING = frozenset(["", "*", "null", "\\n", "na", "n/a", "<na>", "nan", "nat", "none", "-", "\u2013", "\u2014"])
"""In lower case."""
_ENDLESS = {0.0: ("-inf", "-infinity", "-\u221e"), np.inf: ("inf", "+inf", "infinity", "\u221e")}
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}
FULL_WIDTH = re.compile("[\uff01-\uff5e]")


class Column(NamedTuple):
    name: str
    cells: list[Any]
    rows: list[Any]
    place: int = 0
    """Counting from 0."""

    def problem(self, index: int | np.integer, text: str) -> ValueError:
        cell = self.cells[int(index)]
        shown = f"{cell:g}" if isinstance(cell, float) else repr(cell[:40]) if cell else "the empty cell"
        return ValueError(f"row {self.rows[int(index)]}, column {quoted(self.name)}: {shown} {text}")

    def require(self, ok: Values | Sequence[bool] | bool, text: str) -> None:
        if not np.all(ok):
            raise self.problem(np.argmin(ok), text)

    @property
    def sample(self) -> list[Any]:
        """Its first cells that hold anything."""
        return list(itertools.islice((cell for cell in self.cells if not is_missing(cell)), 200))

    @property
    def is_numeric(self) -> bool:
        return 2 * sum(map(is_number, self.cells[:200])) >= len(self.cells[:200])


def narrow(cell: str) -> str:
    """Full-width digits and letters as ASCII, unless they are part of other text."""
    return text if (text := cell.translate(_NARROW)).isascii() else cell


def is_number(cell: Any) -> bool:
    return isinstance(cell, float) or bool(NUMBER.fullmatch(cell))


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def rough_number(cell: Any) -> float:
    """For guessing what a column is, before the decimal mark is known. NaN if it is no number."""
    for mark in ".," if isinstance(cell, str) and NUMBER.fullmatch(cell) else ():
        if match := _PATTERNS[mark].fullmatch(cell.strip(">+ ")):
            return float(match[1].translate(_PLAIN[mark]))
    return cell if isinstance(cell, float) else np.nan


def decimal_mark(columns: Iterable[Column], delimiter: str | None) -> str:
    """The mark that the numbers themselves prove. Where they prove nothing and it matters, ask."""
    doubt, whole = None, False
    for column in columns:
        for index, cell in enumerate(column.cells):
            if isinstance(cell, float):
                whole |= cell >= 10 and cell.is_integer()
            elif "." not in cell and "," not in cell:
                whole |= len(cell) > 1 and cell.isdigit()
            elif _EITHER.fullmatch(cell):
                doubt = doubt if doubt and "," not in cell else (column, index)
            elif NUMBER.fullmatch(cell):
                last = max(".,", key=cell.rfind)
                return last if cell.count(last) == 1 else ".,".replace(last, "")
    if doubt and ("," in doubt[0].cells[doubt[1]] or delimiter == ";" or (whole and delimiter != ",")):
        raise doubt[0].problem(doubt[1], "may hold a decimal mark or a thousands separator: give the option `decimal`")
    return "."


def _all_plain(column: Column, mark: str) -> Values | None:
    """The values at once, if every cell is digits and a point. Else None."""
    try:
        if not re.search("[^0-9.]" if mark == "." else "[^0-9]", "".join(column.cells)):
            return np.array(list(map(float, column.cells)))
    except (TypeError, ValueError):
        pass
    return None


def numbers(
    column: Column, mark: str, blank: float | None = None, plus: bool = False, end: bool = False, signed: bool = False
) -> tuple[Values, Values]:
    """The values, and which are marked as suspensions by ``120+`` or ``>120``.

    An empty cell is ``blank``. For the ``end`` of an interval, so are -1 and the words for a missing value.
    """
    pattern, plain = _PATTERNS[mark], _PLAIN[mark]
    values, marked = _all_plain(column, mark), np.zeros(len(column.cells), bool)
    cells, values = (column.cells, np.empty(marked.size)) if values is None else ([], values)
    empty = () if blank is None else {*MISSING, *_ENDLESS[blank]} if end else ("",)
    for index, cell in enumerate(cells):
        if isinstance(cell, float):
            values[index] = cell
            continue
        if plus and (cell.endswith("+") or cell.startswith(">")):
            cell, marked[index] = cell.removesuffix("+").removeprefix(">").strip(), True
        if empty and cell.lower() in empty:
            values[index] = blank
            continue
        try:
            values[index] = float(pattern.fullmatch(cell.replace("\u2212", "-"))[1].translate(plain))  # type: ignore[index]
        except (TypeError, ValueError):
            style = (
                f" with {quoted(mark)} as the decimal mark (see the option `decimal`)" if NUMBER.fullmatch(cell) else ""
            )
            raise column.problem(index, f"is not a number{style}") from None
    if end:
        values[(values == -1) | ((values == -np.inf) & (blank == 0))] = blank
    column.require(signed | (values >= 0), "is negative")
    column.require((abs(values) < np.inf) | (blank == np.inf), "is not finite")
    return values, marked


def whole_numbers(column: Column, mark: str, blank: float | None) -> Values:
    values = numbers(column, mark, blank)[0]
    column.require(values == np.floor(values), "is not a whole number (fractions need the option `weight`)")
    return values
