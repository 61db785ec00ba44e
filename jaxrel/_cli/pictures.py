"""The pictures of a report: those that show its answer."""

import functools
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxrel as rel
from jaxrel._cli.modelling import Structure
from jaxrel._cli.words import Words, number
from jaxrel._core.arrays import on_host
from jaxrel._data.conditions import Steps
from jaxrel._data.life_data import levels_of
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel.plots._levels import by_level, label
from jaxrel.plots._style import band, centre, draw_band, text

_MOST_TICKS = 12


def _new(words: Words, draw: Callable[[Axes], object]) -> Figure:
    """The legend goes beside the axes, where it covers nothing, and a time axis gets its unit."""
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    draw(ax := figure.add_subplot())
    for axis in (ax.xaxis, ax.yaxis):
        label = axis.get_label_text()
        if label in ("time", "life", "further time") and words.unit:
            axis.set_label_text(f"{label} ({words.unit})")
    if legend := ax.get_legend():
        handles, labels = ax.get_legend_handles_labels()
        legend.remove()
        labels = [textwrap.fill(label.replace(", MLE", ""), 26) for label in labels]
        figure.legend(handles, labels, loc="outside right upper", frameon=False, fontsize="small")
    return figure


def _forecast(table: Any, noun: str, ax: Axes) -> None:
    ends, width = table.within.to_numpy(), 0.7 * np.diff(table.within, prepend=0.0).min()
    modes, bottom = [name for name in table if name.startswith("expected[")], 0.0
    for name in modes or ["expected"]:
        ax.bar(
            ends,
            table[name],
            width,
            bottom=bottom,
            alpha=0.55,
            label=f"in each period{text(name[8:] and ', ' + name[9:-1])}",
        )
        bottom += table[name].to_numpy()
    limits = table.cumulative - table.low, table.high - table.cumulative
    ax.errorbar(
        ends,
        table.cumulative,
        np.maximum(limits, 0),
        fmt="o-",
        color="0.2",
        ms=4,
        capsize=3,
        label="so far, with limits",
    )
    ax.set(xlabel="further time", ylabel=noun, ylim=(0, None))
    ax.set_xticks(ends[:: -(-ends.size // _MOST_TICKS)])
    ax.grid(alpha=0.25, axis="y")
    ax.legend()


def _life_against(
    result: Fit | Posterior, name: str, use: dict[str, Any], words: Words, level: float, ax: Axes
) -> None:
    """With another stress, there is a line at its use level, and a thin one at each level that was tested."""
    others = {key: value for key, value in use.items() if key != name}
    rel.plots.life_stress(result, name, use=use.get(name), level=level, ax=ax, at=others)
    ax.lines[0].set_label("B10 life" + (f" at {text(words.conditions(others))}" if others else ""))
    stresses = np.asarray(ax.lines[0].get_xdata())
    span = np.linspace(stresses[0], stresses[-1], 12)
    tested = levels_of(result.data, tuple(others)) if others else []
    for index, own in enumerate(tested if len(tested) <= 6 else [], 1):
        life = centre(result, rel.targets.quantile(0.1).at(**own, **{name: span}))
        ax.plot(span, life, "--", lw=1, color=f"C{index}", label=f"tested at {text(words.conditions(own))}")
        units = on_host(result.data.at(**own))
        if not isinstance(stress := units.conditions["exact"][name], Steps):
            ax.plot(
                stress[units.exact.count > 0], units.exact.time[units.exact.count > 0], ".", color=f"C{index}", ms=4
            )
    ax.set(xlabel=text(words.headings.get(name, name)), ylabel="life")
    ax.yaxis.set_major_formatter(lambda life, _: number(life))
    ax.legend()


def _failed(result: Fit | Posterior, use: dict[str, object], words: Words, level: float, ax: Axes) -> None:
    rel.plots.probability(result, level, ax, use=use or None)
    names = {
        label(own): words.conditions(own) for own in (*(own for own, _ in by_level(result, result.data)), use) if own
    }
    for line in ax.lines:
        prefix, _, own = str(line.get_label()).rpartition("use: ")
        if own in names:
            line.set_label(("in use: " if own != line.get_label() else "") + prefix + text(names[own]))


def _paths(result: Fit | Posterior, words: Words, ax: Axes) -> None:
    rel.plots.paths(result, ax)
    ax.set_ylabel(text(words.headings.get("value", "reading")))


def _wear_life(result: Fit | Posterior, use: dict[str, object], level: float, ax: Axes) -> None:
    """Out to the time by which most have failed, with a line where the data end."""
    late = centre(result, rel.targets.quantile(np.array([0.1, 0.5, 0.95])).at(**use))
    last = float(result.data.duration)
    t = np.linspace(0, 1.25 * np.max(late[np.isfinite(late)], initial=last), 61)[1:]
    *curves, _ = band(result, rel.targets.cdf(t).at(**use), level)
    draw_band(ax, t, curves, label(use) or "fitted", level)
    ax.axvline(last, color="0.4", ls=":", label="last reading")
    ax.set(xlabel="time", ylabel="fraction failed", xlim=(0, None), ylim=(0, 1))
    ax.legend()


def pictures(
    result: Any, structure: Structure, words: Words, forecast: Any, level: float
) -> dict[str, Callable[[], Figure]]:
    """By their captions, in order. Each is drawn when it is called."""
    data, model, use, found = result.data, result.family, structure.use, dict[str, Callable[[Axes], object]]()
    use = use if set(use) >= set(model.needs) and model.needs else {}
    if forecast is not None and len(forecast) > 1:
        found["The forecast."] = functools.partial(_forecast, forecast, forecast.attrs["noun"])
    if isinstance(data, Repairs):
        found["The mean number of repairs of one system as it ages. The steps should follow the curve."] = lambda ax: (
            rel.plots.mean_cumulative(result, level, ax, at=use)
        )
        found["Each system's repairs."] = lambda ax: rel.plots.histories(result, ax)
    elif isinstance(data, Readings):
        found["The readings, and the fitted path of a typical unit."] = functools.partial(_paths, result, words)
        if use or not model.needs:
            found["The fraction that the model expects to have failed."] = functools.partial(
                _wear_life, result, use, level
            )
    else:
        for name in structure.stresses if use or len(model.needs) == 1 else ():
            caption = f"Life against {words.headings.get(name, name)}. The points are the units that were tested."
            found[caption] = functools.partial(_life_against, result, name, use, words, level)
        if by_level(result, data):
            caption = "The fraction that has failed by each age. The points are the data, and should follow the lines."
            found[caption] = functools.partial(_failed, result, use, words, level)
    if model.lots:
        found[f"How each {model.lots} differs from the average."] = lambda ax: rel.plots.lot_effects(result, level, ax)
    return {caption: functools.partial(_new, words, draw) for caption, draw in found.items()}
