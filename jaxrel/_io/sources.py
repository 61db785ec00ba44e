"""From a file, a workbook or a frame to rows of cells."""

import codecs
import csv
import io
import itertools
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxrel._numerics.record import quoted

MAX_BYTES = 200 * 2**20
"""For a file, and for a workbook once unpacked."""
MAX_CELLS = 20_000_000

Row = tuple[Any, Sequence[Any]]
"""A row's number as the user sees it, and its cells: stripped text, or numbers."""
Score = Callable[[list[Row]], int]
"""How many known headings the first rows hold."""


class Grid(NamedTuple):
    rows: list[Row]
    delimiter: str | None = None


def contents(source: Any) -> bytes:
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
        raise ValueError("this is not a text file or an xlsx workbook: save it as CSV")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, delimiter: str, limit: int | None = None) -> list[Row]:
    lines: Any = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    # A character that no file holds stands for "one column".
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True, strict=limit is None)
    # The garbage collector stops visiting a tuple of strings, but would walk a million lists again and again.
    rows = ((reader.line_num, tuple(map(str.strip, row))) for row in reader)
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
        widths = [len(cells) for _, cells in rows]
        # A delimiter must split most rows, and the first with text too: else the commas are decimal marks.
        wide = sum(width > 1 for width in widths) * 2 >= len(widths) > 0
        heading = [len(cells) for _, cells in rows if re.match(r"[^\W\d]", cells[0])]
        if not wide or (candidate == "," and ((decimal == "," and not heading) or max(heading, default=2) == 1)):
            return (score(rows) if score(rows) > 1 else -1), False
        return score(rows), candidate != " " or len(set(widths)) == 1

    if delimiter is None:
        merits = {candidate: merit(candidate) for candidate in "\t;,| "}
        merits[""] = (score(_split(text[:200_000], "", 200)), False)
        if merits[""][0] > 0:
            del merits[" "]
        delimiter = max(merits, key=lambda candidate: merits[candidate])
    if (text.count(delimiter) if delimiter else 0) + max(text.count("\n"), text.count("\r")) > MAX_CELLS:
        raise ValueError(f"the file has more than the limit of {MAX_CELLS:,} cells: group equal rows into counts")
    return Grid(_split(text, delimiter), delimiter)


def as_cell(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    return float(value) if value == value else ""


def from_workbook(raw: bytes, sheet: str | None, score: Score) -> Grid:
    import openpyxl

    def load(computed: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
        return {page.title: page for page in book.worksheets}

    def rows_of(page: Any, limit: int | None = None) -> list[Row]:
        # Some writers record a wrong size, which would cut rows off.
        page.reset_dimensions()
        rows: list[Row] = []
        cells = 0
        for number, values in enumerate(page.iter_rows(values_only=True), 1):
            if (cells := cells + len(values) + 1) > MAX_CELLS:
                raise OverflowError
            row = list(map(as_cell, values))
            if any(cell != "" for cell in row):
                rows.append((number, row))
            if len(rows) == limit:
                break
        return rows

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > MAX_BYTES:
            raise OverflowError
        with warnings.catch_warnings(action="ignore"):
            pages = load(True)
            heads = {name: rows for name, page in pages.items() if (rows := rows_of(page, 60))}
            names = [name for name in heads if score(heads[name])] or list(heads)
            names = names if sheet is None else [name for name in pages if name.lower() == str(sheet).lower()]
            rows = rows_of(pages[names[0]]) if len(names) == 1 else []
            formulas = rows_of(load(False)[names[0]]) if len(names) == 1 and _has_formulas(raw) else []
    except OverflowError:
        limits = f"{MAX_BYTES >> 20} MiB unpacked or {MAX_CELLS:,} cells"
        raise ValueError(f"the workbook is larger than the limit of {limits}: save the sheet as CSV") from None
    except Exception as error:  # A damaged workbook fails in zipfile, the XML parser or openpyxl, each in its own way.
        raise ValueError(f"this is not a readable xlsx workbook ({error}): save it as xlsx or CSV") from None
    if len(names) != 1 and (heads or sheet is not None):
        raise ValueError(f"choose one of the sheets {', '.join(map(repr, pages))} with the option `sheet`")
    values = dict(rows)
    for number, cells in formulas:
        for column, cell in enumerate(cells):
            if str(cell).startswith("=") and values.get(number, [])[column : column + 1] in ([], [""]):
                raise ValueError(f"row {number}, column {column + 1} is a formula with no value: paste it as a value")
    return Grid(rows)


def _has_formulas(raw: bytes) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    return any(
        re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in archive.namelist() if "worksheets/" in name
    )


def from_frame(frame: Any) -> Grid:
    frame = frame.to_frame(name="time" if frame.name is None else frame.name) if frame.ndim == 1 else frame
    named = not all(isinstance(name, int) for name in frame.columns)
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows: list[Row] = [
        (label, [as_cell(getattr(x, "item", lambda x=x: x)()) for x in row])
        for label, row in zip(frame.index, values, strict=True)
    ]
    headings: Row = "of headings", [str(name).strip() for name in frame.columns]
    return Grid([headings] * named + rows)


def load(
    source: Any, sheet: str | None, encoding: str | None, delimiter: str | None, decimal: str | None, score: Score
) -> Grid:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame | pandas.Series):
        return from_frame(source)
    raw = contents(source)
    if raw.startswith(b"PK\3\4"):
        return from_workbook(raw, sheet, score)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old xls workbook, or one with a password: save it as xlsx or CSV")
    if sheet is not None:
        raise ValueError("the option `sheet` is given, but this is not a workbook")
    return from_text(decode(raw, encoding), delimiter, decimal, score)
