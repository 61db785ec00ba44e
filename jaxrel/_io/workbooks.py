"""From an xlsx or xls workbook to rows of cells, and to what its values alone do not show."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

from jaxrel._core.record import quoted
from jaxrel._io import sources
from jaxrel._io.cells import is_number
from jaxrel._io.sources import Grid, Hole, Row, Score, as_cell

_SPECIAL = re.compile(rb"<(?:\w+:)?(?:f[ >/]|mergeCell )|hidden=[\"'](?:1|true)")


def _rows(lines: Iterable[Iterable[object]], limit: int | None = None) -> list[Row]:
    rows: list[Row] = []
    cells = 0
    for number, values in enumerate(lines, 1):
        row = list(map(as_cell, values))
        if (cells := cells + len(row) + 1) > sources.MAX_CELLS:
            raise OverflowError
        if any(cell != "" for cell in row):
            rows.append((number, row))
        if len(rows) == limit:
            break
    return rows


class _Xlsx:
    kind = "xlsx"

    def __init__(self, raw: bytes) -> None:
        import openpyxl

        self._archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(entry.file_size for entry in self._archive.infolist()) > sources.MAX_BYTES:
            raise OverflowError
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        self.pages = {page.title: page for page in book.worksheets}
        self.hidden = [name for name, page in self.pages.items() if page.sheet_state != "visible"]

    def lines(self, name: str) -> Iterator[Iterable[object]]:
        # Some writers record a wrong size, which would cut rows off.
        self.pages[name].reset_dimensions()
        return self.pages[name].iter_rows(values_only=True)

    def marks(self, name: str) -> tuple[list[Hole], list[int]]:
        """openpyxl's fast reader shows no merged cells or hidden rows, nor whether a formula's value was saved."""
        from openpyxl.utils import range_boundaries

        def hole(reference: Any, merged: bool) -> Hole:
            left, top, right, bottom = range_boundaries(reference)
            return Hole(top, bottom, left - 1, right - 1, merged)

        text = self._archive.read(self.pages[name]._worksheet_path)  # noqa: SLF001
        holes, hidden, zeros, computed, number, place = [], [], [], False, 0, 0
        for _, element in ElementTree.iterparse(io.BytesIO(text)) if _SPECIAL.search(text) else ():
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                holes.append(hole(element.get("ref"), True))
            if tag != "row":
                continue
            number, place = int(element.get("r", number + 1)), 0
            hidden += [number] if element.get("hidden") in ("1", "true") else []
            for cell in element:
                place = hole(cell.get("r"), False).left + 1 if cell.get("r") else place + 1
                if (formula := cell.find("{*}f")) is not None:
                    value, array = cell.findtext("{*}v"), formula.get("t") == "array" and formula.get("ref")
                    own = hole(array, False) if array else Hole(number, number, place - 1, place - 1, False)
                    if not value and (value is None or cell.get("t") != "str") and cell.find("{*}is") is None:
                        holes.append(own)
                    zeros += [own] if value == "0" else []
                    computed |= bool(value) and value != "0"
            element.clear()
        # Some writers save 0 for every formula, and leave the work to the program that opens the file.
        stale = (
            zeros and not computed and re.search(rb'fullCalcOnLoad="(1|true)', self._archive.read("xl/workbook.xml"))
        )
        return holes + (zeros if stale else []), hidden


class _Xls:
    kind = "xls"

    def __init__(self, raw: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())
        self.pages = {page.name: page for page in self._book.sheets()}
        self.hidden = [name for name, page in self.pages.items() if page.visibility]

    def lines(self, name: str) -> Iterator[Iterable[object]]:
        return (list(map(self._value, row)) for row in self.pages[name].get_rows())

    def _value(self, cell: Any) -> Any:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_DATE:
            pattern = self._book.format_map[self._book.xf_list[cell.xf_index].format_key].format_str
            if re.search(r"(?i)\[[hms]+\]", pattern):
                return sources.Duration(86_400 * cell.value)
            moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
            return moment if cell.value >= 1 else moment.time()
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def marks(self, name: str) -> tuple[list[Hole], list[int]]:
        page = self.pages[name]
        holes = [Hole(top + 1, bottom, left, right - 1, True) for top, bottom, left, right in page.merged_cells]
        return holes, [number + 1 for number, row in page.rowinfo_map.items() if row.hidden]


def from_workbook(raw: bytes, sheet: str | None, score: Score, settled: Sequence[str] = ()) -> Grid:
    """The ``settled`` sheets, in lower case, are not looked at unless one is asked for."""
    reader = _Xlsx if raw.startswith(b"PK") else _Xls
    try:
        with warnings.catch_warnings(action="ignore"):
            book = reader(raw)
            shown = [name for name in book.pages if name not in book.hidden and name.lower() not in settled]
            heads = {name: rows for name in shown if (rows := _rows(book.lines(name), 60))}
            names = [name for name in heads if score(heads[name])] or list(heads)
            names = names if sheet is None else [name for name in book.pages if name.lower() == str(sheet).lower()]
            grid = Grid(_rows(book.lines(names[0])), None, *book.marks(names[0])) if len(names) == 1 else Grid([])
    except OverflowError:
        limits = f"{sources.MAX_BYTES >> 20} MiB unpacked or {sources.MAX_CELLS:,} cells"
        raise ValueError(f"the workbook is larger than the limit of {limits}: save the sheet as CSV") from None
    except Exception as error:  # A damaged workbook fails in zipfile, the XML parser or a reader, each in its own way.
        hint = "is this an old xls workbook with a password? Save" if reader is _Xls else "save"
        raise ValueError(f"this is not a readable {reader.kind} workbook ({error}): {hint} it as xlsx or CSV") from None
    if len(names) != 1 and (heads or book.hidden or sheet is not None):
        raise ValueError(f"choose one of the sheets {', '.join(map(repr, book.pages))} with the option `sheet`")
    if len(book.pages) == 1 or not names:
        return grid
    others = [name for name in heads if name != names[0] and sheet is None and _holds_a_table(heads[name])]
    notes = [f"The sheet {quoted(names[0])} was read."]
    notes += [f"The hidden sheet {quoted(name)} was not." for name in book.hidden if name != names[0]]
    advice = f"was not read. If only {quoted(names[0])} is wanted, give that as the option `sheet`."
    return grid._replace(
        notes=notes, cautions=[f"The sheet {quoted(name)} holds numbers, but {advice}" for name in others]
    )


def _holds_a_table(rows: list[Row]) -> bool:
    return sum(any(map(is_number, cells)) for _, cells in rows) > 2


def sheet_names(raw: bytes) -> list[str]:
    """In lower case, for a workbook that has been read once."""
    with warnings.catch_warnings(action="ignore"):
        return [name.lower() for name in (_Xlsx if raw.startswith(b"PK") else _Xls)(raw).pages]
