"""Fits to several stress levels or groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrel import targets
from jaxrel._core.record import as_scalar, quoted
from jaxrel._data.conditions import CAUSE, PART, Labels, Steps, in_words, read_conditions
from jaxrel._data.life_data import LifeData, every_condition, levels_of
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.checking import residuals as checking
from jaxrel._inference.classical.fit import Fit
from jaxrel.plots._style import axes, band, check, draw_band, legend_beside, plotting_positions, text

_MOST_LEVELS = 12


def by_level(result: Fit | Posterior, data: LifeData) -> list[tuple[dict[str, object], LifeData]]:
    """The conditions that the model reads, and the units under each. Empty if there are too many to tell apart."""
    names = tuple(name for name in result.family.needs if name in every_condition(data))
    levels = levels_of(data, names)
    return [(level, data.at(**level)) for level in levels] if len(levels) <= _MOST_LEVELS else []


def units_at(result: Fit | Posterior, conditions: Mapping[str, int] | None) -> LifeData | None:
    """None where no unit ran."""
    if CAUSE in (conditions or ()) or (PART in (conditions or ()) and result.family.is_mixed):
        return None
    try:
        return result.data.at(**conditions or {})
    except ValueError:
        return None


def label(conditions: Mapping[str, object]) -> str:
    return text(in_words(read_conditions(conditions)))


def life_stress(
    result: Fit | Posterior,
    covariate: str,
    use: float | None = None,
    p: float = 0.1,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    at: Mapping[str, Any] | None = None,
) -> Axes:
    """The ``p`` quantile of life against one covariate, with a pointwise band, out to its value in ``use``.

    ``at`` holds any other conditions, and the units that ran under them are drawn too.

    Parameters
    ----------
    result : a `Fit` or a `Posterior`.
    level : the band's confidence or credible level.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> model = rel.models.Regression(rel.families.exponential, rate=rel.terms.Linear("x"))
    >>> fit = rel.mle(model, rel.LifeData.from_times([5.0, 9.0, 1.0, 2.0], covariates={"x": [1, 1, 2, 2]}))
    >>> ax = life_stress(fit, "x", use=0.0)
    """
    check(result, Fit, Posterior)
    column, others = every_condition(result.data).get(covariate), dict(at or {})
    if covariate not in result.family.needs or column is None or isinstance(column, Labels):
        raise ValueError(f"{result.family.name} has no numeric covariate {quoted(covariate)}")
    tested = np.asarray(column.levels if isinstance(column, Steps) else column)
    span = np.append(tested, [] if use is None else as_scalar(use, "use"))
    stress, life = np.linspace(span.min(), span.max(), 40), targets.quantile(as_scalar(p, "p"))
    *curves, name = band(result, life.at(**others | {covariate: stress}), level)
    draw_band(ax := axes(ax), stress, curves, f"B{100 * p:g}, {name}", level)
    data = units_at(result, others)
    marks = {
        "exact": ("o", "failed"),
        "right": ("^", "running"),
        "left": ("v", "failed earlier"),
        "lower": ("s", "failed soon after"),
    }
    for kind, (marker, meaning) in marks.items() if data and data.conditions and not isinstance(column, Steps) else ():
        time, count = map(np.asarray, getattr(data, kind))
        if count.any():
            x = np.asarray(data.conditions[kind][covariate])[count > 0]  # type: ignore[union-attr,index]
            ax.plot(
                x, time[count > 0], marker, color="0.2", ms=3.5, mfc="0.2" if kind == "exact" else "none", label=meaning
            )
    if use is not None:
        ax.axvline(use, color="0.4", ls=":", label="use")
    ax.set(xlabel=text(covariate), ylabel="time", yscale="log")
    legend_beside(ax)
    return ax


def residuals(fit: Fit, ax: Axes | None = None) -> Axes:
    """Each level's nonparametric -log R against its Cox-Snell residuals. A right model gives the diagonal.

    Parameters
    ----------
    fit : a fit of life data.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> model = rel.models.Regression(rel.families.exponential, rate=rel.terms.Linear("x"))
    >>> fit = rel.mle(model, rel.LifeData.from_times([5.0, 9.0, 1.0, 2.0], covariates={"x": [1, 1, 2, 2]}))
    >>> ax = residuals(fit)
    """
    check(fit, Fit)
    ax, data = axes(ax), checking.residuals(fit)
    for index, (conditions, own) in enumerate(by_level(fit, data) or [({}, data)]):
        hazards, failed = plotting_positions(own)
        if hazards.size:
            ax.plot(hazards, -np.log1p(-failed), "o", color=f"C{index}", ms=3.5, label=label(conditions) or "data")
    ax.set(xscale="log", yscale="log", xlabel="Cox-Snell residual", ylabel="nonparametric cumulative hazard")
    ax.plot(ends := ax.get_xlim(), ends, color="0.2", lw=1, label="model")
    ax.legend()
    return ax
