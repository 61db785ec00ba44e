"""Repair histories, and paths of wear."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from jaxrel._compile.programs import program
from jaxrel._core.arrays import Values, on_host
from jaxrel._core.status import quietly
from jaxrel._data.conditions import Conditions, as_label, matching, read_conditions, take
from jaxrel._data.life_data import levels_of
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.nonparametric import recurrence
from jaxrel._model.full import FullModel
from jaxrel.plots._levels import label
from jaxrel.plots._style import axes, band, centre, check, draw_band, text
from jaxrel.targets import mean_repairs
from jaxrel.targets._base import Parameter, Target

_MOST_LEVELS = 10


def _source(given: object, kind: type) -> tuple[Any, Any]:
    """The data, and the fit or posterior that they came with, if any."""
    result = given if isinstance(given, Fit | Posterior) else None
    if result:
        check(result, Fit, Posterior, of_lives=False)
    if not isinstance(data := result.data if result else given, kind):
        raise ValueError(f"this plot needs jaxrel.{kind.__name__}, or a fit or a posterior of them")
    return on_host(data), result


def _levels(result: Fit | Posterior, data: Repairs | Readings) -> list[dict[str, Any]]:
    """The distinct conditions that the model reads. Empty if there are none, or too many to tell apart."""
    names = result.family.needs
    levels = levels_of(result.family.as_lives(data), names) if names else []
    return levels if len(levels) <= _MOST_LEVELS else []


def _systems_under(data: Repairs, conditions: Mapping[str, object]) -> Repairs:
    rows = np.asarray(matching(data.conditions, read_conditions(conditions, ()))) & (data.count > 0)
    return take(data, rows)


def _mean_repairs(t: Values, data: Repairs) -> Target:
    return mean_repairs(t, 20 + 3 * int(np.bincount(data.places, data.repaired).max()))


def _draw_steps(
    ax: Axes, data: Repairs, result: Fit | Posterior | None, conditions: Mapping[str, object], level: float, colour: str
) -> tuple[Values, Values, Values]:
    """Nelson's estimate, and its times and limits. Over ages that nobody watched, it rises as a model's curve does."""
    if not data.failures:
        ax.plot([0.0, data.duration], [0.0, 0.0], color=colour, lw=1)
        return np.zeros(0), np.zeros(0), np.zeros(0)
    with quietly() if result else contextlib.nullcontext():
        table = recurrence.mean_cumulative(data, level)
    times = np.concatenate([[0.0], table.time, [data.duration]])
    mean, low, high = (np.pad(np.append(0.0, table[name]), (0, 1), "edge") for name in ("mean", "low", "high"))
    begins, ends = recurrence.unwatched_ages(recurrence.Watches.of(data, "this plot"))
    if result and ends.size:
        before, after = centre(result, _mean_repairs(np.stack([begins, ends]), data).at(**conditions))
        added = np.append(0.0, np.cumsum(after - np.where(begins > 0, before, 0.0)))
        points = np.sort(np.concatenate([times, np.nextafter(begins, np.inf), ends]))
        steps = mean[np.searchsorted(times, points, side="right") - 1] + added[np.searchsorted(ends, points, "right")]
        unwatched = np.searchsorted(begins, points) > np.searchsorted(ends, points, "right")
        ax.step(points, np.where(unwatched, np.nan, steps), where="post", color=colour, lw=1)
    else:
        ax.step(times, mean, where="post", color=colour, lw=1)
    return times, low, high


def mean_cumulative(
    source: object, level: float = 0.95, ax: Axes | None = None, *, at: Mapping[str, object] | None = None
) -> Axes:
    """The mean number of repairs by each age, as `jaxrel.mean_cumulative` gives it, beside a model's.

    Parameters
    ----------
    source : `Repairs`, or a `Fit` or a `Posterior` of them.
    level : the band's confidence or credible level.
    ax : the matplotlib axes to draw on. By default new ones.
    at : the conditions of the model's curve. By default each tested level has a colour, with its data and curve.

    Examples
    --------
    >>> ax = mean_cumulative(Repairs.from_events(["a", "a", "b"], [1.0, 4.0, 3.0], [1, 1, 0]))
    """
    (data, result), ax = _source(source, Repairs), axes(ax)
    levels = [] if at or not result else _levels(result, data)
    for colour, conditions in enumerate(levels):
        own = _systems_under(data, conditions)
        _draw_steps(ax, own, result, conditions, level, f"C{colour}")
        t = np.linspace(0, own.duration, 33)[1:]
        curve = centre(result, _mean_repairs(t, own).at(**conditions))
        ax.plot(np.append(0.0, t), np.append(0.0, curve), color=f"C{colour}", label=label(conditions))
    if not levels:
        is_drawn = result and (at or not result.family.needs)
        times, low, high = _draw_steps(ax, data, result if is_drawn else None, at or {}, level, "0.2")
        ax.lines[-1].set_label("data")
        if is_drawn:
            t = np.linspace(0, data.duration, 33)[1:]
            *curves, name = band(result, _mean_repairs(t, data).at(**at or {}), level)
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
    data, ax = _source(source, Repairs)[0], axes(ax)
    table = data.to_frame().assign(start=data.start[data.watched > 0])
    ends = table.groupby("system", sort=False).time.max().sort_values()
    places, few = table.system.map(dict(zip(ends.index, range(len(ends)), strict=True))), len(ends) <= 30
    ax.hlines(places, table.start, table.time, color="0.6", lw=1)
    ax.plot(table.time[table.repaired], places[table.repaired], "o", ms=4 if few else 1.5)
    ax.set_yticks(range(len(ends) * few), [text(as_label(label)) for label in ends.index[: len(ends) * few]])
    ax.set(xlabel="time", ylabel="system", xlim=(0, None))
    return ax


@program
def _typical_values(model: FullModel, conditions: Conditions, t: Values, values: Mapping[str, Values]) -> Array:
    assert model.wear
    return model.wear.typical(conditions, jnp.asarray(t)[None], model.completed(dict(values)))[0]


def _typical(result: Fit | Posterior, conditions: Mapping[str, object], t: Values) -> Values:
    model = result.family.without_hyperparameters
    values = {name: centre(result, Parameter(name)) for name in model.free}
    return np.asarray(_typical_values(model, read_conditions(conditions, (1,)), t, values))


def paths(source: object, ax: Axes | None = None) -> Axes:
    """Each unit's readings, and a model's threshold and typical path. Each tested stress has a colour.

    Parameters
    ----------
    source : `Readings`, or a `Fit` or a `Posterior` of them.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> ax = paths(Readings.from_values(["a", "a", "b"], [250, 500, 250], [0.47, 0.93, 0.71]))
    """
    (data, result), ax = _source(source, Readings), axes(ax)
    wear, table = result and result.family.wear, data.to_frame()
    levels = (_levels(result, data) if result else []) or [{}]
    for colour, conditions in enumerate(levels):
        own = table[np.all([table[name] == value for name, value in conditions.items()], axis=0) & (table.time >= 0)]
        # A gap between the units' rows parts their lines.
        gaps = np.flatnonzero(own.unit.to_numpy()[1:] != own.unit.to_numpy()[:-1]) + 1
        time, value = (np.insert(own[name].to_numpy(float), gaps, np.nan) for name in ("time", "value"))
        ax.plot(time, value, "." if wear and wear.is_destructive else ".-", color=f"C{colour}", ms=3, lw=0.6, alpha=0.5)
        if wear and (conditions or not result.family.needs):
            t = np.linspace(0, own.time.max(), 65)[1:]
            (line,) = ax.plot(
                t, _typical(result, conditions, t), f"C{colour}", lw=2, label=label(conditions) or "fitted"
            )
            line.set(zorder=3, path_effects=[withStroke(linewidth=4, foreground="white")])
    if wear:
        ax.axhline(float(wear.threshold), color="0.15", ls="--", label="threshold")
        ax.legend()
    ax.set(xlabel="time", ylabel="reading", xlim=(0, None))
    return ax
