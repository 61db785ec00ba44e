"""Events to predict, with ``predict`` of a fit or a posterior, or as targets of a `Study`.

The units still running are all the data's suspensions, each at its own age and under its own conditions.
"""

from jaxrel._core.checks import whole
from jaxrel._core.record import as_scalar
from jaxrel._data.columns import Numbers, read_column
from jaxrel._data.conditions import as_label
from jaxrel.future._events import Event, Failures, NextFailure, OfStage, OrderStatistic
from jaxrel.future._processes import MoreRepairs, RemainingLife
from jaxrel.targets._base import points

__all__ = ["failures", "next_failure", "order_statistic", "remaining_life", "repairs"]


def _among(event: NextFailure | Failures, stage: int | None, withdrawn_at: float | None) -> Event:
    if stage is None and withdrawn_at is None:
        return event
    if (stage is not None and withdrawn_at is not None) or getattr(event, "sales", None) is not None:
        raise ValueError("give only one of stage, withdrawn_at and sales")
    if stage is not None:
        return OfStage(event, whole(stage, "stage"), None)
    return OfStage(
        event, None, points(as_scalar(withdrawn_at, "withdrawn_at"), "withdrawn_at", lambda t: t > 0, "positive")
    )


def next_failure(k: int = 1, *, stage: int | None = None, withdrawn_at: float | None = None) -> Event:
    """The age at the k-th next failure among the units still running, counted in order of age.

    With ``stage`` it is among only those that were withdrawn at the failure with that number, and with ``withdrawn_at``
    among those withdrawn at that time.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> print(f"{fit.predict(next_failure()).quantile(0.5):.3f}")
    4.155
    """
    return _among(NextFailure(whole(k, "k")), stage, withdrawn_at)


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


def failures(
    within: float,
    warranty: float | None = None,
    sales: Numbers | None = None,
    cause: str | None = None,
    *,
    stage: int | None = None,
    withdrawn_at: float | None = None,
) -> Event:
    """How many of the units still running fail ``within`` this much more time. A unit that fails is not replaced.

    Parameters
    ----------
    warranty : the age from which a failure is no longer counted.
    sales : units yet to be sold. The first number start now, and each further one a unit of time later.
    cause : count only the failures from this mode.
    stage, withdrawn_at : as in `next_failure`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> print(f"{fit.predict(failures(10.0)).mean:.3f}")
    3.793
    """
    within = points(as_scalar(within, "within"), "within", lambda t: t > 0, "positive")
    if warranty is not None:
        warranty = points(as_scalar(warranty, "warranty"), "warranty", lambda t: t > 0, "positive")
    if sales is not None:
        sales = points(
            read_column(sales, "sales"), "sales", lambda n: (n >= 0) & (n % 1 == 0), "whole numbers of units"
        )
    return _among(Failures(within, warranty, sales, None if cause is None else as_label(cause)), stage, withdrawn_at)


def repairs(within: float) -> Event:
    """How many repairs the systems need ``within`` this much more time, each from the end of its own watch.

    It is exact under minimal repair. With other repairs, or with lots, it comes from 4,000 simulated futures.

    >>> import jaxrel as rel
    >>> data = rel.Repairs.from_events("a", [2.0, 5.0, 10.0], repaired=[1, 1, 0])
    >>> fit = rel.mle(rel.models.Repairable(rel.families.exponential), data)
    >>> print(f"{fit.predict(repairs(20.0)).mean:.2f}")
    4.00
    """
    return MoreRepairs(points(as_scalar(within, "within"), "within", lambda t: t > 0, "positive"))


def remaining_life(unit: str | float) -> Event:
    """The time from this ``unit``'s last reading until its wear reaches the threshold.

    If rates vary between units, its own readings tell of its own rate.

    >>> import jaxrel as rel
    >>> data = rel.Readings.from_values("a", [1.0, 2.0, 3.0], [0.9, 2.1, 3.0])
    >>> fit = rel.mle(rel.models.Degradation("wiener", threshold=10.0), data)
    >>> print(f"{fit.predict(remaining_life('a')).median:.1f}")
    7.0
    """
    return RemainingLife(as_label(unit))
