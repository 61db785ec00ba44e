"""What a sampler's diagnostics can see."""

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from jaxrel import LifeData, Status, families, methods, models, targets
from jaxrel._inference.bayes.mcmc.diagnostics import binned, convergence
from tests.support import BURR, BURR_DATA, BURR_PRIOR, KEY, close, quiet

NORMAL = np.random.default_rng(0).normal(size=(4, 1000))
SLOW = np.apply_along_axis(np.convolve, 1, NORMAL, 0.8 ** np.arange(40), "same")
CHAINS = {
    "independent": NORMAL,
    "one narrow chain": NORMAL * np.array([[0.2], [1], [1], [1]]),
    "one chain apart": SLOW + np.array([[2.0], [0], [0], [0]]),
    "heavy tails": np.sinh(3 * SLOW),
    "repeated draws": np.repeat(NORMAL[:, :250], 4, axis=1),
}


@pytest.mark.parametrize("name", CHAINS)
def test_diagnostics_match_arviz(name):
    draws = CHAINS[name]
    r_hat, bulk, tail = jax.jit(lambda x: convergence(binned(x)))(draws)
    close(r_hat, arviz.rhat(draws), rtol=1e-3)
    close(bulk, arviz.ess(draws), rtol=0.01)
    # Where the chains disagree, moving one draw across the 5% point moves the end of Geyer's sum by many lags.
    close(tail, arviz.ess(draws, method="tail", prob=(0.05, 0.95)), rtol=0.05 if r_hat < 1.05 else 0.25)


def test_paths_that_reach_the_tree_depth_are_reported():
    with pytest.warns(rel.ReliabilityWarning, match="max_tree_depth"):
        post = rel.posterior(BURR, BURR_DATA, BURR_PRIOR, methods.NUTS(max_tree_depth=1), KEY)
    assert post.diagnostics.at_max_tree_depth == 4000 and post.status == Status.TREE_DEPTH
    r_hat, _, _, divergences = post.diagnostics
    assert r_hat["k"] < 1.05 and divergences == 0


def test_a_name_with_a_slash_goes_to_arviz():
    model, data = models.Groups({"a/b": families.exponential}), LifeData.from_times([1.0, 2.0], group="a/b")
    post = rel.posterior(model, data, {"a/b.rate": dist.Gamma(2.0, 1.0)}, methods.Metropolis(), KEY)
    (draws,) = post.to_arviz().posterior.data_vars.values()
    close(draws, post.draws("a/b.rate"))


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [methods.TierneyKadane(), methods.Lindley(), methods.Importance(), methods.Metropolis()], ids=repr
)
def test_a_second_mode_is_never_passed_over(method):
    """Either few units can fail and nearly all of those have, or all can and the hazard falls."""
    data = LifeData.from_times([12, 25, 41, 57, 78, 104, 150, 420, 1000], [1] * 8 + [0], [1] * 8 + [92])
    prior = {"shape": dist.LogNormal(0.0, 1.0), "scale": dist.LogNormal(12.0, 4.0), "fraction": dist.Beta(1.0, 1.0)}
    with quiet():
        assert rel.posterior(models.Defective(families.weibull), data, prior, method, KEY).status == Status.SECOND_MODE


@pytest.mark.slow
@pytest.mark.parametrize("method", [methods.NUTS(), methods.Metropolis(draws=60_000)], ids=repr)
def test_a_mixture_whose_parts_overlap(method):
    """Against importance sampling from the prior, in NumPy."""
    data, rng = rel.datasets.carbon_fibres(), np.random.default_rng(0)
    t, size = np.asarray(data.exact.time)[np.asarray(data.exact.count) > 0], 400_000
    shape, scale, weight = rng.gamma(2, 2, (2, size)), rng.lognormal(1, 0.3, (2, size)), rng.beta(2, 2, size)
    shares = np.stack([weight, 1 - weight])
    with np.errstate(all="ignore"):
        log_weight = sum(np.log((shares * shape / x * (z := (x / scale) ** shape) * np.exp(-z)).sum(0)) for x in t)
    weights = np.exp(log_weight - log_weight.max())
    first = np.argmin(scale * np.log(2) ** (1 / shape), axis=0)
    wanted = [
        np.average(x, weights=weights)
        for x in ((shares * np.exp(-((3 / scale) ** shape))).sum(0), np.choose(first, scale))
    ]

    prior = {
        f"{k}.{n}": law for k in "ab" for n, law in (("shape", dist.Gamma(2, 0.5)), ("scale", dist.LogNormal(1, 0.3)))
    }
    model = models.Mixture(dict.fromkeys("ab", families.weibull))
    with quiet():
        post = rel.posterior(model, data, prior | {"a.weight": dist.Beta(2.0, 2.0)}, method, KEY)
        close([post.estimate(targets.reliability(3.0)), post.estimate("a.scale")], wanted, rtol=0.02)
    assert post.diagnostics.divergences < 5
