"""Lives that are whole numbers."""

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, models, plans, targets
from tests.support import KEY, close

GEOMETRIC = models.Discrete(families.exponential)
LIVES = np.random.default_rng(0).geometric(0.2, 50)
DATA = LifeData.from_times(np.minimum(LIVES, 8), LIVES <= 8)


def test_a_discrete_exponential_is_geometric():
    fit, p = rel.mle(GEOMETRIC, DATA), np.sum(LIVES <= 8) / np.minimum(LIVES, 8).sum()
    wanted = targets.hazard(3.0), targets.reliability(2.5), targets.mean_life()
    close([fit.estimate(target) for target in wanted], [p, (1 - p) ** 2, 1 / p])
    close(fit.log_likelihood, np.where(LIVES <= 8, stats.geom.logpmf(LIVES, p), stats.geom.logsf(8, p)).sum())


def test_simulated_lives_are_geometric():
    lives = np.asarray(plans.Complete(4000).sample(KEY, GEOMETRIC, {"rate": np.log(2)}).exact.time)
    assert np.all(lives % 1 == 0)
    assert stats.chisquare(np.bincount(np.minimum(lives, 4).astype(int))[1:], [2000, 1000, 500, 500]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rel.mle(GEOMETRIC, LifeData.from_times([1.0, 2.5])), "whole number"),
        (lambda: rel.mle(GEOMETRIC, DATA).estimate(targets.quantile(0.5)), "continuous"),
        (lambda: rel.mps(GEOMETRIC, DATA), "continuous"),
        (lambda: rel.distances(rel.mle(GEOMETRIC, DATA)), "discrete"),
        (lambda: plans.TypeII(9, 4).sample(KEY, GEOMETRIC, {"rate": 1.0}), "ties"),
        (lambda: models.Defective(GEOMETRIC), "outermost"),
    ],
)
def test_what_needs_a_continuous_life_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
