"""Warranty forecasts, and reports that lead with the answer."""

import functools
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, future, models
from tests.cli.test_models import as_json
from tests.support import DATA, close

EXPORTS, BROWSER = DATA / "exports", shutil.which("chromium") or shutil.which("chromium-browser")


def test_claims_by_age_mode_and_future_sales():
    model = models.CompetingRisks(dict.fromkeys("ab", families.exponential))
    data = LifeData.from_times(
        [1.0, 2.0, 3.0, 4.0, 9.0], [1, 1, 1, 0, 0], [1, 1, 1, 10, 6], cause=["a", "a", "b", None, None]
    )
    fit, chances = rel.mle(model, data), -np.expm1(-0.03 * np.array([1.0, 3.0, 2.0]))
    claims = fit.predict(future.failures(3.0, warranty=5.0, sales=[20, 30], cause="a"))
    pmf = functools.reduce(
        np.convolve, (stats.binom.pmf(range(n + 1), n, 2 / 3 * p) for n, p in zip((10, 20, 30), chances, strict=True))
    )
    close([claims.mean, claims.cdf(2)], [pmf @ np.arange(61), pmf[:3].sum()])


def test_the_limits_of_a_forecast_allow_for_the_doubt():
    """Under a flat prior on the log rate, its posterior is gamma."""
    fit, rates = (
        rel.mle(families.exponential, LifeData.from_times([5.0, 1.0], [1, 0], [4, 500])),
        stats.gamma(4, scale=1 / 520),
    )
    table = rel.claims(fit, 3, warranty=3, cost=10.0)
    counts, chances = np.arange(501), -np.expm1(-2 * rates.ppf((np.arange(4000) + 0.5) / 4000))
    cdf = stats.binom.cdf(counts[:60, None], 500, chances).mean(axis=1)
    close(
        table.loc[3, ["expected", "cumulative", "low", "high", "cost_high"]],
        [0, -500 * np.expm1(-8 / 520), *np.searchsorted(cdf, [0.025, 0.975]), 10 * np.searchsorted(cdf, 0.975)],
        atol=1e-9,
    )


@pytest.mark.slow
def test_a_warranty_report_opens_in_a_browser(capsys, tmp_path):
    chart, page = tmp_path / "<b>claims.csv", tmp_path / "report.html"
    chart.write_text((EXPORTS / "warranty_limit_24_months.csv").read_text())
    found = as_json(capsys, chart, "--family", "weibull", "--forecast", 6, "--forecast", 3, "--report", page)
    close([row["mean"] for row in found["forecasts"]][1], 212.16, 1e-5)
    assert found["forecast"]["within"] == 3 and found["answers"][1].startswith("Expect 212 claims under the warranty")
    if not BROWSER:
        pytest.skip("Chromium is not installed")
    # No name resolves, so the browser can reach nothing but the file.
    flags = "--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([*command, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120).stdout
    assert re.search(r"&lt;b&gt;claims.csv</h1>\s*<section class=.answer.><p>Expect 118 claims", shown)
    assert shown.index("<img") < shown.index("B10 life</td>") < shown.index("<h2>Checks") < shown.index("<h2>What was")
    subprocess.run([*command, f"--print-to-pdf={tmp_path / 'a4.pdf'}", page.as_uri()], capture_output=True, timeout=120)
    sizes = re.findall(rb"/MediaBox \[0 0 (\d+)\S* (\d+)", (tmp_path / "a4.pdf").read_bytes())
    assert 1 <= len(sizes) <= 3 and all(abs(int(width) - 595) + abs(int(height) - 842) <= 2 for width, height in sizes)


@pytest.mark.slow
def test_kelvin_and_a_one_sided_bound(capsys):
    options = "--family", "weibull", "--relation", "scale=arrhenius(Oven)", "--at", "Oven=328", "--target", "B10"
    found = as_json(capsys, EXPORTS / "kelvin_named.csv", *options, "--side", "lower")
    life = found["estimates"][-1]
    close([found["params"]["scale.Oven"], life["estimate"]], [0.824404, 1_007_033], 1e-5)
    close(life["low"], life["estimate"] * np.exp(-stats.norm.ppf(0.95) * life["std_error"] / life["estimate"]))
    assert life["high"] is None and found["answers"][0].startswith("The B10 life, at Oven (K) 328, is 1,010,000 hours")
    assert found["answers"][1].startswith("The activation energy is 0.824 eV")


@pytest.mark.slow
def test_steps_lots_repairs_and_wear(capsys, tmp_path):
    (path := tmp_path / "data.csv").write_text("Hours,Batch\n4,a\n6,a\n12,b\n15,b\n11,b\n")
    steps = "--relation", "rate=linear(kv)", "--steps", "kv=0,10:1", "--at", "kv=1", "--ignore", "Batch"
    found = as_json(capsys, path, "--family", "exponential", *steps, "--target", "MTTF", "--target", "F(2)")
    close([row["estimate"] for row in found["estimates"][-2:]], [8 / 3, -np.expm1(-0.75)])
    found = as_json(capsys, path, "--family", "weibull", "--lot", "Batch", "--frailty", "--report", tmp_path / "a.html")
    assert [row["effect"] > 1 for row in found["lot_effects"]] == [True, False] and "lot.variance" in found["params"]
    close(as_json(capsys, EXPORTS / "repairs.csv", "--report", tmp_path / "b.html")["params"]["shape"], 1.56731, 1e-5)
    path.write_text("Unit,Hours,Drift\na,1,0.9\na,2,2.2\nb,1,1.2\nb,2,2.6\n")
    wear = "--system", "Unit", "--value", "Drift", "--threshold", 6, "--target", "MTTF", "--report", tmp_path / "c.html"
    close(as_json(capsys, path, *wear)["estimates"][-1]["estimate"], 5.0)
