"""What a posterior says of each unit, and what it would be without that unit.

Leaving a unit out divides the posterior by the unit's likelihood. So the posterior's own points serve, with new
weights. Where they do not reach far enough, the posterior is computed again without the unit.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._core.arrays import AnyArray, Data, Values, in_batches
from jaxrel._core.record import is_concrete
from jaxrel._core.status import Status, quietly, usable, warn
from jaxrel._data import protocol
from jaxrel._inference.bayes.method import Solution
from jaxrel._inference.reporting import report, with_status
from jaxrel._model.full import FullModel
from jaxrel._model.params import ParamValues
from jaxrel._model.pointwise import has_rows, row_counts, without_one_unit
from jaxrel._seam.problem import Problem
from jaxrel.targets._base import Target
from jaxrel.targets._quantity import Quantity

if TYPE_CHECKING:
    from jaxrel._inference.bayes.posterior import Posterior

_DEPTH = 60.0
"""Points whose log weight is this far below the highest are dropped."""

_AGREEMENT = 1e-3
"""Between a lattice and a finer one. The finer one's own error is then far smaller."""

_LEAST_SHARE = 0.2
"""The share of a sample's effective size that must be left when a unit is left out."""


class Elpd(NamedTuple):
    """From `Posterior.loo` and `Posterior.waic`: the expected log predictive density, which is higher for a better fit.

    ``elpd`` is the sum over the units, and ``standard_error`` comes from their spread. ``pointwise`` has the term of
    one unit in each row, and ``counts`` the units in each. ``effective_parameters`` is the gain from fitting the data.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> rel.posterior(rel.families.exponential, data, prior).loo().pointwise.round(3).tolist()
    [-1.18, -3.26]
    """

    elpd: float
    standard_error: float
    effective_parameters: float
    pointwise: Values
    counts: Values


class Dic(NamedTuple):
    """From `Posterior.dic`: ``dic`` is the ``mean_deviance`` plus the ``effective_parameters``. Lower is better.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> print(f"{rel.posterior(rel.families.exponential, data, prior).dic().effective_parameters:.3f}")
    0.521
    """

    dic: float
    effective_parameters: float
    mean_deviance: float


class Units(NamedTuple):
    """Rows are along the first axis. With l the log-likelihood of one unit in the row:"""

    counts: Values
    log_fitted: Values
    """log E[exp(l)]."""
    mean: Values
    variance: Values
    """Of l."""
    slopes: Values
    """The covariance of l and each target."""
    log_predictive: Values
    """-log E[exp(-l)], the unit's density given the others."""
    means: Values
    """Of each target, given the others."""
    codes: Values
    """The status of those last two."""


def terms_of(model: FullModel, data: Data, params: ParamValues) -> Array:
    terms = model.log_likelihood(data, params)
    if not terms.ndim:
        raise ValueError(f"the log-likelihood of {model.name} is a sum: return a term for each unit in its place")
    return terms


