"""Tables in which a row is not one record. Each shape rewrites its table as one in which it is."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel._core.record import quoted
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, is_number, rough_number, whole_numbers
from jaxrel._io.roles import choose, listed

CELLS = "the cells"
"""The heading of a column of readings that is made from a column for each unit."""


class Table(NamedTuple):
    columns: list[Column]
    chosen: dict[str, object]
    """The column that an option gives for each role."""


class Rewritten(NamedTuple):
    table: Table
    note: str


Shape = Callable[[Table, Mapping[str, object]], Rewritten | None]
"""From a table and the reader's options. It gives None for a table of another shape."""


def _rows(column: Column, index: list[int]) -> Column:
    return column._replace(cells=[column.cells[i] for i in index], rows=[column.rows[i] for i in index])


def _is_wide(time: Column, others: list[Column]) -> bool:
    """Whether the times rise, and every other column could hold one unit's readings."""
    rises = np.all(np.diff(list(map(rough_number, time.cells))) > 0)
    return bool(rises and others) and all(
        len(set(filter(is_number, x.sample))) > 2 and not known.says(known.SAYS_STRESS, x.name) for x in others
    )


def column_for_each_unit(table: Table, options: Mapping[str, object]) -> Rewritten | None:
    """Readings of wear, with a row for each time. It is never guessed, unless readings are expected."""
    columns, chosen = [column for column in table.columns if column.sample], table.chosen
    asked = chosen.get("value") == "all" and all(column.name.lower() != "all" for column in columns)
    if not columns or not (asked or (options.get("expects_readings") and chosen.keys() <= {"time"})):
        return None
    time = choose(table.columns, "time", chosen["time"]) if "time" in chosen else columns[0]
    units = [column for column in columns if column is not time]
    if not asked and not _is_wide(time, units):
        return None
    for name in sorted(chosen.keys() - {"time", "value"} | options.keys() & {"covariates"}):
        raise ValueError(f"the option `{name}` is given, but each column holds the readings of one unit")
    if len({column.name for column in units}) < len(units) or not units:
        raise ValueError(f"beside the times, each unit needs a column with a heading of its own: {listed(columns)}")
    for column in units:
        column.require([is_number(cell) or is_missing(cell) for cell in column.cells], "is not a number")
    cells = [(unit, row) for unit in units for row, cell in enumerate(unit.cells) if not is_missing(cell)]
    time = _rows(time, [row for _, row in cells])._replace(place=0)
    labels = Column("the headings", [unit.name for unit, _ in cells], time.rows, 1)
    values = Column(CELLS, [unit.cells[row] for unit, row in cells], time.rows, 2)
    roles: dict[str, object] = {"time": time.name, "system": labels.name, "value": values.name}
    blanks = len(units) * len(units[0].cells) - len(cells)
    note = f"Each of these columns holds one unit's readings: {listed(units)}." + (
        f" Blank cells, in which a unit was not read: {blanks}." if blanks else ""
    )
    return Rewritten(Table([time, labels, values], roles), note)


def inspected_once(table: Table, options: Mapping[str, object]) -> Rewritten | None:
    """At each age a new sample was inspected, and some of its units were found to have failed."""
    if (choice := table.chosen.get("inspected", "none")) == "none":
        return None
    for name in sorted(options.keys() & {"status", "at_risk", "system", "failure", "suspension", "left_censored"}):
        raise ValueError(f"the option `{name}` is given, but each row is a sample that was inspected once")
    inspected = choose(table.columns, "inspected", choice)
    named = [x for x in table.columns if x is not inspected and known.says(known.SAYS_FAILED, x.name)]
    if "count" not in table.chosen and len(named) != 1:
        raise ValueError("the option `inspected` needs the failures that were found in each row, as the option `count`")
    failed = choose(table.columns, "count", table.chosen["count"]) if "count" in table.chosen else named[0]
    mark = str(options.get("decimal", "."))
    sizes, failures = whole_numbers(inspected, mark, None), whole_numbers(failed, mark, 0.0)
    failed.require(failures <= sizes, f"is more than the units in {quoted(inspected.name)}")
    columns = [_rows(column, [*range(sizes.size)] * 2) for column in table.columns]
    columns[inspected.place] = columns[inspected.place]._replace(
        cells=[*failures.tolist(), *(sizes - failures).tolist()]
    )
    columns[failed.place] = columns[failed.place]._replace(cells=["left censored"] * sizes.size + ["ok"] * sizes.size)
    roles = {role: x for role, x in table.chosen.items() if role != "inspected"}
    note = "Each row is a sample that was inspected once: its failures came at some time before then."
    return Rewritten(Table(columns, roles | {"count": inspected.name, "status": failed.name}), note)


SHAPES: tuple[Shape, ...] = (column_for_each_unit, inspected_once)
