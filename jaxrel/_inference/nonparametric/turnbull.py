"""The nonparametric maximum-likelihood estimate under any censoring."""

from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import AnyArray, Values
from jaxrel._core.record import as_scalar
from jaxrel._core.status import warn
from jaxrel._data.life_data import LifeData, check_single
from jaxrel._data.rows import Rows, in_use

_MOST_STEPS = 5000
_TOLERANCE = 1e-10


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


def turnbull(data: LifeData, given: float | None = None) -> Turnbull:
    """Turnbull's (1976) estimate of the distribution of life ``data``. With no interval or left censoring it is
    Kaplan and Meier's. If every unit entered late, it is conditional on survival to the first entry. For
    right-truncated data it is conditional on failure by the last time at which one could have been seen.

    If nobody is at risk for a time, the data cannot say how many would have lasted through it. R is then NaN from
    there on, with a warning. ``given`` is an age, and makes the estimate that of the units which were alive then.

    Examples
    --------
    >>> found = turnbull(LifeData.from_intervals([0, 1, 4], [2, 3, 5]))
    >>> found.intervals.tolist(), found.mass.round(3).tolist()
    ([[1.0, 2.0], [4.0, 5.0]], [0.667, 0.333])
    """
    check_single(data)
    exact, right, left, lower, upper, entry, cutoff = map(in_use, data.blocks)
    if cutoff.size and (entry.size or given is not None):
        raise ValueError("the nonparametric estimate cannot take right truncation together with late entry or given=")
    low = np.concatenate([np.nextafter(exact.time, 0), right.time, 0 * left.time, lower.time])
    high = np.concatenate([exact.time, right.time + np.inf, left.time, upper.time])
    count = np.concatenate([exact.count, right.count, left.count, lower.count])
    ends = _innermost(np.append(low, cutoff.time), np.append(high, entry.time))
    first, beyond = (np.searchsorted(ends[:, 1], x, side="right") for x in (low, high))
    if cutoff.size:
        # With time reversed, right truncation is late entry.
        size, seen = len(ends), np.searchsorted(ends[:, 1], cutoff.time, side="right")
        hazards, height = _maximise(_Rows(size - beyond, size - first, count), Rows(size - seen, cutoff.count), size)
        ends, mass = _before_the_cutoffs(ends[::-1].copy(), hazards)
    else:
        entered = Rows(np.searchsorted(ends[:, 1], entry.time, side="right"), entry.count)
        hazards, height = _maximise(_Rows(first, beyond, count), entered, len(ends))
        from_new = count.sum() > entry.count.sum() * (1 + 1e-12)
        ends, mass = _after_the_entries(ends, hazards, entered.time, entry.time, from_new, given)
    ends[:, 0] = np.where(ends[:, 0] == np.nextafter(ends[:, 1], 0), ends[:, 1], ends[:, 0])
    return Turnbull(ends, mass, np.cumsum(mass), height)


def _masses(ends: Values, hazards: Values) -> tuple[Values, Values]:
    """The intervals that hold probability, up to the first that nobody is known to have outlived."""
    size = np.argmax(hazards == np.inf) + 1
    ends, hazards = ends[:size], hazards[:size]
    mass = np.exp(-np.append(0.0, np.cumsum(hazards[:-1]))) * -np.expm1(-hazards)
    kept = hazards > _TOLERANCE**1.5
    return ends[kept], mass[kept]


def _after_the_entries(
    ends: Values, hazards: Values, places: Values, entries: Values, from_new: bool, given: float | None
) -> tuple[Values, Values]:
    """The estimate from the start, or from the ``given`` age, for as long as some unit is at risk."""
    start, breaks = 0, np.flatnonzero(hazards == np.inf)
    if given is not None:
        age = float(as_scalar(given, "given"))
        start = int(np.searchsorted(ends[:, 1], age, side="right"))
        since = breaks[breaks < start].max(initial=-1)
        watched = (from_new and since < 0) or np.any((places > since) & (entries <= age))
        if start == len(ends) or not watched or (ends[start, 0] < age and hazards[start] > _TOLERANCE**1.5):
            raise ValueError(
                f"the data do not say which units were alive at {age:g}: give another age, such as an entry"
            )
    found, mass = _masses(ends[start:], hazards[start:])
    if (later := entries[places > breaks[breaks >= start][0]]).size:
        warn(
            f"nobody is known to be alive from {found[-1, 0]:g} to {later.min():g}, so the estimate ends there. For"
            f" the units that were alive then, use turnbull(data, given={later.min():g})"
        )
        found[-1, 1] = np.inf
    return found, mass


def _before_the_cutoffs(ends: Values, hazards: Values) -> tuple[Values, Values]:
    """From intervals in reverse order, and the hazards of the reversed time."""
    found, mass = _masses(ends, hazards)
    if np.sum(hazards == np.inf) > 1:
        warn(
            f"the units that could only be seen early cannot be compared with the others, so the estimate begins at"
            f" {found[-1, 1]:g}"
        )
        found[-1, 0] = 0.0
    return found[::-1], mass[::-1]


