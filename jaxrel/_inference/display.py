"""Small tables that read well in a terminal and in a notebook."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxrel._core.status import Status
from jaxrel._tables.labels import printable

if TYPE_CHECKING:
    import pandas as pd


def frame(rows: object) -> "pd.DataFrame":
    """Pandas is slow to import, so it waits until a frame is asked for."""
    import pandas as pd

    return pd.DataFrame(rows)


def summary_frame(
    labels: Sequence[str], header: Sequence[str], rows: Iterable[object], notes: Sequence[str]
) -> "pd.DataFrame":
    """A labelled frame, with the notes that `to_latex` writes beneath it."""
    import pandas as pd

    found = pd.DataFrame(list(rows), pd.Index(labels, dtype=object), list(header))
    found.attrs["notes"] = list(notes)
    return found


def status_notes(statuses: Iterable[Status]) -> list[str]:
    """A line for each distinct status but OK."""
    return [f"{status.name}: {status.message}" for status in dict.fromkeys(statuses) if status]


def cell(value: Any) -> str:
    if isinstance(value, str):
        return printable(value)
    return "-" if np.isnan(value) else f"{float(value):.6g}"


class Table(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        rows = [[cell(value) for value in row] for row in (self.header, *self.rows)] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligns = ["<" if isinstance(value, str) else ">" for value in (self.rows[0] if self.rows else ())]
        lines = ["  " + "  ".join(map("{:{}{}}".format, row, aligns, widths)).rstrip() for row in rows]
        return "\n".join([cell(self.title), *lines, *map(cell, self.notes)])

    def html(self) -> str:
        def tag(name: str, value: object) -> str:
            return f"<{name}>{html.escape(cell(value))}</{name}>"

        rows = ["".join(tag("th", name) for name in self.header)]
        rows += ["".join(tag("td", value) for value in row) for row in self.rows]
        table = "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>" if self.rows else ""
        return f"<div>{tag('b', self.title)}{table}{''.join(tag('p', note) for note in self.notes)}</div>"


class Displayed:
    """Shows an object as the table that its ``displayed`` returns."""

    def displayed(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.displayed().text()

    def _repr_html_(self) -> str:
        return self.displayed().html()


def for_json(fields: dict[str, object]) -> dict[str, object]:
    """With plain numbers, and None for those that JSON lacks."""

    def plain(value: object) -> object:
        value = value.item() if isinstance(value, np.ndarray | np.generic | jax.Array) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    def walk(node: object) -> object:
        if isinstance(node, dict):
            return {name: walk(own) for name, own in node.items()}
        return list(map(walk, node)) if isinstance(node, list | tuple) else plain(node)

    return {name: walk(own) for name, own in fields.items()}


def as_rows(summary: "pd.DataFrame") -> list[dict[str, object]]:
    return [{"target": label, **row} for label, row in summary.to_dict("index").items()]
