import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel._compile.latest import keeping_the_latest


def test_only_the_same_arrays_and_numbers_get_the_kept_result():
    calls = []

    @keeping_the_latest
    def power(x, exponent):
        calls.append(exponent)
        return x**exponent

    two, three = jnp.array(2.0), jnp.array(3.0)
    assert [power(two, 2), power(two, 2), power(two, 3), power(three, 3), power(two, 2)] == [4, 4, 8, 27, 4]
    assert calls == [2, 3, 3, 2]
    assert jax.grad(power)(two, 2) == 4 and jax.jit(lambda: power(three, 2))() == 9 and power(three, 2) == 9


def test_the_limits_of_two_posteriors_asked_in_turn_are_each_their_own():
    prior = {"rate": dist.Gamma(2.0, 1.0)}
    posts = {t: rel.posterior(rel.families.exponential, rel.LifeData.from_times([1.0, t]), prior) for t in (3.0, 8.0)}
    for t in (3.0, 3.0, 8.0, 3.0):
        assert posts[t].interval("rate") == pytest.approx(stats.gamma(4, scale=1 / (2 + t)).interval(0.95), rel=1e-6)
