"""The nonparametric maximum-likelihood estimate under any censoring."""

from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import AnyArray, Values
from jaxrel._core.status import warn
from jaxrel._data.life_data import LifeData, check_single
from jaxrel._data.rows import Rows, in_use

_MOST_ROWS = 2000


class Turnbull(NamedTuple):
    """The result of `turnbull`.

    Parameters
    ----------
    intervals : shape (k, 2). The intervals (lower, upper] that hold probability. Equal ends mean one time.
    mass, cdf : each one's probability, and the cdf at its upper end.
    log_likelihood : at the estimate.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.turnbull(rel.LifeData.from_intervals([0, 1, 4], [2, 3, 5])).reliability([0.5, 1.5, 3.0]).round(3).tolist()
    [1.0, nan, 0.333]
    """

    intervals: Values
    mass: Values
    cdf: Values
    log_likelihood: float

    def reliability(self, t: object) -> Values:
        """R at the times ``t``. It is NaN inside an interval, where the data do not say how it falls."""
        t, (lower, upper) = np.asarray(t, float), self.intervals.T
        passed = np.searchsorted(upper, t, side="right")
        return np.where(t > np.append(lower, np.inf)[passed], np.nan, np.maximum(1 - np.append(0, self.cdf)[passed], 0))


def turnbull(data: LifeData) -> Turnbull:
    """Turnbull's (1976) estimate of the distribution of life ``data``. With no interval or left censoring it is
    Kaplan and Meier's. If every unit entered late, it is conditional on survival to the first entry.

    Examples
    --------
    >>> found = turnbull(LifeData.from_intervals([0, 1, 4], [2, 3, 5]))
    >>> found.intervals.tolist(), found.mass.round(3).tolist()
    ([[1.0, 2.0], [4.0, 5.0]], [0.667, 0.333])
    """
    check_single(data)
    exact, right, left, lower, upper, entry, cutoff = map(in_use, data.blocks)
    if cutoff.size:
        raise ValueError("the nonparametric estimate cannot take right-truncated data, such as lower records")
    if not (left.size or lower.size):
        return _product_limit(exact, right, entry)
    low = np.concatenate([np.nextafter(exact.time, 0), right.time, 0 * left.time, lower.time])
    high = np.concatenate([exact.time, right.time + np.inf, left.time, upper.time])
    rows, places = np.unique(np.column_stack([low, high]), axis=0, return_inverse=True)
    count = np.bincount(places.ravel(), np.concatenate([exact.count, right.count, left.count, lower.count]))
    if len(rows) + entry.size > _MOST_ROWS:
        raise ValueError(f"with intervals, the nonparametric estimate takes at most {_MOST_ROWS:,} distinct rows")
    ends = _innermost(rows[:, 0], np.append(rows[:, 1], entry.time))
    holds, seen = 1.0 * ((rows[:, :1] < ends[:, 1]) & (ends[:, 1] <= rows[:, 1:])), entry.time[:, None] < ends[:, 1]
    mass = _by_em(holds, count, 1.0 * seen, entry.count) if entry.size else _by_newton(holds, count)
    height = count @ np.log(holds @ mass) - entry.count @ np.log(seen @ mass)
    ends[:, 0] = np.where(ends[:, 0] == np.nextafter(ends[:, 1], 0), ends[:, 1], ends[:, 0])
    return Turnbull(ends[mass > 1e-10], mass[mass > 1e-10], np.cumsum(mass)[mass > 1e-10], float(height))


def at_risk(times: AnyArray, exact: Rows, right: Rows, entry: Rows) -> Values:
    """The units under observation just before each time. One that is suspended then counts."""

    def from_then_on(rows: Rows) -> Values:
        order = np.argsort(rows.time)
        return np.append(np.cumsum(rows.count[order][::-1])[::-1], 0.0)[np.searchsorted(rows.time[order], times)]

    return from_then_on(exact) + from_then_on(right) - from_then_on(entry)


def _product_limit(exact: Rows, right: Rows, entry: Rows) -> Turnbull:
    times, places = np.unique(exact.time, return_inverse=True)
    failed = np.bincount(places, exact.count, times.size)
    risk = np.maximum(at_risk(times, exact, right, entry), failed)
    hazard = failed / risk
    cdf = 1 - np.cumprod(1 - hazard)
    height = failed @ np.log(hazard) + (risk - failed) @ np.log(np.where(hazard < 1, 1 - hazard, 1.0))
    ends = np.column_stack([times, times])
    if not cdf.size or cdf[-1] < 1 - 1e-12:
        last = max(right.time.max(initial=0.0), times.max(initial=0.0))
        ends, cdf = np.vstack([ends, [last, np.inf]]), np.append(cdf, 1.0)
    return Turnbull(ends, np.diff(cdf, prepend=0.0), cdf, float(height))


def _innermost(lows: Values, highs: Values) -> Values:
    """The intervals from a lower end to an upper one with no other end between. Only these can hold probability."""
    points, is_low = np.append(highs, lows), np.arange(highs.size + lows.size) >= highs.size
    order = np.lexsort((is_low, points))
    starts = np.flatnonzero(is_low[order][:-1] & ~is_low[order][1:])
    return np.column_stack([points[order][starts], points[order][starts + 1]])


def _by_newton(holds: Values, count: Values) -> Values:
    """Constrained Newton steps (Wang, 2008), until no interval's slope says that it should gain probability."""
    from scipy.optimize import nnls

    mass, share = np.full(holds.shape[1], 1 / holds.shape[1]), count / count.sum()
    for _ in range(200):
        ratios = holds / (holds @ mass)[:, None]
        if np.max(share @ ratios) < 1 + 1e-11:
            return mass
        system = np.vstack([np.sqrt(share)[:, None] * (ratios - 2), np.ones(mass.size)])
        goal = nnls(system, np.append(np.zeros(len(share)), 1.0), maxiter=50 * mass.size)[0]
        steps = mass + 0.5 ** np.arange(30)[:, None] * (goal / goal.sum() - mass)
        with np.errstate(divide="ignore"):
            gains = np.log(steps @ ratios.T) @ share
        mass = steps[np.argmax(gains > -1e-15)]
    warn("Turnbull's estimate did not converge, so its last digits may be wrong")
    return mass


def _by_em(holds: Values, count: Values, seen: Values, entered: Values) -> Values:
    mass = np.full(holds.shape[1], 1 / holds.shape[1])
    for _ in range(max(2000, min(100_000, 2 * 10**9 // holds.size))):
        # Each late entrant stands for unseen units that failed before it entered.
        expected = mass * ((count / (holds @ mass)) @ holds + (entered / (seen @ mass)) @ (1 - seen))
        mass, before = expected / expected.sum(), mass
        if np.abs(mass - before).max() < 1e-9:
            return mass
    warn("Turnbull's estimate did not converge, as can happen when few units are watched at the early ages")
    return mass
