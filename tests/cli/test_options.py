"""Every option of ``jaxrel fit`` with every layout: it changes the result, is refused, or has no bearing."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxrel._cli.main import _parser
from tests.cli.test_cli import run

RNG = np.random.default_rng(7)
LIFE, FAILED = np.round(RNG.beta(2, 2, 12) * 6 + 4, 2), np.arange(12) % 4 < 3
LIFE[~FAILED] = 12.0
DATES = pd.Timestamp("2020-01-13") + pd.to_timedelta(np.arange(12), "D")
SYSTEM, STEP = np.repeat(list("ABCD"), 3), np.tile([1.0, 2.0, 3.0], 4)
AGE = np.round(4 * STEP + RNG.uniform(0, 2, 12), 2)
WEAR = np.round(RNG.gamma(9, 0.2, (4, 3)).cumsum(1), 2)
WEIBULL, SYSTEMS = ["--family", "weibull"], ["--system", "System"]
LAYOUTS = {
    "times": ({"Hours": LIFE}, WEIBULL),
    "records": ({"Hours": LIFE, "Status": np.where(FAILED, "F", "S")}, WEIBULL),
    "intervals": ({"Lower": np.floor(LIFE), "Upper": np.where(FAILED, np.floor(LIFE) + 1, np.inf)}, WEIBULL),
    "start and stop": ({"Start": STEP / 2, "Stop": LIFE, "Status": 1 * FAILED}, WEIBULL),
    "two lists": ({"Failures": LIFE - 2, "Right censored": LIFE + 5}, WEIBULL),
    "progressive": ({"Time": np.sort(LIFE - STEP), "Removals": 2 * (np.arange(12) % 2)}, WEIBULL),
    "dates": (
        {"Installed": DATES, "Removed on": (DATES + pd.to_timedelta(np.ceil(LIFE), "D")).where(FAILED)},
        [*WEIBULL, "--until", "2020-03-01"],
    ),
    "readouts": ({"Hours": [2, 4, 6, 8], "Failures": [2, 3, 5, 4], "Sample size": [60, 58, 50, 45]}, WEIBULL),
    "inspected once": (
        {"Hours": [2, 4, 6, 12], "Seen": [20, 35, 18, 30], "Failed": [0, 3, 4, 15]},
        [*WEIBULL, "--inspected", "Seen"],
    ),
    "chart": (
        {
            "Month": ["Jan", "Feb", "Mar"],
            "Shipped": [200, 180, 210],
            "Feb": [2, "", ""],
            "Mar": [5, 1, ""],
            "Apr": [4, 6, 3],
        },
        WEIBULL,
    ),
    "repairs": ({"System": SYSTEM, "Hours": AGE, "Event": np.where(STEP < 3, "Repair", "End")}, SYSTEMS),
    "repairs with an end column": ({"System": SYSTEM, "Hours": AGE, "End time": 20}, SYSTEMS),
    "repairs with start and stop": (
        {"System": SYSTEM, "Start": 4 * STEP - 1.5, "Stop": AGE, "Status": 1 * (STEP < 3)},
        SYSTEMS,
    ),
    "readings": (
        {"System": SYSTEM, "Hours": STEP, "Wear": WEAR.ravel()},
        [*SYSTEMS, "--value", "Wear", "--threshold", "10"],
    ),
    "a column for each unit": (
        {"Hours": [0, 1, 2, 3]} | dict(zip("ABCD", np.insert(WEAR, 0, 0, 1), strict=True)),
        ["--threshold", "10"],
    ),
    "destructive": (
        {"Hours": STEP, "Wear": WEAR.ravel()},
        ["--value", "Wear", "--threshold", "10", "--process", "destructive"],
    ),
}
SMALL, LARGE, LABELS, DAYS = "Small", "Large", "Labels", "Days"
EXTRA = {SMALL: [1, 2, 1, 1], LARGE: [90], LABELS: list("xxxyyy"), DAYS: ["2020-01-15", "2020-01-14"]}
"""Columns that a file has only if an option names them."""
FORECAST, PRIOR = ["--forecast", "1"], ["--family", "exponential", "--prior", "rate=gamma(2, 9)"]
OPTIONS = {
    "family": "lognormal", "target": "R(3)", "level": "0.8", "interval": "profile", "prior": "rate=gamma(2, 9)",
    "loss": "absolute", "method": "lindley", "gof": None, "seed": "1", "side": "lower", "estimator": "mps",
    "forecast": "1", "warranty": "11.5", "future-sales": "10", "cost": "3", "system": LABELS, "repair": "perfect",
    "value": SMALL, "threshold": "20", "process": "linear", "power": None, "path": "saturating", "errors": None,
    "start": "-0.5", "varying": None, "relation": f"scale=linear({SMALL})", "at": "load=1", "group": LABELS,
    "steps": "load=1,2:3", "lot": LABELS, "frailty": None, "cause": LABELS, "shared": "shape", "time": SMALL,
    "status": SMALL, "count": SMALL, "lower": SMALL, "upper": LARGE, "removals": SMALL, "entry": SMALL, "failure": "Z",
    "suspension": "F", "left-censored": "F", "weight": SMALL, "ignore": "1", "observed-until": LARGE, "at-risk": LARGE,
    "inspected": LARGE, "sales": "absent.csv", "in-service": DAYS, "out-of-service": DAYS, "until": "2021-01-01",
    "ramp": "load=1,2:3", "positions": "exact",
    "unit": "weeks", "date-order": "dmy", "returns": "exact", "hidden": "skip", "blanks": "zero", "cumulative": "yes",
    "times": "gaps", "sheet": "Other", "encoding": "utf-16", "delimiter": ";", "decimal": ",",
}  # fmt: skip
NEEDS = {"prior": PRIOR[:2], "loss": PRIOR, "method": PRIOR, "cost": FORECAST, "future-sales": FORECAST}
OUTPUTS = {"file", "help", "json", "plot", "report"}
NO_BEARING = {
    # Only samplers, the bootstrap and the checks of wear are random.
    "seed": set(LAYOUTS) - {"readings", "a column for each unit", "destructive"},
    # A text file has no hidden rows.
    "hidden": set(LAYOUTS),
    # No unit is suspended beyond the warranty.
    "warranty": {"times", "progressive", "readouts", "chart"},
    # The cells settle these: they are whole numbers, or dates that begin with the year, or stand alone in their rows.
    "decimal": {"dates", "readouts", "inspected once", "chart"},
    "date-order": {"dates"},
    "delimiter": {"times"},
    # The chart has no blank for a period that has passed, and its rows are in order without their labels.
    "blanks": {"chart"},
    "ignore": {"chart"},
}
PAIRS = [(layout, option) for layout in LAYOUTS for option in OPTIONS]
SAMPLE = {PAIRS[i] for i in RNG.choice(len(PAIRS), 80, replace=False)}


def test_every_option_is_crossed():
    command = _parser()._subparsers._group_actions[0].choices["fit"]
    assert {action.dest.replace("_", "-") for action in command._actions} - OUTPUTS == OPTIONS.keys()


@pytest.mark.parametrize(
    ("layout", "option"),
    [pytest.param(*pair, marks=pytest.mark.slow if pair in SAMPLE else pytest.mark.exhaustive) for pair in PAIRS],
)
def test_no_option_is_passed_over_in_silence(capsys, tmp_path, layout, option):
    def result(table, *arguments):
        table.to_csv(path := tmp_path / "data.csv", index=False)
        _, out, error = run(capsys, "fit", path, "--json", *usual, *NEEDS.get(option, ()), *arguments)
        return json.loads(out) if out else error

    (columns, usual), value = LAYOUTS[layout], OPTIONS[option]
    table = pd.DataFrame(columns)
    extra = {name: np.resize(cells, len(table)) for name, cells in EXTRA.items() if name in (value or "")}
    changed = result(table.assign(**extra), f"--{option}" + (f"={value}" if value else ""))
    if isinstance(changed, str):
        assert changed.splitlines()[-1].startswith("jaxrel: error: ")
        return
    plain = result(table)
    is_told = any(f"--{option} has no bearing" in caution for caution in changed["cautions"])
    is_same = isinstance(plain, dict) and all(
        changed[x] == plain.get(x) for x in changed.keys() - {"notes", "cautions"}
    )
    assert is_same == (is_told or layout in NO_BEARING.get(option, ()))


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_fitted(capsys, tmp_path, layout):
    pd.DataFrame(LAYOUTS[layout][0]).to_csv(path := tmp_path / "data.csv", index=False)
    assert run(capsys, "fit", path, *LAYOUTS[layout][1])[::2] == (0, "")
