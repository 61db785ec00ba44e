"""Importance sampling against closed forms, and its diagnostics."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, losses, methods
from jaxrel._inference.bayes.importance.pareto import tail
from tests.support import KEY, close, quiet

DATA = LifeData.from_times([1.0, 2.0, 4.0, 5.0], failed=[1, 1, 1, 0])
EXACT = stats.gamma(5, scale=1 / 15)


def posterior(prior):
    return rel.posterior(families.exponential, DATA, {"rate": prior}, methods.Importance())


@pytest.mark.long
def test_every_summary_of_a_gamma_posterior():
    post = posterior(dist.Gamma(2.0, 3.0))
    for loss, best in [(losses.SquaredError(), 1 / 3), (losses.Linex(2.0), 2.5 * np.log(17 / 15))]:
        found = post.assess("rate", loss)
        assert abs(found.value - best) < found.error < 1e-3 * best
    close(post.quantile("rate", [0.025, 0.7]), EXACT.ppf([0.025, 0.7]), rtol=3e-3)
    close(post.cdf("rate", 0.3), EXACT.cdf(0.3), atol=1e-3)
    close(post.log_marginal_likelihood, np.log(9 * special.gamma(5) / 15**5), atol=1e-4)
    below = optimize.minimize_scalar(lambda p: EXACT.ppf(p + 0.9) - EXACT.ppf(p), bounds=(0, 0.1)).x
    close(post.interval("rate", 0.9, "hpd"), EXACT.ppf([below, below + 0.9]), atol=0.01)
    assert post.diagnostics.effective_size > 6000 and "Pareto k" in repr(post)
    with pytest.warns(rel.ReliabilityWarning, match="does not exist"):
        assert np.isnan(post.estimate("rate", losses.Entropy(5.0)))


def test_derivatives_in_the_hyperparameters():
    slopes = jax.jit(jax.grad(lambda h: posterior(dist.Gamma(*h)).estimate("rate")))(jnp.array([2.0, 3.0]))
    close(slopes, [1 / 15, -5 / 15**2], rtol=1e-3)


@pytest.mark.long
def test_a_prior_with_separate_parts():
    parts = [dist.Uniform(0.1, 0.2), dist.Uniform(0.5, 0.9)]
    prior = dist.MixtureGeneral(dist.Categorical(np.array([0.2, 0.8])), parts, support=dist.constraints.positive)
    ends = np.array([0.1, 0.2, 0.5, 0.9])
    mass, moment = (np.diff(stats.gamma.cdf(ends, shape, scale=1 / 12))[::2].sum() for shape in (4, 5))
    found = posterior(prior).assess("rate")
    assert abs(found.value - moment / mass / 3) < found.error < 1e-3


@pytest.mark.parametrize("k", [-0.3, 0.3, 0.9])
def test_pareto_k(k):
    draws = stats.genpareto(k).ppf((np.arange(100_000) + 0.5) / 100_000)
    close(jax.jit(tail)(np.log(draws)).k, k, rtol=0, atol=0.02)


@pytest.mark.slow
def test_weights_that_a_few_points_carry_are_refused():
    """The posterior is a thin ring, which no ellipse fits."""

    def ring(p):
        radius = jnp.hypot(jnp.log(p["shape"]), jnp.log(p["scale"] / 4))
        return -((radius - 0.3) ** 2) / 2e-7

    with quiet():
        post = rel.posterior(families.weibull, DATA, ring, methods.Importance(1024))
    assert post.status == Status.UNEVEN_WEIGHTS and post.diagnostics.effective_size < 100


@pytest.mark.parametrize("points", [100, 5000, 2048.5])
def test_bad_points(points):
    with pytest.raises(ValueError, match="points"):
        methods.Importance(points)


@pytest.mark.slow
def test_simulation_based_calibration_in_five_parameters():
    """Early failures, random ones and wear-out compete."""

    def log_reliability(t, p):
        return -((t / p["early"]) ** p["k"]) - p["rate"] * t - (t / p["late"]) ** p["m"]

    shapes = {"early": (8.0, 2.0), "k": (20.0, 40.0), "rate": (4.0, 20.0), "late": (16.0, 8.0), "m": (12.0, 3.0)}
    family, rng = families.Family("bathtub", list(shapes), log_reliability=log_reliability), np.random.default_rng(0)
    true = {name: rng.gamma(shape, 1 / rate, (300, 1)) for name, (shape, rate) in shapes.items()}
    e = rng.standard_exponential((3, 300, 20))
    lives = [true["early"] * e[0] ** (1 / true["k"]), e[1] / true["rate"], true["late"] * e[2] ** (1 / true["m"])]
    prior = {name: dist.Gamma(*pair) for name, pair in shapes.items()}

    def ranks(times, truth):
        post = rel.posterior(family, rel.plans.TypeII(20, 16).observe(times), prior, methods.Importance(2048), KEY)
        survival = jnp.exp(log_reliability(1.0, truth))[0]
        return [*(post.cdf(name, truth[name][0]) for name in shapes), post.cdf(rel.targets.reliability(1.0), survival)]

    for values in rel.batch(ranks, width=10)(np.sort(np.min(lives, axis=0))[:, :16], true):
        assert stats.kstest(values, "uniform").pvalue > 0.005
