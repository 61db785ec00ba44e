"""Upper and lower records."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import families, plans
from tests.support import KEY, close

TRUTH, LIFE = {"shape": 1.5, "scale": 2.0}, stats.weibull_min(1.5, scale=2)
TIMES = np.array([0.4, 1.1, 1.9, 3.5])


@pytest.mark.parametrize("lower", [False, True])
def test_the_tail_at_the_last_record_is_a_product_of_uniforms(lower):
    data = jax.vmap(lambda key: plans.Records(4, lower).sample(key, families.weibull, TRUTH))(
        jax.random.split(KEY, 2000)
    )
    levels = -(LIFE.logcdf if lower else LIFE.logsf)(data.exact.time[:, 3])
    assert stats.kstest(levels, stats.gamma(4).cdf).pvalue > 1e-3


@pytest.mark.parametrize("lower", [False, True])
def test_the_likelihood_is_that_of_records(lower):
    times = TIMES[::-1] if lower else TIMES
    expected = LIFE.logpdf(times).sum() - (LIFE.logcdf if lower else LIFE.logsf)(times[:-1]).sum()
    data = plans.Records(4, lower).observe(times)
    close(rel.log_likelihood(families.weibull, data, TRUTH), expected)
    assert data.to_frame().time.tolist() == times.tolist()


def test_estimates_match_their_closed_forms():
    upper, lower = plans.Records(4).observe(TIMES), plans.Records(4, lower=True).observe(TIMES[::-1])
    close(rel.mle(families.weibull, upper).params["shape"], 4 / np.log(TIMES[-1] / TIMES).sum())
    close(rel.mle(families.inverse_exponential, lower).params["lam"], 4 * TIMES[0])
    post = rel.posterior(families.inverse_exponential, lower, {"lam": dist.Gamma(2.0, 1.0)})
    close(post.estimate("lam"), 6 / (1 + 1 / TIMES[0]))


def test_a_study_of_records_has_the_known_bias():
    study = rel.Study(
        families.exponential, {"rate": 1.0}, [plans.Records(6)], {"MLE": rel.MaximumLikelihood()}, ["rate"], 2000
    )
    row = study.run(KEY).to_frame().iloc[0]
    assert abs(row.bias - 1 / 5) < 4 * row.bias_mcse


@pytest.mark.parametrize(("lower", "message"), [(False, "must rise"), (True, "must fall")])
def test_records_out_of_order_are_refused(lower, message):
    with pytest.raises(ValueError, match=message):
        plans.Records(3, lower).observe([1.0, 3.0, 2.0])
