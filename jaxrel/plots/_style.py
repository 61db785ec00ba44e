"""What all plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.status import usable


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def text(label: Any) -> str:
    """A label that matplotlib neither reads as mathematics nor hides from the legend."""
    return ("\u200b" if str(label).startswith("_") else "") + str(label).replace("$", r"\$")


def check(result: Any, *kinds: type) -> None:
    if not isinstance(result, kinds) or not isinstance(result, Fit | Posterior) or np.ndim(result.status):
        raise ValueError(f"this plot needs one {' or '.join(kind.__name__ for kind in kinds)}")
    if not usable(result.status):
        raise ValueError(f"there is nothing to plot. {result.status.message}")
