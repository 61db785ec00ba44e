"""Repairs that were watched in windows, and have counts and costs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel import models, targets
from tests.models.test_repairs import LAW, TRUTH, WEIBULL
from tests.support import close, quiet

MINIMAL = models.Repairable(WEIBULL)
# The system, the age, whether it is a repair, the start of the watch, and the number of repairs.
ROWS = [("a", 6, 1, 4, 2), ("a", 9, 0, 4, 0), ("a", 15, 1, 12, 1), ("a", 20, 0, 12, 0), ("b", 7, 1, 0, 1)]
SYSTEM, AGE, REPAIRED, START, COUNT = zip(*ROWS[::-1], strict=True)
WINDOWS = rel.Repairs.from_events(SYSTEM, AGE, REPAIRED, start=START, count=COUNT)


def test_the_likelihood_counts_only_the_time_on_watch():
    rate, total = (lambda t: LAW.logpdf(t) - LAW.logsf(t)), (lambda low, high: LAW.logsf(low) - LAW.logsf(high))
    expected = {2 * rate(6) + rate(15) - total(4, 9) - total(12, 20), rate(7) - total(0, 7)}
    close(np.sort(rel.log_likelihood(MINIMAL, WINDOWS, TRUTH, pointwise=True)), sorted(expected))


def test_the_virtual_age_after_a_gap_is_unknown():
    with pytest.raises(ValueError, match="minimal"):
        rel.mle(models.Repairable(WEIBULL, "kijima1"), WINDOWS)


def test_time_off_watch_is_no_trend():
    """The repairs fall at 2, 2 and 8 of the 13 hours on watch. The other system's only repair ends its watch."""
    close(rel.trend_test(WINDOWS).statistic, (12 - 3 * 6.5) / np.sqrt(3 * 13**2 / 12))


def test_the_mtbf_of_the_power_law():
    ages = np.array([3.0, 9.0, 21.0, 50.0, 110.0, 200.0])
    fit, shape = rel.mle(MINIMAL, rel.Repairs.from_events("a", ages)), 6 / np.log(200 / ages).sum()
    close(fit.estimate(targets.mtbf(200.0)), 200 / (6 * shape))
    close(fit.estimate(targets.mtbf(200.0, cumulative=True)), 200 / 6)


# Each hour of each system is unwatched, or else has this many repairs at its end.
@given(st.lists(st.lists(st.integers(-1, 2), min_size=6, max_size=6), min_size=2, max_size=4))
def test_the_mean_cost_follows_its_definition(hours):
    hours = np.array([[1, 0, 0, 1, 0, 0], *hours])
    costs = np.maximum(hours, 0) * (1.0 + np.arange(hours.size).reshape(hours.shape) % 4)
    system, hour = np.nonzero(watched := hours >= 0)
    counts = hours[watched]
    data = rel.Repairs.from_events(system, hour + 1.0, counts > 0, start=hour, count=counts, cost=costs[watched])
    steps = costs.sum(0) / watched.sum(0)
    error = np.sqrt(np.sum(np.cumsum(watched * (costs - steps) / watched.sum(0), axis=1) ** 2, axis=0))
    with quiet():
        found = rel.mean_cumulative(data, of="cost")
    close(found["mean"], np.cumsum(steps)[steps > 0])
    if len(set(system)) > 1:
        close(found.standard_error, error[steps > 0], atol=1e-6)


def test_ages_that_nobody_watched_are_told():
    with pytest.warns(rel.ReliabilityWarning, match="between the ages 9 and 12"):
        rel.mean_cumulative(WINDOWS)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"start": [0, 9]}, "start must not come after"), ({"count": [1.5, 1]}, "whole"), ({"cost": [1, -1]}, "cost")],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        rel.Repairs.from_events("a", [2.0, 5.0], **options)
