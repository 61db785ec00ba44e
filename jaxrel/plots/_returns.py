"""Failures to come."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrel import future
from jaxrel._core.record import as_scalar
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel.plots._style import axes, check


def returns(
    result: Fit | Posterior, within: float, level: float = 0.9, ax: Axes | None = None, **calibration: Any
) -> Axes:
    """The expected failures among the running units over the next ``within``, with a pointwise prediction band.

    For a fit, ``plan`` and ``key`` calibrate the band as in `Fit.predict`.

    Parameters
    ----------
    result : a `Fit` or a `Posterior`.
    level : the band's confidence or credible level.
    ax : the matplotlib axes to draw on. By default new ones.
    calibration : ``plan``, ``key`` and ``resamples``, for a fit.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0], [1, 0], [2, 6]))
    >>> ax = returns(fit, 10.0)
    """
    check(result, Fit, Posterior)
    times = as_scalar(within, "within") * np.linspace(0, 1, 17)
    found = [result.predict(future.failures(t), **calibration) for t in times[1:]]
    mean, low, high = np.transpose([(0, 0, 0), *((x.mean, *x.interval(level)) for x in found)])
    (line,) = (ax := axes(ax)).plot(times, mean, label="expected")
    ax.fill_between(
        times, low, high, color=line.get_color(), alpha=0.2, lw=0, label=f"{100 * level:g}%, {found[0].kind}"
    )
    ax.set(xlabel="further time", ylabel="failures", xlim=(0, times[-1]), ylim=(0, None))
    ax.legend(loc="upper left")
    return ax
