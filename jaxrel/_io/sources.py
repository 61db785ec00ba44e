"""From a text file or a frame to rows of cells."""

import codecs
import collections
import csv
import datetime
import io
import itertools
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxrel._core.record import quoted
from jaxrel._io.cells import FULL_WIDTH, narrow
from jaxrel._io.headings import SAYS_NAME, SAYS_TIME, STRONG, WEAK, plain, says

MAX_BYTES = 200 * 2**20
"""For a file, and for a workbook once unpacked."""
MAX_CELLS = 20_000_000

Row = tuple[Any, Sequence[Any]]
"""A row's number as the user sees it, and its cells: stripped text, or numbers."""
Score = Callable[[list[Row]], int]
"""How many known headings the first rows hold."""


class Duration(float):
    """In seconds."""


class Hole(NamedTuple):
    """Cells that are merged, or else hold a formula with no saved value. Rows count from 1, and columns from 0."""

    top: int
    bottom: int
    left: int
    right: int
    merged: bool


class Grid(NamedTuple):
    rows: list[Row]
    delimiter: str | None = None
    holes: Sequence[Hole] = ()
    hidden: Sequence[int] = ()
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()


def contents(source: object) -> bytes:
    too_large = ValueError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB: group equal rows into counts")
    if isinstance(source, str | os.PathLike) and source != "-":
        try:
            if os.path.getsize(source) > MAX_BYTES:
                raise too_large
            with open(source, "rb") as file:
                return contents(file)
        except OSError as error:
            raise ValueError(f"cannot read {os.fspath(source)}: {error.strerror}") from None
    if isinstance(source, str):
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if not hasattr(source, "read"):
        raise ValueError(f"cannot read a {type(source).__name__}: give a path, a file, a frame or SciPy's CensoredData")
    raw = source.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise too_large
    return codecs.BOM_UTF8 + raw.encode() if isinstance(raw, str) else raw


