"""The data beside tests that are simulated from a result."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from jaxrel._core.checks import whole
from jaxrel._core.status import quietly
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.checking.goodness import replicated
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.nonparametric.kaplan_meier import steps
from jaxrel.plans import Plan
from jaxrel.plots._style import axes, check


def predictive(
    result: Fit | Posterior,
    key: Array,
    plan: Plan | None = None,
    curves: int = 40,
    ax: Axes | None = None,
    *,
    prior: Mapping[str, object] | None = None,
    at: Mapping[str, object] | None = None,
) -> Axes:
    """The Kaplan-Meier curve, over those of simulated tests that are censored as the real one was.

    If the model holds, the real curve looks like one of the others.

    Parameters
    ----------
    result, key, plan, prior : as in `jaxrel.goodness_of_fit`.
    curves : how many tests to simulate.
    ax : the matplotlib axes to draw on. By default new ones.
    at : draw only the units under these conditions.

    Examples
    --------
    >>> import jaxrel as rel
    >>> ax = predictive(rel.mle(rel.families.weibull, rel.datasets.nist_8413()), jax.random.key(0))
    """
    check(result, Fit, Posterior)
    tests, ax = jax.device_get(replicated(result, key, plan, whole(curves, "curves"), prior)), axes(ax)

    def draw(data: LifeData, colour: str, width: float, opacity: float, label: str | None) -> None:
        with quietly():
            times, survival = steps(own := data.at(**at) if at else data)
        times, survival = np.append(0, times), np.append(1, survival)
        ends = np.append(times, max(times[-1], float(own.duration))), np.append(survival, survival[-1])
        ax.step(*ends, where="post", color=colour, lw=width, alpha=opacity, label=label)

    source = "prior" if prior else "posterior" if isinstance(result, Posterior) else "fit"
    for place in range(curves):
        test = jax.tree.map(lambda leaf, place=place: leaf[place], tests)
        draw(test, "C0", 0.8, 0.3, None if place else f"simulated from the {source}")
    draw(result.data, "0.1", 2.0, 1.0, "data")
    ax.set(xlabel="time", ylabel="reliability", xlim=(0, 1.5 * float(result.data.duration)), ylim=(0, 1.02))
    ax.legend()
    return ax
