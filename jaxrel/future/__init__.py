"""Events to predict, with ``predict`` of a fit or a posterior, or as targets of a `Study`.

The units still running are all the data's suspensions, each at its own age and under its own conditions.
"""

from jaxrel._core.checks import whole
from jaxrel._core.record import as_scalar
from jaxrel.future._events import Event, Failures, NextFailure, OrderStatistic
from jaxrel.targets._base import points

__all__ = ["failures", "next_failure", "order_statistic"]


def next_failure(k: int = 1) -> Event:
    """The age at the k-th next failure among the units still running, counted in order of age.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> print(f"{fit.predict(next_failure()).quantile(0.5):.3f}")
    4.155
    """
    return NextFailure(whole(k, "k"))


def order_statistic(k: int, n: int) -> Event:
    """The k-th failure time of ``n`` new units. ``.at(...)`` gives their conditions.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> print(f"{fit.predict(order_statistic(1, 10)).quantile(0.5):.3f}")
    0.693
    """
    k, n = whole(k, "k"), whole(n, "n")
    if k > n:
        raise ValueError(f"failure number {k} cannot come from {n} units")
    return OrderStatistic(k, n, {})


def failures(within: float) -> Event:
    """How many of the units still running fail ``within`` this much more time.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> print(f"{fit.predict(failures(10.0)).mean:.3f}")
    3.793
    """
    return Failures(points(as_scalar(within, "within"), "within", lambda t: t > 0, "positive"))
