"""Results over many plans."""

import numpy as np
from matplotlib.axes import Axes

from jaxrel._core.checks import check_choice
from jaxrel._studies.result import StudyResult
from jaxrel.plots._style import axes, text


def study(result: StudyResult, measure: str = "mse", target: object = None, ax: Axes | None = None) -> Axes:
    """A measure in each cell, with bars of two Monte Carlo errors.

    ``measure`` is ``"bias"``, ``"mse"`` or ``"risk"``, or ``"coverage"`` or ``"width"`` if the
    study has a level. ``target`` is by default the first.

    Parameters
    ----------
    result : a `StudyResult`.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jax
    >>> import jaxrel as rel
    >>> plan, estimators = rel.plans.TypeII(20, 11), {"MLE": rel.MaximumLikelihood()}
    >>> mine = rel.Study(rel.families.exponential, {"rate": 2.0}, [plan], estimators, ["rate"], 9000)
    >>> ax = study(mine.run(jax.random.key(0)))
    """
    table = result.to_frame()
    check_choice(
        measure, "measure", tuple(name for name in ("bias", "mse", "risk", "coverage", "width") if name in table)
    )
    label = table.target[0] if target is None else target if isinstance(target, str) else repr(target)
    check_choice(label, "target", tuple(table.target.unique()))
    table, ax = table[table.target == label], axes(ax)
    of_intervals = measure in ("coverage", "width")
    table = table.drop_duplicates(["cell", "estimator"]) if of_intervals else table
    cells = table.drop_duplicates("cell")
    by_size = cells.n.is_unique and len(cells) > 1
    x = cells.n.to_numpy(float) if by_size else np.arange(len(cells), dtype=float)
    groups = table.groupby(["estimator", "loss"], sort=False)
    step = (np.diff(np.sort(x)).min() if x.size > 1 else 1.0) * (0.12 if by_size else 0.5) / len(groups)
    for index, ((estimator, loss), rows) in enumerate(groups):
        name = estimator if loss == "none" or of_intervals else f"{estimator}, {loss}"
        order = np.argsort(x)
        values, errors = rows[measure].to_numpy()[order], 2 * rows[f"{measure}_mcse"].to_numpy()[order]
        shifted = x[order] + step * (index - (len(groups) - 1) / 2)
        ax.errorbar(shifted, values, errors, fmt="o-" if by_size else "o", ms=4, lw=1, capsize=2, label=text(name))
    if not by_size:
        names = cells.plan if cells.parameters.nunique() == 1 else cells.parameters + "\n" + cells.plan
        ax.set_xticks(
            x, [text(name) for name in names], rotation=30 * (x.size > 2), ha="right" if x.size > 2 else "center"
        )
    if measure in ("bias", "coverage"):
        ax.axhline(0.0 if measure == "bias" else result.labels.level or 0.0, color="0.3", lw=0.8)
    ax.set(xlabel="units on test" if by_size else "", ylabel=f"{measure.replace('mse', 'MSE')} of {text(label)}")
    ax.legend()
    return ax
