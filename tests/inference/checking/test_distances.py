"""Distances, the estimators that minimise them, and the nonparametric tools, against SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, families, plans
from tests.support import KEY, close

TIMES = np.sort(np.random.default_rng(3).weibull(1.6, 40).round(1) * 2 + 0.1)
DATA, N = LifeData.from_times(*np.unique(TIMES)[None], count=np.unique(TIMES, return_counts=True)[1]), TIMES.size
ODD = 2 * np.arange(1, N + 1) - 1


def anderson_darling(u):
    return -N - np.sum(ODD * (np.log(u) + np.log1p(-u[::-1]))) / N


CRITERIA = {
    "cvm": lambda life: stats.cramervonmises(TIMES, life.cdf).statistic,
    "ad": lambda life: anderson_darling(life.cdf(TIMES)),
    "right-ad": lambda life: N / 2 - 2 * life.cdf(TIMES).sum() - np.sum(ODD * life.logsf(TIMES[::-1])) / N,
    "percentile": lambda life: np.sum((TIMES - life.ppf(np.arange(1, N + 1) / (N + 1))) ** 2),
}


def test_distances_match_scipy_with_ties():
    fit = rel.mle(families.weibull, DATA)
    life = stats.weibull_min(float(fit.params["shape"]), scale=float(fit.params["scale"]))
    known = {"c": life.args[0], "loc": 0, "scale": life.kwds["scale"]}
    ad = stats.goodness_of_fit(stats.weibull_min, TIMES, known_params=known, n_mc_samples=1).statistic
    u = stats.norm.cdf(stats.zscore(stats.norm.ppf(life.cdf(TIMES)), ddof=1))
    starred = (
        anderson_darling(u) * (1 + 0.75 / N + 2.25 / N**2),
        stats.cramervonmises(u, "uniform").statistic * (1 + 0.5 / N),
    )
    close(rel.distances(fit), [*stats.kstest(TIMES, life.cdf)[:2], ad, CRITERIA["cvm"](life), *starred], rtol=1e-9)


def test_the_bootstrap_p_value_allows_for_the_fitting():
    times = np.random.default_rng(0).gamma(1.5, size=30)
    found = rel.goodness_of_fit(rel.mle(families.exponential, LifeData.from_times(times)), KEY, statistic="ks")
    theirs = stats.goodness_of_fit(stats.expon, times, known_params={"loc": 0}, statistic="ks", random_state=0)
    close(found.statistic, theirs.statistic)
    assert abs(found.p_value - theirs.pvalue) < 4 * np.sqrt(theirs.pvalue / 1000)


@pytest.mark.parametrize("kind", CRITERIA)
def test_a_minimum_distance_fit_is_the_minimum(kind):
    best = optimize.minimize(
        lambda x: CRITERIA[kind](stats.weibull_min(x[0], scale=x[1])), [1.5, 2], method="Nelder-Mead", tol=1e-10
    )
    close(rel.minimum_distance(families.weibull, DATA, kind).summary().estimate[["shape", "scale"]], best.x)


def test_a_study_gives_what_a_single_fit_does():
    estimators = {"AD": rel.MinimumDistance("ad")}
    study = rel.Study(families.exponential, {"rate": 1.0}, [plans.Complete(12)], estimators, ["rate"], 4)
    found = study.run(KEY, keep=True).estimates().estimate
    close(
        found[2],
        rel.minimum_distance(families.exponential, study.replay(KEY, 2).data, "ad").params["rate"],
    )


def test_censored_data_have_no_distance():
    data = plans.TypeII(50, 40).observe(TIMES)
    with pytest.raises(ValueError, match="censored"):
        rel.distances(rel.mle(families.weibull, data))
    with pytest.raises(ValueError, match="censored"):
        rel.minimum_distance(families.weibull, data)
    table = rel.rank_families(data, [families.weibull]).table()
    assert "KS" not in table and "censored" in table.attrs["notes"][0]
