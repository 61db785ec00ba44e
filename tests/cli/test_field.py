"""Records as they are kept in the field. The answers were computed independently, with NumPy and SciPy."""

import re

import pytest

from tests.cli.test_cli import run
from tests.cli.test_models import as_json
from tests.support import DATA, close

FIELD = DATA / "field"
DRIFT = "--system Unit --value Drift --threshold 10"


def fitted(capsys, name, options):
    found = as_json(capsys, FIELD / f"{name}.csv", *options.split())
    return found | {row["target"]: row["estimate"] for row in found["estimates"]}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options", "shape", "scale"),
    [
        ("warranty_records", "--family weibull --warranty 12", 1.72725, 50.4123),
        ("warranty_dates", "--family weibull --until 2025-12-31 --warranty 365", 1.26721, 2253.92),
        ("inspected_once", "--family weibull --inspected Inspected", 2.64996, 2618.13),
        ("repairs_end_column", "--system System", 0.35006, 68.985),
        ("repairs_end_column_own", "--system System", 0.358501, 69.5702),
        ("repairs_late_start", "--system System", 1.57377, 1466.06),
        ("repairs_late_start", "--system System --time Stop", 1.57377, 1466.06),
        ("repairs_start_rows", "", 1.57377, 1466.06),
        ("repairs_counts", "--system Engine", 2.50293, 598.023),
        ("repairs_codes", "--system Vehicle", 1.19436, 133.464),
    ],
)
def test_lives_and_repairs(capsys, name, options, shape, scale):
    found = fitted(capsys, name, options)
    close([found["shape"], found["scale"]], [shape, scale], 1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options", "answers", "tolerance"),
    [
        ("wear_wide", "--threshold 2.4", {"mu": 0.0009825, "sigma": 0.00173721}, 1e-5),
        ("wear_blank_readings", "--system Unit --value Wear --threshold 5 --blanks skip", {"mu": 0.00975}, 1e-5),
        (
            "wear_no_time0_rising",
            "--system Unit --value Ohms --threshold 110 --start 100",
            {"mu": 0.00199, "quantile(0.1)": 4747},
            2e-4,
        ),
        (
            "wear_from_cycle1_falling",
            "--system Cell --value Capacity --threshold 2.4 --start first",
            {"mu": 0.000986446, "quantile(0.1)": 553},
            1e-3,
        ),
        ("wear_square_root", f"{DRIFT} --power", {"quantile(0.5)": 10_300}, 0.03),
        ("wear_units_differ", f"{DRIFT} --varying --target F(2000)", {"F(2000)": 0.1526, "unit.sd": 0.00118117}, 4e-4),
    ],
)
def test_wear(capsys, name, options, answers, tolerance):
    found = fitted(capsys, name, options)
    close([found[target] for target in answers], list(answers.values()), tolerance)


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("inspected_once", "", "give 'Inspected' as the option --inspected"),
        ("wear_no_time0_rising", "--system Unit --value Ohms --threshold 110", "as --start"),
        ("wear_from_cycle1_falling", "--system Cell --value Capacity --threshold 2.4", "--start first"),
        ("wear_blank_readings", "--system Unit --value Wear --threshold 5", "--blanks to skip"),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(capsys, name, options, advice):
    code, _, error = run(capsys, "fit", FIELD / f"{name}.csv", *options.split())
    assert code == 2 and advice in error


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("returns_only_right_truncated", "--family weibull", "--interval profile"),
        ("wear_square_root", DRIFT, "--power"),
        ("wear_units_differ", DRIFT, "--varying"),
    ],
)
def test_a_failed_check_comes_before_the_answer_and_its_advice_mends_it(capsys, name, options, advice):
    text = run(capsys, "fit", FIELD / f"{name}.csv", *options.split())[1]
    assert text.index("FAILED") < text.index("quantile(0.1)  ") and text.index(advice) < text.index("The B10 life")
    assert fitted(capsys, name, f"{options} {advice}")["checks_passed"]


@pytest.mark.long
def test_the_mtbf(capsys):
    found = fitted(capsys, "growth_mtbf", "--system System --target MTBF --target cumulative_MTBF")
    close([row["estimate"] for row in found["estimates"][2:]], [171.261, 75.4545], 1e-5)


@pytest.mark.long
def test_a_forecast_under_a_warranty(capsys):
    close(
        fitted(capsys, "warranty_records", "--family weibull --warranty 12 --forecast 6")["forecast"]["mean"],
        30.0105,
        1e-5,
    )


@pytest.mark.long
def test_a_forecast_of_repairs_stands_beside_the_past_and_has_their_own_costs(capsys, tmp_path):
    rows = ["A,100,Repair,50", "A,700,Repair,150", "A,900,Repair,70", "A,1000,End,", "B,450,Repair,130", "B,500,End,"]
    (path := tmp_path / "fleet.csv").write_text("\n".join(["System,Days,Event,Euros", *rows]))
    options = "--family", "exponential", "--forecast", 250, "--cost", "Euros"
    found = as_json(capsys, path, *options, "--report", page := tmp_path / "fleet.html")
    forecast, expected = found["forecast"], 2 * 250 * 4 / 1500
    close([forecast[x] for x in ("mean", "cost", "before", "age_reached")], [expected, 100 * expected, 2, 1250])
    assert forecast["cost_low"] == 0 and 300 < forecast["cost_high"] < 600
    text = re.sub('src="[^"]*"', "", page.read_text())
    assert all(x in text for x in ("whole fleet of 2", "of one system", "1.25 times the greatest", "The forecast."))
    assert not re.search(r"\de-\d", text)
