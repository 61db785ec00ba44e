"""A paper's tables, bounds and plots."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, strategies
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, future, plans, plots, targets
from tests.support import KEY, close, quiet

TIMES = np.random.default_rng(5).exponential(2.0, 20)
DATA, RATE, Z = LifeData.from_times(TIMES), 1 / TIMES.mean(), stats.norm.ppf(0.95)


@pytest.fixture(scope="module")
def fit():
    return rel.mle(families.exponential, DATA)


@pytest.fixture(scope="module")
def result():
    estimators = {
        "MLE": rel.MaximumLikelihood(),
        rel.TeX(r"$\hat\lambda_B$"): rel.Bayes({"rate": dist.Gamma(20.0, 20.0)}),
    }
    return rel.Study(
        families.exponential, {"rate": 1.0}, [plans.Complete(8), plans.Complete(12)], estimators, ["rate"], 200
    ).run(KEY)


def test_a_fit_has_labelled_rows_and_plain_and_one_sided_intervals(fit):
    error, half = RATE / 20**0.5, Z / 20**0.5
    close(fit.summary(level=0.9).loc["rate"], [RATE, error, RATE * np.exp(-half), RATE * np.exp(half)])
    close(fit.summary([targets.reliability([1.0, 2.0])]).estimate[["R(1)", "R(2)"]], np.exp(-RATE * np.array([1, 2])))
    close(fit.interval("rate", 0.9, "plain"), [RATE - Z * error, RATE + Z * error])
    close(fit.interval("rate", side="upper"), [0, RATE * np.exp(half)])
    close(fit.interval(targets.reliability(1.0), side="lower"), [np.exp(-RATE * np.exp(half)), 1])
    low, high = fit.interval("rate", kind="profile", side="lower")
    close([40 * (low / RATE - 1 - np.log(low / RATE)), high], [Z**2, np.inf])
    close(fit.predict(future.order_statistic(1, 1)).interval(side="lower"), [-np.log(0.95) / RATE, np.inf])
    with pytest.raises(ValueError, match="side"):
        fit.interval("rate", side="left")


def test_a_posterior_has_labelled_rows_and_one_sided_bounds():
    post, exact = (
        rel.posterior(families.exponential, DATA, {"rate": dist.Gamma(2.0, 1.0)}),
        stats.gamma(22, scale=1 / (1 + TIMES.sum())),
    )
    close(post.summary({"r": "rate"}).loc["r"], [exact.mean(), exact.std(), *exact.interval(0.95)], rtol=1e-5)
    close(post.interval("rate", 0.9, "hpd", side="lower"), [exact.ppf(0.1), np.inf], rtol=1e-5)


def test_the_comparison_table_has_a_row_for_each_family():
    table = rel.rank_families(DATA, [families.weibull, families.exponential]).table()
    row, height = table.loc["exponential"], 20 * (1 - np.log(RATE))
    close([row["estimates"]["rate"], row["errors"]["rate"]], [RATE, RATE / 20**0.5])
    close([row["-log L"], row["HQIC"]], [height, 2 * height + 2 * np.log(np.log(20))])
    close(row["KS p"], stats.kstest(TIMES, "expon", (0, 1 / RATE)).pvalue)
    assert f"rate ${RATE:.2f}$" in rel.to_latex(table, 2) and "ignores the fitting" in rel.to_markdown(table)


def test_a_study_is_pivoted_and_ranked(result):
    table, long = result.table(["mse"], rows=["n"], ranks=False), result.to_frame()
    close(table.to_numpy().ravel(), long.mse)
    ranked = result.table(["mse"], rows=["n", "target"], ranks=True)
    assert ranked.loc["all", "all", "sum of ranks"].tolist() == [4, 2]
    text = rel.to_latex(table, 5)
    assert r"$\hat\lambda_B$" in text and text.count(r"\boldmath") == 2 and rf"{{\boldmath${long.mse[1]:.5f}$}}" in text
    with pytest.raises(ValueError, match="share one place"):
        result.table(["mse"], rows=["target"])


@given(strategies.text("a\\|&%$_#\n", min_size=1))
def test_a_label_cannot_change_the_shape_of_a_table(label):
    frame = pd.DataFrame({"x": [1.5]}, [label])
    latex, markdown = rel.to_latex(frame).splitlines(), rel.to_markdown(frame).splitlines()
    assert len(latex) == 7 and len(markdown) == 3
    assert all(latex[4].count(char) - latex[4].count("\\" + char) == n for char, n in {"&": 1, "$": 2, "%": 0}.items())


def test_rows_come_back_as_they_were_given():
    given = {"time": [3.0, 1.0, 2.0], "failed": [False, True, True], "count": [4.0, 1.0, 2.0], "entry": [0.0, 0.5, 0.0]}
    data = LifeData.from_times(*list(given.values())[:3], entry=given["entry"], cause=[None, {"b", "a"}, "a"])
    frame = data.to_frame()
    assert frame[list(given)].to_dict("list") == given and frame.cause.tolist()[1:] == [("a", "b"), "a"]


def test_plots_draw_the_sample(fit):
    def drawn(ax):
        found = [line.get_xydata() for line in ax.lines] + [np.asarray(x.get_offsets()) for x in ax.collections]
        ax.figure.clear()
        return max(found, key=len)

    ordered = np.sort(TIMES)
    total = np.cumsum(ordered) + ordered * np.arange(19, -1, -1)
    close(drawn(plots.total_time_on_test(DATA))[-20:, 1], total / total[-1])
    assert any(np.allclose(column, -np.expm1(-RATE * ordered)) for column in drawn(plots.pp(fit)).T)
    assert any(np.allclose(column, ordered) for column in drawn(plots.qq(fit)).T)
    t, density = drawn(plots.densities(fit)).T
    close(density, RATE * np.exp(-RATE * t))
    rate, height = drawn(plots.profile_likelihood(fit, "rate")).T
    close(height, 20 * np.log(rate) - rate * TIMES.sum())
    draws = np.tile([1.0, 2.0], (2, 50))
    with quiet():
        ax = plots.autocorrelation(rel.from_draws(families.exponential, DATA, {"rate": draws}), "rate")
    close(drawn(ax)[1], [1, -0.99])


def test_signs_that_pdflatex_cannot_read_are_written_as_mathematics():
    table = rel.to_latex(pd.DataFrame({"x": [1]}, ["\N{GREEK PHI SYMBOL}₁ ≤ \N{MINUS SIGN}2"]))
    assert r"$\phi$$_1$ $\leq$ $-$2 &" in table
