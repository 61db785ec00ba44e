"""Quantities to estimate.

Wherever a target is asked for, a parameter's name or a ``jax.numpy`` function of the parameter
dict will do as well. ``t`` and ``p`` may be arrays, and the result then has their shape.
"""

import math
from collections.abc import Callable, Mapping
from typing import cast

from jaxrel._core.checks import whole
from jaxrel._core.record import as_scalar
from jaxrel._data.columns import Numbers
from jaxrel._data.conditions import GROUP, as_label, read_conditions
from jaxrel._model.params import Range
from jaxrel.targets._averages import Extropy, MeanResidualLife, RenyiEntropy, ShannonEntropy, Variation
from jaxrel.targets._base import (
    At,
    FractionFailed,
    Hazard,
    MeanLife,
    Pointwise,
    Quantile,
    Reliability,
    Target,
    ages,
    points,
    probabilities,
)
from jaxrel.targets._comparisons import AccelerationFactor, Incidence, StressStrength
from jaxrel.targets._own import Custom, CustomOfLife
from jaxrel.targets._structures import Birnbaum, MeanRepairs, Mtbf

__all__ = [
    "Target",
    "acceleration_factor",
    "cdf",
    "coefficient_of_variation",
    "custom",
    "entropy",
    "extropy",
    "hazard",
    "importance",
    "incidence",
    "mean_life",
    "mean_repairs",
    "mean_residual_life",
    "mtbf",
    "quantile",
    "reliability",
    "renyi_entropy",
    "stress_strength",
]


def reliability(t: Numbers) -> Target:
    """R(t), the probability of surviving beyond ``t``.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(reliability(2.0)):.3f}")
    0.368
    """
    return Reliability(ages(t))


def cdf(t: Numbers) -> Target:
    """F(t) = 1 - R(t), the fraction that has failed by ``t``.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(cdf(2.0)):.3f}")
    0.632
    """
    return FractionFailed(ages(t))


def hazard(t: Numbers) -> Target:
    """h(t) = f(t) / R(t), the failure rate at ``t``.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(hazard(1.0)):.3f}")
    0.500
    """
    return Hazard(points(t, "t", lambda t: (t > 0) & (t < math.inf), "positive and finite"))


def quantile(p: Numbers) -> Target:
    """The time by which a fraction ``p`` has failed: ``quantile(0.1)`` is the B10 life.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(quantile(0.5)):.3f}")
    1.386
    """
    return Quantile(probabilities(p))


def mean_life() -> Target:
    """The mean time to failure, which is infinite for a heavy tail.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(mean_life()):.3f}")
    2.000
    """
    return MeanLife()


def mean_residual_life(t: Numbers) -> Target:
    """E[T - t | T > t], the mean further life of a unit that has survived to ``t``.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(mean_residual_life(1.0)):.3f}")
    2.000
    """
    return MeanResidualLife(ages(t))


def coefficient_of_variation() -> Target:
    """The standard deviation of life over its mean. It is infinite if the variance is.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(coefficient_of_variation()):.3f}")
    1.000
    """
    return Variation()


def entropy() -> Target:
    """Shannon's entropy -E[log f(T)], in nats. It may be negative, and it shifts with the unit of time.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(entropy()):.3f}")
    1.693
    """
    return ShannonEntropy()


def renyi_entropy(order: float) -> Target:
    """log(the integral of f ** ``order``) / (1 - ``order``). Order 1 gives Shannon's `entropy`.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(renyi_entropy(2.0)):.3f}")
    1.386
    """
    order = as_scalar(order, "order")
    return RenyiEntropy(points(order, "order", lambda x: (x > 0) & (x < math.inf), "positive and finite"))


def extropy() -> Target:
    """Minus half the integral of f ** 2.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.estimate(extropy()):.3f}")
    -0.125
    """
    return Extropy()


def incidence(cause: str, t: Numbers) -> Target:
    """The probability of failing from ``cause`` by ``t``, which may be infinite, with the other modes acting too.

    >>> import jaxrel as rel
    >>> model = rel.models.CompetingRisks({"a": rel.families.exponential, "b": rel.families.exponential})
    >>> fit = rel.mle(model, rel.LifeData.from_times([1.0, 2.0, 3.0], cause=["a", "a", "b"]))
    >>> print(f"{fit.estimate(incidence('a', math.inf)):.3f}")
    0.667
    """
    return Incidence(points(t, "t", lambda t: t > 0, "positive"), as_label(cause))


def importance(part: str, t: Numbers) -> Target:
    """Birnbaum's importance of a ``part`` of a `models.System` at ``t``: the slope of the system's R in the part's.

    >>> import jaxrel as rel
    >>> model = rel.models.System(dict.fromkeys("ab", rel.families.exponential), k=1)
    >>> fit = rel.mle(model, rel.LifeData.from_times([3.0, 1.0], group=["a", "b"]))
    >>> print(f"{fit.estimate(importance('a', 1.0)):.3f}")
    0.632
    """
    return Birnbaum(At(cast(Hazard, hazard(t)), {}), as_label(part))


