"""A study's results in a paper's wide shape, with the estimators compared."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel._core.checks import as_list, check_choice
from jaxrel._studies.tables import Row
from jaxrel._tables.labels import index

_LABELS = ("parameters", "plan", "n", "target", "estimator", "loss", "measure")
_COUNTS = ("replicates", "failed", "flagged", "interval_failed")
_TOTAL, _OVERALL, _ALL = "sum of ranks", "overall rank", "all"


def _badness(measure: str, row: Row, level: float | None) -> float | None:
    """How far a measure is from ideal. None for one by which estimators are not compared."""
    if measure in ("mean", "bias"):
        return abs(row["bias"])
    if measure == "coverage":
        return round(abs(row["coverage"] - level), 12)
    return row[measure] if measure in ("mse", "width") else None


def _entries(rows: list[Row], measures: list[str], level: float | None, ranks: bool) -> list[Row]:
    """One for each number in the table, with its labels, its ``value`` and whether it is the ``best``."""
    from scipy.stats import rankdata

    rivals = collections.defaultdict[tuple[int, str], list[Row]](list)
    for row in rows:
        rivals[row["cell"], row["target"]].append(row)
    entries, totals = list[Row](), dict[int, Any]()

    def add(group: list[Row], measure: str, values: Any, order: Any = None, **labels: str) -> None:
        least = np.min(order, initial=np.inf, where=~np.isnan(order)) if order is not None and len(group) > 1 else None
        for place, (row, value) in enumerate(zip(group, values, strict=True)):
            best = least is not None and order[place] == least
            entries.append(row | labels | {"measure": measure, "value": float(value), "best": best})

    for (cell, target), group in rivals.items():
        for measure in measures:
            badness = [_badness(measure, row, level) for row in group]
            order = None if badness[0] is None else np.array(badness, float)
            add(group, measure, [row[measure] for row in group], order)
            if ranks and order is not None:
                # An estimator that never gave an estimate comes last.
                add(group, f"rank of {measure}", own := rankdata(np.nan_to_num(order, nan=np.inf, posinf=np.inf)))
                totals[cell] = totals.get(cell, 0.0) + own
        if ranks and target == rows[-1]["target"]:
            if cell not in totals:
                raise ValueError("ranks need one of the measures mean, bias, mse, coverage and width")
            add(group, _TOTAL, totals[cell], totals[cell], target=_ALL)
    if len(totals) > 1:
        whole = {name: _ALL for name in ("parameters", "plan", "n") if len({row[name] for row in rows}) > 1}
        add(group, _TOTAL, total := sum(totals.values()), total, target=_ALL, **whole)
        add(group, _OVERALL, rankdata(total), total, target=_ALL, **whole)
    return entries


def _layout(results: list[Row], rows: Any, columns: str | Sequence[str]) -> tuple[list[str], list[str]]:
    """By default the rows have every label that varies and that the columns lack."""
    columns = as_list(columns, "columns")
    for name in (*columns, *(() if rows is None else as_list(rows, "rows"))):
        check_choice(name, "a row's or a column's label", _LABELS)
    if rows is None:
        several = len({(row["estimator"], row["loss"]) for row in results}) > len({row["estimator"] for row in results})
        if several and "estimator" in columns and "loss" not in columns:
            columns = [*columns, "loss"]
        varied = [name for name in ("parameters", "plan", "estimator") if len({row[name] for row in results}) > 1]
        if "n" in columns and len({row["plan"] for row in results}) == len({row["n"] for row in results}):
            varied = [name for name in varied if name != "plan"]
        wanted = {*varied, "target", *["loss"] * several}
        rows = [name for name in _LABELS if name in wanted and name not in columns]
    rows = list(rows) if isinstance(rows, list | tuple) else [rows]
    if twice := [name for name, count in collections.Counter(rows + columns).items() if count > 1]:
        raise ValueError(f"{twice[0]} is given twice among the rows and columns")
    return rows + (["measure"] if "measure" not in rows + columns else []), columns


def pivot(
    results: list[Row],
    level: float | None,
    measures: str | Sequence[str],
    rows: str | Sequence[str] | None,
    columns: str | Sequence[str],
    ranks: bool,
) -> Any:
    import pandas as pd

    available = tuple(name for name in results[0] if name not in (*_LABELS, "cell", "causes"))
    for measure in (measures := as_list(measures, "measures")):
        check_choice(measure, "a measure", available)
    rows, columns = _layout(results, rows, columns)
    found: dict[tuple[Any, Any], Row] = {}
    for entry in _entries(results, measures, level, ranks):
        place = tuple(entry[name] for name in rows), tuple(entry[name] for name in columns)
        if (other := found.setdefault(place, entry)) is not entry:
            missing = next((name for name in _LABELS if entry[name] != other[name]), "each measure once")
            raise ValueError(
                f"two results would share one place in the table: give {missing} among the rows or columns"
            )
    down, across = ({key: i for i, key in enumerate(dict.fromkeys(keys))} for keys in zip(*found, strict=True))
    values = np.full((len(down), len(across)), np.nan)
    for (row, column), entry in found.items():
        values[down[row], across[column]] = entry["value"]
    table = pd.DataFrame(values, index(list(down), rows or [None]) if rows else [""], index(list(across), columns))
    lost = sum(row["failed"] for row in results)
    table.attrs = {
        "best": {frozenset(row + column) for (row, column), entry in found.items() if entry["best"]},
        "counts": [*_COUNTS, _TOTAL, _OVERALL, *(f"rank of {measure}" for measure in measures)],
        "notes": ([f"{lost:,} estimates failed, and are left out of the measures."] if lost else []),
    }
    return table
