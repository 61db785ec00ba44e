"""Every column, sheet and blank is accounted for. The answers are SciPy's."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, models, terms
from jaxrel._io.read import read_with_notes
from tests.support import DATA, close

EXPORTS, WEIBULL = DATA / "exports", families.weibull


def read(text, **options):
    return rel.read(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("name", "options", "shape", "scale"),
    [
        ("warranty_limit", {}, 1.82688, 20.5428),
        ("warranty_limit_24_months", {}, 1.66990, 87.3801),
        ("warranty_cumulative", {}, 1.82688, 20.5428),
        ("chart_transposed", {}, 1.79601, 19.5730),
        ("frequencies", {}, 2.32148, 18.0376),
        ("units_heading", {}, 2.10178, 4107.02),
        ("readouts", {}, 1.13159, 7317.14),
        ("late_entry", {}, 0.695972, 9215.71),
        ("right_truncated", {}, 1.13661, 84.1271),
        ("repairs", {}, 1.56731, 406.668),
        ("open_end_date", {"until": "2025-12-31"}, 1.40543, 642.235),
        ("kilocycles", {"ignore": "Millimetres"}, 1.36850, 189.785),
    ],
)
def test_each_export_gives_its_answer(name, options, shape, scale):
    data = rel.read(EXPORTS / f"{name}.csv", **options)
    fit = rel.mle(models.Repairable(WEIBULL) if name == "repairs" else WEIBULL, data)
    close([fit.params["shape"], fit.params["scale"]], [shape, scale], 1e-5)


def test_a_blank_stress_is_refused_or_skipped_and_counted():
    with pytest.raises(ValueError, match=r"row 5.*`blanks` to skip"):
        rel.read(EXPORTS / "missing_stress.csv", covariates=["Volts"])
    found = read_with_notes(EXPORTS / "missing_stress.csv", {"covariates": ["Volts"], "blanks": "skip"})
    fit = rel.mle(models.Regression(WEIBULL, scale=terms.Power("Volts")), found.data)
    close([fit.params["shape"], fit.params["scale.Volts"]], [3.18718, -3.04499], 1e-5)
    assert "Rows that are left out for a blank: 1, from row 5 on." in found.notes


def test_a_temperature_has_its_unit_or_a_warning():
    table = pd.read_csv(EXPORTS / "kelvin.csv")

    def energy(term, values):
        data = LifeData.from_times(table.Hours, table.Status == "F", table.Count, covariates={term.name: values})
        return rel.mle(models.Regression(WEIBULL, scale=term), data).params[f"scale.{term.name}"]

    close(energy(terms.Arrhenius("TempK"), table.TempK), 0.824404, 1e-5)
    close(energy(terms.Arrhenius("TempK", unit="F"), table.TempK * 1.8 - 459.67), 0.824404, 1e-5)
    with pytest.warns(rel.ReliabilityWarning, match="looks like kelvin.*unit='K'"):
        energy(terms.Arrhenius("Temperature"), table.TempK)


@pytest.mark.parametrize(
    ("family", "name", "sign"), [(WEIBULL.fix(shape=1.0), "scale", 1), (families.exponential, "rate", -1)]
)
def test_eyring_divides_life_by_the_temperature(family, name, sign):
    model, data = (
        models.Regression(family, **{name: terms.Eyring("kelvin")}),
        LifeData.from_times([5.0], covariates={"kelvin": 400}),
    )
    found = rel.log_likelihood(model, data, {f"{name}.intercept": -6.0 * sign, f"{name}.kelvin": 0.5 * sign})
    close(found, stats.expon.logpdf(5.0, scale=np.exp(0.5 * 11604.518 / 400 - 6) / 400))


@pytest.mark.parametrize("end", ["9999-12-31", "31.12.9999", "2999-12-31 00:00", "0000-00-00"])
def test_a_date_that_never_comes_is_a_unit_in_service(end):
    text = f"Installed,Removed on\n2024-01-19,2024-01-29\n2024-01-21,{end}\n"
    assert read(text, until="2024-01-31").to_frame().values.tolist() == [[10, True, 1], [10, False, 1]]


def test_the_named_levels_of_an_index_are_columns():
    table = pd.DataFrame({"hours": [5.0, 5.0, 9.0], "status": ["F", "F", "S"]})
    for source in (table.set_index("status"), table.groupby(["hours", "status"]).size(), table.value_counts()):
        assert repr(found := rel.read(source)) == "LifeData(2 failures, 1 suspension)" and found.duration == 9
    assert rel.read(table.groupby("hours").size()).to_frame().values.tolist() == [[5, True, 2], [9, True, 1]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        page.sheet_state = "hidden" if name == "Old" else "visible"
        list(map(page.append, rows))
    book.active = len(sheets) - 1
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def test_sheets_are_accounted_for():
    found = read_with_notes(workbook(Old=[["Hours", "Status"], [1, "F"]], New=[["Laufzeit"], [7], [9]]), {})
    assert found.data.duration == 9 and "The sheet 'New' was read." in found.notes and not found.cautions
    sheets = {"More": [["Laufzeit"], [3], [4], [5]], "Data": [["Hours"], [7], [9]]}
    with pytest.warns(rel.ReliabilityWarning, match="'More' holds numbers"):
        rel.read(workbook(**sheets))
    assert rel.read(workbook(**sheets), ignore="More").failures == 2


CHART = pd.read_csv(EXPORTS / "warranty_limit.csv", index_col=0)
CLAIMS = CHART.drop(columns="Shipped").stack().dropna().rename_axis(["Sold", "Returned"]).reset_index(name="Qty")


def same_lives(first, second):
    tables = [x.to_frame().groupby(["lower", "upper"])["count"].sum().to_dict() for x in (first, second)]
    return tables[0] == tables[1]


def test_tables_of_sales_and_returns_are_the_chart():
    expected, sales = rel.read(EXPORTS / "warranty_limit.csv"), CHART.Shipped.reset_index()
    assert same_lives(rel.read(CLAIMS, sales=sales, warranty=3), expected)
    sheets = {name: [list(x.columns), *x.values.tolist()] for name, x in (("Sales", sales), ("Returns", CLAIMS))}
    assert same_lives(rel.read(workbook(**sheets), sales="Sales", warranty=3), expected)
    with pytest.warns(rel.ReliabilityWarning, match="`warranty`"):
        rel.read(CLAIMS, sales=sales)


def test_a_chart_that_may_hide_a_limit_or_running_totals():
    expected = rel.read(EXPORTS / "warranty_limit.csv")
    for text, option in (
        (CHART.fillna(0).to_csv(float_format="%g"), {"warranty": 3}),
        ((EXPORTS / "warranty_cumulative.csv").read_text().partition("\n")[2], {"cumulative": True}),
    ):
        with pytest.warns(rel.ReliabilityWarning, match=f"`{next(iter(option))}`"):
            read(text)
        assert same_lives(read(text, **option), expected)


@pytest.mark.parametrize("heading", ["Qty Suspended", "No. censored", "Units surviving"])
def test_a_count_of_suspensions_is_never_left_out(heading):
    text = f"Cycles,Qty Failed,{heading}\n100,3,0\n250,7,2\n900,5,40\n"
    with pytest.raises(ValueError, match="`removals`"):
        read(text)
    assert repr(read(text, removals=heading)) == "LifeData(15 failures, 42 suspensions)"


@pytest.mark.parametrize(
    "text",
    [
        "Hours,Cumulative failures,Sample size\n168,2,100\n500,5,100\n1000,11,100\n",
        "Inspection time,Cracked,Inspected\n400,0,39\n1000,4,53\n1400,2,33\n",
    ],
)
def test_running_totals_and_separate_samples_are_not_lives(text):
    with pytest.raises(ValueError, match="separate samples or running totals"):
        read(text)


def test_a_time_of_all_nines_may_be_no_failure():
    with pytest.warns(rel.ReliabilityWarning, match="99999 is read as a failure"):
        read(text := "Hours\n120\n340\n99999\n99999\n")
    assert read(text, status="none").failures == 4 and read("Hours\n420\n870\n999\n").failures == 3


def test_right_truncation_needs_failures_before_it():
    for options in ({"failed": [1, 0]}, {"observed_until": [3.0, 1.5]}, {"entry": 0.5}):
        with pytest.raises(ValueError, match="observed_until"):
            LifeData.from_times([1.0, 2.0], **{"observed_until": 3.0} | options)


# Each layout gives its columns, from the headings that a user might have, and the data that they mean.


def counted(rng, times, name):
    counts, failed = np.append(rng.integers(1, 4, times.size - 1), 57), np.arange(times.size) < times.size - 1
    words = np.where(failed, "F", "S")
    columns = {"Status": words, name("Frequencies", "No. of units", "Number", "Anzahl", "Pieces"): counts}
    return columns, LifeData.from_times(times, failed, counts)


def entered_late(rng, times, name):
    entry = np.floor(times * rng.uniform(0.3, 0.9, times.size)) * (np.arange(times.size) > 0)
    return {name("TruncTime", "Truncation", "Age at start", "Beginn"): entry}, LifeData.from_times(times, entry=entry)


def truncated(rng, times, name):
    columns = {name("TruncTime", "Truncation", "Limit", "Grenze"): times[-1] + 10 + 0 * times}
    columns |= {name("TruncType", "Art"): ["Right"] * times.size} if rng.integers(2) else {}
    return columns, LifeData.from_times(times, observed_until=times[-1] + 10)


def read_out(rng, times, name):
    failures, withdrawn = rng.integers(2, 9, times.size), np.append(rng.integers(0, 2, times.size - 1) * 5, 40)
    sizes = np.cumsum((failures + withdrawn)[::-1])[::-1]
    columns = {name("Failures", "Qty failed", "Ausfall"): failures, name("Sample size", "At risk", "Umfang"): sizes}
    lower, upper = np.concatenate([[0], times[:-1], times]), np.append(times, times + np.inf)
    return columns, LifeData.from_intervals(lower, upper, np.append(failures, withdrawn))


def repaired(rng, times, name):
    systems, words = (
        np.array(list("ABCABCABCABC"))[: times.size],
        name(("repair", "end"), ("F", "S"), (1, 0), ("Defekt", "Ende")),
    )
    repairs = np.arange(times.size) < times.size - 3
    columns = {name("Pump", "Anlage"): systems, name("Event", "Was"): np.where(repairs, *words)}
    return columns, rel.Repairs.from_events(systems, times, repairs)


def advice(message, columns):
    """Every choice of options that a refusal or a warning could lead to, but for those that discard a column."""
    options = [x for x in dict.fromkeys(re.findall(r"`(\w+)`", message)) if x not in ("ignore", "relation", "decimal")]
    named = [name for name in re.findall(r"'([^']+)'", message) if name in columns]
    pairs = [{option: name for name, option in re.findall(r"'([^']+)' as the option `(\w+)`", message)}]
    if "give it as the option `system`, and" in message:
        pairs[0]["system"] = named[0]
    return pairs if pairs[0] else [{option: name} for option in options[:1] for name in named[:1]]


def rows_of(data):
    table = data.to_frame()
    return sorted(map(tuple, table.reindex(columns=sorted(table)).values.tolist()))


@settings(max_examples=400)
@given(
    st.sampled_from([counted, entered_late, truncated, read_out, repaired]), st.integers(0, 2**30), st.integers(5, 12)
)
@example(read_out, 125, 5)
@example(read_out, 1861, 5)
@example(read_out, 3554, 6)
@example(truncated, 3515, 5)
def test_following_the_advice_gives_the_right_data_or_a_refusal(layout, seed, size):
    rng = np.random.default_rng(seed)
    times = 100.0 + np.cumsum(rng.integers(20, 400, size))
    columns, expected = layout(rng, times, lambda *choices: choices[rng.integers(len(choices))])
    text, tries, right = pd.DataFrame({"Hours": times} | columns).to_csv(index=False), [{}], 0
    for options in tries:
        try:
            found = read_with_notes(io.StringIO(text), options)
            messages = found.cautions
        except ValueError as error:
            messages = [str(error)]
            assert "option" in messages[0] or options, text
        if not messages:
            assert rows_of(found.data) == rows_of(expected), (text, options)
            right += 1
        further = [options | more for message in messages for more in advice(message, {"Hours", *columns})]
        tries += [more for more in further if more not in tries]
    assert right, (text, tries)
