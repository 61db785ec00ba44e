"""Goodness of fit with any statistic, and predictive checks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, plans
from tests.support import KEY, close

EXPONENTIAL, PLAN, PRIOR = families.exponential, plans.TypeII(10, 6), {"rate": dist.Gamma(3.0, 20.0)}
TIMES = np.array([4.0, 5.0, 5.5, 6.0, 7.0, 9.0])
DATA, TOTAL = PLAN.observe(TIMES), TIMES.sum() + 4 * 9


def first_failure(data, params):
    return jnp.min(jnp.where(data.exact.count > 0, data.exact.time, jnp.inf))


@pytest.mark.long
def test_your_own_statistic_of_a_fit_a_posterior_and_a_prior():
    data = PLAN.observe(np.append(1.0, TIMES[1:]))
    fit, post, total = rel.mle(EXPONENTIAL, data), rel.posterior(EXPONENTIAL, data, PRIOR), TOTAL - 3
    for result, options, expected in (
        (fit, {"statistic": lambda data, params: params["rate"] * first_failure(data, params)}, (1 - 10 / total) ** 5),
        (post, {"statistic": first_failure}, ((20 + total) / (30 + total)) ** 9),
        (post, {"statistic": first_failure, "prior": PRIOR}, (20 / 30) ** 3),
    ):
        close(rel.goodness_of_fit(result, KEY, PLAN, 20_000, **options).p_value, expected, atol=0.012)


@pytest.mark.long
def test_a_posterior_that_the_data_contradict():
    data = LifeData.from_times(np.linspace(4.0, 6.0, 30), np.arange(30) % 4 > 0)
    assert rel.goodness_of_fit(rel.posterior(EXPONENTIAL, data, PRIOR), KEY).p_value < 0.01


@pytest.mark.long
def test_kolmogorov_and_smirnov_under_censoring():
    cdf = stats.expon.cdf(TIMES, scale=TOTAL / 6)
    found = rel.goodness_of_fit(rel.mle(EXPONENTIAL, DATA), KEY, PLAN, statistic="ks")
    close(found.statistic, max(np.max(np.arange(1, 7) / 10 - cdf), np.max(cdf - np.arange(6) / 10)))


@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["ks", "ad"])
def test_they_hold_their_level_under_censoring(statistic):
    keys = jax.random.split(KEY, (300, 2))
    fits = (rel.mle(EXPONENTIAL, PLAN.sample(key, EXPONENTIAL, {"rate": 1.0})) for key in keys[:, 0])
    found = [
        rel.goodness_of_fit(fit, key, PLAN, 200, statistic=statistic).p_value
        for fit, key in zip(fits, keys[:, 1], strict=True)
    ]
    assert stats.kstest(found, "uniform").pvalue > 0.001


@pytest.mark.long
def test_the_plot_has_the_data_over_censored_tests():
    *simulated, real = rel.plots.predictive(rel.posterior(EXPONENTIAL, DATA, PRIOR), KEY, PLAN, 5).lines
    close(real.get_xdata()[1:-1], TIMES)
    close([line.get_ydata()[-1] for line in (*simulated, real)], np.full(6, 0.4))


def test_a_statistic_that_reads_the_padding():
    fit = rel.mle(EXPONENTIAL, (plan := plans.TypeI(10, 9.5)).observe(TIMES))
    with pytest.raises(ValueError, match="depends on padding"):
        rel.goodness_of_fit(fit, KEY, plan, statistic=lambda data, params: jnp.mean(data.exact.time))
