"""Ranking, goodness of fit, nonparametric estimates and the plots that show them."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, datasets, families, methods, plans, plots
from jaxrel._inference.checking.nonparametric import steps
from tests.support import BURR, BURR_DATA, BURR_PRIOR, KEY, TRIANGLE, close


def test_ranking_counts_identified_parameters_and_survives_failures():
    candidates = [families.lomax, TRIANGLE, families.inverse_exponential, families.kie]
    ranking = rel.rank_families(datasets.carbon_fibres(), candidates, by="bic")
    table = ranking.to_frame()
    assert (
        ranking.best.family.name == "kie" and table.status[2] == "NO_FINITE_MLE" and "beyond sigma" in table.status[3]
    )
    close(table.bic[:2], [2 * np.log(100) + 2 * 151.2410408, np.log(100) + 2 * 199.3955888])


def test_goodness_of_fit_matches_scipy_on_complete_data():
    data = datasets.carbon_fibres()
    times = data.exact.time[:100] ** 3
    options = {"known_params": {"loc": 0}, "statistic": "cvm", "n_mc_samples": 4000}
    expected = stats.goodness_of_fit(stats.expon, times, **options, rng=np.random.default_rng(0))
    values, counts = np.unique(times, return_counts=True)
    found = rel.goodness_of_fit(
        rel.mle(families.exponential, LifeData.from_times(values, count=counts)), KEY, resamples=4000
    )
    close(found.statistic + 1 / 1200, expected.statistic)
    close(found.p_value, expected.pvalue, atol=4 * np.sqrt(2 * expected.pvalue / 4000))


def test_goodness_of_fit_holds_its_size_and_has_power_under_censoring():
    rng = np.random.default_rng(0)

    def p_value(lives, seed):
        # Ten suspensions each time keep the data sets to one shape, and so to one compiled program.
        ends = rng.exponential(2.0, lives.size)
        while (lives > ends).sum() != 10:
            lives, ends = rng.permutation(lives), rng.exponential(2.0, lives.size)
        fit = rel.mle(families.exponential, LifeData.from_times(np.minimum(lives, ends), lives <= ends))
        return rel.goodness_of_fit(fit, jax.random.key(seed), resamples=200).p_value

    assert stats.kstest([p_value(rng.exponential(1, 30), seed) for seed in range(100)], "uniform").pvalue > 0.005
    assert p_value(rng.weibull(4, 30), 0) < 0.01


def test_goodness_of_fit_for_inspections_needs_the_plan():
    plan = plans.Inspection(100, (1, 2, 3, 4))
    fit = rel.mle(families.exponential, plan.observe([1, 50, 2, 30]))
    assert rel.goodness_of_fit(fit, KEY, plan).p_value < 0.01
    with pytest.raises(ValueError, match="give plan="):
        rel.goodness_of_fit(fit, KEY)


def test_turnbull_reduces_to_life_tables():
    close(steps(plans.Inspection(10, (1, 2, 3), (2, 0)).observe([2, 3, 1]))[1], [0.8, 0.4, 0.8 / 3])
    truncated = LifeData.from_times([1, 2, 3, 4, 5], failed=[1, 1, 0, 1, 0], entry=[0, 0, 0, 1.5, 1.5])
    close(steps(truncated)[1], [2 / 3, 1 / 2, 1 / 4])


@pytest.mark.long
def test_plots_draw_the_results():
    fit = rel.mle(families.weibull, datasets.nist_8413())
    t, curve = plots.reliability(fit).lines[0].get_data()
    model = stats.weibull_min(1.720797, scale=606.52756)
    close(curve, model.sf(t), rtol=1e-5)
    close(plots.hazard(fit).lines[0].get_ydata(), model.pdf(t) / model.sf(t), rtol=1e-5)
    t, height = plots.probability(fit).lines[0].get_data()
    close(np.polyfit(np.log(t), height, 1)[0], 1.720797)
    shape, scale = plots.likelihood_contour(fit, [0.9]).collections[0].get_paths()[0].vertices[3]
    close(
        rel.log_likelihood(fit.family, fit.data, {"shape": shape, "scale": scale}), -75.13462 + np.log(0.1), atol=0.02
    )

    post = rel.posterior(BURR, BURR_DATA, BURR_PRIOR, methods.Metropolis(), KEY)
    k, density = plots.prior_and_posterior(post, "k").lines[1].get_data()
    close(density, stats.gamma.pdf(k, 9, scale=1 / 3), rtol=1e-5)
    assert len(plots.trace(post, "k").lines) == 4
