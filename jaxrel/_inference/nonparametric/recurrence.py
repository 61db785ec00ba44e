"""What repair histories show without a model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel._core.arrays import Values, on_host
from jaxrel._core.checks import check_choice
from jaxrel._core.record import is_concrete, quoted
from jaxrel._data.repairs import Repairs
from jaxrel._inference.display import frame
from jaxrel._inference.estimate import check_level, normal_quantile

if TYPE_CHECKING:
    import pandas as pd


def _histories(data: object, user: str) -> tuple[Values, Values, Values, Values]:
    """Each repair's age and system, and each system's end and whether that was a repair."""
    if not isinstance(data, Repairs) or not is_concrete(data) or data.time.ndim != 1 or not data.is_valid:
        raise ValueError(f"{user} needs one known, valid set of jaxrel.Repairs, not {quoted(data)}")
    data = on_host(data)
    systems, repaired, time = np.cumsum((data.start == 0) & (data.count > 0)) - 1, data.repaired > 0, data.time
    return time[repaired].astype(float), systems[repaired], time[data.is_last].astype(float), repaired[data.is_last]


def mean_cumulative(data: Repairs, level: float = 0.95) -> "pd.DataFrame":
    """Nelson's estimate of a system's ``mean`` number of repairs, at each ``time`` at which ``data`` have one.

    ``standard_error`` is that of Lawless and Nadeau (1995), which holds however the systems differ, and gives the
    limits at ``level`` on a logarithmic scale. It needs several systems. ``poisson_error`` assumes a Poisson process.

    >>> mean_cumulative(Repairs.from_events(["a", "a", "b"], [1.0, 4.0, 3.0], [1, 1, 0]))["mean"].tolist()
    [0.5, 1.5]
    """
    ages, systems, ends, _ = _histories(data, "mean_cumulative")
    times, places, counts = np.unique(ages, return_inverse=True, return_counts=True)
    order = np.argsort(ends)
    gone = np.searchsorted(ends[order], times)
    at_risk = ends.size - gone
    mean, expected = np.cumsum(counts / at_risk), np.cumsum(counts / at_risk**2)
    # The variance is the sum over systems of (own - expected)^2, where both stand still after a system's end.
    shares = 1 / at_risk[places]
    totals = np.bincount(systems, shares, ends.size)
    own = np.cumsum(shares) - np.append(0.0, np.cumsum(totals))[systems]
    squares = np.cumsum(np.bincount(places, own**2 - (own - shares) ** 2, times.size))
    at_ends = np.append(0.0, expected)[np.searchsorted(times, ends, side="right")]
    ended = [np.append(0.0, np.cumsum(x[order]))[gone] for x in (totals, totals**2, (totals - at_ends) ** 2)]
    variance = squares - ended[1] - 2 * expected * (mean - ended[0]) + at_risk * expected**2 + ended[2]
    error = np.sqrt(np.maximum(variance, 0.0)) if ends.size > 1 else np.full(times.size, np.nan)
    factor = np.exp(float(normal_quantile(check_level(level))) * error / mean)
    columns = {"time": times, "at_risk": at_risk, "repairs": counts, "mean": mean, "standard_error": error}
    return frame(columns | {"low": mean / factor, "high": mean * factor, "poisson_error": np.sqrt(expected)})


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

    >>> print(f"{trend_test(Repairs.from_events('a', [2.0, 8.0, 10.0], [1, 1, 0])).p_value:.2f}")
    1.00
    """
    import scipy.stats

    check_choice(kind, "kind", ("laplace", "mil-hdbk-189"))
    ages, systems, ends, by_repair = _histories(data, "trend_test")
    # A repair that ends a watch is not uniform within it.
    kept = ~(by_repair[systems] & (np.diff(systems, append=-1) != 0))
    if not (ages := ages[kept]).size:
        raise ValueError("trend_test needs a repair before the end of some system's watch")
    ends, freedom = ends[systems[kept]], None
    if kind == "laplace":
        statistic = np.sum(ages - ends / 2) / np.sqrt(np.sum(ends**2) / 12)
        later = scipy.stats.norm.sf(statistic), scipy.stats.norm.cdf(statistic)
    else:
        statistic, freedom = 2 * np.sum(np.log(ends / ages)), 2 * ages.size
        later = scipy.stats.chi2.cdf(statistic, freedom), scipy.stats.chi2.sf(statistic, freedom)
    direction = "more frequent" if later[0] < later[1] else "less frequent"
    return Trend(float(statistic), float(2 * min(later)), direction, freedom)
