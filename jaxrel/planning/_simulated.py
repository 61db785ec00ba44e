"""A test's critical value and its size, found by simulation."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel._core.checks import check_choice, whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_scalar, quoted, show
from jaxrel._core.status import quietly, warn
from jaxrel._inference.statistic import Function
from jaxrel._model.model import Model
from jaxrel._studies.estimators import AnyEstimator, Test
from jaxrel._studies.simulate import simulate
from jaxrel._studies.study import Study
from jaxrel.plans import Plan
from jaxrel.targets._base import TargetLike

_MOST_FAILED = 0.01
"""A sample size at which a larger share of the tests gives no result does not reach any goal."""


@takes_model
def critical_value(
    family: Model,
    truth: Mapping[str, object],
    plan: Plan,
    statistic: Function,
    key: Array,
    size: float = 0.05,
    side: str = "upper",
    replicates: int = 10_000,
) -> float:
    """The value that a statistic passes with at most the chance ``size``, if the hypothesis is true.

    Parameters
    ----------
    family, truth, plan, statistic, key, replicates : as in `jaxrel.simulate`. The truth is the hypothesis.
    side : ``"upper"`` to reject above the value, and ``"lower"`` to reject below it.

    Examples
    --------
    >>> import jax
    >>> import jaxrel as rel
    >>> model, plan = rel.families.exponential, rel.plans.TypeI(20, 0.1)
    >>> critical_value(model, {"rate": 1.0}, plan, lambda data: data.failures, jax.random.key(0))
    4.0
    """
    check_choice(side, "side", ("upper", "lower"))
    if not 0 < as_scalar(size, "size") < 1:
        raise ValueError(f"size must be between 0 and 1, got {show(size)}")
    values = simulate(family, truth, plan, statistic, key, replicates)
    if getattr(values, "ndim", None) != 1:
        raise ValueError("the statistic must return one number")
    values = np.sort(values[~np.isnan(values)])
    if (beyond := math.floor(size * (values.size + 1))) < 5:
        raise ValueError(f"a size of {size:g} needs {math.ceil(5 / size):,} tests that give a value, not {values.size}")
    return float(values[-beyond] if side == "upper" else values[beyond - 1])


class SampleSize(NamedTuple):
    """The least ``n`` that reached the goal, its ``plan``, and the power, risk or width there, as the ``value`` with
    its Monte Carlo standard error ``mcse``. ``tried`` has the value at each n that was simulated.

    >>> import jaxrel as rel
    >>> SampleSize(30, rel.plans.Complete(30), 0.81, 0.004, {20: 0.62, 30: 0.81}).n
    30
    """

    n: int
    plan: Plan
    value: float
    mcse: float
    tried: dict[int, float]


@takes_model
def sample_size(
    family: Model,
    truth: Mapping[str, object],
    plan: Callable[[int], Plan],
    estimator: AnyEstimator,
    key: Array,
    *,
    power: float | None = None,
    risk: float | None = None,
    width: float | None = None,
    target: TargetLike | None = None,
    level: float = 0.95,
    between: tuple[int, int] = (5, 5000),
    replicates: int = 10_000,
) -> SampleSize:
    """The least number of units at which a test has a power, or an estimator a risk or a mean width of its interval.

    It runs a `Study` at a few sizes, and takes the measure to improve with n. Monte Carlo error can move the answer by
    a few percent. A size at which over 1% of the tests give no result does not count.

    Parameters
    ----------
    family, truth, key, replicates : as in a `Study`.
    plan : a function from n to a plan, such as ``lambda n: plans.TypeII(n, n // 2)``.
    estimator : a `Test` for a ``power``. Any other for a ``risk`` or a ``width``, which need a ``target``.
    level : that of the interval.
    between : the least and the greatest n to try.

    Examples
    --------
    >>> import jax
    >>> import jaxrel as rel
    >>> model, mle, mean = rel.families.exponential, rel.MaximumLikelihood(), rel.targets.mean_life()
    >>> sample_size(model, {"rate": 1.0}, rel.plans.Complete, mle, jax.random.key(0), risk=0.18, target=mean).n
    6
    """
    goals = {name: x for name, x in (("power", power), ("risk", risk), ("width", width)) if x is not None}
    if len(goals) != 1 or isinstance(estimator, Test) != (power is not None) or (power is None) == (target is None):
        raise ValueError("give a Test and a power, or else an estimator, a target and either a risk or a width")
    ((measure, goal),), (least, most) = goals.items(), (whole(n, "a limit in between") for n in between)
    if not 0 < as_scalar(goal, measure) < (1 if measure == "power" else math.inf) or least > most:
        raise ValueError(f"cannot reach a {measure} of {show(goal)} between {least} and {most} units")
    if not callable(plan):
        raise ValueError(f"plan must be a function from n to a plan, not {quoted(plan)}")
    rows: dict[int, dict[str, float]] = {}

    def excess(n: int) -> float:
        """About the logarithm of n over the size that is needed."""
        wanted, confidence = [] if target is None else [target], level if measure == "width" else None
        with quietly():
            result = Study(family, truth, [plan(n)], {"": estimator}, wanted, replicates, confidence).run(key)
        if len(found := result.test_rows() or result.rows()) != 1:
            raise ValueError("give one truth, one scalar target and one loss")
        rows[n] = row = found[0]
        lost = max(row["failed"], row.get("interval_failed", 0)) > _MOST_FAILED * replicates
        return -math.inf if lost or math.isnan(row[measure]) else _log_ratio(measure, row, goal)

    n = _least_reaching(excess, least, most)
    if n is None:
        raise ValueError(
            f"{most:,} units do not reach the goal: the {measure} is {rows[most][measure]:.3g}, and"
            f" {rows[most]['failed']:,} tests gave no result"
        )
    if rows[n]["failed"]:
        warn(f"at n = {n}, {rows[n]['failed']:,} of the tests gave no result and are left out")
    tried = {size: rows[size][measure] for size in sorted(rows)}
    return SampleSize(n, plan(n), rows[n][measure], rows[n][f"{measure}_mcse"], tried)


def _log_ratio(measure: str, row: dict[str, float], goal: float) -> float:
    from scipy.special import ndtri

    if measure != "power":
        return (2 if measure == "width" else 1) * math.log(goal / max(row[measure], 1e-300))
    # A test's shift, in standard errors, grows as the root of n.
    start = min(ndtri(row["size"]), ndtri(goal) - 1)
    shift = float(np.clip(ndtri(row["power"]) - start, 1e-3, 20))
    return 2 * math.log(shift / (ndtri(goal) - start))


def _least_reaching(excess: Callable[[int], float], least: int, most: int) -> int | None:
    """Each size is where the last one points to. Every fourth halves the bracket, so that the search ends soon."""
    low, high, n, step = least - 1, most + 1, min(max(20, least), most), 0
    while high - low > 1:
        found, step = excess(n), step + 1
        low, high = (low, n) if found >= 0 else (n, high)
        guess = n * math.exp(-float(np.clip(found, -2.0, 2.0)))
        guess = (low + high) / 2 if high <= most and (step % 4 == 0 or math.isinf(found)) else guess
        n = min(max(math.ceil(guess), low + 1), high - 1)
    return high if high <= most else None