def mean_repairs(t: Numbers, most: int = 40) -> Target:
    """The expected number of repairs of a new system by the age ``t``, under a `models.Repairable`.

    It is exact under minimal repair. Otherwise it is a mean over 1,024 fixed, stratified histories, which is good to
    about 1%. It has no value if they have more than ``most`` repairs.

    >>> import jaxrel as rel
    >>> data = rel.Repairs.from_events("a", [2.0, 5.0, 10.0], repaired=[1, 1, 0])
    >>> fit = rel.mle(rel.models.Repairable(rel.families.exponential), data)
    >>> print(f"{fit.estimate(mean_repairs(20.0)):.2f}")
    4.00
    """
    return MeanRepairs(At(cast(Pointwise, reliability(t)), {}), whole(most, "most"))


def mtbf(t: Numbers, cumulative: bool = False, most: int = 40) -> Target:
    """A system's mean time between failures at age ``t``, under a `models.Repairable`: one over its rate of repairs.

    The ``cumulative`` one is ``t`` over the mean number of repairs by then. Unless repairs are minimal, both are
    simulated as `mean_repairs` is, with at most ``most`` repairs.

    >>> import jaxrel as rel
    >>> data = rel.Repairs.from_events("a", [2.0, 5.0, 10.0], repaired=[1, 1, 0])
    >>> fit = rel.mle(rel.models.Repairable(rel.families.exponential), data)
    >>> print(f"{fit.estimate(mtbf(10.0)):.2f}")
    5.00
    """
    positive = points(t, "t", lambda x: (x > 0) & (x < math.inf), "positive and finite")
    return Mtbf(At(cast(Pointwise, reliability(positive)), {}), bool(cumulative), whole(most, "most"))


def stress_strength(strength: object, stress: object, s: int = 1, k: int = 1) -> Target:
    """The probability that at least ``s`` of ``k`` independent strengths exceed one stress.

    ``strength`` and ``stress`` are labels of groups, or dicts of conditions.

    >>> import jaxrel as rel
    >>> model = rel.models.Groups({"a": rel.families.exponential, "b": rel.families.exponential})
    >>> fit = rel.mle(model, rel.LifeData.from_times([3.0, 1.0], group=["a", "b"]))
    >>> print(f"{fit.estimate(stress_strength('a', 'b')):.3f}")
    0.750
    """
    s, k = whole(s, "s"), whole(k, "k")
    if not s <= k <= 200:
        raise ValueError(f"s must be at most k, and k at most 200, got s = {s} and k = {k}")
    first, second = (read_conditions(x if isinstance(x, Mapping) else {GROUP: x}, ()) for x in (strength, stress))
    return StressStrength(first, second, s, k)


def acceleration_factor(test: Mapping[str, object], use: Mapping[str, object], p: float = 0.5) -> Target:
    """How many times longer life is under the conditions ``use`` than under ``test``.

    It is the ratio of the ``p`` quantiles. Where stress only rescales time, ``p`` does not matter.

    >>> import jaxrel as rel
    >>> model = rel.models.Groups({"a": rel.families.exponential, "b": rel.families.exponential})
    >>> fit = rel.mle(model, rel.LifeData.from_times([3.0, 1.0], group=["a", "b"]))
    >>> print(f"{fit.estimate(acceleration_factor({'group': 'b'}, {'group': 'a'})):.3f}")
    3.000
    """
    level = probabilities(as_scalar(p, "p"))
    return AccelerationFactor(read_conditions(test, ()), read_conditions(use, ()), level)


def custom(
    function: Callable[..., object],
    name: str,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    lifetime: bool = False,
) -> Target:
    """Your own function of the parameters.

    Parameters
    ----------
    function : a ``jax.numpy`` function of the parameter dict.
    name : its label in tables.
    bounds : its range, which intervals respect.
    lifetime : call it as ``function(params, life)``. ``life`` has the model's ``reliability``, ``cdf``, ``pdf`` and
        ``hazard`` of a time, each also with ``log_`` before it, and its ``cumulative_hazard(t)``, ``quantile(p)`` and
        ``mean()``. Conditions come from the target's ``.at(...)``, or from ``life.at(...)``.

    Examples
    --------
    >>> custom(lambda params: 1 / params["rate"], "MTBF", bounds=(0, math.inf))
    MTBF
    >>> custom(lambda params, life: life.reliability(600) / life.reliability(500), "mission", (0, 1), lifetime=True)
    mission
    """
    if not callable(function) or len(bounds) != 2 or not bounds[0] < bounds[1]:
        raise ValueError("a custom target needs a function, a name and bounds (low, high) with low < high")
    declared = function, Range(*map(float, bounds)), str(name)
    return CustomOfLife(*declared, {}) if lifetime else Custom(*declared)
