"""A fitted life distribution against the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from jaxrel import targets
from jaxrel._core.arrays import Values
from jaxrel._data.columns import Numbers
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.criteria.ranks import RankRegression
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.family import families_in
from jaxrel._model.full import FullModel
from jaxrel.plots._levels import by_level, label, residuals, units_at
from jaxrel.plots._parameters import likelihood_contour, prior_and_posterior
from jaxrel.plots._style import (
    axes,
    band,
    centre,
    check,
    draw_band,
    legend_beside,
    nonparametric,
    plain_ticks,
    plotting_positions,
    text,
)
from jaxrel.targets import Target

_POINTS = 60
_PAPERS = {
    "lognormal": special.ndtri,
    "loglogistic": special.logit,
    "inverse_weibull": lambda p: -np.log(-np.log(p)),
}


def _times(result: Fit | Posterior, t: Numbers | None) -> Values:
    if t is not None:
        return np.asarray(t, dtype=float)
    end = 1.15 * float(result.data.duration)
    # A bounded support ends soon after the data.
    return (end / 1.15 if result.family.data_bound else end) * np.linspace(0.1, 1, _POINTS) ** 2


def reliability(
    result: Fit | Posterior,
    t: Numbers | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    at: Mapping[str, Any] | None = None,
) -> Axes:
    """R(t) with a pointwise band, over the Kaplan-Meier estimate (Turnbull's, for intervals or truncation).

    A model needs the conditions ``at``. Only units that ran under them are drawn.

    Parameters
    ----------
    result : a `Fit` or a `Posterior`.
    t : the times at which to draw it.
    level : the band's confidence or credible level.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> ax = reliability(fit)
    """
    check(result, Fit, Posterior)
    t = _times(result, t)
    ax = _draw_curve(result, targets.reliability(t), t, level, ax, at)
    if (data := units_at(result, at)) is not None:
        times, survival = nonparametric(data)
        ax.step(np.append(0, times), np.append(1, survival), where="post", color="0.2", lw=1, label="nonparametric")
    ax.set(xlabel="time", ylabel="reliability", xlim=(0, t.max()), ylim=(0, 1.02))
    ax.legend()
    return ax


def hazard(
    result: Fit | Posterior,
    t: Numbers | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    at: Mapping[str, object] | None = None,
) -> Axes:
    """h(t) with a pointwise band. A model needs the conditions ``at``.

    Parameters
    ----------
    result : a `Fit` or a `Posterior`.
    t : the times at which to draw it.
    level : the band's confidence or credible level.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> ax = hazard(fit)
    """
    check(result, Fit, Posterior)
    t = _times(result, t)
    ax = _draw_curve(result, targets.hazard(t), t, level, ax, at)
    ax.set(xlabel="time", ylabel="hazard", xlim=(0, t.max()), ylim=(0, None))
    ax.legend()
    return ax


def _draw_curve(
    result: Fit | Posterior, target: Target, t: Values, level: float, ax: Axes | None, at: Mapping[str, object] | None
) -> Axes:
    *curves, name = band(result, _under(target, at), level)
    draw_band(ax := axes(ax), t, curves, name, level)
    for part, curve in _parts(result, target, at):
        ax.plot(t, curve, "--", lw=1, label=part)
    return ax


def _under(target: Target, conditions: Mapping[str, object] | None) -> Target:
    return target.at(**conditions) if conditions else target


def _parts(result: Fit | Posterior, target: Target, at: Mapping[str, object] | None) -> list[tuple[str, Values]]:
    """The curve of each mode or part alone, unless ``at`` picks one."""
    parts, at = result.family.components, dict(at or {})
    return [(text(k), centre(result, target.at(**own | at))) for k, own in parts.items() if not own.keys() & at.keys()]


def _paper(model: FullModel) -> Any:
    """A straight line's scale for the fraction failed."""
    own = {_PAPERS.get(family.name) for family in families_in(model)}
    scale = (own.pop() if len(own) == 1 else None) or (lambda p: np.log(-np.log1p(-p)))
    return lambda p: scale(np.clip(p, 1e-15, 1 - 1e-15))


def probability(
    result: Fit | Posterior, level: float = 0.95, ax: Axes | None = None, *, use: Mapping[str, object] | None = None
) -> Axes:
    """The fraction failed against log time, on the family's own paper if it has one and otherwise on Weibull paper.

    Each point is at the middle of a step of the nonparametric estimate, or at its top for inspection data. For
    `rank_regression` it is at its median rank.
    A model gets a line for each tested level, and one with a band for the conditions ``use``.

    Parameters
    ----------
    result : a `Fit` or a `Posterior`.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.weibull, rel.datasets.nist_8413())
    >>> ax = probability(fit)
    """
    check(result, Fit, Posterior)
    if not (levels := by_level(result, result.data)):
        raise ValueError("there are too many levels to draw a line for each: use plots.residuals")
    ax, paper, points = axes(ax), _paper(result.family), [plotting_positions(data) for _, data in levels]
    if isinstance(result, Fit) and isinstance(result.criterion, RankRegression):
        times, ranks, failures = map(np.asarray, result.criterion.points(result.family, result.data))
        points = [(times[failures > 0], ranks[failures > 0])]
    times, failed = map(np.concatenate, zip(*points, strict=True))
    lowest, highest = max(failed.min(initial=0.1) / 3, 1e-9), 1 - (1 - failed.max(initial=0.1)) / 3
    highest, end = min(highest, 6 * failed.max(initial=0.1)), _times(result, None)[-1]
    start = times.min(initial=end / 2) / 1.3
    if use:
        ends = centre(result, targets.quantile([lowest, min(highest, 0.5)]).at(**use))
        start, end = np.fmin(start, ends[0]), np.fmax(end, ends[1])
    t = np.geomspace(start, end, _POINTS)
    for (conditions, _), (x, y) in zip(levels, points, strict=True):
        if conditions:
            middle = centre(result, targets.reliability(t).at(**conditions))
            colour = ax.plot(t, paper(1 - middle), label=label(conditions))[0].get_color()
            ax.plot(x, paper(y), "o", color=colour, ms=3.5, rasterized=x.size > 2000)
        else:
            middle, low, high, name = band(result, targets.reliability(t), level)
            draw_band(ax, t, [paper(1 - r) for r in (middle, high, low)], name, level)
            ax.plot(x, paper(y), "o", color="0.2", ms=3.5, label="data", rasterized=x.size > 2000)
    for part, curve in _parts(result, targets.reliability(t), use) if use or not result.family.needs else ():
        ax.plot(t, paper(1 - curve), "--", lw=1, label=part)
    if use:
        middle, low, high, _ = band(result, targets.reliability(t).at(**use), level)
        draw_band(ax, t, [paper(1 - r) for r in (middle, high, low)], f"use: {label(use)}", level)
    ticks = np.array([1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.9999])
    ax.set_yticks(paper(ticks), [f"{100 * tick:g}%" for tick in ticks])
    ax.set(
        xscale="log", xlabel="time", ylabel="fraction failed", xlim=(t[0], t[-1]), ylim=(paper(lowest), paper(highest))
    )
    plain_ticks(ax.xaxis)
    if len(levels) > 1:
        legend_beside(ax)
    else:
        ax.legend(loc="upper left")
    return ax


def overview(result: Fit | Posterior) -> Figure:
    """The probability, reliability and hazard plots and one of the parameters, on a new figure.

    For a fit with covariates or groups, it is the probability plot and the residuals.

    Parameters
    ----------
    result : a `Fit` or a `Posterior`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.weibull, rel.datasets.nist_8413())
    >>> figure = overview(fit)
    """
    check(result, Fit, Posterior)
    if result.family.needs:
        figure = Figure(figsize=(11, 4), layout="constrained")
        panels = ([probability] if by_level(result, result.data) else []) + [residuals] * isinstance(result, Fit)
        for index, plot in enumerate(panels or [probability]):
            plot(result, ax=figure.add_subplot(1, len(panels) or 1, index + 1))  # type: ignore[arg-type]
        return figure
    figure = Figure(figsize=(11, 8), layout="constrained")
    first, second, third, fourth = figure.subplots(2, 2).flat
    probability(result, ax=first)
    reliability(result, ax=second)
    hazard(result, ax=third)
    if isinstance(result, Fit) and not result.criterion and len(result.estimated) == 2:
        likelihood_contour(result, ax=fourth)
    elif isinstance(result, Posterior) and result.method.has_quantiles:
        prior_and_posterior(result, result.family.free[0], ax=fourth)
    else:
        fourth.remove()
    return figure
