"""Draws out of any posterior, and a posterior out of any draws."""

import re

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, losses, methods, models, targets
from tests.support import KEY, close

TIME, FAILED = np.array([5.0, 1.0, 2.0, 4.0, 3.0, 2.5]), np.array([0, 1, 1, 1, 0, 1])
DATA, PRIOR, EXACT = LifeData.from_times(TIME, FAILED), {"rate": dist.Gamma(2.0, 2.5)}, stats.gamma(6, scale=1 / 20)
RATES = EXACT.rvs((4, 1000), random_state=0)


@pytest.mark.parametrize(
    ("method", "gap"),
    [(methods.Quadrature(), 0.006), (methods.Importance(), 0.006), (methods.Metropolis(), 0.02)],
    ids=str,
)
def test_draws_follow_the_posterior(method, gap):
    draws = rel.posterior(families.exponential, DATA, PRIOR, method, KEY).sample(KEY, 100_000)
    assert list(draws) == ["rate"] and stats.kstest(draws["rate"], EXACT.cdf).statistic < gap


def test_draws_under_a_prior_with_two_parts():
    prior = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.5, 0.5])), dist.Gamma(jnp.array([2.0, 40.0]), 30.0))
    draws = rel.posterior(families.exponential, DATA, {"rate": prior}).sample(KEY, 100_000)["rate"]
    shapes = np.array([2.0, 40.0])
    shares = special.softmax(special.gammaln(shapes + 4) - special.gammaln(shapes) + shapes * np.log(30 / 47.5))
    assert stats.kstest(draws, lambda x: stats.gamma.cdf(47.5 * x[:, None], shapes + 4) @ shares).statistic < 0.005


@pytest.mark.long
@pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_draws_stay_on_a_narrow_ridge(size):
    names = list("abc")[:size]

    def chain(data, p):
        x = jnp.array([p[name] for name in names])
        return -((x[0] - data["centre"]) ** 2 + jnp.sum((jnp.diff(x) / 0.01) ** 2)) / 2

    model = models.Custom("ridge", dict.fromkeys(names, (-np.inf, np.inf)), chain)
    draws = rel.posterior(model, {"centre": 3.0}, dict.fromkeys(names, rel.priors.Flat())).sample(KEY, 100_000)
    x = np.array([draws[name] for name in names])
    steps = np.vstack([x[0] - 3, np.diff(x, axis=0) / 0.01])
    assert all(stats.kstest(step, "norm").statistic < 0.006 for step in steps)
    close(np.corrcoef(steps), np.eye(size), atol=0.012)


def test_draws_need_a_distribution_and_have_no_derivative():
    with pytest.raises(ValueError, match="expectations only"):
        rel.posterior(families.exponential, DATA, PRIOR, methods.Lindley()).sample(KEY, 5)

    def first(rate):
        return rel.posterior(families.exponential, DATA, {"rate": dist.Gamma(2.0, rate)}).sample(KEY, 5)["rate"][0]

    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(first)(2.5)


@pytest.mark.long
@pytest.mark.parametrize("rates", [RATES, RATES.ravel()], ids=["chains", "one chain"])
def test_given_draws_get_every_summary(rates):
    post = rel.from_draws(families.exponential, DATA, {"rate": rates})
    close(post.estimate(targets.reliability(2.0)), np.exp(-2 * rates).mean())
    close(post.estimate("rate", losses.Linex(2.0)), -np.log(np.exp(-2 * rates).mean()) / 2)
    close(post.interval("rate"), np.quantile(rates, [0.025, 0.975], method="nearest"))
    close(post.predict(rel.future.failures(2.0)).mean, 2 * (1 - np.exp(-2 * rates).mean()))
    assert post.ok and "by given draws" in repr(post) and "divergences" not in repr(post)
    assert set(np.asarray(post.sample(KEY, 4000)["rate"])) == set(RATES.ravel())
    with pytest.raises(ValueError, match="needs the prior"):
        _ = post.log_marginal_likelihood


