"""``--forecast``: the failures, claims or repairs to come."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxrel as rel
from jaxrel._cli.report import Report
from jaxrel._cli.words import Words, number
from jaxrel._core.arrays import Values, on_host
from jaxrel._core.record import quoted
from jaxrel._core.status import ReliabilityWarning
from jaxrel._data.life_data import LifeData
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._data.rows import Rows, in_use
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.claims import claims_by, limits_of, with_doubt
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.display import frame
from jaxrel._inference.prediction import Prediction
from jaxrel._io.read import Reading

if TYPE_CHECKING:
    import pandas as pd

_MOST_PERIODS, _STEPS = 24, 4
_COUNTS = 200
"""Evenly spaced quantiles of the number of repairs, over which their cost is averaged."""


def _sales(text: str | None) -> list[float] | None:
    try:
        return None if text is None else list(map(float, text.split(",")))
    except ValueError:
        raise ValueError(f"--future-sales needs numbers between commas, as in 900,950, not {quoted(text)}") from None


def add_forecast(
    report: Report, shown: Fit | Posterior, reading: Reading, words: Words, options: argparse.Namespace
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
    warranty, own_costs = reading.warranty, repaired and shown.data.cost is not None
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
            row |= _own_costs(shown.data, own, source, level) if own_costs else {}
            rows[time] = {name: float(value) for name, value in row.items()} | {"kind": source.kind}
        ends = np.arange(1, times[-1] + 1) if by_period else np.array(times)
        if repaired:
            table = (
                _repairs_by(shown, doubting, np.linspace(0, times[-1], 1 + _STEPS)[1:], level)
                if options.report or options.plot
                else frame([])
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
        f"all {int(shown.data.systems)} systems together"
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
    for time, row in rows.items():
        row |= _in_context(shown.data, reading, time)
    known = [row for row in rows.values() if np.isfinite(row["mean"])]
    fleet = f" in the whole fleet of {int(shown.data.systems)}" if repaired and shown.data.systems > 1 else ""
    report.answers[:0] = [
        *(_sentence(row, noun + fleet, warranty, words, level) for row in known),
        *(_context_in_words(row, noun, words) for row in known[-1:]),
    ]
    table.attrs["noun"] = noun + fleet
    return table


def _repairs_by(shown: Fit | Posterior, doubting: Fit | Posterior, ends: Values, level: float) -> "pd.DataFrame":
    """For the picture."""
    events = [rel.future.repairs(end) for end in ends]
    total = np.array([shown.predict(event).mean for event in events])
    low, high = np.transpose([limits_of(shown, doubting, event, level)[0] for event in events])
    return frame({"within": ends, "expected": np.diff(total, prepend=0), "cumulative": total, "low": low, "high": high})


def _own_costs(data: Repairs, expected: Prediction, doubting: Prediction, level: float) -> dict[str, float]:
    """Given the number of repairs, their total cost is taken as a gamma, with the doubt in the mean cost included."""
    import scipy.optimize
    import scipy.special

    costs = np.asarray(data.cost)[np.asarray(data.repaired) > 0]
    mean, variance = costs.mean(), costs.var(ddof=1) if costs.size > 1 else 0.0
    counts = np.asarray(doubting.quantile((np.arange(_COUNTS) + 0.5) / _COUNTS), float)
    row = {"cost": mean * float(expected.mean), "cost_low": np.nan, "cost_high": np.nan}
    if not (np.all(np.isfinite(counts)) and mean > 0):
        return row
    some = np.maximum(counts, 1)
    scales = np.maximum(variance * (1 + some / costs.size) / mean, 1e-9 * mean)

    def cdf(total: float) -> float:
        return float(np.mean(np.where(counts > 0, scipy.special.gammainc(some * mean / scales, total / scales), 1.0)))

    most = 1e3 * (mean * some.max() + scales.max())
    for name, p in (("cost_low", (1 - level) / 2), ("cost_high", (1 + level) / 2)):
        row[name] = 0.0 if cdf(0.0) >= p else scipy.optimize.brentq(lambda total, p=p: cdf(total) - p, 0.0, most)
    return row


def _in_context(data: LifeData | Repairs, reading: Reading, within: float) -> dict[str, float]:
    """What happened in as long a time before the forecast, or NaN, and the ages that data and forecast reach."""
    data, calendar = on_host(data), reading.calendar
    oldest = float(data.duration)
    if isinstance(data, Repairs):
        ends = data.time[data.is_last]
        calendar, reached = Rows(ends[data.places] - data.time, data.repaired), oldest + within
    else:
        ages = in_use(data.right).time
        reached = min(ages.max(initial=0.0) + within, reading.warranty or np.inf)
        if calendar is None and ages.size and np.all(ages == oldest) and not (data.is_truncated or reading.warranty):
            # The units started together, so their ages are the calendar.
            failed = [in_use(rows) for rows in (data.exact, data.left, data.upper)]
            calendar = Rows(
                oldest - np.concatenate([x.time for x in failed]), np.concatenate([x.count for x in failed])
            )
    before = np.nan if calendar is None else float(calendar.count @ (calendar.time < within))
    return {"before": before, "oldest_age": oldest, "age_reached": float(reached)}


def _context_in_words(row: dict[str, Any], noun: str, words: Words) -> str:
    span, oldest, reached = (words.time(row[name], True) for name in ("within", "oldest_age", "age_reached"))
    if np.isnan(row["before"]):
        past = f"The data do not tell how many {noun} came in the last {span}."
    else:
        past = f"In the last {span}, there {'was' if row['before'] == 1 else 'were'} {row['before']:,.0f}."
    if row["age_reached"] <= row["oldest_age"]:
        return f"{past} The forecast stays within the ages in the data, which reach {oldest}."
    times = number(row["age_reached"] / row["oldest_age"])
    return f"{past} The forecast extrapolates to the age of {reached}, which is {times} times the greatest in the data."


def _sentence(row: dict[str, Any], noun: str, warranty: float | None, words: Words, level: float) -> str:
    inside = f" under the warranty of {words.time(warranty, True)}" if warranty else ""
    text = f"Expect {number(row['mean'])} {noun}{inside} in the next {words.time(row['within'], True)}"
    text += f", and with {100 * level:g}% probability between {row['low']:,.0f} and {row['high']:,.0f}."
    if "cost" in row:
        cost, low, high = (number(row[name]) for name in ("cost", "cost_low", "cost_high"))
        text += f" They would cost about {cost}, and between {low} and {high}."
    return text
