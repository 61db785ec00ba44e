import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel import LifeData, families, models, targets
from tests.models.cases import ARRHENIUS, CELSIUS, FAILED, TIME, censored, estimates, life, maximum
from tests.support import close

PAIR = {"x": families.weibull, "y": families.weibull}
RATES = models.Groups({"x": families.exponential, "y": families.exponential})
COUNTED = LifeData.from_times([1.0, 3.0, 0.25, 0.5], [1, 0, 1, 0], [30, 10, 40, 20], group=list("xxyy"))


def evaluator(model, target, what="value"):
    return jax.jit(lambda *values: getattr(target, what)(model, model.read(dict(zip(model.free, values, strict=True)))))


@pytest.mark.slow
def test_a_shared_shape():
    label, time, failed = np.where(CELSIUS == 60, "x", "y")[:60], TIME[:60], FAILED[:60]
    fit = rel.mle(models.Groups(PAIR, shared=["shape"]), LifeData.from_times(time, failed, group=label))

    def log_likelihood(shape, x, y):
        return censored(stats.weibull_min(shape, scale=np.where(label == "x", x, y)), time, failed)

    shape, x, y = best = maximum(log_likelihood, [2.0, 5000.0, 1500.0])[0]
    close(estimates(fit), best)
    close(fit.estimate(targets.stress_strength("x", "y")), 1 / (1 + (y / x) ** shape))
    close(fit.estimate(targets.quantile(0.5).at(group=["y", "x"])), np.array([y, x]) * np.log(2) ** (1 / shape))


@pytest.mark.slow
def test_regressions_that_share_a_slope():
    lot = np.arange(90) % 2
    data = LifeData.from_times(TIME * 3.0**lot, FAILED, covariates={"celsius": CELSIUS}, group=lot)
    fit = rel.mle(models.Groups({0: ARRHENIUS, 1: ARRHENIUS}, shared=["shape", "scale.celsius"]), data)
    assert fit.estimated == ("shape", "scale.celsius", "0.scale.intercept", "1.scale.intercept")

    def log_likelihood(shape, energy, *intercepts):
        return censored(life(CELSIUS, shape, np.array(intercepts)[lot], energy), TIME * 3.0**lot)

    close(estimates(fit), maximum(log_likelihood, [2.0, 0.6, 8.5, 9.5])[0])


@pytest.mark.slow
def test_the_posterior_of_stress_strength():
    post = rel.posterior(RATES, COUNTED, {"x.rate": dist.Gamma(2.0, 1.0), "y.rate": dist.Gamma(3.0, 1.0)})
    exact = stats.betaprime(43, 32, scale=61 / 21).expect(lambda ratio: ratio / (1 + ratio))
    close(post.estimate(targets.stress_strength("x", "y")), exact)


LOG_ODDS = evaluator(
    models.Groups({"x": families.lognormal, "y": families.lognormal}), targets.stress_strength("x", "y"), "link"
)


@given(st.floats(-5, 5), st.floats(-3, 1), st.floats(-3, 1))
def test_stress_strength_keeps_both_tails_whatever_the_spreads(z, log_x, log_y):
    x, y = np.exp(log_x), np.exp(log_y)
    close(LOG_ODDS(z * np.hypot(x, y), x, 0.0, y), special.log_ndtr(z) - special.log_ndtr(-z), atol=1e-6)


@pytest.mark.parametrize(("s", "k"), [(2, 4), (12, 12)])
def test_s_of_k_strengths(s, k):
    model = models.Groups({"x": families.weibull, "y": families.loglogistic})
    found = evaluator(model, targets.stress_strength("x", "y", s, k))
    for shape in (0.7, 9.0):
        x, y = stats.weibull_min(shape, scale=3.0), stats.fisk(4.0, scale=1.5)
        exact = integrate.quad(lambda t, x=x, y=y: stats.binom.sf(s - 1, k, x.sf(t)) * y.pdf(t), 0, np.inf)[0]
        close(found(shape, 3.0, 4.0, 1.5), exact)


@pytest.mark.slow
def test_each_bounded_support_ends_beyond_its_own_group():
    rng, family = np.random.default_rng(2), families.ehtd
    times = [end * (1 - np.sqrt(1 - rng.uniform(size=40) ** 0.5)) for end in (1.0, 30.0)]
    data = LifeData.from_times(np.concatenate(times), group=np.repeat(["x", "y"], 40))
    apart = [rel.mle(family, LifeData.from_times(t)) for t in times]
    close(estimates(rel.mle(models.Groups({"x": family, "y": family}), data)), np.ravel(list(map(estimates, apart))))
