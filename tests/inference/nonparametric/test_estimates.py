import numpy as np
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, plans
from jaxrel._inference.nonparametric.kaplan_meier import steps
from tests.support import close

TIMES = np.sort(np.random.default_rng(3).weibull(1.6, 40).round(1) * 2 + 0.1)


def test_log_rank_matches_scipy():
    rng = np.random.default_rng(1)
    failed, first = rng.random(TIMES.size) < 0.7, rng.random(TIMES.size) < TIMES / 4
    found = rel.log_rank(LifeData.from_times(TIMES, failed, group=np.where(first, "a", "b")))
    theirs = stats.logrank(*(stats.CensoredData.right_censored(TIMES[x], ~failed[x]) for x in (first, ~first)))
    close(found[:2], [theirs.statistic**2, theirs.pvalue])


def test_turnbull_is_isotonic_regression_when_each_unit_is_inspected_once():
    rng = np.random.default_rng(2)
    seen = np.sort(rng.uniform(0.1, 3, 60))
    failed = rng.weibull(1.5, 60) < seen
    found = rel.turnbull(LifeData.from_intervals(np.where(failed, 0, seen), np.where(failed, seen, np.inf)))
    close(1 - found.reliability(seen), optimize.isotonic_regression(1.0 * failed).x, atol=1e-8)


def test_turnbull_reduces_to_life_tables():
    close(steps(plans.Inspection(10, (1, 2, 3), (2, 0)).observe([2, 3, 1]))[1], [0.8, 0.4, 0.8 / 3])
    truncated = LifeData.from_times([1, 2, 3, 4, 5], failed=[1, 1, 0, 1, 0], entry=[0, 0, 0, 1.5, 1.5])
    close(steps(truncated)[1], [2 / 3, 1 / 2, 1 / 4])
