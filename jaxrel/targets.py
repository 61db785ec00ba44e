"""Quantities to estimate.

Wherever a target is asked for, a parameter's name or a ``jax.numpy`` function of the parameter
dict will do as well. ``t`` and ``p`` may be arrays, and the result then has their shape.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxrel._model.averages import MeanResidualLife, ShannonEntropy, Variation
from jaxrel._model.columns import Numbers
from jaxrel._model.comparisons import AccelerationFactor, Incidence, StressStrength
from jaxrel._model.conditions import GROUP, as_label, read_conditions
from jaxrel._model.params import Range
from jaxrel._model.targets import Custom, Hazard, MeanLife, Quantile, Reliability, Target, points
from jaxrel._numerics.checks import whole
from jaxrel._numerics.record import as_scalar

__all__ = [
    "Target",
    "acceleration_factor",
    "coefficient_of_variation",
    "custom",
    "entropy",
    "hazard",
    "incidence",
    "mean_life",
    "mean_residual_life",
    "quantile",
    "reliability",
    "stress_strength",
]


def reliability(t: Numbers) -> Target:
    """R(t), the probability of surviving beyond ``t``."""
    return Reliability(points(t, "t", lambda t: (t >= 0) & (t < math.inf), "finite and not negative"))


def hazard(t: Numbers) -> Target:
    """h(t) = f(t) / R(t), the failure rate at ``t``."""
    return Hazard(points(t, "t", lambda t: (t > 0) & (t < math.inf), "positive and finite"))


def quantile(p: Numbers) -> Target:
    """The time by which a fraction ``p`` has failed: ``quantile(0.1)`` is the B10 life."""
    return Quantile(points(p, "p", lambda p: (p > 0) & (p < 1), "strictly between 0 and 1"))


def mean_life() -> Target:
    """The mean time to failure, which is infinite for a heavy tail."""
    return MeanLife()


def mean_residual_life(t: Numbers) -> Target:
    """E[T - t | T > t], the mean further life of a unit that has survived to ``t``."""
    return MeanResidualLife(points(t, "t", lambda t: (t >= 0) & (t < math.inf), "finite and not negative"))


def coefficient_of_variation() -> Target:
    """The standard deviation of life over its mean. It is infinite if the variance is."""
    return Variation()


def entropy() -> Target:
    """Shannon's entropy -E[log f(T)], in nats. It may be negative, and it shifts with the unit of time."""
    return ShannonEntropy()


def incidence(cause: str, t: Numbers) -> Target:
    """The probability of failing from ``cause`` by ``t``, which may be infinite, with the other modes acting too."""
    return Incidence(points(t, "t", lambda t: t > 0, "positive"), as_label(cause))


def stress_strength(strength: Any, stress: Any, s: int = 1, k: int = 1) -> Target:
    """The probability that at least ``s`` of ``k`` independent strengths exceed one stress.

    ``strength`` and ``stress`` are labels of groups, or dicts of conditions.
    """
    s, k = whole(s, "s"), whole(k, "k")
    if not s <= k <= 200:
        raise ValueError(f"s must be at most k, and k at most 200, got s = {s} and k = {k}")
    first, second = (read_conditions(x if isinstance(x, Mapping) else {GROUP: x}, ()) for x in (strength, stress))
    return StressStrength(first, second, s, k)


def acceleration_factor(test: Mapping[str, Any], use: Mapping[str, Any], p: float = 0.5) -> Target:
    """How many times longer life is under the conditions ``use`` than under ``test``.

    It is the ratio of the ``p`` quantiles. Where stress only rescales time, ``p`` does not matter.
    """
    level = points(as_scalar(p, "p"), "p", lambda p: (p > 0) & (p < 1), "strictly between 0 and 1")
    return AccelerationFactor(read_conditions(test, ()), read_conditions(use, ()), level)


def custom(
    function: Callable[[Mapping[str, Array]], Any], name: str, bounds: tuple[float, float] = (-math.inf, math.inf)
) -> Target:
    """Your own function of the parameters, with a name for tables and a range that intervals respect.

    >>> custom(lambda params: 1 / params["rate"], "MTBF", bounds=(0, math.inf))
    MTBF
    """
    if not callable(function) or len(bounds) != 2 or not bounds[0] < bounds[1]:
        raise ValueError("a custom target needs a function, a name and bounds (low, high) with low < high")
    return Custom(function, Range(*map(float, bounds)), str(name))
