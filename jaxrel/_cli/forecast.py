"""``--forecast``: the failures, claims or repairs to come."""

import argparse
import warnings
from typing import Any

import numpy as np

import jaxrel as rel
from jaxrel._cli.report import Report
from jaxrel._cli.words import Words, number
from jaxrel._core.record import quoted
from jaxrel._core.status import ReliabilityWarning
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.claims import claims_by, limits_of, with_doubt
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.display import frame

_MOST_PERIODS = 24


def _sales(text: str | None) -> list[float] | None:
    try:
        return None if text is None else list(map(float, text.split(",")))
    except ValueError:
        raise ValueError(f"--future-sales needs numbers between commas, as in 900,950, not {quoted(text)}") from None


def add_forecast(
    report: Report, shown: Fit | Posterior, warranty: float | None, words: Words, options: argparse.Namespace
) -> object:
    """It returns a table by period, or else by the times that were asked for."""
    if isinstance(shown.data, Readings):
        raise ValueError("--forecast needs lives or repair histories. For readings, ask for --target 'F(time)'")
    repaired, sales, level, cost = (
        isinstance(shown.data, Repairs),
        _sales(options.future_sales),
        options.level,
        options.cost,
    )
    noun, times = (
        "repairs" if repaired else "claims" if warranty or sales else "failures",
        sorted(set(options.forecast)),
    )
    by_period = (
        not repaired
        and times[-1] % 1 == 0
        and times[-1] <= _MOST_PERIODS
        and (noun == "claims" or cost is not None or words.unit in ("months", "periods"))
    )
    doubting, rows, notes = with_doubt(shown), {}, []
    with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
        for time in times:
            event = rel.future.repairs(time) if repaired else rel.future.failures(time, warranty, sales)
            own, ((low, high), source) = shown.predict(event), limits_of(shown, doubting, event, level)
            row = {"within": time, "mean": own.mean, "median": own.median, "low": low, "high": high}
            row |= {} if cost is None else {"cost": cost * own.mean, "cost_low": cost * low, "cost_high": cost * high}
            rows[time] = {name: float(value) for name, value in row.items()} | {"kind": source.kind}
        ends = np.arange(1, times[-1] + 1) if by_period else np.array(times)
        if repaired:
            table = frame(list(rows.values())).assign(
                cumulative=lambda x: x["mean"], expected=lambda x: np.diff(x["mean"], prepend=0)
            )
        else:
            table = claims_by(shown, doubting, ends, warranty, sales, cost, level).assign(within=ends)
    notes = list(
        dict.fromkeys(str(warning.message) for warning in caught or () if "too narrow" not in str(warning.message))
    )
    if any(row["kind"] == "plug-in" for row in rows.values()):
        notes.append(
            "The forecast takes the estimates for the truth, so its interval is too narrow. With --prior it is not."
        )
    report.cautions += notes
    among = (
        f"the {int(shown.data.systems)} systems"
        if repaired
        else f"the {float(shown.data.suspensions):g} suspended units"
    )
    title = f"{'Repairs' if repaired else 'Failures'} to come among {among}" + (
        " and those to be sold" if sales else ""
    )
    title += f", up to the age {warranty:g}" if warranty else ", if all of them run on"
    listed = [{name: x for name, x in row.items() if name != "kind"} | {"status": "OK"} for row in rows.values()]
    report.add(f"{title}, with a {100 * level:g}% interval", listed, notes)
    report.fields |= {"forecast": rows[options.forecast[-1]], "forecasts": list(rows.values())}
    if by_period or any(name.startswith("expected[") for name in table):
        periods = table[["within", *table.columns.drop("within")]].to_dict("records")
        report.add(f"{noun.capitalize()} by period", [row | {"status": "OK"} for row in periods], [])
        report.fields["forecast_by_period"] = periods
    report.answers[:0] = [
        _sentence(row, noun, warranty, words, level) for row in rows.values() if np.isfinite(row["mean"])
    ]
    table.attrs["noun"] = noun
    return table


def _sentence(row: dict[str, Any], noun: str, warranty: float | None, words: Words, level: float) -> str:
    inside = f" under the warranty of {words.time(warranty, True)}" if warranty else ""
    text = f"Expect {number(row['mean'])} {noun}{inside} in the next {words.time(row['within'], True)}"
    text += f", and with {100 * level:g}% probability between {row['low']:,.0f} and {row['high']:,.0f}."
    if "cost" in row:
        cost, low, high = (number(row[name]) for name in ("cost", "cost_low", "cost_high"))
        text += f" They would cost about {cost}, and between {low} and {high}."
    return text
