"""A sample beside the families that were fitted to it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxrel import targets
from jaxrel._core.checks import as_list
from jaxrel._data.life_data import LifeData, check_single
from jaxrel._data.rows import in_use
from jaxrel._inference.checking.nested import same_data
from jaxrel._inference.classical.criteria.distances import is_censored
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.nonparametric.turnbull import at_risk
from jaxrel.plots._style import axes, check, plotting_positions, text


def _fits(fits: Fit | Sequence[Fit]) -> list[Fit]:
    listed = as_list(fits, "fits")
    for fit in listed:
        check(fit, Fit)
        if fit.family.needs or fit.family.is_discrete:
            raise ValueError(f"this plot needs one continuous life, unlike {fit.family.name}: use plots.residuals")
        if not same_data(fit.data, listed[0].data):
            raise ValueError("the fits are to different data, so they cannot share a plot")
    return listed


def _label(fit: Fit) -> str:
    return text(fit.family.name + (f", {fit.method}" if fit.criterion else ""))


def total_time_on_test(data: LifeData, ax: Axes | None = None) -> Axes:
    """The scaled total time on test at each failure (Aarset, 1987).

    A concave curve means a rising hazard, a convex one a falling hazard, and convex and then concave a bathtub.

    Parameters
    ----------
    data : timed failures, and any suspensions and late entries.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> total_time_on_test(LifeData.from_times([1.0, 3.0])).lines[0].get_ydata().tolist()
    [0.0, 0.5, 1.0]
    """
    check_single(data)
    if not data.exact.size or data.left.size or data.lower.size or data.cutoff.size:
        raise ValueError("the total time on test needs failures that are all timed exactly, with no right truncation")
    exact, right, entry = map(in_use, (data.exact, data.right, data.entry))
    events = np.unique(np.concatenate([exact.time, right.time, entry.time]))
    totals = np.cumsum(np.diff(events, prepend=0.0) * at_risk(events, exact, right, entry))
    order = np.argsort(exact.time)
    x, y = (
        np.append(0.0, z) for z in (np.cumsum(exact.count[order]), totals[np.searchsorted(events, exact.time[order])])
    )
    (ax := axes(ax)).plot(x / x[-1], y / y[-1], marker=".")
    ax.plot([0, 1], [0, 1], "--", color="0.4", lw=1)
    ax.set(xlabel="share of the failures", ylabel="scaled total time on test", xlim=(0, 1), ylim=(0, 1))
    return ax


def pp(fits: Fit | Sequence[Fit], ax: Axes | None = None) -> Axes:
    """The fitted against the nonparametric cdf at each failure. A good fit follows the diagonal.

    Parameters
    ----------
    fits : one fit, or several to the same data.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> ax = pp(rel.mle(rel.families.exponential, LifeData.from_times([1.0, 3.0])))
    """
    listed, ax = _fits(fits), axes(ax)
    times, failed = plotting_positions(listed[0].data)
    for fit in listed:
        ax.plot(failed, 1 - np.asarray(fit.estimate(targets.reliability(times))), ".", label=_label(fit))
    return _with_diagonal(ax, "nonparametric cdf", "fitted cdf")


def qq(fits: Fit | Sequence[Fit], ax: Axes | None = None) -> Axes:
    """Each failure time against the fitted quantile at its plotting position. A good fit follows the diagonal.

    Parameters
    ----------
    fits : one fit, or several to the same data.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> ax = qq(rel.mle(rel.families.exponential, LifeData.from_times([1.0, 3.0])))
    """
    listed, ax = _fits(fits), axes(ax)
    times, failed = plotting_positions(listed[0].data)
    for fit in listed:
        ax.plot(fit.estimate(targets.quantile(failed)), times, ".", label=_label(fit))
    return _with_diagonal(ax, "fitted quantile", "observed time")


def _with_diagonal(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.axline((ax.get_xlim()[0],) * 2, slope=1, color="0.4", lw=1, ls="--")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(fontsize="small")
    return ax


def densities(fits: Fit | Sequence[Fit], bins: str = "auto", ax: Axes | None = None) -> Axes:
    """The histogram of a complete sample, with each fitted density.

    Parameters
    ----------
    fits : one fit, or several to the same data.
    bins : as in NumPy's ``histogram``.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> ax = densities(rel.mle(rel.families.weibull, rel.datasets.carbon_fibres()))
    """
    listed = _fits(fits)
    if is_censored(data := listed[0].data):
        raise ValueError("a histogram needs a complete sample, and these data are censored: use plots.reliability")
    time, count = in_use(data.exact)
    edges, ax = np.histogram_bin_edges(time, bins), axes(ax)
    heights = ax.hist(time, edges.tolist(), density=True, weights=count, color="0.85", edgecolor="0.5")[0]
    margin = (edges[-1] - edges[0]) / 10
    t = np.linspace(max(edges[0] - margin, edges[0] / 20), edges[-1] + margin, 200)
    density = targets.custom(lambda _, life: life.pdf(t), "density", lifetime=True)
    for fit in listed:
        ax.plot(t, fit.estimate(density), label=_label(fit))
    ax.set(xlabel="time", ylabel="density", ylim=(0, min(ax.get_ylim()[1], 1.6 * np.max(heights))))
    ax.legend(fontsize="small")
    return ax
