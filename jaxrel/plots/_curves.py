"""A fitted life distribution against the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import special

from jaxrel import targets
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.checking.nonparametric import steps
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.data import Numbers
from jaxrel._model.status import warn
from jaxrel.losses import Absolute
from jaxrel.plots._parameters import likelihood_contour, prior_and_posterior
from jaxrel.plots._style import axes, check, text

_POINTS = 60
_PAPERS = {
    "lognormal": special.ndtri,
    "loglogistic": special.logit,
    "inverse_weibull": lambda p: -np.log(-np.log(p)),
}


def _times(result: Fit | Posterior, t: Numbers | None) -> Any:
    if t is not None:
        return np.asarray(t, dtype=float)
    end = 1.15 * float(result.data.duration)
    # A bounded support ends soon after the data.
    return (end / 1.15 if result.family.upper else end) * np.linspace(0.1, 1, _POINTS) ** 2


def _band(result: Fit | Posterior, target: Any, level: float) -> tuple[Any, Any, Any, str]:
    """The median stands for a posterior, since it exists even where the mean does not."""
    median = isinstance(result, Posterior) and result.method.has_quantiles
    centre = (
        result.estimate(target, Absolute()) if isinstance(result, Posterior) and median else result.estimate(target)
    )
    name = "MLE" if isinstance(result, Fit) else "posterior median" if median else "posterior mean"
    low, high = map(np.asarray, result.interval(target, level))
    return np.asarray(centre), low, high, f"{text(result.family.name)}, {name}"


def _draw(ax: Axes, t: Any, centre: Any, low: Any, high: Any, label: str, level: float) -> None:
    (line,) = ax.plot(t, centre, label=label)
    ax.fill_between(t, low, high, color=line.get_color(), alpha=0.2, lw=0, label=f"{100 * level:g}% pointwise band")


def _steps(result: Fit | Posterior) -> tuple[Any, Any]:
    try:
        return steps(result.data)
    except ValueError as error:
        warn(f"the data are not drawn: {error}")
        return np.zeros(0), np.zeros(0)


def reliability(result: Fit | Posterior, t: Numbers | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """R(t) with a pointwise band, over the Kaplan-Meier estimate (Turnbull's, for intervals or truncation)."""
    check(result, Fit, Posterior)
    ax, t = axes(ax), _times(result, t)
    _draw(ax, t, *_band(result, targets.reliability(t), level), level)
    times, survival = _steps(result)
    ax.step(np.append(0, times), np.append(1, survival), where="post", color="0.2", lw=1, label="nonparametric")
    ax.set(xlabel="time", ylabel="reliability", xlim=(0, t.max()), ylim=(0, 1.02))
    ax.legend()
    return ax


def hazard(result: Fit | Posterior, t: Numbers | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """h(t) with a pointwise band."""
    check(result, Fit, Posterior)
    ax, t = axes(ax), _times(result, t)
    _draw(ax, t, *_band(result, targets.hazard(t), level), level)
    ax.set(xlabel="time", ylabel="hazard", xlim=(0, t.max()), ylim=(0, None))
    ax.legend()
    return ax


def probability(result: Fit | Posterior, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The fraction failed against log time, on the family's own paper if it has one and otherwise on Weibull paper.

    Each point is at the middle of a step of the nonparametric estimate, or at its top for inspection data.
    """
    check(result, Fit, Posterior)
    ax, paper = axes(ax), _PAPERS.get(result.family.name, lambda p: np.log(-np.log1p(-p)))
    times, survival = _steps(result)
    jump = -np.diff(survival, prepend=1.0)
    failed = 1 - survival - (jump / 2 if result.data.exact.size else 0.0)
    shown = (jump > 1e-3 / float(result.data.units)) & (failed < 1 - 1e-7)
    times, failed = times[shown], failed[shown]
    end = _times(result, None)[-1]
    t = np.geomspace(times.min(initial=end / 2) / 1.3, end, _POINTS)
    centre, low, high, label = _band(result, targets.reliability(t), level)
    lowest, highest = max(failed.min(initial=0.1) / 3, 1e-9), 1 - (1 - failed.max(initial=0.1)) / 3
    highest = min(highest, 6 * failed.max(initial=0.1))
    _draw(ax, t, *(paper(np.clip(1 - r, 1e-15, 1 - 1e-15)) for r in (centre, high, low)), label, level)  # type: ignore[call-arg,arg-type]
    ax.plot(times, paper(failed), "o", color="0.2", ms=3.5, label="data", rasterized=times.size > 2000)
    ticks = np.array([1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.9999])
    ax.set_yticks(paper(ticks), [f"{100 * tick:g}%" for tick in ticks])
    ax.set(
        xscale="log", xlabel="time", ylabel="fraction failed", xlim=(t[0], t[-1]), ylim=(paper(lowest), paper(highest))
    )
    if t[-1] < 300 * t[0]:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(loc="upper left")
    return ax


def overview(result: Fit | Posterior) -> Figure:
    """The probability, reliability and hazard plots and one of the parameters, on a new figure."""
    figure = Figure(figsize=(11, 8), layout="constrained")
    first, second, third, fourth = figure.subplots(2, 2).flat
    probability(result, ax=first)
    reliability(result, ax=second)
    hazard(result, ax=third)
    if isinstance(result, Fit) and len(result.estimated) == 2:
        likelihood_contour(result, ax=fourth)
    elif isinstance(result, Posterior) and result.method.has_quantiles:
        prior_and_posterior(result, result.family.free[0], ax=fourth)
    else:
        fourth.remove()
    return figure