def decode(raw: bytes, encoding: str | None) -> str:
    """A wrong 8-bit code page can garble a label but not a number, so Windows-1252 is a safe last resort."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if raw.startswith(mark)), encoding)
    if encoding is None and b"\0" in raw[:4096]:
        import charset_normalizer

        wide = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
        matches = charset_normalizer.from_bytes(raw[:4096], cp_isolation=wide, threshold=1.0)
        encoding = (
            max(matches, key=lambda m: sum(map(str.isdigit, str(m))) - str(m).count("\0")).encoding if matches else None
        )
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"the file is not {encoding} text ({error}): give the option `encoding`") from None
        text = raw.decode("cp1252", errors="replace")
    if re.search("[\0-\x08]", text):
        raise ValueError("this is not a text file or a workbook: save it as CSV")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, delimiter: str, limit: int | None = None) -> list[Row]:
    lines: Any = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    # A character that no file holds stands for "one column".
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True, strict=limit is None)
    # The garbage collector stops visiting a tuple of strings, but would walk a million lists again and again.
    clean = (lambda cell: narrow(cell).strip()) if not text.isascii() and FULL_WIDTH.search(text) else str.strip
    rows = ((reader.line_num, tuple(map(clean, row))) for row in reader)
    try:
        return list(itertools.islice((row for row in rows if any(row[1])), limit))
    except csv.Error as error:
        if limit:
            return []
        raise ValueError(f"row {reader.line_num} is not valid CSV: {error}") from None


def from_text(text: str, delimiter: str | None, decimal: str | None, score: Score) -> Grid:
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, or tab or space, not {quoted(delimiter)}")

    def merit(candidate: str) -> tuple[int, bool]:
        rows = _split(text[:200_000], candidate, 200)
        if candidate == " " and rows and _other_delimiter(rows, score):
            return -1, False
        widths = [len(cells) for _, cells in rows]
        # A delimiter must split most rows, and the first with text too: else the commas are decimal marks.
        wide = sum(width > 1 for width in widths) * 2 >= len(widths) > 0
        heading = [len(cells) for _, cells in rows if re.match(r"[^\W\d]", cells[0])]
        if not wide or (candidate == "," and ((decimal == "," and not heading) or max(heading, default=2) == 1)):
            return (score(rows) if score(rows) > 1 else -1), False
        return score(rows), candidate != " " or len(set(widths)) == 1

    if delimiter is None:
        merits = {
            candidate: merit(candidate) for candidate in "\t;,|" + ("\uff0c" if "\uff0c" in text[:999] else "") + " "
        }
        merits[""] = (score(_split(text[:200_000], "", 200)), False)
        if merits[""][0] > 0:
            del merits[" "]
        delimiter = max(merits, key=lambda candidate: merits[candidate])
    if (text.count(delimiter) if delimiter else 0) + max(text.count("\n"), text.count("\r")) > MAX_CELLS:
        raise ValueError(f"the file has more than the limit of {MAX_CELLS:,} cells: group equal rows into counts")
    rows = _split(text, delimiter)
    return Grid(_without_extra_tabs(rows) if delimiter == "\t" and "\t\t" in text else rows, delimiter)


def _other_delimiter(rows: list[Row], score: Score) -> bool:
    """Whether, in rows that were split at spaces, the headings and all below them hold as many of another delimiter."""
    start = max(range(min(len(rows), 60)), key=lambda index: score(rows[index : index + 1]))
    lines = [" ".join(cells) for _, cells in rows[start : start + 20]]
    return any(mark in lines[0] and len({line.count(mark) for line in lines}) == 1 for mark in "\t;,|")


def _without_extra_tabs(rows: list[Row]) -> list[Row]:
    """Tabs only line columns up if, below any title, every row but a total fills as many cells."""
    closed: list[Row] = [(number, tuple(filter(None, cells))) for number, cells in rows]
    width = collections.Counter(len(cells) for _, cells in closed).most_common(1)[0][0] if rows else 0
    start = next((index for index, (_, cells) in enumerate(closed) if len(cells) >= width), 0)
    body = [cells for _, cells in closed[start:] if not cells[0].lower().startswith("total")]
    gaps = {tuple(i for i, cell in enumerate(cells) if cell) for _, cells in rows[start : start + 1000]}
    regular = width > 1 and len(gaps) > 1 and all(len(cells) == width for cells in body)
    return closed if regular else rows


def as_cell(value: object) -> object:
    if isinstance(value, Duration | datetime.timedelta):
        return value if isinstance(value, Duration) else Duration(value / datetime.timedelta(seconds=1))
    # A long whole number stays text, as it is in a file, since a float may not hold its digits.
    if isinstance(value, bool) or not isinstance(value, int | float) or (isinstance(value, int) and abs(value) >= 1e15):
        text = "" if value is None else str(value)
        return (text if text.isascii() else narrow(text)).strip()
    return float(value) if value == value else ""


def _plain(value: Any) -> Any:
    """NumPy's ``item`` would turn a time in nanoseconds into a bare integer."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return value if kind is None else (value.astype(f"{kind}8[us]") if kind in "Mm" else value).item()


def from_frame(frame: Any) -> Grid:
    """The named levels of its index are columns too."""
    levels = [name for name in frame.index.names if name is not None]
    if frame.ndim == 1:
        # Whole numbers beside times are what groupby(...).size() gives.
        timed = any(
            says(SAYS_TIME, name) or "time" in (STRONG.get(plain(name)), WEAK.get(plain(name))) for name in levels
        )
        counts = frame.dtype.kind in "iu" and (timed or len(levels) > 1)
        if frame.name is None and levels and frame.dtype.kind in "iu" and not counts and not says(SAYS_NAME, levels[0]):
            raise ValueError(f"these may be times, or counts of the times in {quoted(levels[0])}: name the series")
        frame = frame.to_frame(name=("count" if counts else "time") if frame.name is None else frame.name)
    named = bool(levels) or not all(isinstance(name, int) for name in frame.columns)
    if levels := [name for name in levels if name not in frame.columns]:
        frame = frame.reset_index(levels).set_axis(frame.index.to_flat_index())
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows: list[Row] = [
        (label, [as_cell(_plain(x)) for x in row]) for label, row in zip(frame.index, values, strict=True)
    ]
    headings: Row = "of headings", [str(name).strip() for name in frame.columns]
    return Grid([headings] * named + rows)