def test_chains_that_disagree_are_flagged():
    with pytest.warns(rel.ReliabilityWarning, match="mixed poorly"):
        post = rel.from_draws(families.exponential, DATA, {"rate": RATES * np.array([[1], [1], [1], [2]])})
    assert post.status == Status.POOR_MIXING


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"scale": RATES}, "the draws lack shape: weibull(shape, scale) needs draws of shape, scale"),
        ({"shape": RATES, "scale": RATES[:, :500]}, "the draws of scale have shape (4, 500)"),
        ({"shape": RATES.T, "scale": RATES.T}, "on the axes (chain, draw)"),
        ({"shape": RATES, "scale": 1.0}, "draws need the axes"),
        ({"shape": RATES, "scale": np.log(RATES)}, "scale must lie in (0, inf)"),
        ({"shape": RATES, "scale": np.where(RATES > 0.2, RATES, np.nan)}, "must be finite"),
        (RATES, "must be a dict"),
    ],
    ids=range(7),
)
def test_bad_draws_are_refused(draws, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        rel.from_draws(families.weibull, DATA, draws)


def test_arviz_leaves_one_row_out():
    """Without a row the posterior is gamma too, so that row's predictive density has a closed form."""
    exported = rel.posterior(families.exponential, DATA, PRIOR, methods.Metropolis(), KEY).to_arviz()
    rates = np.asarray(exported.posterior["rate"])[..., None]
    close(exported.log_likelihood["data"], FAILED * np.log(rates) - rates * TIME)
    shape, rate = 6 - FAILED, 20 - TIME
    expected = FAILED * np.log(shape / 20) + shape * np.log(rate / 20)
    loo = arviz.loo(exported, pointwise=True)
    close(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i, expected, atol=0.04)


@pytest.mark.long
def test_a_hierarchical_numpyro_model():
    random = np.random.RandomState(1)
    lot = np.repeat(np.arange(4), 10)
    life = np.exp(0.4 * random.normal(size=4))[lot] * random.weibull(2.0, 40)
    data = LifeData.from_times(np.minimum(life, 1.8), life < 1.8)

    def lots():
        shape = numpyro.sample("shape", dist.Gamma(4.0, 2.0))
        spread = numpyro.sample("spread", dist.LogNormal(-1.0, 0.3))
        effect = numpyro.sample("effect", dist.Normal(0.0, spread).expand([4]))
        scale = numpyro.deterministic("scale", jnp.exp(effect)[lot])
        terms = rel.log_likelihood(families.weibull, data, {"shape": shape, "scale": scale}, pointwise=True)
        numpyro.factor("lives", terms.sum())

    sampler = MCMC(
        NUTS(lots), num_warmup=300, num_samples=1000, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    sampler.run(KEY)
    draws = jax.tree.map(np.asarray, sampler.get_samples(group_by_chain=True))
    post, shape = rel.from_draws(families.weibull, data, draws), np.sort(draws["shape"], axis=None)

    close(post.estimate("shape", losses.Linex(2.0)), -np.log(np.exp(-2 * shape).mean()) / 2)
    start = np.argmin(shape[1900:] - shape[:100])
    close(post.interval("shape", kind="hpd"), shape[[start, start + 1900]])
    close(post.estimate("spread"), draws["spread"].mean())
    survival = np.exp(-((1 / draws["scale"]) ** draws["shape"][..., None]))
    close(post.estimate(targets.reliability(1.0), losses.Linex(2.0)), -np.log(np.exp(-2 * survival).mean((0, 1))) / 2)
    assert post.interval("scale", kind="hpd")[0].shape == (40,) and "spread" in repr(post)
    each = stats.weibull_min(draws["shape"][..., None], scale=draws["scale"])
    close(post.to_arviz().log_likelihood["data"], np.where(life < 1.8, each.logpdf(life), each.logsf(1.8)))
