"""The likelihood-ratio test between nested fits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.status import warn
from jaxrel._data.life_data import LifeData, named_blocks
from jaxrel._inference.checking.residuals import check_fit, log_levels
from jaxrel._inference.classical.fit import Fit
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.special import eps
from jaxrel._seam.surface import Observed


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio_test`. A small ``p_value`` is evidence against the smaller model.

    The ``statistic`` is twice the gain in log-likelihood, and ``degrees_of_freedom`` the number of further parameters.

    >>> import jaxrel as rel
    >>> fits = [rel.mle(x, rel.datasets.nist_8413()) for x in (rel.families.exponential, rel.families.weibull)]
    >>> rel.likelihood_ratio_test(*fits).p_value > 0.05
    True
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(first: Fit, second: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, by the chi-square approximation. Either may come first.

    It warns if it finds no parameters at which the larger model equals the smaller fit.

    Parameters
    ----------
    first, second : two fits by maximum likelihood to the same data.

    Examples
    --------
    >>> from jaxrel import datasets, families, mle
    >>> fits = [mle(family, datasets.nist_8413()) for family in (families.exponential, families.weibull)]
    >>> likelihood_ratio_test(*fits).degrees_of_freedom
    1
    """
    import scipy.stats

    for fit in (first, second):
        check_fit(fit, "likelihood_ratio_test")
        if fit.criterion:
            raise ValueError(f"likelihood_ratio_test needs fits by maximum likelihood, not by {fit.method}")
    small, large = sorted((first, second), key=lambda fit: len(fit.estimated))
    if not (extra := len(large.estimated) - len(small.estimated)):
        raise ValueError("the fits have as many parameters as each other, so neither is nested: use rank_families")
    if not same_data(small.data, large.data):
        raise ValueError("the fits are to different data, so their likelihoods cannot be compared")
    statistic = 2 * (float(large.log_likelihood) - float(small.log_likelihood))
    if statistic < -(eps() ** 0.5) * (1 + abs(float(large.log_likelihood))):
        raise ValueError(f"{large.family!r} fits worse than {small.family!r}, so it does not contain it")
    # The smaller model may have been fitted without the conditions that only the larger one reads.
    known = large.data.conditions["exact"].keys() if large.data.conditions else set()
    on_same_rows = Observed(small.family, large.data)
    if not (
        known >= set(small.family.needs)
        and _distance(on_same_rows, small.optimum.x, large.observed, large.optimum.x) < 1e-3
    ):
        warn(f"{small.family!r} does not seem to be a case of {large.family!r}, so the p-value may mean nothing")
    return LikelihoodRatio(max(statistic, 0.0), extra, float(scipy.stats.chi2.sf(statistic, extra)))


def same_data(first: LifeData, second: LifeData) -> bool:
    """Whether they hold the same units, in whatever order and with whatever padding."""
    return all(map(np.array_equal, _tallies(first), _tallies(second)))


def _tallies(data: LifeData) -> list[Any]:
    """Each block's distinct times and their counts."""
    found = []
    for time, count in jax.tree.map(np.asarray, data.blocks):
        times, places = np.unique(time[count > 0], return_inverse=True)
        found += [times, np.bincount(places, count[count > 0])]
    return found


@program
def _distance(small: Observed, fitted: Array, large: Observed, start: Array) -> Array:
    """The least root-mean-square gap in log H over the data that the larger model can reach."""
    goal, blocks = log_levels(small, fitted), named_blocks(large.data)

    def closeness(x: Array) -> Array:
        levels = log_levels(large, x)
        gaps = {kind: jnp.where(jnp.isfinite(goal[kind]), levels[kind] - goal[kind], 0.0) for kind in goal}
        return -sum(jnp.sum(blocks[kind].count * gap**2) for kind, gap in gaps.items()) / large.data.units

    return jnp.sqrt(jnp.abs(maximise(closeness, start, unit=large.space.unit(start)).value))
