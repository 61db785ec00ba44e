import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxrel as rel
from jaxrel import LifeData, families, future, plans
from jaxrel._numerics.counts import at_most
from tests.models.cases import ARRHENIUS, CELSIUS, FAILED, LIVES, estimates, life
from tests.support import KEY, close

DATA = plans.TypeII(20, 8).observe(np.arange(1.0, 9.0))
PRIOR = {"rate": dist.Gamma(2.0, 10.0)}
SHAPE, RATE = 2 + 8, 10 + 36 + 12 * 8
AT_MOST = jax.jit(at_most)


@given(st.lists(st.tuples(st.integers(0, 3000), st.floats(0, 1)), min_size=3, max_size=3), st.floats(-14, 14))
def test_a_sum_of_binomials(rows, z):
    trials, chances = np.transpose(rows) ** [[1], [3]]
    pmf = functools.reduce(
        np.convolve,
        [stats.binom.pmf(np.arange(n + 1), n, max(p, 1e-200)) for n, p in zip(trials, chances, strict=True)],
    )
    number = np.floor(trials @ chances + z * (1 + (trials @ (chances * (1 - chances))) ** 0.5))
    assert AT_MOST(0.0, trials[:1], np.array([-0.0])) > 1 - 1e-12
    close(AT_MOST(number, trials, chances), pmf[: max(int(number) + 1, 0)].sum(), rtol=0, atol=1e-10)


@pytest.mark.long
def test_an_exponential_with_a_gamma_prior():
    post, p = rel.posterior(families.exponential, DATA, PRIOR), np.array([0.025, 0.5, 0.975])
    first, law = post.predict(future.next_failure()), stats.lomax(SHAPE, 8, RATE / 12)
    close(
        [*first.quantile(p), first.mean, *first.cdf([5.0, 20.0])],
        [*law.ppf(p), law.mean(), *law.cdf([5, 20])],
        rtol=1e-5,
        atol=1e-9,
    )
    close(post.predict(future.next_failure(3)).mean, 8 + RATE / (SHAPE - 1) * (1 / 12 + 1 / 11 + 1 / 10), rtol=1e-5)

    def mean(given_rate):
        return integrate.quad(lambda rate: given_rate(rate) * stats.gamma.pdf(rate, SHAPE, scale=1 / RATE), 0, 1)[0]

    close(
        post.predict(future.order_statistic(2, 5)).cdf(6.0),
        mean(lambda r: stats.binom.sf(1, 5, -np.expm1(-6 * r))),
        rtol=1e-5,
    )
    count, cdf = (
        post.predict(future.failures(10)),
        [mean(lambda r, n=n: stats.binom.cdf(n, 12, -np.expm1(-10 * r))) for n in range(13)],
    )
    close([count.mean, *count.cdf(np.arange(13))], [12 * (1 - (1 + 10 / RATE) ** -SHAPE), *cdf], atol=1e-6)
    close(count.interval(0.9), np.searchsorted(cdf, [0.05, 0.95]))
    assert "posterior predictive" in repr(count)


@pytest.mark.slow
def test_each_unit_runs_from_its_own_age_under_its_own_stress():
    ends = np.tile([1500.0, 900.0, 300.0], 30)
    running = ends < LIVES
    fit = rel.mle(
        ARRHENIUS, LifeData.from_times(np.minimum(LIVES, ends), FAILED & ~running, covariates={"celsius": CELSIUS})
    )
    law = life(CELSIUS[running], *estimates(fit))
    chances = 1 - law.sf(ends[running] + 500) / law.sf(ends[running])
    count = fit.predict(future.failures(500))
    pmf = functools.reduce(np.convolve, np.column_stack([1 - chances, chances]))
    close([count.mean, count.cdf(12)], [chances.sum(), pmf[:13].sum()])
    assert "plug-in" in repr(count) and "too narrow" in repr(count)
    close(fit.predict(future.order_statistic(1, 4).at(celsius=40)).median, life(40, *estimates(fit)).ppf(1 - 0.5**0.25))
    close(rel.plots.returns(fit, 500).lines[0].get_ydata()[-1], chances.sum())
    plt.close("all")


