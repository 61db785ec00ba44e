"""Events to predict, with ``predict`` of a fit or a posterior, or as targets of a `Study`.

The units still running are all the data's suspensions, each at its own age and under its own conditions.
"""

from jaxrel._model.events import Event, Failures, NextFailure, OrderStatistic
from jaxrel._model.targets import points
from jaxrel._numerics.checks import whole
from jaxrel._numerics.record import as_scalar

__all__ = ["failures", "next_failure", "order_statistic"]


def next_failure(k: int = 1) -> Event:
    """The age at the k-th next failure among the units still running, counted in order of age."""
    return NextFailure(whole(k, "k"))


def order_statistic(k: int, n: int) -> Event:
    """The k-th failure time of ``n`` new units. ``.at(...)`` gives their conditions."""
    k, n = whole(k, "k"), whole(n, "n")
    if k > n:
        raise ValueError(f"failure number {k} cannot come from {n} units")
    return OrderStatistic(k, n, {})


def failures(within: float) -> Event:
    """How many of the units still running fail in that much more time."""
    return Failures(points(as_scalar(within, "within"), "within", lambda t: t > 0, "positive"))
