"""Statuses that must name the true cause, and errors that must cover the real one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, methods, plans
from tests.support import KEY, close, compilations, quiet

DATA = LifeData.from_times([0.5, 1.5], count=10)


@pytest.mark.parametrize("method", [methods.Quadrature(), methods.TierneyKadane(), methods.Importance()], ids=repr)
def test_a_second_mode_gives_a_caution(method):
    """The data put the rate near 1, and a narrow prior with heavy tails holds a third of the mass near 2."""
    prior, rate = stats.cauchy(2.0, 1e-3), np.linspace(1e-3, 4, 400_001)
    weight = prior.pdf(rate) * stats.gamma.pdf(rate, 21, scale=1 / 20)
    assert 0.05 < weight[rate < 1.8].sum() / weight.sum() < 0.95
    with pytest.warns(rel.ReliabilityWarning):
        post = rel.posterior(families.exponential, DATA, {"rate": dist.TruncatedCauchy(2.0, 1e-3, low=0.0)}, method)
    assert post.status == Status.SECOND_MODE or post.status == Status.UNEVEN_WEIGHTS


def test_heavy_tails_alone_give_no_caution():
    assert rel.posterior(families.exponential, DATA, {"rate": dist.TruncatedCauchy(1.2, 0.5, low=0.0)}).ok


def test_a_users_family_with_two_modes():
    """The rate is log(a)^2, so a and 1 / a fit equally well."""
    family = families.Family("folded", ["a"], log_reliability=lambda t, p: -(jnp.log(p["a"]) ** 2) * t)
    with pytest.warns(rel.ReliabilityWarning, match="second mode"):
        assert rel.posterior(family, DATA, {"a": dist.LogNormal(0.0, 1.0)}).status == Status.SECOND_MODE


@pytest.mark.parametrize("family", [families.weibull, families.exponential], ids=str)
def test_only_left_censored_data(family):
    with pytest.warns(rel.ReliabilityWarning, match="Every unit is left-censored"):
        assert rel.mle(family, LifeData.from_intervals([0, 0, 0], [1.0, 2.0, 3.0])).status == Status.ALL_LEFT_CENSORED


@pytest.mark.slow
@pytest.mark.parametrize("plan", [plans.TypeII(10, 3), plans.Inspection(8, [0.5, 1.0, 1.5])], ids=["exact", "grouped"])
def test_a_half_cauchy_scale_has_a_mean(plan):
    """Its tail falls as scale^-2, and any failure adds a further power, whose mean over the shape is finite."""
    prior = {"shape": dist.Gamma(2.0, 1.0), "scale": dist.HalfCauchy(2.0)}

    def status(key):
        data = plan.sample(key, families.weibull, {"shape": 1.5, "scale": 1.2})
        return rel.posterior(families.weibull, data, prior).assess("scale").status

    assert Status.DOES_NOT_EXIST not in np.asarray(jax.jit(jax.vmap(status))(jax.random.split(KEY, 100)))


def test_the_stated_error_covers_the_real_one():
    shapes = np.geomspace(0.02, 50, 300)

    def assess(shape):
        prior = {"rate": dist.Gamma(shape, 1.0)}
        post = rel.posterior(families.exponential, LifeData.from_times([3.0], 0), prior, methods.Quadrature(25, 1e-2))
        return post.assess(rel.targets.reliability(2.0))

    found = jax.jit(jax.vmap(assess))(shapes)
    answered = np.asarray(found.status == 0)
    assert answered.mean() > 0.8
    assert np.all((np.abs(found.value - (4 / 6) ** shapes) <= found.error + 1e-15)[answered])


def test_finer_nodes_are_kept_for_the_next_question():
    post = rel.posterior(families.exponential, LifeData.from_times([3.0], 0), {"rate": dist.Gamma(0.001, 1.0)})
    with quiet():
        close(post.estimate("rate"), 0.001 / 4, rtol=1e-5)
    kept = post._kept
    with compilations() as seen:
        post.estimate("rate")
    assert post._kept is kept and not seen
