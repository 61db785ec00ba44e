"""Nonparametric estimates under late entry and right truncation."""

import numpy as np
import pytest
from scipy import optimize, special

import jaxrel as rel
from jaxrel import LifeData
from tests.support import DATA, close

FIELD = DATA / "field"


def test_late_entry_is_the_product_limit():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 1, 60) * (np.arange(60) > 20)
    time, failed = entry + rng.weibull(2, 60), rng.random(60) < 0.7
    ages = np.sort(time[failed])
    expected = np.cumprod([1 - 1 / np.sum((entry < age) & (time >= age)) for age in ages])
    data = LifeData.from_times(time, failed, entry=entry)
    close([rel.turnbull(data).reliability(ages), rel.kaplan_meier(data).evaluate(ages)], [expected] * 2, atol=1e-8)


def test_right_truncation_is_the_product_limit_in_reversed_time():
    rng = np.random.default_rng(1)
    time, cutoff = rng.weibull(2, 200), rng.uniform(0.3, 2.5, 200)
    time, cutoff = time[time < cutoff], cutoff[time < cutoff]
    ages = np.sort(time)[::-1]
    before = np.cumprod([1 - 1 / np.sum((time <= age) & (cutoff >= age)) for age in ages])
    close(
        rel.turnbull(LifeData.from_times(time, observed_until=cutoff)).reliability(ages - 1e-9), 1 - before, atol=1e-8
    )


def test_no_distribution_on_a_grid_is_likelier():
    rng = np.random.default_rng(2)
    entry = rng.integers(0, 3, 40)
    lower = entry + rng.integers(0, 4, 40)
    upper = lower + rng.integers(1, 4, 40)
    grid = np.arange(9) + 0.5
    failed, seen = (grid > lower[:, None]) & (grid < upper[:, None]), grid > entry[:, None]
    best = optimize.minimize(
        lambda x: np.log(seen @ special.softmax(x) / (failed @ special.softmax(x))).sum(), 0 * grid
    )
    close(rel.turnbull(LifeData.from_intervals(lower, upper, entry=entry)).log_likelihood, -best.fun, 1e-5)


def test_reliability_is_unknown_after_a_time_with_nobody_at_risk():
    data = rel.read(FIELD / "late_entry_gap.csv")
    with pytest.warns(rel.ReliabilityWarning, match=r"from 3 to 6.*given=6"):
        assert np.isnan(rel.turnbull(data).reliability([4.0, 12.0])).all()
    close(rel.turnbull(data, given=6).reliability([12.0, 20.0]), [6 / 7, 0.514286])
    with pytest.raises(ValueError, match="alive at 4"):
        rel.turnbull(data, given=4)


def test_many_rows():
    found = rel.turnbull(rel.read(FIELD / "turnbull_many_rows.csv"))
    close(found.reliability([60.0, 90.0, 120.0]), [0.791, 0.486, 0.173], atol=5e-4)
