"""Every sampler against a literal, unit-by-unit run of its test."""

from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, families, plans
from tests.support import KEY, close

TRUTH = {"shape": 1.5, "scale": 1.0}
REMOVALS = (2, 0, 3, 1)
TIMES = (0.4, 0.8, 1.3)


def conventional(lives, stop):
    lives = np.sort(lives)
    end = stop(lives)
    return [("exact", t) if t <= end else ("right", end) for t in lives]


def progressive(lives, removals, unobserved=0, stop=np.inf, adapt=np.inf):
    running, rows = list(lives), []
    for _ in range(unobserved):
        running.remove(min(running))
    for index, due in enumerate(removals):
        time = min(running)
        if time > stop:
            return rows + [("right", stop)] * len(running)
        running.remove(time)
        due = len(running) if index == len(removals) - 1 else due * (time < adapt)
        # Units are in random order, so taking the first ones is taking them at random.
        rows += [("exact", time)] + [("right", time)] * due + [("left", time)] * (unobserved * (index == 0))
        running = running[due:]
    return rows


def first_failure(lives):
    rows = progressive(lives.reshape(-1, 3).min(axis=1), REMOVALS)
    return rows + [("right", time) for _, time in rows] * 2


def scheduled(lives, inspected, p=None):
    running, rows = list(lives), []
    for index, (time, due) in enumerate(zip(TIMES, (3, 4, len(lives)), strict=True)):
        rows += [(("upper" if index else "left"), time) if inspected else ("exact", t) for t in running if t <= time]
        running = [t for t in running if t > time]
        due = RNG.binomial(len(running), p) if p and time < TIMES[-1] else due
        rows, running = rows + [("right", time)] * len(running[:due]), running[due:]
    return rows


def ruled(lives, stop, withdraw=lambda i, time, running: 0):
    """``stop`` reads X, counted from 1, in which a failure that has not come is infinite."""
    running, rows, seen = list(lives), [], defaultdict(lambda: np.inf)
    for i in range(1, len(lives) + 1):
        if not running or min(running) > stop(seen):
            break
        seen[i] = time = min(running)
        running.remove(time)
        due = withdraw(i, time, len(running)) if stop(seen) > time else 0
        rows, running = rows + [("exact", time)] + [("right", time)] * due, running[due:]
    return rows + [("right", stop(seen))] * len(running)


def planned(i, time, running):
    return REMOVALS[i - 1] if i < len(REMOVALS) else 0


def binomial(lives, m=4, p=0.3):
    return ruled(lives, lambda x: x[m], lambda i, time, running: RNG.binomial(running - (m - i), p))


def multiply(lives, ranks=(2, 3, 6, 8)):
    x = np.sort(lives)
    following = [min(rank for rank in ranks if rank >= i) for i in range(1, ranks[-1] + 1)]
    kinds = ["exact" if i == rank else "left" if rank == ranks[0] else "upper" for i, rank in enumerate(following, 1)]
    return [(kind, x[rank - 1]) for kind, rank in zip(kinds, following, strict=True)] + [("right", x[7])] * 2


def randomly(lives):
    return [("exact", t) if t < end else ("right", end) for t, end in zip(lives, RNG.exponential(2.0, 7), strict=True)]


def ranked_sets(lives):
    rows = []
    for index, own in enumerate(np.sort(lives.reshape(-1, 3))):
        rank = index % 3
        rows += [(kind, own[rank]) for kind in ["left"] * rank + ["exact"] + ["right"] * (2 - rank)]
    return rows


