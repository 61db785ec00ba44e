"""Ranking, goodness of fit, nonparametric estimates and the plots that show them."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, datasets, families, plans
from tests.support import KEY, TRIANGLE, close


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
