"""What repair histories show without a model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._core.arrays import Values, on_host
from jaxrel._core.checks import check_choice
from jaxrel._core.record import is_concrete, quoted
from jaxrel._core.status import warn
from jaxrel._data.repairs import Repairs
from jaxrel._inference.display import frame
from jaxrel._inference.estimate import check_level, normal_quantile

if TYPE_CHECKING:
    import pandas as pd


class Watches(NamedTuple):
    """The spans in which systems were watched without a break, in order, and the repairs within them."""

    system: Values
    start: Values
    end: Values
    ends_in_repair: Values
    repair_age: Values
    repair_watch: Values
    """The place of each repair's span."""

    @classmethod
    def of(cls, data: object, user: str) -> "Watches":
        if not isinstance(data, Repairs) or not is_concrete(data) or data.time.ndim != 1 or not data.is_valid:
            raise ValueError(f"{user} needs one known, valid set of jaxrel.Repairs, not {quoted(data)}")
        data = on_host(data)
        watched, repaired, time = np.asarray(data.watched) > 0, data.repaired > 0, data.time.astype(float)
        first = watched & ((data.start == 0) | ~np.roll(watched, 1))
        last = watched & (data.is_last | ~np.roll(watched, -1))
        spans = np.cumsum(first) - 1
        start = data.start[first].astype(float)
        return cls(data.places[first], start, time[last], repaired[last], time[repaired], spans[repaired])


def mean_cumulative(data: Repairs, level: float = 0.95, *, of: str = "repairs") -> "pd.DataFrame":
    """Nelson's estimate of a system's ``mean`` number of repairs, at each ``time`` at which ``data`` have one.

    ``standard_error`` is that of Lawless and Nadeau (1995), which holds however the systems differ, and gives the
    limits at ``level`` on a logarithmic scale. It needs several systems. ``poisson_error`` assumes a Poisson process.
    With ``of="cost"`` it is the mean cost. Ages at which no system was watched add nothing, and get a warning.

    >>> mean_cumulative(Repairs.from_events(["a", "a", "b"], [1.0, 4.0, 3.0], [1, 1, 0]))["mean"].tolist()
    [0.5, 1.5]
    """
    check_choice(of, "of", ("repairs", "cost"))
    watches = Watches.of(data, "mean_cumulative")
    if of == "cost" and data.cost is None:
        raise ValueError("these repairs have no costs: give Repairs.from_events cost=")
    values = np.asarray(data.cost if of == "cost" else data.repaired, float)[np.asarray(data.repaired) > 0]
    times, places, counts = np.unique(watches.repair_age, return_inverse=True, return_counts=True)
    # Each span covers the repair ages from `first` to before `last`. It covers its start only if it has a repair there.
    first, last = (np.searchsorted(times, x, side="right") for x in (watches.start, watches.end))
    np.minimum.at(first, watches.repair_watch, places)
    at_risk = _running_total(first, np.ones(first.size), times.size) - _running_total(last, 1, times.size)
    steps = np.bincount(places, values, times.size) / at_risk
    variance = _robust_variance(watches, first, last, places, values / at_risk[places], steps / at_risk, at_risk)
    mean = np.cumsum(steps)
    error = (
        np.sqrt(np.maximum(variance, 0.0)) if watches.system[-1] > watches.system[0] else np.full(times.size, np.nan)
    )
    factor = np.exp(float(normal_quantile(check_level(level))) * error / np.where(mean > 0, mean, 1.0))
    poisson = np.sqrt(np.cumsum(np.bincount(places, values**2, times.size) / at_risk**2))
    _warn_of_unwatched_ages(watches)
    columns = {"time": times, "at_risk": at_risk.astype(int), "repairs": counts, "mean": mean, "standard_error": error}
    return frame(columns | {"low": mean / factor, "high": mean * factor, "poisson_error": poisson})


def _running_total(places: Values, amounts: Values | float, size: int) -> Values:
    """At each of ``size`` places, the sum of the amounts at or before it."""
    return np.cumsum(np.bincount(places, amounts * np.ones(places.size), size + 1))[:size]