RNG = np.random.default_rng(2)
OWN = plans.Sequential(
    12,
    withdraw=lambda i, times, running: jnp.where(times[i] < 0.4, running // 4, i % 2),
    stop=lambda times: jnp.minimum(times[4], times[0] + 0.7),
)
CASES = [
    (plans.GeneralizedHybridTypeI(8, 3, 5, 0.7), lambda t: ruled(t, lambda x: max(x[3], min(x[5], 0.7)))),
    (plans.GeneralizedHybridTypeII(8, 4, 0.6, 0.9), lambda t: ruled(t, lambda x: min(max(x[4], 0.6), 0.9))),
    (plans.UnifiedHybrid(8, 3, 4, 0.5, 0.8), lambda t: ruled(t, lambda x: max(x[3], min(max(x[4], 0.5), 0.8)))),
    (
        plans.GeneralizedProgressiveHybrid(REMOVALS, 2, 0.6),
        lambda t: ruled(t, lambda x: max(x[2], min(x[4], 0.6)), planned),
    ),
    (
        plans.GeneralizedProgressiveHybridTypeII(REMOVALS, 0.9, 1.2),
        lambda t: ruled(t, lambda x: max(0.9, min(x[4], 1.2)), planned),
    ),
    (
        plans.UnifiedProgressiveHybrid(REMOVALS, 3, 0.7, 1.0),
        lambda t: ruled(t, lambda x: max(x[3], 0.7, min(x[4], 1.0)), planned),
    ),
    (
        plans.ImprovedAdaptiveProgressive(REMOVALS, 0.4, 0.8),
        lambda t: ruled(t, lambda x: min(x[4], 0.8), lambda i, time, _: planned(i, time, _) * (time < 0.4)),
    ),
    (plans.AdaptiveProgressiveTypeI(REMOVALS, 1.1), lambda t: ruled(t, lambda x: 1.1, planned)),
    (plans.BinomialRemovals(11, 4, 0.3), binomial),
    (
        OWN,
        lambda t: ruled(
            t, lambda x: min(x[5], x[1] + 0.7), lambda i, time, left: left // 4 if time < 0.4 else (i - 1) % 2
        ),
    ),
    (plans.MultiplyTypeII(10, (2, 3, 6, 8)), multiply),
    (plans.RandomCensoring(7, families.exponential, {"rate": 0.5}), randomly),
    (plans.Complete(6), lambda x: conventional(x, max)),
    (plans.TypeI(8, 0.7), lambda x: conventional(x, lambda _: 0.7)),
    (plans.TypeII(8, 3), lambda x: conventional(x, lambda t: t[2])),
    (plans.HybridTypeI(8, 4, 0.7), lambda x: conventional(x, lambda t: min(t[3], 0.7))),
    (plans.HybridTypeII(8, 4, 0.7), lambda x: conventional(x, lambda t: max(t[3], 0.7))),
    (plans.ProgressiveTypeII(REMOVALS, unobserved=2), lambda x: progressive(x, REMOVALS, 2)),
    (plans.ProgressiveHybrid(REMOVALS, 0.6), lambda x: progressive(x, REMOVALS, stop=0.6)),
    (plans.AdaptiveProgressiveTypeII(REMOVALS, 0.4), lambda x: progressive(x, REMOVALS, adapt=0.4)),
    (plans.ProgressiveFirstFailure(REMOVALS, 3), first_failure),
    (plans.ProgressiveTypeI(12, TIMES, (3, 4)), lambda x: scheduled(x, False)),
    (plans.Inspection(12, TIMES, (3, 4)), lambda x: scheduled(x, True)),
    (plans.BinomialInspection(12, TIMES, 0.3), lambda x: scheduled(x, True, 0.3)),
    (plans.ProgressiveHybridTypeII(REMOVALS, 0.9), lambda t: ruled(t, lambda x: max(x[4], 0.9), planned)),
    (plans.RankedSet(3, 2), ranked_sets),
]
KINDS = ("exact", "right", "left", "upper")


def test_every_plan_has_a_case():
    with_conditions = {"Arms", "Fleet", "JointProgressive", "Lots", "Measurements"}  # in tests/models
    assert {type(plan).__name__ for plan, _ in CASES} | with_conditions == set(plans.__all__) - {
        "BalancedJoint",  # in test_withdrawals.py, as is the next
        "ProportionalInspection",
        "Custom",
        "Plan",
        "Records",  # in test_records.py
        "removal_schemes",
    }


@pytest.mark.parametrize(("plan", "literal"), CASES, ids=lambda case: type(case).__name__)
def test_sampler_matches_a_literal_test(plan, literal):
    rng, size = np.random.default_rng(1), 4000
    runs = [literal(rng.weibull(1.5, plan.n)) for _ in range(size)]
    sample = jax.jit(jax.vmap(lambda key: plan.sample(key, families.weibull, TRUTH)))
    keys = jax.random.split(KEY, size)
    data = jax.tree.map(np.asarray, sample(keys))
    assert "stablehlo.sort" not in sample.lower(keys).as_text()
    assert np.all(data.units == plan.n)
    for kind in KINDS:
        rows = getattr(data, kind)
        for power in (0, 1, 2):
            ours = (rows.count * rows.time**power).sum(axis=1)
            theirs = [sum(time**power for name, time in run if name == kind) for run in runs]
            assert stats.ks_2samp(ours.round(9), np.round(theirs, 9), method="asymp").pvalue > 1e-4


def units(data):
    return [np.sort(np.repeat(rows.time, np.asarray(rows.count, int))) for rows in data.blocks]


def assert_same(first, second):
    for ours, theirs in zip(units(first), units(second), strict=True):
        close(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("plan", [plan for plan, _ in CASES], ids=lambda plan: type(plan).__name__)
@given(seed=strategies.integers(0, 2**31), shape=strategies.floats(0.4, 6), scale=strategies.floats(0.2, 5))
def test_observe_gives_back_what_sample_recorded(plan, seed, shape, scale):
    data = jax.tree.map(
        np.asarray, plan.sample(jax.random.key(seed), families.weibull, {"shape": shape, "scale": scale})
    )
    seen = plan.observation(data)
    assert_same(plan.observe(*seen) if isinstance(seen, tuple) else plan.observe(seen), data)
    plan.check_produced(data)


NEVER, NOW = 1e9, 1e-9


@pytest.mark.parametrize(
    ("plan", "simpler"),
    [
        (plans.GeneralizedHybridTypeI(8, 3, 5, NEVER), plans.TypeII(8, 5)),
        (plans.GeneralizedHybridTypeI(8, 3, 5, NOW), plans.TypeII(8, 3)),
        (plans.GeneralizedHybridTypeI(8, 3, 8, 0.7), plans.HybridTypeII(8, 3, 0.7)),
        (plans.GeneralizedHybridTypeII(8, 4, NOW, 0.7), plans.HybridTypeI(8, 4, 0.7)),
        (plans.GeneralizedHybridTypeII(8, 4, 0.7, NEVER), plans.HybridTypeII(8, 4, 0.7)),
        (plans.GeneralizedHybridTypeII(8, 4, 0.7, 0.7), plans.TypeI(8, 0.7)),
        (plans.UnifiedHybrid(8, 3, 5, NOW, 0.7), plans.GeneralizedHybridTypeI(8, 3, 5, 0.7)),
        (plans.GeneralizedProgressiveHybrid(REMOVALS, 2, NEVER), plans.ProgressiveTypeII(REMOVALS)),
        (plans.GeneralizedProgressiveHybridTypeII(REMOVALS, NOW, 0.6), plans.ProgressiveHybrid(REMOVALS, 0.6)),
        (plans.UnifiedProgressiveHybrid(REMOVALS, 2, NOW, 0.6), plans.GeneralizedProgressiveHybrid(REMOVALS, 2, 0.6)),
        (plans.UnifiedProgressiveHybrid((0, 0, 0, 4), 3, 0.5, 0.8), plans.UnifiedHybrid(8, 3, 4, 0.5, 0.8)),
        (plans.ImprovedAdaptiveProgressive(REMOVALS, 0.4, NEVER), plans.AdaptiveProgressiveTypeII(REMOVALS, 0.4)),
        (plans.AdaptiveProgressiveTypeI((0, 0, 0, 4), 0.7), plans.TypeI(8, 0.7)),
        (plans.MultiplyTypeII(8, (3, 4, 5)), plans.ProgressiveTypeII((0, 0, 3), unobserved=2)),
        (plans.Sequential(10, lambda i, *_: jnp.array(REMOVALS)[i], lambda x: x[3]), plans.ProgressiveTypeII(REMOVALS)),
        (plans.Sequential(6, None, None), plans.Complete(6)),
    ],
    ids=lambda plan: type(plan).__name__,
)
def test_limits_are_the_simpler_plans_draw_for_draw(plan, simpler):
    for key in map(jax.random.key, range(20)):
        assert_same(*(x.sample(key, families.weibull, TRUTH) for x in (plan, simpler)))


@pytest.mark.parametrize(
    ("plan", "simpler"),
    [
        (plans.BinomialRemovals(11, 4, 0.0), plans.TypeII(11, 4)),
        (plans.BinomialRemovals(11, 4, 1.0), plans.ProgressiveTypeII((7, 0, 0, 0))),
        (plans.BinomialRemovals(300, 40, 1.0), plans.ProgressiveTypeII((260,) + (0,) * 39)),
        (plans.RandomCensoring(7, families.exponential.fix(rate=1e-12)), plans.Complete(7)),
    ],
    ids=lambda plan: type(plan).__name__,
)
def test_limits_of_the_random_plans(plan, simpler):
    for key in map(jax.random.key, range(5)):
        simpler.check_produced(jax.tree.map(np.asarray, plan.sample(key, families.weibull, TRUTH)))


def test_the_removal_rate_is_the_binomial_mle():
    plan, removals = plans.BinomialRemovals(20, 5, 0.5), np.array([4, 0, 3, 2, 6])
    spare = 15 - np.append(0, np.cumsum(removals[:3]))
    best = optimize.minimize_scalar(lambda p: -stats.binom.logpmf(removals[:4], spare, p).sum(), bounds=(0, 1))
    tied = plan.observe([1.0, 2.0, 2.0, 3.0, 5.0], removals)
    plain = LifeData.from_times([1, 2, 2.5, 3, 5] * 2, [1] * 5 + [0] * 5, [1] * 5 + list(removals))
    close([plan.estimate_p(data).p for data in (tied, plain)], best.x, rtol=1e-4)
    rates = jax.vmap(lambda key: plan.estimate_p(plan.sample(key, families.weibull, TRUTH)))(
        jax.random.split(KEY, 2000)
    )
    close(rates.removed.sum() / (rates.removed + rates.kept).sum(), 0.5, rtol=0.02)


def test_a_censoring_distribution_is_estimated_as_a_competing_risk():
    plan = plans.RandomCensoring(5, families.exponential, {"rate": 1.0})
    data = plan.with_censoring(plan.observe([1.0, 2.0, 3.0, 4.0, 10.0], failed=[1, 0, 1, 1, 0]))
    fit = rel.mle(rel.models.CompetingRisks(dict.fromkeys(["life", "censoring"], families.exponential)), data)
    close([fit.params["life.rate"], fit.params["censoring.rate"]], [3 / 20, 2 / 20])


def test_an_edited_constant_reaches_a_rule():
    settings = {"end": 0.5}
    plan = plans.Sequential(30, None, lambda times: settings["end"])
    plan.sample(KEY, families.weibull, TRUTH)
    settings["end"] = 0.25
    assert plan.sample(KEY, families.weibull, TRUTH).duration == 0.25


def test_a_rule_cannot_see_the_future():
    plan = plans.Sequential(8, None, lambda times: times[3] - 0.1)
    assert_same(*(x.sample(KEY, families.weibull, TRUTH) for x in (plan, plans.TypeII(8, 4))))


def test_a_rule_that_overdraws_only_at_some_times_is_caught_when_it_does():
    plan = plans.Sequential(5, lambda i, times, running: 9 * ((times[i] > 2) & (times[i] < 15)), None)
    truth = {"shape": 20.0, "scale": 5.0}
    for call in (lambda: plan.observe([3.0]), lambda: plan.sample(KEY, families.weibull, truth)):
        with pytest.raises(ValueError, match=r"withdraws 9 units at failure 1, .* 4 running"):
            call()
    status = jax.jit(lambda key: rel.mle(families.exponential, plan.sample(key, families.weibull, truth)).status)(KEY)
    assert status == rel.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plans.TypeII(5, 6), "r = 6 failures cannot come from n = 5"),
        (lambda: plans.UnifiedHybrid(9, 5, 4, 1, 2), "k = 5 must not be above r = 4"),
        (lambda: plans.GeneralizedHybridTypeII(3, 4, 1, 2), "r = 4 must not be above n = 3"),
        (lambda: plans.GeneralizedProgressiveHybrid(REMOVALS, 5, 1), "k = 5 must not be above .* m = 4"),
        (lambda: plans.ImprovedAdaptiveProgressive(REMOVALS, 3, 2), "T1 = 3 must not be above T2 = 2"),
        (lambda: plans.GeneralizedHybridTypeI(9, 2, 4, 1).observe([0.5]), "does not stop after these 1"),
        (lambda: plans.GeneralizedHybridTypeI(9, 2, 4, 1).observe([0.5, 2, 3]), "ends by time 2"),
        (lambda: plans.AdaptiveProgressiveTypeI(REMOVALS, 9).observe([1, 2, 3, 4, 5, 6]), "from 0 to 5 failure"),
        (lambda: plans.AdaptiveProgressiveTypeI(REMOVALS, 9).observe([2, 1]), "must increase"),
        (lambda: plans.BinomialRemovals(5, 6, 0.5), "m = 6 failures cannot come"),
        (lambda: plans.BinomialRemovals(5, 2, 1.5), "p must be from 0 to 1"),
        (lambda: plans.BinomialRemovals(5, 2, 0.5).observe([1, 2], [3, 3]), "do not add up"),
        (lambda: plans.MultiplyTypeII(5, (2, 2)), "ranks must increase"),
        (lambda: plans.MultiplyTypeII(5, (2, 6)), "not be above n = 5"),
        (lambda: plans.RandomCensoring(5, families.weibull, {"shape": 1}), "no value is given for scale"),
        (lambda: plans.Sequential(6, lambda i, times, running: 3, None), "withdraws 3 units at failure 2"),
        (lambda: plans.Sequential(5, lambda i, times, running: running / 3, None), "whole number"),
        (lambda: plans.Sequential(5, lambda i: 0, None), r"function withdraw\(i, times, running\)"),
        (lambda: plans.Sequential(5, None, lambda times: times), "one number"),
        (lambda: plans.Sequential(5, None, lambda times: max(times[0], 1)), "jax.numpy"),
        (lambda: plans.Sequential(5, None, lambda times: times[0] - times[1]), "stops the test at time nan"),
        (lambda: OWN.observe([0.1, 0.9]), "ends by time 0.8"),
        (lambda: plans.Sequential(4, lambda i, times, running: running, None).observe([1, 2]), "no unit left"),
        (lambda: plans.TypeI(5, -1), "T must be positive"),
        (lambda: plans.Complete(2.5), "whole number"),
        (lambda: plans.ProgressiveTypeII((1, 2), n=9), "do not add up"),
        (lambda: plans.ProgressiveTypeII((1, 2)).observe([2.0, 1.0]), "must increase"),
        (lambda: plans.TypeII(5, 2).observe([1.0]), "records 2 failure times"),
        (lambda: plans.TypeI(5, 1.0).observe([2.0]), "ends by time 1"),
        (lambda: plans.Complete(2).observe([1.0, np.nan]), "NaN"),
        (lambda: plans.Complete(2).sample(0, families.weibull, TRUTH), "random key"),
        (lambda: plans.Inspection(3, TIMES).observe([2, 2, 0]), "more failures than units"),
        (lambda: LifeData.from_times([1.0, -2.0]), "negative.*-2 at index 1"),
        (lambda: LifeData.from_times([1.0, np.nan]), "NaN"),
        (lambda: LifeData.from_times([1.0, 0.0]), "dead on arrival"),
        (lambda: LifeData.from_times([1.0, 2.0], failed=[1, 2]), "failed must be 1"),
        (lambda: LifeData.from_intervals([2.0], [1.0]), "no less than lower"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_removal_schemes_are_complete():
    assert sorted(tuple(plan.removals) for plan in plans.removal_schemes(4, 2)) == [(0, 2), (1, 1), (2, 0)]


def test_a_huge_simulation_warns_of_its_memory_before_it_starts():
    model = rel.models.Repairable(families.weibull)
    with pytest.raises(rel.ReliabilityWarning, match="Simulate it in parts"):
        plans.Fleet(10**6, 1.0).sample(KEY, model, TRUTH)