@program_with(small=TABLE)
def _points(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    return solution.weighted_points(problem)


def _reweighted(post: "Posterior", targets: list[Target]) -> Units:
    """From the posterior's own points. A row is DOUBTFUL_WEIGHTS if few of them would carry its new weights."""
    model, data = post.family, post.data
    points, log_weights = map(np.asarray, _points(post.problem, post.solution))
    kept = np.argsort(-log_weights, kind="stable")[: np.sum(log_weights > np.nanmax(log_weights) - _DEPTH)]

    def evaluate(point: AnyArray) -> tuple[Array, Array]:
        values = dict(zip(model.free, point, strict=True))
        found = [Quantity(target, model).value(model.completed(values)) for target in targets]
        return terms_of(model, data, values), jnp.array([1.0, *found])

    size = min(max(2**21 // protocol.size(data), 1), 1 << (len(kept) - 1).bit_length())
    kernel, counts = program(jax.vmap(evaluate)), row_counts(data) if has_rows(model) else np.ones(())
    # A row with a fraction of a unit is left out whole.
    per_unit, sums, squares = 1 / np.maximum(counts, 1.0), np.zeros(()), np.zeros(())
    for start, places in zip(range(0, len(kept), size), in_batches(kept, size), strict=True):
        with quietly():
            terms, values = (np.asarray(x, float)[: len(kept) - start] for x in kernel(points[places]))
        terms, weights = terms * per_unit, np.exp(log_weights[places[: len(terms)], None].astype(float))
        if start == 0:
            origin = terms[0]
        # Where a formula has no value the posterior has no mass to speak of, or else its own status says so.
        gaps, values = np.where(np.isfinite(terms), terms - origin, 0.0), np.where(np.isfinite(values), values, 0.0)
        factors, ones = np.exp(np.minimum(-gaps, 300.0)), np.ones_like(gaps)
        columns = factors, gaps, gaps**2, np.exp(np.minimum(gaps, 300.0)), ones
        sums = sums + np.stack([(weights * column).T @ values for column in columns])
        squares = squares + np.stack([np.sum((weights * column) ** 2, axis=0) for column in (factors, ones)])
    inverse, gap, square, direct, plain = sums / sums[-1, 0, 0]
    share = inverse[:, 0] ** 2 * squares[1] / squares[0]
    return Units(
        counts=np.broadcast_to(np.where(counts > 0, 1 / per_unit, 0.0), share.shape),
        log_fitted=origin + np.log(direct[:, 0]),
        mean=origin + gap[:, 0],
        variance=square[:, 0] - gap[:, 0] ** 2,
        slopes=gap[:, 1:] - gap[:, :1] * plain[:, 1:],
        log_predictive=origin - np.log(inverse[:, 0]),
        means=inverse[:, 1:] / inverse[:, :1],
        codes=np.where(share > _LEAST_SHARE, 0, Status.DOUBTFUL_WEIGHTS),
    )


def _check(post: "Posterior", what: str) -> None:
    if not is_concrete(post) or np.ndim(post.solution.code):
        raise ValueError(f"{what} needs one posterior, outside jit and vmap")
    if not post.method.has_quantiles:
        raise ValueError(f"{post.method!r} gives expectations only, not {what}: use quadrature or a sampler")
    if not usable(post.status):
        raise ValueError(f"{what} needs a posterior. {post.status.message}")


def _finest(post: "Posterior", targets: list[Target]) -> Units:
    """A lattice checks itself against a finer one. A row on which the two disagree is INACCURATE."""
    found, finer = _reweighted(post, targets), post.refined()
    if finer is None:
        return found
    better = _reweighted(finer, targets)
    agree = np.abs(better.log_predictive - found.log_predictive) < _AGREEMENT
    sizes = np.abs(better.means) + np.std(better.means, axis=0)
    agree &= np.all(np.abs(better.means - found.means) <= _AGREEMENT * sizes, axis=1)
    return better._replace(codes=np.where(agree, 0, Status.INACCURATE))


def each_unit(post: "Posterior", targets: list[Target]) -> Units:
    _check(post, "leaving out a unit")
    found, model = _finest(post, targets), post.family
    # Without the unit, parameters may be possible at which the posterior has no points.
    moves = model.findings.has_moving_support or set(model.data_bound) & set(model.free)
    if has_rows(model) and post.problem.names:
        for row in np.flatnonzero((found.codes != 0) | bool(moves)):
            (found.log_predictive[row], found.means[row]), found.codes[row] = with_status(_again)(post, row, targets)
    elif moves:
        raise ValueError(f"the data bound a parameter of {model.name}, so leaving out a unit needs its prior and rows")
    failed = ~usable(found.codes)
    found.log_predictive[failed], found.means[failed] = np.nan, np.nan
    return found


def _again(post: "Posterior", row: int, targets: list[Target]) -> tuple[float, list[float]]:
    with quietly():
        others = post.of_other_data(without_one_unit(post.data, row))
        density = float(post.log_evidence() - others.log_evidence())
        return density, [float(others.estimate(target)) for target in targets]


def total_and_error(terms: Values, counts: Values) -> tuple[float, float]:
    """The sum over the units, and its standard error."""
    terms, units = np.where(counts > 0, terms, 0.0), counts.sum()
    total = float(counts @ terms)
    variance = counts @ (terms - total / units) ** 2 / (units - 1) if units > 1 else math.nan
    return total, math.sqrt(units * variance)


def _elpd(terms: Values, units: Units) -> Elpd:
    gain = total_and_error(units.log_fitted - terms, units.counts)[0]
    return Elpd(*total_and_error(terms, units.counts), gain, terms, units.counts)


def loo(post: "Posterior") -> Elpd:
    units = each_unit(post, [])
    report(units.codes, "the posterior without one unit")
    return _elpd(units.log_predictive, units)


def _summarised(post: "Posterior", what: str) -> Units:
    _check(post, what)
    return _reweighted(post.refined() or post, [])


def waic(post: "Posterior") -> Elpd:
    units = _summarised(post, "WAIC")
    if np.any(units.variance > 0.4):
        warn("some unit's log-likelihood has a posterior variance above 0.4, where WAIC is a poor guide: use loo()")
    return _elpd(units.log_fitted - units.variance, units)


def dic(post: "Posterior") -> Dic:
    units = _summarised(post, "DIC")
    mean_deviance = -2 * total_and_error(units.mean, units.counts)[0]
    means = {name: post.estimate(name) for name in post.family.without_hyperparameters.free}
    if np.isnan(list(means.values())).any():
        return Dic(math.nan, math.nan, mean_deviance)
    with quietly():
        at_the_means = -2 * float(np.sum(post.family.log_likelihood(post.data, means)))
    return Dic(2 * mean_deviance - at_the_means, mean_deviance - at_the_means, mean_deviance)
