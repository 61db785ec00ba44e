"""The effects of lots."""

import numpy as np
from matplotlib.axes import Axes

from jaxrel._inference import lot_effects as effects
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel.plots._style import axes, plain_ticks, text


def lot_effects(result: Fit | Posterior, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each tested lot's effect with its interval, in order of size, as `jaxrel.lot_effects` gives them.

    Parameters
    ----------
    result : a `Fit` or a `Posterior` of a model with lots.
    level : the intervals' confidence or credible level.
    ax : the matplotlib axes to draw on. By default new ones.

    Examples
    --------
    >>> import jaxrel as rel
    >>> data = rel.LifeData.from_times([1.0, 2.0, 30.0, 50.0], covariates={"lot": ["a", "a", "b", "b"]})
    >>> ax = lot_effects(rel.mle(rel.models.Frailty(rel.families.exponential), data))
    """
    table, ax = effects.lot_effects(result, level).sort_values("effect"), axes(ax)
    places, few = np.arange(len(table)), len(table) <= 40
    model = result.family
    is_factor = model.effects.shifted is None
    ax.axvline(1.0 * is_factor, color="0.5", lw=1)
    ax.hlines(places, table.low, table.high, alpha=0.6 if few else 0.2)
    ax.plot(table.effect, places, "o", ms=5 if few else 1)
    ax.set_yticks(places[: len(table) * few], list(map(text, table.index))[: len(table) * few])
    effect = "factor on the hazard" if is_factor else f"effect on {text(model.effects.shifted)}, on its link scale"
    ax.set(xlabel=f"{effect}, with {100 * level:g}% limits", ylabel=text(model.lots))
    ax.set_xscale("log" if is_factor else "linear")
    plain_ticks(ax.xaxis)
    return ax
