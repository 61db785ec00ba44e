"""A table of returns, beside a separate table of shipments."""

from typing import Any

import numpy as np

from jaxrel._core.record import quoted
from jaxrel._data.conditions import as_label
from jaxrel._data.rows import Rows
from jaxrel._io import dates, warranty
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_missing, whole_numbers
from jaxrel._io.roles import choose, names_rows


def _periods(cells: list[str]) -> tuple[str, Any] | None:
    """The kind of some labels, and their numbers. A date stands for its month."""
    distinct = list(dict.fromkeys(cells))
    days = [set(dates.readings(cell).values()) for cell in distinct]
    if all(len(day) == 1 for day in days):
        months = np.array([day.pop()[0] // dates.DAY for day in days]).astype("datetime64[D]").astype("datetime64[M]")
        found: Any = "month", months.astype(int) + 12 * 1970 + 1
    elif (found := warranty.numbered(distinct)) is None or found[0] == "name":
        return None
    return found[0], np.array(list(map(dict(zip(distinct, found[1], strict=True)).get, cells)))


def _one(columns: list[Column], table: str, what: str) -> Column:
    if len(columns) != 1:
        raise ValueError(f"the table of {table} needs one column of {what}, and has {len(columns)}")
    return columns[0]


def _dated(columns: list[Column]) -> list[Column]:
    """Bare numbers are periods only if the heading says so."""
    named = [x for x in columns if x.sample and (not x.is_numeric or known.says(known.SAYS_PERIOD, x.name))]
    return [column for column in named if _periods(column.cells)]


def read(
    returns: list[Column], sales: list[Column], mark: str, options: warranty.Options, given: dict[str, object]
) -> Any:
    """``returns`` has a row for each claim, or for each number of them, with the periods of its shipment and return."""
    what = "periods, such as 2025-03"
    sold = _one(_dated(sales), "sales", what)
    units = _one([x for x in sales if x is not sold and x.is_numeric], "sales", "numbers of units")
    if len(pair := _dated(returns)) != 2:
        raise ValueError(f"the table of returns needs two columns of {what}: those of the shipment and of the return")
    found: Any = [_periods(column.cells) for column in (sold, *pair)]
    if len({kind for kind, _ in found}) > 1:
        raise ValueError("the tables of sales and returns must label their periods alike")
    (kind, cohorts), (shipped, returned) = found[0], sorted((x for _, x in found[1:]), key=np.sum)
    start, end = pair if shipped is found[1][1] else pair[::-1]
    end.require(returned >= shipped, f"is before {quoted(start.name)}")
    start.require(np.isin(shipped, cohorts), "is not in the table of sales")
    others = [column for column in returns if column.sample and column is not start and column is not end]
    counted = [
        x
        for x in others
        if x.is_numeric
        and (known.says(known.SAYS_COUNT, x.name) or known.says(known.SAYS_RETURN, x.name))
        and not names_rows(x)
    ]
    chosen = {
        role: choose(returns, role, given[role]) for role in ("count", "cause") if given.get(role, "none") != "none"
    }
    count = chosen.get("count") or (_one(counted, "returns", "counts") if counted and "count" not in given else None)
    counts = whole_numbers(count, mark, 0.0) if count else np.ones(shipped.size)
    last = max(returned.max(), cohorts.max())
    if "until" in given:
        if (until := _periods([str(given["until"])])) is None or until[0] != kind or until[1][0] < returned.max():
            raise ValueError(
                f"the option `until` must be a period like the tables', from {quoted(end.cells[returned.argmax()])} on"
            )
        last = until[1][0]
    # As in a chart, where returns come in the period of the shipment itself, that is the first.
    first, limit = int(np.any(returned == shipped)), np.floor(options.warranty or np.inf)
    ages, periods = returned - shipped + first, np.unique(cohorts)
    seen = ages <= limit
    sizes = np.bincount(np.searchsorted(periods, cohorts), whole_numbers(units, mark, None))
    running = sizes - np.bincount(np.searchsorted(periods, shipped), counts * seen, periods.size)
    units.require(running[np.searchsorted(periods, cohorts)] >= 0, "is fewer than that shipment's returns")
    causes = (
        np.array([None if is_missing(x) else as_label(x) for x in chosen["cause"].cells])[seen]
        if "cause" in chosen
        else None
    )
    oldest = np.clip(last - periods + first, 0.0, limit)
    data = warranty.as_lives(1.0 * ages[seen], counts[seen], oldest, running, options.exact, causes)
    notes = ["These are tables of sales and returns, whose period is the unit of time."]
    notes += [warranty.convention(options.exact)]
    notes += (
        ["The records are taken to end with the last period that they name: see the option `until`."]
        if "until" not in given
        else []
    )
    spare = [
        x for x in others if x is not count and x is not chosen.get("cause") and 1 < len(set(x.cells)) < len(x.cells)
    ]
    uses = {True: "counts units, give it as the option `count`", False: "is the cause, give it as the option `cause`"}
    cautions = [
        f"Column {quoted(x.name)} is not used. If it {uses[x.is_numeric]}. If not, give it as the option `ignore`."
        for x in spare
    ]
    if not options.warranty and oldest.max() > ages.max() + 1 and counts[ages == ages.max()].sum() > 4:
        cautions.append(
            f"No unit older than {ages.max():g} periods came back. Give the warranty as the option `warranty`."
        )
    unit = {"month": "months", "quarter": "quarters"}.get(kind, "periods")
    return warranty.Chart(data, notes, cautions, options.warranty, unit, Rows((last - returned)[seen], counts[seen]))
