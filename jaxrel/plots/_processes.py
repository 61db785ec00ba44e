"""Repair histories, and paths of wear."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrel._core.arrays import on_host
from jaxrel._data.conditions import as_label
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.nonparametric import recurrence
from jaxrel.plots._style import axes, band, check, draw_band, text
from jaxrel.targets import mean_repairs


def _source(given: object, kind: type) -> tuple[Any, Any]:
    """The data, and the fit or posterior that they came with, if any."""
    result = given if isinstance(given, Fit | Posterior) else None
    if result:
        check(result, Fit, Posterior, of_lives=False)
    if not isinstance(data := result.data if result else given, kind):
        raise ValueError(f"this plot needs jaxrel.{kind.__name__}, or a fit or a posterior of them")
    return on_host(data), result


def mean_cumulative(
    source: object, level: float = 0.95, ax: Axes | None = None, *, at: Mapping[str, object] | None = None
) -> Axes:
    """The mean number of repairs by each age, as `jaxrel.mean_cumulative` gives it, beside a model's.

    Parameters
    ----------
    source : `Repairs`, or a `Fit` or a `Posterior` of them.
    level : the band's confidence or credible level.
    ax : the matplotlib axes to draw on. By default new ones.
    at : the conditions of the model's curve. A model that needs some is not drawn without them.

    Examples
    --------
    >>> ax = mean_cumulative(Repairs.from_events(["a", "a", "b"], [1.0, 4.0, 3.0], [1, 1, 0]))
    """
    (data, result), ax = _source(source, Repairs), axes(ax)
    table = recurrence.mean_cumulative(data, level)
    times = np.concatenate([[0.0], table.time, [data.duration]])
    mean, low, high = (np.pad(np.append(0.0, table[name]), (0, 1), "edge") for name in ("mean", "low", "high"))
    ax.step(times, mean, where="post", color="0.2", lw=1, label="data")
    if result and (at or not result.family.needs):
        t = np.linspace(0, data.duration, 33)[1:]
        *curves, name = band(result, mean_repairs(t, 20 + 3 * int(mean[-1])).at(**at or {}), level)
        draw_band(ax, np.append(0.0, t), [np.append(0.0, curve) for curve in curves], name, level)
    elif data.systems > 1:
        ax.fill_between(times, low, high, step="post", color="0.5", alpha=0.2, lw=0, label=f"{100 * level:g}% band")
    ax.set(xlabel="time", ylabel="repairs for each system", xlim=(0, None), ylim=(0, None))
    ax.legend(loc="upper left")
    return ax


def histories(source: object, ax: Axes | None = None) -> Axes:
    """A line for each system's watch, with a mark at each repair.

    Parameters
    ----------
    source : `Repairs`, or a `Fit` or a `Posterior` of them.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> ax = histories(Repairs.from_events(["a", "a", "b"], [1.0, 4.0, 3.0], [1, 1, 0]))
    """
    table, ax = _source(source, Repairs)[0].to_frame(), axes(ax)
    ends = table.groupby("system", sort=False).time.max().sort_values()
    places, few = table.system.map(dict(zip(ends.index, range(len(ends)), strict=True))), len(ends) <= 30
    ax.hlines(range(len(ends)), 0, ends, color="0.6", lw=1)
    ax.plot(table.time[table.repaired], places[table.repaired], "o", ms=4 if few else 1.5)
    ax.set_yticks(range(len(ends) * few), [text(as_label(label)) for label in ends.index[: len(ends) * few]])
    ax.set(xlabel="time", ylabel="system", xlim=(0, None))
    return ax


def paths(source: object, ax: Axes | None = None) -> Axes:
    """Each unit's readings, and a model's threshold.

    Parameters
    ----------
    source : `Readings`, or a `Fit` or a `Posterior` of them.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> ax = paths(Readings.from_values(["a", "a", "b"], [250, 500, 250], [0.47, 0.93, 0.71]))
    """
    (data, result), ax = _source(source, Readings), axes(ax)
    for _, unit in data.to_frame().groupby("unit"):
        ax.plot(unit.time, unit.value, ".-", color="C0", ms=3, lw=0.8, alpha=0.7)
    if result and result.family.wear:
        ax.axhline(float(result.family.wear.threshold), color="C3", ls="--", label="threshold")
        ax.legend()
    ax.set(xlabel="time", ylabel="reading", xlim=(0, None))
    return ax
