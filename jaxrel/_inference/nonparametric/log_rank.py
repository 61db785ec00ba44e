"""The log-rank test."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel._core.arrays import Values, on_host
from jaxrel._core.checks import check_choice
from jaxrel._core.record import quoted
from jaxrel._data.conditions import Steps, check_grouped
from jaxrel._data.life_data import LifeData, check_single, covariates_of, every_condition, is_weighted, levels_of
from jaxrel._data.rows import Rows
from jaxrel._inference.nonparametric.turnbull import at_risk


class LogRank(NamedTuple):
    """The result of `log_rank`. A small ``p_value`` is evidence that the groups' lives differ.

    Parameters
    ----------
    statistic, p_value, degrees_of_freedom : of the chi-square test.
    observed, expected : each group's failures, and those expected if the groups were alike. Neither is weighted.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.log_rank(rel.LifeData.from_times([1.0, 2.0], group=["a", "b"])).expected
    {'a': 0.5, 'b': 1.5}
    """

    statistic: float
    p_value: float
    degrees_of_freedom: int
    observed: dict[Any, float]
    expected: dict[object, float]


def log_rank(data: LifeData, by: str = "group", weights: str | None = None) -> LogRank:
    """Test whether groups have the same life, with the hypergeometric variance and no continuity correction.

    Parameters
    ----------
    data : timed failures and suspensions, which may have entered late.
    by : the covariate whose values are the groups.
    weights : ``"gehan"`` weighs each failure by the number at risk, and ``"peto"`` by the pooled Kaplan-Meier estimate
        just before it. Both stress early differences.

    Examples
    --------
    >>> log_rank(LifeData.from_times([1.0, 2.0], group=["a", "b"])).statistic
    1.0
    """
    from scipy.stats import chi2

    check_single(data)
    check_choice(weights or "none", "weights", ("none", "gehan", "peto"))
    if by not in covariates_of(data) or isinstance(every_condition(data)[by], Steps):
        raise ValueError(f"the log-rank test needs a constant {quoted(by)} for each unit: give group= or covariates=")
    check_grouped(every_condition(data)[by], "the log-rank test")
    if any(np.any(np.asarray(rows.count)) for rows in (data.left, data.lower, data.cutoff)) or is_weighted(
        *data.blocks
    ):
        raise ValueError("the log-rank test needs exact failure times of whole units, with no right truncation")
    groups = {level[by]: on_host(data.at(**level)) for level in levels_of(data, (by,))}
    times = np.unique(np.asarray(data.exact.time)[np.asarray(data.exact.count) > 0])
    if len(groups) < 2 or not times.size:
        raise ValueError(f"the log-rank test needs a failure, and two or more values of {quoted(by)}")

    def failures(rows: Rows) -> Values:
        return np.bincount(np.searchsorted(times, rows.time[rows.count > 0]), rows.count[rows.count > 0], times.size)

    failed = np.array([failures(own.exact) for own in groups.values()])
    risk = np.array([at_risk(times, own.exact, own.right, own.entry) for own in groups.values()])
    deaths, total = failed.sum(axis=0), np.maximum(risk.sum(axis=0), failed.sum(axis=0))
    before = np.append(1.0, np.cumprod(1 - deaths / total)[:-1])
    weight = total if weights == "gehan" else before if weights == "peto" else np.ones(times.size)
    shares, spread = risk / total, weight**2 * deaths * (total - deaths) / np.maximum(total - 1, 1)
    excess, covariance = (failed - shares * deaths) @ weight, np.diag(shares @ spread) - (shares * spread) @ shares.T
    # A group that is never at risk at a failure says nothing, and takes no degree of freedom.
    if not (freedom := int(np.linalg.matrix_rank(covariance, 1e-10 * spread.sum(), hermitian=True))):
        raise ValueError("no two groups are at risk at the same failure, so the log-rank test cannot compare them")
    statistic = float(excess @ np.linalg.pinv(covariance, 1e-10, hermitian=True) @ excess)
    counts = (dict(zip(groups, x.tolist(), strict=True)) for x in (failed.sum(axis=1), shares @ deaths))
    return LogRank(round(statistic, 14), float(chi2.sf(statistic, freedom)), freedom, *counts)
