"""What the text in a cell means: numbers as people write them, and status codes."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxrel._numerics.record import quoted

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

_FAILED = "f fail fails failed failure dead death died event broken broke exact observed uncensored"
_RUNNING = (
    "s c susp suspend suspended suspension censored rightcensored running survived survivor surviving alive"
    " working unfailed notfailed nofailure removed withdrawn runout pass passed ok"
)
WORDS = dict.fromkeys(_FAILED.split(), True) | dict.fromkeys(_RUNNING.split(), False)
FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y"], True) | dict.fromkeys(["0", "false", "no", "n"], False)


class Column(NamedTuple):
    name: str
    cells: list[Any]
    rows: list[Any]

    def problem(self, index: Any, text: str) -> ValueError:
        cell = self.cells[int(index)]
        shown = f"{cell:g}" if isinstance(cell, float) else repr(cell[:40]) if cell else "the empty cell"
        return ValueError(f"row {self.rows[int(index)]}, column {quoted(self.name)}: {shown} {text}")

    def require(self, ok: Any, text: str) -> None:
        if not np.all(ok):
            raise self.problem(np.argmin(ok), text)


def is_number(cell: Any) -> bool:
    return isinstance(cell, float) or bool(NUMBER.fullmatch(cell))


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


def numbers(column: Column, mark: str, blank: float | None = None, plus: bool = False) -> tuple[Any, Any]:
    """The values, and which are marked as suspensions by ``120+`` or ``>120``."""
    pattern, plain = _PATTERNS[mark], _PLAIN[mark]
    values, marked = np.empty(len(column.cells)), np.zeros(len(column.cells), bool)
    for index, cell in enumerate(column.cells):
        if isinstance(cell, float):
            values[index] = cell
            continue
        if plus and (cell.endswith("+") or cell.startswith(">")):
            cell, marked[index] = cell.removesuffix("+").removeprefix(">").strip(), True
        endless = blank == np.inf and cell.lower() in ("inf", "+inf", "infinity", "\u221e", "na", "n/a", "nan", "*")
        if blank is not None and (not cell or endless):
            values[index] = blank
            continue
        try:
            values[index] = float(pattern.fullmatch(cell.replace("\u2212", "-"))[1].translate(plain))  # type: ignore[index]
        except (TypeError, ValueError):
            style = (
                f" with {quoted(mark)} as the decimal mark (see the option `decimal`)" if NUMBER.fullmatch(cell) else ""
            )
            raise column.problem(index, f"is not a number{style}") from None
    column.require(values >= 0, "is negative")
    column.require((values < np.inf) | (blank == np.inf), "is not finite")
    return values, marked


def code(cell: Any) -> str:
    """A status cell without case or spaces, and a number in its shortest form."""
    if isinstance(cell, float) or re.fullmatch(r"[+\-]?[0-9]+([.,][0-9]*)?([eE][+\-]?[0-9]+)?", cell):
        return f"{float(str(cell).replace(',', '.')):.15g}"
    return re.sub(r"[\s_]|(?<=[a-z])-", "", cell.lower())


def failures(column: Column, one_means: bool | None, failure: Any) -> Any:
    """Which rows are failures. ``one_means`` is whether 1 is one, or None if the heading does not tell."""
    codes = {cell: code(cell) for cell in dict.fromkeys(column.cells)}
    present = set(codes.values())
    if failure is not None:
        given = {
            code(x if isinstance(x, str) else float(x))
            for x in (failure if isinstance(failure, list | tuple) else [failure])
        }
        others = [
            text for text in dict.fromkeys(codes.values()) if text and text not in given and WORDS.get(text, True)
        ]
        if others and not present & given and not given <= FLAGS.keys() | WORDS.keys():
            raise ValueError(
                f"the option `failure` is {quoted(failure)}, which is nowhere in column {quoted(column.name)}"
            )
        meanings = dict.fromkeys(present - {""} - set(others[1:]), False) | dict.fromkeys(given, True)
        advice = "is a third status: list every value that means a failure in the option `failure`"
    else:
        meanings = dict(WORDS)
        if one_means is not None:
            meanings |= {text: flag == one_means for text, flag in FLAGS.items()}
        # Beside T, or alone under a heading such as "failed", F is or may be "false".
        if "t" in present or (present == {"f"} and one_means and code(column.name) != "status"):
            del meanings["f"]
            meanings |= {"f": not one_means} if "t" in present and one_means is not None else {}
        advice = "does not say whether the unit failed: name the value that means a failure with the option `failure`"
    known = {cell: meanings.get(text) for cell, text in codes.items()}
    column.require([known[cell] is not None for cell in column.cells], advice)
    return np.array([known[cell] for cell in column.cells], dtype=bool)
