"""Estimates of R(t) that assume no family."""

from typing import Any

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._data.life_data import LifeData, check_single, is_weighted
from jaxrel._data.rows import in_use
from jaxrel._inference.nonparametric.turnbull import at_risk, turnbull
from jaxrel.plans._built_in import unit_times

_MOST_UNITS = 20_000_000


def kaplan_meier(data: LifeData) -> Any:
    """The Kaplan-Meier estimate of R(t) from life ``data``, as SciPy's ``EmpiricalDistributionFunction``.

    It has ``quantiles``, ``probabilities``, ``evaluate(t)`` and ``confidence_interval()``. A unit that entered late is
    at risk from then on. If nobody is at risk for a time, R is NaN from there on, as in `turnbull`.

    Examples
    --------
    >>> float(kaplan_meier(LifeData.from_times([1, 2, 3, 4], failed=[1, 0, 1, 0])).evaluate(3.5))
    0.375
    """
    import scipy.stats

    check_single(data)
    if any(np.any(np.asarray(rows.count)) for rows in (data.left, data.lower, data.cutoff)):
        raise ValueError("the Kaplan-Meier estimate needs exact failure times and no right truncation: use turnbull")
    if np.any(np.asarray(data.entry.count)):
        exact, right, entry = map(in_use, (data.exact, data.right, data.entry))
        times, places = np.unique(np.append(exact.time, right.time), return_inverse=True)
        failed = np.bincount(places[: exact.size], exact.count, times.size)
        risk = np.maximum(at_risk(times, exact, right, entry), failed)
        # SciPy has no public way to make its class from a table.
        kind = type(scipy.stats.ecdf([1.0]).sf)
        return kind(times, turnbull(data).reliability(times), risk, failed, "sf")
    if data.units > _MOST_UNITS:
        raise ValueError(f"the Kaplan-Meier estimate takes at most {_MOST_UNITS:,} units")
    return scipy.stats.ecdf(scipy.stats.CensoredData(unit_times(data.exact), right=unit_times(data.right))).sf


def _right_censored(data: LifeData) -> bool:
    return not any(np.any(np.asarray(rows.count)) for rows in (data.left, data.lower, data.entry, data.cutoff))


def steps(data: LifeData) -> tuple[Values, Values]:
    """Times and R just after each: Kaplan-Meier where it applies, and otherwise Turnbull's (1976) estimate."""
    if _right_censored(data) and not is_weighted(*data.blocks):
        curve = kaplan_meier(data)
        return curve.quantiles, curve.probabilities
    if np.any(np.asarray(data.cutoff.count)):
        raise ValueError("the nonparametric estimate of right-truncated data is only that of the units which failed")
    found = turnbull(data)
    ended = found.intervals[:, 1] < np.inf
    return found.intervals[ended, 1], np.maximum(1 - found.cdf[ended], 0.0)
