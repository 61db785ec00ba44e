"""A data frame as LaTeX or Markdown."""

import itertools
import math
import numbers
from collections.abc import Callable, Container, Hashable, Mapping
from typing import Any, NamedTuple

from jaxrel._core.checks import whole
from jaxrel._core.record import quoted
from jaxrel._tables.labels import in_latex, in_markdown, printable


class _Style(NamedTuple):
    text: Callable[[str], str]
    number: Callable[[str], str]
    bold: str


class _Cells(NamedTuple):
    """A table's text, ready to be joined."""

    header: list[list[str]]
    """A row for each level of the columns' labels."""
    rows: list[list[str]]
    stubs: int
    """How many leading columns hold the rows' labels."""
    blocks: set[int]
    """The rows at which the outermost label changes."""
    notes: list[str]


def _as_frame(table: object) -> Any:
    import pandas as pd

    if isinstance(table, pd.Series):
        return table.to_frame()
    if isinstance(table, pd.DataFrame):
        return table
    for method in ("summary", "table"):
        if callable(getattr(type(table), method, None)):
            return getattr(table, method)()
    raise ValueError(f"give a data frame, a fit, a posterior, a ranking or a study's result, not {quoted(table)}")


def _number(value: Any, digits: int, exact: bool) -> str:
    """A number that would lose all but one of its digits, or be very long, gets an exponent."""
    if isinstance(value, numbers.Integral) or (exact and math.isfinite(value)):
        return f"{value:.15g}"
    if value and math.isfinite(value) and not min(10.0 ** (1 - digits), 0.1) <= abs(value) < 1e7:
        return f"{value:.{max(digits - 1, 1)}e}"
    return f"{value:.{digits}f}"


def _cells(
    table: object, digits: int | Mapping[Hashable, int], labels: Mapping[Hashable, str] | None, style: _Style
) -> _Cells:
    import pandas as pd

    frame = _as_frame(table)
    if frame.empty:
        raise ValueError("the table is empty")
    rows, columns = ([x if axis.nlevels > 1 else (x,) for x in axis] for axis in (frame.index, frame.columns))
    by_label = {k: whole(x, "digits", 0) for k, x in digits.items()} if isinstance(digits, Mapping) else {}
    usual = 4 if isinstance(digits, Mapping) else whole(digits, "digits", 0)
    stubs = 0 if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None else frame.index.nlevels
    known = {*itertools.chain(*rows, *columns), *frame.index.names}
    known |= {name for value in frame.to_numpy().flat if isinstance(value, Mapping) for name in value}
    for name in (*(labels or ()), *by_label):
        if name not in known:
            raise ValueError(f"the table has no label {quoted(name)}")
    best, counts = frame.attrs.get("best", ()), set(frame.attrs.get("counts", ()))

    def label(value: object) -> str:
        value = (labels or {}).get(value, value)
        return "" if value is None else style.text(value if isinstance(value, str) else str(value))

    def entry(value: object, keys: tuple[object, ...]) -> str:
        if isinstance(value, Mapping):
            return ", ".join(f"{label(name)} {entry(number, keys)}" for name, number in value.items())
        if value is None or value is pd.NA or value != value:
            return "--"
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            return style.text(str(value))
        places = next((by_label[key] for key in keys if key in by_label), usual)
        text = style.number(_number(value, places, not counts.isdisjoint(keys)))
        return style.bold.format(text) if frozenset(keys) in best else text

    def stub(place: int) -> list[str]:
        """A label that repeats the row above is left out."""
        row, above = rows[place], rows[place - 1] if place else ()
        return ["" if k < stubs - 1 and row[: k + 1] == above[: k + 1] else label(row[k]) for k in range(stubs)]

    depth = frame.columns.nlevels
    corners = [*[[""] * stubs] * (depth - 1), [label(name) for name in frame.index.names[:stubs]]]
    header = [corner + [label(key[level]) for key in columns] for level, corner in enumerate(corners)]
    body = [
        stub(place) + [entry(value, rows[place] + key) for value, key in zip(values, columns, strict=True)]
        for place, values in enumerate(frame.itertuples(index=False, name=None))
    ]
    blocks = {place for place in range(1, len(rows)) if stubs > 1 and rows[place][0] != rows[place - 1][0]}
    return _Cells(header, body, stubs, blocks, list(frame.attrs.get("notes", ())))