@pytest.mark.slow
def test_a_failure_that_may_never_come():
    model = rel.models.Defective(families.exponential).fix(fraction=0.3)
    found = rel.mle(model, DATA).predict(future.order_statistic(1, 1))
    assert found.mean == np.inf == found.median and found.quantile(0.2) < np.inf


def test_is_refused_by_name():
    fit = rel.mle(families.exponential, plans.TypeII(5, 2).observe([1.0, 2.0]))
    with pytest.raises(ValueError, match="with 3 units still running"):
        fit.predict(future.next_failure(5))
    with pytest.raises(ValueError, match="needs the plan"):
        fit.predict(future.next_failure(), key=KEY)
    with pytest.raises(ValueError, match="give it to predict"):
        fit.estimate(future.next_failure())


@pytest.mark.slow
def test_calibration_gives_the_exact_interval_of_an_exponential():
    found = rel.mle(families.exponential, DATA).predict(
        future.next_failure(), plan=plans.TypeII(20, 8), key=KEY, resamples=20_000
    )
    exact = stats.f(2, 16, loc=8, scale=132 / 8 / 12)
    close(exact.cdf(found.quantile([0.05, 0.5, 0.95])), [0.05, 0.5, 0.95], atol=0.008)
    close([found.mean, found.cdf(10.0)], [exact.mean(), exact.cdf(10.0)], rtol=0.015)


@pytest.mark.slow
def test_a_study_measures_coverage():
    estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes({"rate": rel.priors.Power(1)})}
    study = rel.Study(
        families.exponential, {"rate": 2.0}, [plans.TypeII(10, 3)], estimators, [future.next_failure()], 3000, 0.9
    )
    table = study.run(KEY).to_frame()
    # The wait over its estimated mean is F(2, 6). This prior's interval is exact, and the plug-in one is short.
    exact = [np.diff(stats.f.cdf(-np.log([0.95, 0.05]), 2, 6))[0], 0.9]
    assert np.all(np.abs(table.coverage - exact) < 3 * table.coverage_mcse)


@pytest.mark.slow
def test_bayes_intervals_cover_under_the_prior():
    plan, prior = plans.TypeII(12, 6), {"shape": dist.Gamma(8.0, 4.0), "scale": dist.Gamma(5.0, 1.0)}
    rng = np.random.default_rng(0)
    lives = np.sort(rng.gamma(5.0, 1.0, (1000, 1)) * rng.weibull(rng.gamma(8.0, 0.25, (1000, 1)), (1000, 12)))

    def level(t):
        return rel.posterior(families.weibull, plan.observe(t[:6]), prior).predict(future.next_failure(2)).cdf(t[7])

    assert stats.kstest(rel.batch(level, width=10)(lives), "uniform").pvalue > 0.01


@pytest.mark.exhaustive
def test_calibrated_intervals_cover_on_type_ii_weibull_data():
    plan, lives = plans.TypeII(12, 6), np.sort(np.random.default_rng(0).weibull(2.0, (1500, 12)))

    def covered(t, key):
        fit = rel.mle(families.weibull, plan.observe(t[:6]))
        found = (
            fit.predict(future.next_failure(2)),
            fit.predict(future.next_failure(2), plan=plan, key=key, resamples=400),
        )
        return jnp.stack([(low < t[7]) & (t[7] < high) for low, high in (x.interval(0.9) for x in found)])

    plain, calibrated = np.mean(rel.batch(covered, width=1)(lives, jax.random.split(KEY, len(lives))), axis=0)
    print(plain, calibrated)
    assert plain < 0.85 and abs(calibrated - 0.9) < 3 * (0.09 / len(lives)) ** 0.5


@pytest.mark.slow
def test_a_calibrated_count_when_the_estimate_dominates_the_doubt():
    plan = plans.TypeII(100_000, 8)
    fit = rel.mle(families.exponential, plan.observe(np.arange(1.0, 9.0)))
    found = fit.predict(future.failures(500), plan=plan, key=KEY).interval(0.9)
    # The count is nearly Poisson, and the rate's pivot is a gamma variable.
    close(found, stats.nbinom(8, 8 / 508).ppf([0.05, 0.95]), rtol=0.06)
