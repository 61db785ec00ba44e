"""Tables as frames, CSV, Markdown and LaTeX. A label stays text in each."""

import csv
import io
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxrel._inference.display import Table, cell
from jaxrel._studies.files import atomically
from jaxrel._tables.labels import in_latex, in_markdown
from jaxrel._tables.writing import latex_tabular, markdown_table

Row = dict[str, Any]


def with_error(value: float, error: float) -> str:
    """Round to the second digit of the error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return cell(value)
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 7:
        return f"{value:.{max(places, 0)}f} ({error:.{max(places, 0)}f})"
    return f"{value:.3e} ({error:.1e})"


def as_csv(rows: list[Row]) -> str:
    def guarded(value: object) -> object:
        """A spreadsheet would run a label that starts like a formula."""
        return "'" + value if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(rows[0])
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
        map(guarded, r.values()) for r in rows
    )
    return text.getvalue()


def _escaped(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    """The header, and then the rows."""
    return [[escape(x if isinstance(x, str) else cell(x)) for x in row] for row in (table.header, *table.rows)]


def as_markdown(table: Table) -> str:
    header, *rows = _escaped(table, in_markdown)
    lines = markdown_table(header, rows, len(header))
    return "\n".join([in_markdown(table.title), "", *lines, "", *map(in_markdown, table.notes)]) + "\n"


def as_latex(table: Table) -> str:
    header, *rows = _escaped(table, in_latex)
    comments = [f"% {cell(line)}" for line in (table.title, *table.notes)]
    return "\n".join([*comments, *latex_tabular([header], rows, len(header))]) + "\n"


def save(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        with atomically(Path(path)) as file:
            file.write(text.encode())
    return text