def latex_tabular(header: list[list[str]], rows: list[list[str]], left: int, blocks: Container[int] = ()) -> list[str]:
    """The first ``left`` columns are aligned to the left. A rule stands above each of the rows in ``blocks``."""
    aligns = "l" * left + "r" * (len(header[-1]) - left)
    lines = [rf"\begin{{tabular}}{{{aligns}}}", r"\hline", *(" & ".join(row) + r" \\" for row in header)]
    for place, row in enumerate(rows):
        if place == 0 or place in blocks:
            lines.append(r"\hline")
        lines.append(" & ".join(row) + r" \\")
    return [*lines, r"\hline", r"\end{tabular}"]


def markdown_table(header: list[str], rows: list[list[str]], left: int) -> list[str]:
    """The first ``left`` columns are aligned to the left."""
    first, *body = ("| " + " | ".join(row) + " |" for row in (header, *rows))
    return [first, "|" + "---|" * left + "---:|" * (len(header) - left), *body]


def _latex_number(text: str) -> str:
    mantissa, _, power = text.replace("inf", r"\infty").partition("e")
    return f"${mantissa}" + (rf" \times 10^{{{int(power)}}}" if power else "") + "$"


def to_latex(
    table: object,
    digits: int | Mapping[Hashable, int] = 4,
    *,
    labels: Mapping[Hashable, str] | None = None,
    caption: str | None = None,
) -> str:
    r"""A LaTeX ``tabular`` that needs no package. Text is escaped, unless it is a `TeX`.

    Parameters
    ----------
    table : a data frame, or a fit, a posterior, a ranking or a study's result, which gives its own table. The best
        entries of a study's table are bold.
    digits : decimal places, or a dict of them by the label of a row or a column. A number that is too small for them
        gets an exponent.
    labels : a dict from labels in the table to the text to write for them.
    caption : give one to have a ``table`` float, with the table's notes beneath it. Otherwise they are comments.

    Examples
    --------
    >>> import pandas as pd
    >>> print(to_latex(pd.DataFrame({"MSE": [0.01234]}, ["a_1"]), digits=3).splitlines()[4])
    a\_1 & $0.012$ \\
    """
    cells = _cells(table, digits, labels, _Style(in_latex, _latex_number, r"{{\boldmath{}}}"))
    stubs, header = cells.stubs, []
    for level, row in enumerate(cells.header):
        above = zip(*(upper[stubs:] for upper in cells.header[: level + 1]), strict=True)
        spans = [(key[-1], len(list(run))) for key, run in itertools.groupby(above)]
        joined = [text if width == 1 else rf"\multicolumn{{{width}}}{{c}}{{{text}}}" for text, width in spans]
        header.append(row if row is cells.header[-1] else row[:stubs] + joined)
    lines = latex_tabular(header, cells.rows, stubs, cells.blocks)
    if caption is None:
        return "\n".join([*lines, *(f"% {printable(note)}" for note in cells.notes)]) + "\n"
    notes = [rf"\par\smallskip{{\footnotesize {in_latex(note)}\par}}" for note in cells.notes]
    top = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{in_latex(caption)}}}"]
    return "\n".join([*top, *lines, *notes, r"\end{table}"]) + "\n"


def to_markdown(
    table: object, digits: int | Mapping[Hashable, int] = 4, *, labels: Mapping[Hashable, str] | None = None
) -> str:
    r"""A Markdown table, with its notes beneath it. Text is escaped, unless it is a `TeX`.

    Parameters
    ----------
    table, digits, labels : as in `to_latex`.

    Examples
    --------
    >>> import pandas as pd
    >>> print(to_markdown(pd.DataFrame({"MSE": [0.01234]}, ["a_1"]), digits=3).splitlines()[2])
    | a\_1 | 0.012 |
    """
    cells = _cells(table, digits, labels, _Style(in_markdown, str, "**{}**"))
    header = [", ".join(filter(None, column)) for column in zip(*cells.header, strict=True)]
    lines = markdown_table(header, cells.rows, cells.stubs)
    return "\n".join([*lines, *(f"\n{in_markdown(note)}" for note in cells.notes)]) + "\n"
