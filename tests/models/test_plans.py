"""Plans for several conditions, against unit-by-unit simulation, and the planning of tests."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel
from jaxrel import Steps, families, models, planning, plans, targets
from tests.models.cases import ARRHENIUS, PLAN, TRUTH, coldness, life
from tests.support import KEY, close

B10 = targets.quantile(0.1).at(celsius=40)
KEYS = jax.random.split(KEY, 3000)


def alike(ours, theirs):
    for a, b in zip(np.transpose(ours), np.transpose(theirs), strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-3
        assert abs(a.mean() - b.mean()) <= 4 * np.hypot(stats.sem(a), stats.sem(b))


def test_arms():
    steps = Steps([1500.0], [60.0, 100.0])
    plan = plans.Arms([(plans.TypeI(6, 1900.0), {"celsius": steps}), (plans.TypeII(5, 3), {"celsius": 80})])

    def summary(key):
        data = plan.sample(key, ARRHENIUS, TRUTH)
        first, second = data.at(celsius=steps), data.at(celsius=80)
        return jnp.stack([first.failures, first.exact.time @ first.exact.count, second.duration, second.suspensions])

    def literal(rng):
        lives = life(60).rvs(6, rng)
        lives = np.where(lives < 1500, lives, 1500 + (lives - 1500) * np.exp(0.6 * coldness(100)))
        return np.sum(lives < 1900), lives[lives < 1900].sum(), np.sort(life(80).rvs(5, rng))[2], 2

    rng = np.random.default_rng(0)
    alike(np.asarray(jax.jit(jax.vmap(summary))(KEYS)), [literal(rng) for _ in KEYS[:1500]])


def test_joint_progressive():
    plan, truth = (
        plans.JointProgressive({"b": 7, "a": 5}, (3, 0, 2, 3)),
        {"a.rate": 3.0, "b.shape": 2.0, "b.scale": 1.0},
    )
    model = models.Groups({"a": families.exponential, "b": families.weibull})

    def summary(key):
        data = plan.sample(key, model, truth)
        a = data.at(group="a")
        return jnp.hstack([data.exact.time, a.exact.count, a.right.count.reshape(4, 2).sum(1), a.units])

    def literal(rng):
        units = [(t, 1) for t in rng.exponential(1 / 3, 5)] + [(t, 0) for t in rng.weibull(2.0, 7)]
        record = []
        for quota in (3, 0, 2, 3):
            units.remove(first := min(units))
            record.append([*first, sum(units.pop(rng.integers(len(units)))[1] for _ in range(quota))])
        return [*np.transpose(record).ravel(), 5]

    rng = np.random.default_rng(0)
    alike(np.asarray(jax.jit(jax.vmap(summary))(KEYS)), [literal(rng) for _ in KEYS])
    data = plan.observe([1, 2, 3, 4], list("abab"), {"a": (1, 0, 1, 1), "b": (2, 0, 1, 2)})
    fit = rel.mle(models.Groups({"a": families.exponential, "b": families.exponential}), data)
    close([fit.params["a.rate"], fit.params["b.rate"]], [2 / 12, 2 / 19])


def information(celsius, end=5000.0):
    """Of one unit, from the moments of the smallest extreme value distribution."""
    limit, x = 2 * (np.log(end) - 8.5 - 0.6 * coldness(celsius)), coldness(celsius)

    def terms(z):
        score = np.array([(1 + z) / 2, -2, -2 * x])
        return np.outer(score, score) * np.exp(z - np.exp(z))

    return integrate.quad_vec(terms, -50, min(limit, 5))[0]


GRADIENT = life(40).ppf(0.1) * np.array([-np.log(-np.log(0.9)) / 4, 1, coldness(40)])


def variance(matrix):
    return np.linalg.inv(matrix) @ GRADIENT @ GRADIENT


@pytest.mark.slow
def test_information_variance_and_their_gradient():
    def exact(low):
        return 30 * sum(map(information, (low, 80, 100)))

    def ours(low):
        return planning.variance(
            ARRHENIUS, TRUTH, plans.Arms([(plans.TypeI(30, 5000.0), {"celsius": c}) for c in (low, 80, 100)]), B10
        )

    close(planning.information(ARRHENIUS, TRUTH, PLAN), exact(60))
    close(
        jax.jit(jax.value_and_grad(ours))(60.0),
        [variance(exact(60)), (variance(exact(60.01)) - variance(exact(59.99))) / 0.02],
        rtol=1e-4,
    )
    with pytest.warns(rel.ReliabilityWarning, match="singular"):
        assert (
            planning.variance(ARRHENIUS, TRUTH, plans.Arms([(plans.TypeI(30, 5000.0), {"celsius": 80})] * 3), B10)
            == np.inf
        )


def test_an_exponential_tests_information_is_its_expected_failures():
    chances = stats.binom(40, 1 - np.exp(-0.5)).pmf(np.arange(41))
    for plan, failures in [
        (plans.Complete(40), 40),
        (plans.TypeII(5000, 1200), 1200),
        (plans.TypeII(40, 40), 40),
        (plans.HybridTypeI(40, 15, 0.5), chances @ np.minimum(np.arange(41), 15)),
        (plans.HybridTypeII(40, 15, 0.5), chances @ np.maximum(np.arange(41), 15)),
        (plans.ProgressiveTypeII((3, 0, 5)), 3),
    ]:
        close(planning.information(families.exponential, {"rate": 1.0}, plan, KEY, 100), failures)
    with pytest.raises(ValueError, match="simulated, so it needs one random key"):
        planning.information(families.exponential, {"rate": 1.0}, plan)


@pytest.mark.slow
def test_the_information_of_steps_agrees_with_simulation():
    def found(plan):
        return planning.information(
            ARRHENIUS, TRUTH, plans.Arms([(plan, {"celsius": Steps([3000.0], [60.0, 90.0])})]), KEY
        )

    close(found(plans.TypeI(50, 3800.0)), found(plans.ProgressiveTypeI(50, [3800.0])), rtol=0.02, atol=0.2)


@pytest.mark.slow
def test_the_optimal_plan_is_that_of_a_brute_force_search():
    levels, hot = np.arange(40.0, 100.0, 0.25), information(100, 2000)
    units = {c: information(c, 2000) for c in levels}
    best = min((variance(n * units[c] + (300 - n) * hot), c, n) for c, n in itertools.product(levels, range(1, 300)))
    found = planning.optimal_plan(ARRHENIUS, TRUTH, B10, plans.TypeI(300, 2000.0), [{"celsius": (40, 100)}] * 2)
    (low, n), (high, _) = sorted((float(arm["celsius"]), plan.n) for plan, arm in found.plan.arms)
    close([low, n, high], [*best[1:], 100], atol=1.0)
    assert best[0] * (1 - 1e-3) < found.variance <= best[0] * (1 + 1e-6)
    assert found.converged and abs(found.simulated_variance - found.variance) < 4 * found.simulated_error
    arms = [{"celsius": (40, 100)}, {"celsius": 85}, {"celsius": 100}]
    with pytest.warns(rel.ReliabilityWarning, match="does not confirm"):
        small = planning.optimal_plan(ARRHENIUS, TRUTH, B10, plans.TypeI(10, 600.0), arms, least=0.2)
    assert min(plan.n for plan, _ in small.plan.arms) >= 2 and small.plan.n == 10


@pytest.mark.slow
def test_ranking_by_d_and_a():
    candidates = {
        c: plans.Arms([(plans.TypeI(30, 5000.0), {"celsius": x}) for x in (c, 80.0, 100.0)]) for c in (75.0, 60.0)
    }
    table = rel.rank_plans(ARRHENIUS, TRUTH, candidates, B10, KEY, by="D", replicates=500)
    exact = [30 * sum(map(information, (c, 80, 100))) for c in (60, 75)]
    assert list(table.plan) == ["60.0", "75.0"]
    close(table[["D", "A"]], [[1 / np.linalg.det(x), np.trace(np.linalg.inv(x))] for x in exact])
    close(table.variance, list(map(variance, exact)), rtol=0.35)
