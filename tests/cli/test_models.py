"""Models and the report on the command line."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel import families, models, targets, terms
from tests.cli.test_cli import run
from tests.support import DATA, close

LAYOUTS = DATA / "layouts"
RNG = np.random.default_rng(5)
CELSIUS = np.repeat([60, 80, 100], 12)
LIFE = np.round(RNG.weibull(2.0, 36) * np.exp(0.5 * 11604.518 / (CELSIUS + 273.15) - 10), 1)
FRAME = pd.DataFrame({"hours": np.minimum(LIFE, 1500), "status": 1 * (LIFE < 1500), "Oven temp": CELSIUS})


def as_json(capsys, *arguments):
    code, out, _ = run(capsys, "fit", *arguments, "--json")
    assert code == 0
    return json.loads(out)


@pytest.mark.long
def test_groups(capsys):
    found = as_json(capsys, LAYOUTS / "groups.csv", "--family", "weibull", "--group", "supplier")
    close(
        [found["params"][f"{g}.{name}"] for g in "AB" for name in ("shape", "scale")],
        [2.60513, 259.995, 4.13072, 739.015],
        1e-5,
    )
    assert [row["target"] for row in found["estimates"]][4:6] == [f"quantile(0.1) at group='{g}'" for g in "AB"]
    assert "as the option --group" in " ".join(as_json(capsys, LAYOUTS / "groups.csv", "--family", "weibull")["notes"])


def test_a_threshold(capsys):
    found = as_json(capsys, LAYOUTS / "threshold.csv", "--family", "shifted(weibull)")
    close([found["params"][name] for name in ("shape", "scale", "threshold")], [1.51542, 98.4449, 205.611], rtol=1e-5)
    assert any("IRREGULAR" in caution for caution in found["cautions"])


@pytest.mark.long
def test_causes_and_a_forecast(capsys):
    found = as_json(
        capsys, LAYOUTS / "aligned_tabs.txt", "--family", "exponential", "--cause", "cause", "--forecast", 300
    )
    close([found["params"]["Seal.rate"], found["params"]["Shaft.rate"]], np.array([2, 1]) / 4160)
    close(found["forecast"]["mean"], -2 * np.expm1(-300 * 3 / 4160))
    assert "option --cause" in " ".join(as_json(capsys, LAYOUTS / "aligned_tabs.txt", "--family", "weibull")["notes"])


def test_a_relation_is_the_regression(capsys, tmp_path):
    FRAME.to_csv(path := tmp_path / "oven.csv", index=False)
    options = "--relation", "scale=arrhenius('Oven temp')", "--at", "Oven temp=40", "--target", "B10"
    found = as_json(capsys, path, "--family", "weibull", *options)
    data = rel.LifeData.from_times(FRAME.hours, FRAME.status, covariates=FRAME[["Oven temp"]])
    fit = rel.mle(models.Regression(families.weibull, scale=terms.Arrhenius("Oven temp")), data)
    close(found["estimates"][-1]["estimate"], fit.estimate(targets.quantile(0.1).at(**{"Oven temp": 40})))
    assert "--relation, as in scale=arrhenius('Oven temp')" in " ".join(
        as_json(capsys, path, "--family", "weibull")["notes"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--relation", "scale=arrhenius(__import__('os').getcwd())"], "only numbers, quoted text"),
        (["--relation", "scale=arrhenius(volts)"], "'volts', but the columns are"),
        (["--relation", "arrhenius(volts)"], "write it as in"),
        (["--at", "celsius"], "as in celsius=40"),
        (["--at", "celsius=40"], "unknown condition 'celsius'"),
        (["--shared", "shape"], "needs --group"),
        (["--forecast", "-1"], "positive time"),
        (["--report", "out.txt"], ".html"),
    ],
)
def test_bad_options(capsys, tmp_path, options, message):
    FRAME.rename(columns={"Oven temp": "T (K)"}).to_csv(path := tmp_path / "oven.csv", index=False)
    code, _, err = run(capsys, "fit", path, "--family", "weibull", "--time", "hours", *options)
    assert code == 2 and message in err


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.long
def test_the_report_is_one_page_in_which_text_stays_text(capsys, tmp_path):
    label, page = "<script>$x_{$</script>", tmp_path / "report.html"
    text = (LAYOUTS / "groups.csv").read_text().replace(",A", f",{label}")
    (path := tmp_path / "<i>.csv").write_text(text)
    assert run(capsys, "fit", path, "--family", "weibull", "--group", "supplier", "--report", page)[0] == 0
    found = Page(page.read_text())
    assert not found.tags & {"script", "i", "link"} and f"Shape of {label}" in found.text and "<i>.csv" in found.text
    assert found.sources and all(source.startswith("data:image/png") for source in found.sources)
