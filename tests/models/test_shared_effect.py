"""A shared frailty as a user builds it, from public names alone, against the built-in one and SciPy."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import jaxrel as rel
from jaxrel import families, models, plans, targets
from tests.support import KEY, close, quiet

RNG, LOT = np.random.default_rng(3), np.repeat(np.arange(6), 8)
LIFE = 100 * np.exp(RNG.normal(0, 0.6, 6))[LOT] * RNG.weibull(2.0, LOT.size)
DATA = rel.LifeData.from_times(np.minimum(LIFE, 150.0), LIFE < 150, covariates={"lot": LOT})
WEIBULL = families.weibull.fix(shape=2.0)


def log_gamma(z, sd):
    """The density of z, where exp(sd z) is gamma with mean 1 and variance sd^2."""
    k = 1 / sd**2
    return k * (jnp.log(k) + sd * z - jnp.exp(sd * z)) - gammaln(k) + jnp.log(sd)


MINE = models.SharedEffect(WEIBULL, log_gamma, on="hazard", spread="variance")
BUILT_IN = models.Frailty(WEIBULL)


def test_the_fit_and_the_lots_effects_are_the_built_in_ones():
    mine, built_in = rel.mle(MINE, DATA), rel.mle(BUILT_IN, DATA)
    close(mine.log_likelihood, built_in.log_likelihood, 1e-7)
    wanted = ["scale", "lot.variance", targets.reliability(50.0)]
    close(mine.summary(wanted), built_in.summary(wanted), 1e-4)
    close(rel.lot_effects(mine), rel.lot_effects(built_in), 1e-4)


@pytest.mark.long
def test_the_posterior_is_the_built_in_one():
    prior = {"scale": dist.LogNormal(4.5, 1.0), "lot.variance": dist.Gamma(4.0, 4.0)}
    mine, built_in = (rel.posterior(model, DATA, prior) for model in (MINE, BUILT_IN))
    close(mine.estimate("lot.variance"), built_in.estimate("lot.variance"), 1e-4)
    close(mine.log_marginal_likelihood, built_in.log_marginal_likelihood, 1e-6)


@pytest.mark.long
def test_a_study_gives_the_built_in_estimates():
    estimators = {"mine": rel.MaximumLikelihood(), "built in": rel.MaximumLikelihood(model=BUILT_IN)}
    truth, plan = {"scale": 100.0, "lot.variance": 0.5}, plans.Lots(plans.TypeI(8, 150.0), 8)
    with quiet():
        table = rel.Study(MINE, truth, [plan], estimators, ["scale", "lot.variance"], 64).run(KEY).to_frame()
    close(table[table.estimator == "mine"].mse, table[table.estimator == "built in"].mse, 1e-3)


def test_its_lots_have_gamma_factors():
    plan, truth = plans.Lots(plans.Complete(1), 2000), {"scale": 1.0, "lot.variance": 0.5}
    hazards = np.asarray(plan.sample(KEY, MINE, truth).exact.time) ** 2
    assert stats.kstest(hazards, stats.lomax(2.0, scale=2.0).cdf).pvalue > 0.01


def test_a_density_that_is_not_one_is_refused():
    with pytest.raises(ValueError, match=r"must integrate to 1, but at sd = 0.5 it gives 2.507"):
        rel.mle(models.SharedEffect(WEIBULL, lambda z, sd: -(z**2) / 2), DATA)


def test_a_wrapper_around_a_process_is_of_both_kinds():
    model = models.Frailty(models.Repairable(WEIBULL))
    assert isinstance(model, models.Frailty) and isinstance(model, models.Repairable)
    assert not isinstance(model, models.RandomEffect)
    assert not isinstance(models.Degradation("gamma", 1.0, varying=True), models.RandomEffect)


def test_a_posterior_with_a_hyperparameter_keeps_the_parts_of_its_model():
    data = rel.Repairs.from_events("a", [2.0, 5.0, 10.0], repaired=[1, 1, 0])
    prior = {"rate": lambda p: dist.Gamma(2.0, p["b"]), "b": dist.Gamma(3.0, 1.0)}
    post = rel.posterior(models.Repairable(families.exponential), data, prior)
    close(post.estimate(targets.mean_repairs(7.0)), 7 * post.estimate("rate"))
    assert plans.Fleet(3, repairs=4).sample(KEY, post.family, {"rate": 1.0, "b": 1.0}).failures == 12
