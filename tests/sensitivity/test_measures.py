"""A study's measures as functions of the prior, against the exponential's closed forms and against plain runs."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, strategies
from scipy import stats

import jaxrel as rel
from jaxrel import families, plans, plots, sensitivity, targets
from jaxrel._numerics.interpolation import over_grid
from tests.grids import grid
from tests.support import KEY, close, quiet

N, MEASURES = 10, ["bias", "mse", "risk", "coverage", "width"]


def study(shape=6.0, rate=3.0, replicates=4000, **others):
    estimators = others | {"Bayes": rel.Bayes({"rate": dist.Gamma(shape, rate)})}
    return rel.Study(families.exponential, {"rate": 1.0}, [plans.Complete(N)], estimators, ["rate"], replicates, 0.9)


def exact(shape, rate):
    """The total time is gamma, and the posterior is gamma(shape + N, rate + total)."""
    total, (low, high) = stats.gamma(N), stats.gamma.ppf([0.05, 0.95], shape + N)
    first, second = (total.expect(lambda t, k=k: (rate + t) ** -k) for k in (1, 2))
    mse = (shape + N) ** 2 * second - 2 * (shape + N) * first + 1
    return np.array(
        [(shape + N) * first - 1, mse, mse, total.cdf(high - rate) - total.cdf(low - rate), (high - low) * first]
    )


def test_the_values_are_the_studys_own():
    found, table = sensitivity.measures(study(), KEY), study().run(KEY).to_frame()
    close([found[name] for name in MEASURES], table[MEASURES].T, 1e-5)
    with pytest.raises(ValueError, match=r"sensitivity\.measures"):
        jax.grad(lambda rate: study(rate=rate).run(KEY).to_frame().mse[0])(3.0)


@pytest.mark.long
def test_each_slope_is_the_true_one_within_its_error():
    table = sensitivity.study_table(study(), KEY)
    slopes = [
        (exact(*(np.array([6, 3]) + step)) - exact(*(np.array([6, 3]) - step))) / 2e-4 for step in 1e-4 * np.eye(2)
    ]
    assert np.all(np.abs(table.derivative - np.transpose(slopes).ravel()) < 3.5 * table.derivative_mcse)
    assert np.all(table.derivative_mcse < 0.1 * np.abs(table.derivative))


@pytest.mark.long
def test_failed_replicates_are_counted_and_spoil_no_derivative():
    def measures(rate):
        estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes({"rate": dist.Gamma(0.5, rate)})}
        mine = rel.Study(
            families.exponential, {"rate": 1.0}, [plans.TypeI(2, 0.5)], estimators, [targets.mean_life()], 300
        )
        with quiet():
            return sensitivity.measures(mine, KEY)

    # With no failure there is no MLE, and the posterior's mean life is infinite.
    close(measures(1.0)["failed"] / 300, np.exp(-1), atol=0.08)
    slope = (measures(1.001)["mse"][1] - measures(0.999)["mse"][1]) / 0.002
    close(jax.grad(lambda rate: measures(rate)["mse"].sum())(1.0), slope, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["Weibull", "regression"])
def test_slopes_and_curvature_match_differences_of_plain_runs(name):
    case, test = grid(name), plans.TypeII(8, 6)
    plan = test if name == "Weibull" else plans.Arms([(test, {"x": 0.0}), (test, {"x": 1.0})])
    first, truth = next(iter(case.prior)), dict.fromkeys(case.prior, 1.0)

    def mine(scale):
        entry = dist.LogNormal(0.0, scale) if name == "Weibull" else dist.Normal(0.0, scale)
        return rel.Study(
            case.model, truth, [plan], {"Bayes": rel.Bayes(case.prior | {first: entry})}, [case.target], 100
        )

    below, at, above = (mine(scale).run(KEY).to_frame().mse[0] for scale in (0.49, 0.5, 0.51))
    slope, bend = jax.value_and_grad(jax.grad(lambda scale: sensitivity.measures(mine(scale), KEY)["mse"][0]))(0.5)
    close([slope, bend], [(above - below) / 0.02, (above - 2 * at + below) / 1e-4], 5e-3)


@pytest.mark.long
def test_a_grid_has_the_results_of_plain_runs():
    box = {"rate.concentration": np.linspace(1, 9, 17), "rate.rate": np.geomspace(1, 9, 17)}
    found = sensitivity.study_grid(study(MLE=rel.MaximumLikelihood()), KEY, box)
    assert len(found) == 289 and found.interpolated.mean() > 0.7
    for _, row in found[found.interpolated].iloc[::60].iterrows():
        point = row["rate.concentration"], row["rate.rate"]
        mle, plain = study(*point, MLE=rel.MaximumLikelihood()).run(KEY).rows()
        for name, truth in zip(MEASURES, exact(*point), strict=True):
            close(row[name], plain[name], atol=0.1 * plain[f"{name}_mcse"])
            close(row[name], truth, atol=4 * row[f"{name}_mcse"] + 1e-3)
        close(row.mse_ratio, plain["mse"] / mle["mse"], 1e-3)
    assert "hatched" in plots.sensitivity(found).get_title()


@given(strategies.integers(1, 12), strategies.integers(1, 12), strategies.floats(0.0, 3.0))
def test_interpolation_finds_a_region_with_no_values(rows, columns, edge):
    axes, replicates = [np.linspace(0, 2, rows), np.linspace(1, 2, columns)], np.linspace(1, 2, 9)[:, None]

    def evaluate(place):
        x, y = axes[0][place[0]], axes[1][place[1]]
        return np.hstack([replicates / (x + y), replicates * (y if x < edge else np.nan)])

    found = dict(over_grid(axes, evaluate, 1e-4))
    assert len(found) == rows * columns
    for place, values in found.items():
        np.testing.assert_allclose(values, evaluate(place), rtol=2e-4)
