"""Power-scaling sensitivity (Kallioinen et al., 2024), by derivatives in place of reweighted draws."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import Data, Pair, Values, on_host
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import Record
from jaxrel._core.status import Status, quietly, usable, worst, worst_element
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.choices import check_loss, need_quantiles
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import posterior, solve
from jaxrel._inference.display import summary_frame
from jaxrel._inference.refining import until_accurate
from jaxrel._inference.reporting import report
from jaxrel._model.model import Model
from jaxrel._model.params import Params
from jaxrel._numerics.special import finite_or
from jaxrel._seam.problem import Problem
from jaxrel.losses import Loss
from jaxrel.priors._prior import PriorLike
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import named_scalars, prepare

if TYPE_CHECKING:
    import pandas as pd

_SCORES = np.linspace(-3.5, 3.5, 57)
"""The cdfs are compared at these normal scores' quantiles, which span about what 4,000 draws would."""


class _Powers(Record):
    """What the log posterior gains when the prior and the likelihood are raised to powers."""

    problem: Problem
    powers: Array

    @property
    def reads(self) -> frozenset[str]:
        return frozenset(self.problem.model.readable)

    def __call__(self, params: Params) -> Array:
        problem, hyperparameters = self.problem, set(self.problem.hyperparameters)
        # An entry that reads a hyperparameter is the structure of the hierarchy, and only its top is scaled.
        terms = [term for term in problem.prior.terms() if not (term.reads - {term.name}) & hyperparameters]
        logs = sum(term.log_density(params) for term in terms), problem.model.likelihood(problem.data)(params)
        return jnp.sum((self.powers - 1) * finite_or(jnp.stack(logs), 0.0))


@takes_model
def power_scaling(
    family: Model,
    data: Data,
    prior: PriorLike,
    targets: Sequence[TargetLike] | None = None,
    loss: Loss | None = None,
    method: Method | None = None,
    key: Array | None = None,
    *,
    threshold: float = 0.05,
) -> "pd.DataFrame":
    """How each target's posterior moves as the prior, or the likelihood, is raised to a power near 1.

    ``prior_derivative`` and ``likelihood_derivative`` are those of the ``estimate`` in each power. ``prior`` and
    ``likelihood`` measure the whole distribution's change, as R's priorsense does: the cumulative Jensen-Shannon
    distance for each doubling of the power. The ``diagnosis`` is a "prior-data conflict" if both reach the threshold,
    and a "strong prior or weak likelihood" if only the prior's does. Of a hierarchy, only the top is scaled.

    Parameters
    ----------
    family, data, prior, method, key : as in `jaxrel.posterior`.
    targets : a list of targets. By default the free parameters.
    loss : one of `jaxrel.losses`. By default squared error.
    threshold : the sensitivity from which a change counts.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(30.0, 10.0)}
    >>> power_scaling(rel.families.exponential, data, prior).diagnosis.tolist()
    ['prior-data conflict']
    """
    post = posterior(family, data, prior, method, key)
    need_quantiles(post.method, "the distributions that power scaling compares")
    if not usable(post.status):
        raise ValueError(f"power scaling needs a posterior. {post.status.message}")
    named = named_scalars(post.family.free if targets is None else targets, lambda x: prepare(x, post.family))
    chosen, levels, rows = check_loss(post.method, loss), ndtr(_SCORES), []
    for target in named.values():
        with quietly():
            points = np.asarray(post.quantile(target, levels))
        usable_points = np.where(np.isfinite(points), points, np.nanmedian(points))
        given = post.problem, Quantity(target, post.family), chosen, jnp.asarray(usable_points)
        _, found = until_accurate(
            functools.partial(_slopes, *given, key if post.method.random else None),
            post.method,
            lambda tried, found: tried.refined() if found[1][1] == Status.INACCURATE else None,
        )
        slopes, (estimate, code) = on_host(found)
        report(code, target)
        known = np.isfinite(points) & np.isfinite(slopes[1:]).all(axis=1)
        sizes = [_distance(points[known], levels[known], slope) for slope in slopes[1:][known].T]
        rows.append([float(estimate), *slopes[0], *sizes, _diagnosis(sizes[0], sizes[1], threshold)])
    header = ["estimate", "prior_derivative", "likelihood_derivative", "prior", "likelihood", "diagnosis"]
    return summary_frame(list(named), header, rows, [])


@program_with(small=0)
def _slopes(
    problem: Problem, quantity: Quantity, loss: Loss, points: Array, key: Array | None, method: Method
) -> tuple[Array, Pair]:
    """The derivatives of the estimate and of the cdf at the points, and the estimate with its status."""

    def summarise(powers: Array) -> tuple[Array, Pair]:
        post = solve(problem._replace(tilt=_Powers(problem, powers)), method, key)
        found = summaries.estimate(post.problem, post.solution, quantity, loss)
        cdf = summaries.cdf(post.problem, post.solution, quantity, points)
        code = worst(found.code, worst_element(cdf.code))
        return jnp.append(found.value, cdf.value), (found.value, code)

    return jax.jacfwd(summarise, has_aux=True)(jnp.ones(2))


def _distance(points: Values, levels: Values, slopes: Values) -> float:
    """For a small change d of a cdf P, the squared distance is the integral of d^2 / (4 P log 2) over that of 2 P."""
    if points.size < 10:
        return math.nan
    squares = [np.trapezoid(slopes**2 / p, points) / np.trapezoid(p, points) for p in (levels, 1 - levels)]
    return math.sqrt(max(squares) * math.log(2) / 8)


def _diagnosis(prior: float, likelihood: float, threshold: float) -> str:
    if not prior + likelihood >= 0:
        return "unknown"
    if prior < threshold:
        return "none"
    return "prior-data conflict" if likelihood >= threshold else "strong prior or weak likelihood"
