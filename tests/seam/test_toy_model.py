"""A model that no estimator knows of gets them all."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, families, methods
from jaxrel._model.model import Likelihood, Model
from jaxrel._model.params import POSITIVE, Params
from tests.support import KEY, close


class TwoSamples(Model):
    """Exponential lives, of which the second sample's run ``factor`` times as fast."""

    name = "two samples"

    @property
    def ranges(self):
        return {"rate": POSITIVE, "factor": POSITIVE}

    def likelihood(self, data):
        return BothSamples(self, data)


class BothSamples(Likelihood):
    def __call__(self, params):
        rates = params["rate"], params["rate"] * params["factor"]
        pairs = zip(self.data, rates, strict=True)
        return sum(rel.log_likelihood(families.exponential, sample, {"rate": rate}) for sample, rate in pairs)

    def starts(self):
        return [Params({"rate": 1 / self.data[0].duration, "factor": jnp.ones(())})]


# 30 failures in 60 hours on test, and 40 in 20.
DATA = (
    LifeData.from_times([1.0, 3.0], [1, 0], [30, 10]),
    LifeData.from_times([0.25, 0.5], [1, 0], [40, 20]),
)


def test_maximum_likelihood_and_a_profile_interval():
    fit = rel.mle(TwoSamples(), DATA)
    close([fit.params["rate"], fit.params["factor"], fit.standard_error("factor")], [0.5, 4, 4 * (7 / 120) ** 0.5])
    assert "70 failures, 30 suspensions" in repr(fit)

    def deviance(factor):
        return 2 * (40 * np.log(4 / factor) + 70 * np.log((60 + 20 * factor) / 140)) - stats.chi2.ppf(0.95, 1)

    close(fit.interval("factor", kind="profile"), [optimize.brentq(deviance, *ends) for ends in ((1, 4), (4, 20))])
    close(rel.mle(TwoSamples().fix(factor=2.0), DATA).params["rate"], 0.7)


@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        (methods.Quadrature(), 1e-6),
        (methods.Importance(), 1e-3),
        (methods.Lindley(), 3e-3),
        (methods.TierneyKadane(), 1e-3),
        (methods.Metropolis(), 0.02),
        (methods.NUTS(500, 200, 2), 0.04),
    ],
    ids=str,
)
def test_every_posterior_method(method, rtol):
    # Under these priors the factor is 3 times a beta-prime variable.
    prior = {"rate": rel.priors.Power(1), "factor": lambda p: dist.Gamma(1.0, 1e-9 * p["rate"])}
    post = rel.posterior(TwoSamples(), DATA, prior, method, KEY)
    close(post.estimate("factor"), stats.betaprime(41, 30, scale=3).mean(), rtol=rtol)
