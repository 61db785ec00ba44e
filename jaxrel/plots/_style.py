"""What all plots share."""

import re
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxrel._core.arrays import Values
from jaxrel._core.status import Status, usable, warn
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.nonparametric.kaplan_meier import steps
from jaxrel._model.life_model import check_life_model
from jaxrel.targets._base import Target


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def text(label: object) -> str:
    """A label that matplotlib neither reads as mathematics nor hides from the legend."""
    return ("\u200b" if str(label).startswith("_") else "") + str(label).replace("$", r"\$")


def legend_beside(ax: Axes) -> None:
    """For a plot whose points leave no corner free."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")


def plain_ticks(axis: Axis) -> None:
    """Label a short logarithmic axis at 1, 2, 5, 10 and so on. Matplotlib's own labels would run into each other."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def check(result: object, *kinds: type, of_lives: bool = True) -> None:
    if not isinstance(result, kinds) or not isinstance(result, Fit | Posterior) or np.ndim(result.status):
        raise ValueError(f"this plot needs one {' or '.join(kind.__name__ for kind in kinds)}")
    if of_lives:
        check_life_model(result.family, "this plot", with_lots=True)
    if not usable(result.status):
        raise ValueError(f"there is nothing to plot. {result.status.message}")


def centre(result: Fit | Posterior, target: Target) -> Values:
    """The median stands for a posterior, since it exists even where the mean does not."""
    median = isinstance(result, Posterior) and result.method.has_quantiles
    return np.asarray(result.median(target) if isinstance(result, Posterior) and median else result.estimate(target))


def band(result: Fit | Posterior, target: Target, level: float) -> tuple[Values, Values, Values, str]:
    if isinstance(result, Posterior):
        name = f"posterior {'median' if result.method.has_quantiles else 'mean'}"
    else:
        name = text(result.method) if result.criterion else "MLE"
        if result.criterion and "wald" not in result.criterion.intervals:
            curve = centre(result, target)
            return curve, curve * np.nan, curve * np.nan, f"{text(result.family.name)}, {name}"
    with warnings.catch_warnings():
        # Before a threshold a curve is on its boundary, and has no band.
        warnings.filterwarnings("ignore", f"(?s).*{re.escape(Status.BOUNDARY_MODE.message)}")
        low, high = map(np.asarray, result.interval(target, level))
    return centre(result, target), low, high, f"{text(result.family.name)}, {name}"


def draw_band(ax: Axes, t: Values, curves: list[Values], label: str, level: float) -> None:
    centre, low, high = curves
    (line,) = ax.plot(t, centre, label=label)
    if not np.all(np.isnan(low)):
        ax.fill_between(t, low, high, color=line.get_color(), alpha=0.2, lw=0, label=f"{100 * level:g}% pointwise band")


def nonparametric(data: LifeData) -> tuple[Values, Values]:
    try:
        return steps(data)
    except ValueError as error:
        warn(f"the data are not drawn: {error}")
        return np.zeros(0), np.zeros(0)


def plotting_positions(data: LifeData) -> tuple[Values, Values]:
    """Times and fractions failed: the middle of each step of the nonparametric estimate, or its top for inspections."""
    times, survival = nonparametric(data)
    jump = -np.diff(survival, prepend=1.0)
    failed = 1 - survival - (jump / 2 if data.exact.size else 0.0)
    shown = (jump > 1e-3 / float(data.units)) & (failed < 1 - 1e-7)
    return times[shown], failed[shown]
