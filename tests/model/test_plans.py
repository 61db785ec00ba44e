"""Every sampler against a literal, unit-by-unit run of its test."""

import jax
import numpy as np
import pytest
from scipy import stats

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


def scheduled(lives, inspected):
    running, rows = list(lives), []
    for index, (time, due) in enumerate(zip(TIMES, (3, 4, len(lives)), strict=True)):
        rows += [(("upper" if index else "left"), time) if inspected else ("exact", t) for t in running if t <= time]
        running = [t for t in running if t > time]
        rows, running = rows + [("right", time)] * len(running[:due]), running[due:]
    return rows


CASES = [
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
]
KINDS = ("exact", "right", "left", "upper")


def test_every_plan_has_a_case():
    with_conditions = {"Arms", "JointProgressive"}  # in tests/models
    assert {type(plan).__name__ for plan, _ in CASES} | with_conditions == set(plans.__all__) - {
        "Plan",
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

    for index in range(5):
        one = jax.tree.map(lambda leaf, index=index: leaf[index], data)
        again = plan.observe(plan.observation(one))
        for kind in KINDS:
            close(*(rows.count @ rows.time for rows in (getattr(again, kind), getattr(one, kind))), rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plans.TypeII(5, 6), "r = 6 failures cannot come from n = 5"),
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