def _robust_variance(
    watches: Watches, first: Values, last: Values, places: Values, shares: Values, expected: Values, at_risk: Values
) -> Values:
    """The sum over systems of (own - expected)^2, where both grow only while a system is watched.

    With E the running total of ``expected``, a system's difference is b - E within a span, and stands still outside
    one. The number b changes only at its repairs, so sums of b and b^2 over the systems follow from those changes.
    """
    size, total = expected.size, np.append(0.0, np.cumsum(expected))
    own = np.bincount(watches.repair_watch, shares, first.size)
    gains = own - (total[last] - total[first])
    earlier = np.cumsum(gains) - gains
    at_start = earlier - earlier[np.searchsorted(watches.system, watches.system)]
    opening = at_start + total[first]
    after = (opening - (np.cumsum(own) - own))[watches.repair_watch] + np.cumsum(shares)

    def while_watched(power: int) -> Values:
        opened, closed = (_running_total(k, b**power, size) for k, b in ((first, opening), (last, opening + own)))
        return opened - closed + _running_total(places, after**power - (after - shares) ** power, size)

    resting = _running_total(last, (at_start + gains) ** 2, size) - _running_total(first, at_start**2, size)
    return resting + while_watched(2) - 2 * total[1:] * while_watched(1) + at_risk * total[1:] ** 2


def unwatched_ages(watches: Watches) -> tuple[Values, Values]:
    """The ends of each range of ages at which no system was watched."""
    order = np.argsort(watches.start)
    start, reached = watches.start[order], np.append(0.0, np.maximum.accumulate(watches.end[order])[:-1])
    return reached[start > reached], start[start > reached]


def _warn_of_unwatched_ages(watches: Watches) -> None:
    low, high = unwatched_ages(watches)
    if low.size:
        others = f", nor in {low.size - 1} later ranges" if low.size > 1 else ""
        warn(
            f"no system was watched between the ages {low[0]:g} and {high[0]:g}{others}, so the nonparametric mean"
            " leaves out the repairs that came then"
        )


class Trend(NamedTuple):
    """From `trend_test`: the ``statistic``, its two-sided ``p_value``, and the ``direction`` in which repairs move.

    ``degrees_of_freedom`` is that of a chi-square statistic, and None for a normal one.

    >>> trend_test(Repairs.from_events("a", [50.0, 80.0, 90.0, 95.0])).direction
    'more frequent'
    """

    statistic: float
    p_value: float
    direction: str
    degrees_of_freedom: int | None


def trend_test(data: Repairs, kind: str = "laplace") -> Trend:
    """Test that each system of the ``data`` is repaired at a constant rate of its own, as a Poisson process.

    The ``kind`` ``"laplace"`` is most powerful against a log-linear rate, and ``"mil-hdbk-189"`` against a power law.
    Time is counted only while a system is watched.

    >>> print(f"{trend_test(Repairs.from_events('a', [2.0, 8.0, 10.0], [1, 1, 0])).p_value:.2f}")
    1.00
    """
    import scipy.stats

    check_choice(kind, "kind", ("laplace", "mil-hdbk-189"))
    watches = Watches.of(data, "trend_test")
    # A repair that ends a watch is not uniform within it.
    spans = watches.repair_watch
    is_final = np.diff(watches.system, append=-1) != 0
    kept = ~((watches.ends_in_repair & is_final)[spans] & (np.diff(spans, append=-1) != 0))
    before, ends = _time_on_watch(watches)
    ages, ends = (watches.repair_age + (before - watches.start)[spans])[kept], ends[spans[kept]]
    if not np.any(ends > 0):
        raise ValueError("trend_test needs a repair before the end of some system's watch")
    freedom = None
    if kind == "laplace":
        statistic = np.sum(ages - ends / 2) / np.sqrt(np.sum(ends**2) / 12)
        later = scipy.stats.norm.sf(statistic), scipy.stats.norm.cdf(statistic)
    else:
        statistic, freedom = 2 * np.sum(np.log(ends / ages)), 2 * ages.size
        later = scipy.stats.chi2.cdf(statistic, freedom), scipy.stats.chi2.sf(statistic, freedom)
    direction = "more frequent" if later[0] < later[1] else "less frequent"
    return Trend(float(statistic), float(2 * min(later)), direction, freedom)


def _time_on_watch(watches: Watches) -> tuple[Values, Values]:
    """For each span, its system's time on watch before it, and in all."""
    lengths = watches.end - watches.start
    earlier = np.cumsum(lengths) - lengths
    before = earlier - earlier[np.searchsorted(watches.system, watches.system)]
    return before, np.bincount(watches.system, lengths)[watches.system]
