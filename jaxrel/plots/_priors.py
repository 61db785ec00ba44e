"""How much the prior, or one row of the data, matters."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxrel._core.checks import check_choice
from jaxrel._core.record import quoted
from jaxrel.plots._style import axes, text
from jaxrel.sensitivity._contamination import Contamination

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = ("mse_ratio", "mse", "bias", "risk", "coverage", "width")
_NAMES = {"mse": "MSE", "mse_ratio": "MSE over the MLE's"}


def sensitivity(grid: "pd.DataFrame | Contamination", ax: Axes | None = None, *, measure: str | None = None) -> Axes:
    """A result of `jaxrel.sensitivity`: of ``grid``, ``study_grid``, ``contamination``, ``influence`` or ``cases``.

    A grid is a curve for one hyperparameter, or a map for two. On a study's, a white line marks where Bayes and the
    MLE have the same MSE, and hatching where the MLE is better. Of a frame with several targets, plans or parameters,
    the first is drawn: select the rows of another.

    Parameters
    ----------
    grid : that result.
    ax : the matplotlib axes to draw on. By default new ones.
    measure : the column of a study's grid to draw. By default ``"mse_ratio"``, or else ``"mse"``.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> table = rel.sensitivity.grid(rel.families.exponential, data, prior, "rate", {"rate.rate": [1.0, 4.0]})
    >>> ax = sensitivity(table)
    """
    if isinstance(grid, Contamination):
        return _ranges(grid, axes(ax))
    columns = list(getattr(grid, "columns", ()))
    if "target" not in columns or not {"interpolated", "influence", "estimate"} & set(columns):
        raise ValueError(f"this plot needs a result of jaxrel.sensitivity, not {quoted(grid)}")
    subject = text(grid.target.iloc[0])
    if "interpolated" in columns:
        measures = tuple(name for name in _MEASURES if name in columns)
        measure = measure or measures[0]
        check_choice(measure, "measure", measures)
        names, label = columns[: columns.index("cell")], f"{_NAMES.get(measure, measure)}, for {subject}"
        return _over_priors(_first(grid, "cell", "loss", "target"), names, measure, label, axes(ax))
    if "influence" in columns:
        return _influence(_first(grid, "parameter"), subject, axes(ax))
    if {"without", "slope"} <= set(columns):
        return _cases(_first(grid, "target"), subject, axes(ax))
    names = [name for name in columns if name not in ("estimate", "status", "target")]
    return _over_priors(grid, names, "estimate", f"estimate of {subject}", axes(ax))


def _first(table: "pd.DataFrame", *columns: str) -> "pd.DataFrame":
    """The rows that agree with the first one in these columns."""
    return table[(table[list(columns)] == table[list(columns)].iloc[0]).all(axis=1)]


def _over_priors(grid: "pd.DataFrame", names: list[str], column: str, label: str, ax: Axes) -> Axes:
    if len(names) not in (1, 2):
        raise ValueError(f"a plot needs a grid over one or two hyperparameters, not {len(names)}")
    ax.set(xlabel=text(names[0]), ylabel=label if len(names) == 1 else text(names[1]))
    if len(names) == 1:
        ax.plot(*grid.sort_values(names[0])[[names[0], column]].to_numpy().T)
        if column == "mse_ratio":
            ax.axhline(1.0, color="0.3", lw=0.8)
        return ax
    table = grid.pivot(index=names[1], columns=names[0], values=column)
    ax.grid(False)
    values = table.to_numpy()
    if column == "mse_ratio":
        # The ratios below 1 matter most, and a linear scale would give them all one colour.
        levels = [0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.5, 2.5, 5.0]
        colours = colormaps["viridis"](np.linspace(0.0, 0.85, len(levels)))
        filled = ax.contourf(table.columns, table.index, values, levels, colors=colours, extend="max")
    else:
        filled = ax.contourf(table.columns, table.index, values, levels=12)
    ax.figure.colorbar(filled, ax=ax, label=label)
    if "mse_ratio" in grid and grid.mse_ratio.max() > 1:
        ratios = grid.pivot(index=names[1], columns=names[0], values="mse_ratio").to_numpy()
        worse = ax.contourf(table.columns, table.index, ratios, [1.0, np.inf], colors="none", hatches=["//"])
        worse.set_edgecolor("white")
        ax.set_title("The MLE has the smaller MSE where the map is hatched", fontsize="medium")
    return ax


def _ranges(found: Contamination, ax: Axes) -> Axes:
    order = np.argsort(np.ravel(found.epsilon))
    epsilon, low, high = (np.ravel(column)[order] for column in (found.epsilon, found.low, found.high))
    ax.axhline(found.estimate, color="0.3", lw=0.8, label="under the prior itself")
    for name, ends in (("highest", high), ("lowest", low)):
        ax.plot(epsilon, ends, "o-", ms=3, label=f"{name}: unbounded" if np.isinf(ends).any() else name)
    ax.set(xlabel="share of the prior that is in doubt", ylabel=f"posterior mean of {text(found.target)}")
    ax.legend()
    return ax


def _influence(table: "pd.DataFrame", subject: str, ax: Axes) -> Axes:
    ax.axhline(0.0, color="0.3", lw=0.8)
    ax.plot(*table.sort_values("value")[["value", "influence"]].to_numpy().T)
    ax.set(xlabel=f"{text(table.parameter.iloc[0])} at which prior mass is added", ylabel=f"influence on {subject}")
    return ax


def _cases(table: "pd.DataFrame", subject: str, ax: Axes) -> Axes:
    ax.axhline(0.0, color="0.3", lw=0.8)
    ax.vlines(table.row, 0.0, table.change, lw=1)
    ax.plot(table.row, table.change, "o", ms=3)
    ax.set(xlabel="row", ylabel=f"change in {subject} without one unit")
    return ax
