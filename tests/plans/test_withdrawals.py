"""Plans that withdraw a share or keep groups equal, and predictions among the units of one stage."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import families, future, models, plans
from jaxrel._language import nested
from tests.support import KEY, close

EXPONENTIAL, PROGRESSIVE = families.exponential, plans.ProgressiveTypeII([2, 0, 5, 1])
DATA = PROGRESSIVE.observe([1.0, 2.0, 4.0, 7.0])


def many(plan, model, params):
    return jax.vmap(lambda key: plan.sample(key, model, params))(jax.random.split(KEY, 4000))


def test_a_share_of_the_survivors_is_withdrawn():
    (plan,) = nested.plan_sweep("ProportionalInspection(102, [1, 2, 3], [0.29, 0.5])")
    assert plan.observe([2, 10, 4]).to_frame().query("upper == inf")["count"].tolist() == [29, 30, 27]
    tests = many(plan, EXPONENTIAL, {"rate": 0.3})
    first = tests.left.count[:, 0]
    close(tests.right.count[:, 0], 29 * (102 - first.astype(int)) // 100)
    close([first.mean(), tests.units.std()], [102 * -np.expm1(-0.3), 0], 0.01)
    plan.check_produced(jax.tree.map(lambda leaf: np.asarray(leaf[0]), tests))


@pytest.mark.long
def test_the_balanced_joint_plan_matches_literal_tests():
    (plan,), rng, literal = nested.plan_sweep("BalancedJoint(['a', 'b'], [1, 0, 2])"), np.random.default_rng(0), []
    for _ in range(4000):
        lives, seen = [list(rng.weibull(shape, 6) * scale) for shape, scale in ((0.8, 1.0), (3.0, 0.7))], []
        for removed in (1, 0, 2):
            time, group = min((min(own), place) for place, own in enumerate(lives))
            lives[group].remove(time)
            lives = [own[removed + (place != group) :] for place, own in enumerate(lives)]
            seen.append((time, group))
        literal.append(seen)
    model = models.Groups(dict.fromkeys("ab", families.weibull))
    tests = many(plan, model, {"a.shape": 0.8, "a.scale": 1.0, "b.shape": 3.0, "b.scale": 0.7})
    assert stats.ks_2samp(tests.exact.time[:, -1], np.array(literal)[:, -1, 0]).pvalue > 0.001
    close(tests.conditions["exact"]["group"].codes.mean(0), np.array(literal)[..., 1].mean(0), atol=0.04)
    data = plan.observe([0.1, 0.4, 0.5], ["a", "b", "a"])
    assert [data.at(group=label).units for label in "ab"] == [6, 6]
    plan.check_produced(data)
    with pytest.raises(ValueError, match="cannot have produced"):
        plans.BalancedJoint(["a", "b"], [0, 1, 2]).check_produced(data)


@pytest.mark.long
def test_failures_among_the_units_of_one_stage():
    fit, rate = rel.mle(EXPONENTIAL, DATA), 4 / 43
    close(fit.predict(future.failures(6.0, stage=3)).mean, 5 * -np.expm1(-6 * rate))
    second = fit.predict(future.next_failure(2, withdrawn_at=4.0)).quantile(0.3)
    close(second, 4 - np.log1p(-stats.beta.ppf(0.3, 2, 4)) / rate)
    post = rel.posterior(EXPONENTIAL, DATA, {"rate": dist.Gamma(2.0, 10.0)})
    close(post.predict(future.next_failure(stage=1)).cdf(5.0), 1 - (53 / (53 + 2 * 4)) ** 6, 1e-5)
    with pytest.raises(ValueError, match="0 units withdrawn then"):
        fit.predict(future.next_failure(stage=2))


@pytest.mark.exhaustive
def test_a_study_scores_a_stage():
    prior, event = {"rate": dist.Gamma(4.0, 4.0)}, nested.target("next_failure(2, stage=3)", EXPONENTIAL)
    row = (
        rel.Study(EXPONENTIAL, prior, [PROGRESSIVE], {"Bayes": rel.Bayes(prior)}, [event], 1500, 0.8)
        .run(KEY)
        .to_frame()
    )
    close(row.coverage, 0.8, atol=0.035)
