"""Estimates of R(t) that assume no family."""

from typing import Any

import numpy as np

from jaxrel._data.life_data import LifeData, check_single, is_weighted
from jaxrel.plans._full import unit_times

_MOST_UNITS = 20_000_000
_MOST_ROWS = 2000


def kaplan_meier(data: LifeData) -> Any:
    """The Kaplan-Meier estimate of R(t) from life ``data``, as SciPy's ``EmpiricalDistributionFunction``.

    It has ``quantiles``, ``probabilities``, ``evaluate(t)`` and ``confidence_interval()``.

    Examples
    --------
    >>> float(kaplan_meier(LifeData.from_times([1, 2, 3, 4], failed=[1, 0, 1, 0])).evaluate(3.5))
    0.375
    """
    import scipy.stats

    check_single(data)
    if not _right_censored(data):
        raise ValueError("the Kaplan-Meier estimate needs exact failure times and no truncation")
    if data.units > _MOST_UNITS:
        raise ValueError(f"the Kaplan-Meier estimate takes at most {_MOST_UNITS:,} units")
    return scipy.stats.ecdf(scipy.stats.CensoredData(unit_times(data.exact), right=unit_times(data.right))).sf


def _right_censored(data: LifeData) -> bool:
    return not any(np.any(np.asarray(rows.count)) for rows in (data.left, data.lower, data.entry))


def steps(data: LifeData) -> tuple[Any, Any]:
    """Times and R just after each: Kaplan-Meier where it applies, and otherwise Turnbull's (1976) estimate."""
    if _right_censored(data) and not is_weighted(*data.blocks):
        curve = kaplan_meier(data)
        return curve.quantiles, curve.probabilities
    exact, right, left, lower, upper, entry = (
        [np.asarray(x, float)[np.asarray(b.count) > 0] for x in b] for b in data.blocks
    )
    low = np.concatenate([np.nextafter(exact[0], 0), right[0], 0 * left[0], lower[0]])
    high = np.concatenate([exact[0], right[0] + np.inf, left[0], upper[0]])
    count = np.concatenate([exact[1], right[1], left[1], lower[1]])
    if count.size + entry[0].size > _MOST_ROWS:
        raise ValueError(
            f"with intervals, truncation or weights, the nonparametric estimate takes at most {_MOST_ROWS:,} rows"
        )
    times = np.unique(np.append(high, np.inf))
    holds, seen = 1.0 * ((low[:, None] < times) & (times <= high[:, None])), 1.0 * (entry[0][:, None] < times)
    mass = np.full(times.size, 1 / times.size)
    for _ in range(2000):
        # Each late entrant stands for unseen units that failed before it entered.
        expected = mass * ((count / (holds @ mass)) @ holds + (entry[1] / (seen @ mass)) @ (1 - seen))
        mass, before = expected / expected.sum(), mass
        if np.abs(mass - before).max() < 1e-9:
            break
    return times[:-1], np.maximum(1 - np.cumsum(mass)[:-1], 0.0)
