"""The best progressive Type-II scheme, where there are too many to list."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.arrays import Values, on_host
from jaxrel._core.checks import whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import quoted
from jaxrel._model.model import Model
from jaxrel._model.params import ParamValues
from jaxrel._numerics.special import eps
from jaxrel.plans import Complete, ProgressiveTypeII
from jaxrel.plans._information import at_truth, has_formula, planned
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import quantity

_MOST_UNITS, _RANDOM_STARTS = 500, 4


class OptimalRemovals(NamedTuple):
    """The ``plan`` with the least ``cost``, the large-sample ``variance`` of the target's MLE under it, and its
    expected ``duration``.

    >>> import jaxrel as rel
    >>> best = rel.planning.optimal_removals(rel.families.exponential, {"rate": 1.0}, "rate", 20, 10)
    >>> print(f"{best.variance:.3f}")
    0.100
    """

    plan: ProgressiveTypeII
    cost: float
    variance: float
    duration: float


@program_with(small=10 * TABLE)
def _at_hazards(wanted: Quantity, truth: Array, hazards: Values) -> tuple[Array, Array, Array]:
    """The time at each cumulative hazard, the gradient of log h there, and the target's gradient."""
    model, life = wanted.model, wanted.model.under({})
    t = life.time_at(jnp.asarray(hazards), at_truth(model, truth))
    scores = jax.jacfwd(lambda vector: life.curve("log_hazard", t, at_truth(model, vector)))(truth)
    return t, scores, jax.jacfwd(lambda vector: wanted.value(at_truth(model, vector)))(truth)


class _Outlook:
    """A progressive test sees some of the order statistics that its n units would have had (Guilbaud, 2001)."""

    def __init__(self, wanted: Quantity, truth: Array, n: int) -> None:
        import scipy.special

        hazards = np.exp(np.arange(0.7 * np.log(eps()), np.log(-0.75 * np.log(eps())), 0.4 / np.sqrt(n + 30)))
        t, scores, self._slope = (np.asarray(x, float) for x in on_host(_at_hazards(wanted, truth, hazards)))
        rank = np.arange(1, n + 1)[:, None]
        logs = (rank - 1) * np.log(-np.expm1(-hazards)) - (n - rank + 1) * hazards + np.log(hazards)
        weights = scipy.special.softmax(logs, axis=1)
        self._information, self._times = np.einsum("kh,hi,hj->kij", weights, scores, scores), weights @ t
        if not (np.isfinite(self._information).all() and np.isfinite(self._times).all()):
            raise ValueError(f"the information of {wanted.model.name} has no finite value at this truth")

    def __call__(self, removals: Values) -> tuple[Values, Values]:
        """The variance and the duration under each row of removals."""
        n, at_risk = len(self._times), np.cumsum(removals[:, ::-1] + 1, axis=1)[:, ::-1]
        waiting = np.zeros(removals.shape)
        waiting[:, 0], seen, last = 1.0, [], []
        for k in range(n):
            timed = waiting * np.minimum(at_risk / (n - k), 1.0)
            seen.append(timed.sum(axis=1))
            last.append(timed[:, -1])
            waiting -= timed
            waiting[:, 1:] += timed[:, :-1]
        information = np.tensordot(np.transpose(seen), self._information, 1)
        sizes = np.sqrt(np.einsum("sii->si", information))
        bends, axes = np.linalg.eigh(information / sizes[:, :, None] / sizes[:, None, :])
        variance = np.sum(np.einsum("si,sij->sj", self._slope / sizes, axes) ** 2 / np.maximum(bends, 1e-300), axis=1)
        return np.where(bends[:, 0] > eps() ** 0.8, variance, np.inf), self._times @ np.array(last)


def _neighbours(removals: Values) -> Values:
    """The scheme, and those in which one unit, half or all of one stage's removals go to another stage."""
    stages, found = np.eye(removals.size), [removals[None]]
    for stage in np.flatnonzero(removals):
        found += [removals + k * (stages - stages[stage]) for k in {1, -(-removals[stage] // 2), removals[stage]}]
    return np.concatenate(found)


@takes_model
def optimal_removals(
    family: Model,
    truth: ParamValues,
    target: TargetLike,
    n: int,
    m: int,
    cost: Callable[[Values, Values], Values] | None = None,
) -> OptimalRemovals:
    """Choose the removals of a progressive Type-II test. Each scheme's variance and duration come from a formula.

    It moves units between stages for as long as the cost falls, from the best schemes that remove all at one stage, and
    from several others. Like any local search, it may miss a better scheme.

    Parameters
    ----------
    family, truth : a family, and the true values of its free parameters.
    target : a parameter's name, one of `jaxrel.targets`, or a function of the parameters.
    n, m : the units on test, up to 500, and the failures to wait for.
    cost : a function of arrays ``(variance, duration)``. By default the cost is the variance of the target's MLE.

    Examples
    --------
    >>> import jaxrel as rel
    >>> best = optimal_removals(rel.families.exponential, {"rate": 1.0}, "rate", 20, 3, lambda v, time: v + time)
    >>> best.plan
    ProgressiveTypeII(removals=(0, 0, 17))
    """
    n, m = whole(n, "n"), whole(m, "m")
    if not m <= n <= _MOST_UNITS:
        raise ValueError(f"n must be from m = {m} to {_MOST_UNITS}, got {n}")
    model, vector, _ = planned(family, truth, Complete(n))
    if not has_formula(model):
        raise ValueError(f"the information of {model.name} has no formula here: compare plans with rank_plans")
    if (wanted := quantity(target, model)).shape:
        raise ValueError("give one scalar target")
    outlook = _Outlook(wanted, vector, n)

    def costs(schemes: Values) -> Values:
        variance, duration = outlook(schemes)
        found = np.asarray(cost(variance, duration) if cost else variance, float)
        if found.shape != variance.shape or np.isnan(found[np.isfinite(variance)]).any():
            raise ValueError(f"cost must give a number for each variance and duration, not {quoted(found)}")
        return np.where(np.isfinite(variance), found, np.inf)

    def descended(scheme: Values) -> Values:
        while (found := costs(near := _neighbours(scheme))).min() < found[0] - 1e-12 * abs(found[0]):
            scheme = near[np.argmin(found)]
        return scheme

    at_one_stage = (n - m) * np.eye(m)
    spread = np.random.default_rng(0).multinomial(n - m, np.full(m, 1 / m), _RANDOM_STARTS * (m <= 20))
    starts = [*at_one_stage[np.argsort(costs(at_one_stage))[:3]], at_one_stage[0], at_one_stage[-1], *spread]
    ends = np.array(list(map(descended, starts)))
    best = ends[np.argmin(costs(ends))][None]
    if not np.isfinite(least := float(costs(best)[0])):
        raise ValueError(f"no scheme with {m} failures has a finite cost: they may not determine every parameter")
    return OptimalRemovals(ProgressiveTypeII(best[0]), least, *(float(x[0]) for x in outlook(best)))