def at_risk(times: AnyArray, exact: Rows, right: Rows, entry: Rows) -> Values:
    """The units under observation just before each time. One that is suspended then counts."""

    def from_then_on(rows: Rows) -> Values:
        order = np.argsort(rows.time)
        return np.append(np.cumsum(rows.count[order][::-1])[::-1], 0.0)[np.searchsorted(rows.time[order], times)]

    return from_then_on(exact) + from_then_on(right) - from_then_on(entry)


def _innermost(lows: Values, highs: Values) -> Values:
    """The intervals from a lower end to an upper one with no other end between. Only these can hold probability."""
    points, is_low = np.append(highs, lows), np.arange(highs.size + lows.size) >= highs.size
    order = np.lexsort((is_low, points))
    starts = np.flatnonzero(is_low[order][:-1] & ~is_low[order][1:])
    return np.column_stack([points[order][starts], points[order][starts + 1]])


class _Rows(NamedTuple):
    """Each row failed in one of the innermost intervals from ``first`` to before ``beyond``."""

    first: Values
    beyond: Values
    units: Values


def _maximise(rows: _Rows, entered: Rows, size: int) -> tuple[Values, float]:
    """The cumulative hazard that each interval adds, and the log-likelihood. ``entered`` holds places, not times.

    With a for those hazards, the log-likelihood is the sum over rows of log(1 - exp(-the row's total of a)), less the
    sum of a times the units that are seen to outlive its interval. That is concave, also with late entry. EM steps
    alternate with those of the iterative convex minorant (Wellner and Zhan, 1997), and each takes a time in proportion
    to the rows.
    """
    from scipy.optimize import isotonic_regression

    def by_place(places: Values, amounts: Values) -> Values:
        return np.bincount(places, amounts, size + 1)

    survivors = np.cumsum((by_place(rows.first, rows.units) - by_place(*entered))[::-1])[::-1][1:]
    is_last = survivors <= 1e-12 * rows.units.sum()
    # A row that reaches an interval which nobody outlives is sure to have failed by its end.
    lasts = np.append(0, np.cumsum(is_last))
    open_ended = lasts[rows.beyond] > lasts[rows.first]
    pairs, places = np.unique(rows.first[~open_ended] * (size + 1) + rows.beyond[~open_ended], return_inverse=True)
    (first, beyond), units = np.divmod(pairs, size + 1), np.bincount(places, rows.units[~open_ended], pairs.size)
    survivors = np.where(is_last, 1.0, survivors)

    def totals(hazards: Values) -> Values:
        levels = np.append(0.0, np.cumsum(hazards))
        return np.where(beyond == first + 1, hazards[first], levels[beyond] - levels[first])

    def over_rows(amounts: Values) -> Values:
        """For each interval, the sum over the rows that hold it."""
        return np.maximum(np.cumsum(by_place(first, amounts) - by_place(beyond, amounts))[:-1], 0.0)

    def height(hazards: Values) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(units @ np.log(-np.expm1(-totals(hazards))) - survivors @ hazards)

    def minorant_step(hazards: Values) -> Values:
        """Newton's step in the cumulative hazards with a diagonal Hessian, which is projected so that they rise."""
        odds = 1 / np.expm1(totals(hazards))
        slopes = -np.diff(over_rows(units * odds) - survivors, append=0.0)
        bends = units * odds * (1 + odds)
        weights = (by_place(first, bends) + by_place(beyond, bends))[1:]
        weights += 1e-9 * weights.mean()
        goal = np.maximum(isotonic_regression(np.cumsum(hazards) + slopes / weights, weights=weights).x, 0.0)
        goal, before = np.diff(goal, prepend=0.0), height(hazards)
        steps = (hazards + 0.5**halvings * (goal - hazards) for halvings in range(12))
        return next((step for step in steps if height(step) >= before - 1e-15 * abs(before)), hazards)

    # Where each row holds one interval, this start is the product-limit estimate.
    hazards = np.log1p(over_rows(units / (beyond - first)) / survivors) * (over_rows(np.ones(units.size)) > 0.5)
    for _ in range(_MOST_STEPS):
        ratios = over_rows(units / np.expm1(totals(hazards))) / survivors
        allowed = _TOLERANCE + 1e-15 * size * survivors.max() / survivors
        if np.all((ratios < 1 + allowed) & (hazards * (1 - ratios) < allowed * hazards.max())):
            break
        hazards = minorant_step(hazards)
        hazards = hazards * over_rows(units / -np.expm1(-totals(hazards))) / (survivors + over_rows(units))
    else:
        warn("Turnbull's estimate did not converge, so its last digits may be wrong")
    return np.where(is_last, np.inf, hazards), height(hazards)
