"""Weighted means over the lattice, with what is needed to estimate their errors."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair
from jaxrel._numerics.special import eps, finite_or, log_huge


class Weights(NamedTuple):
    """Probabilities on some axes of the lattice, as factors that broadcast against each other."""

    logs: Sequence[Array]
    factors: Sequence[Array]
    marginals: Sequence[Array]

    @property
    def joint(self) -> Pair:
        """The weights, and their logarithms."""
        return functools.reduce(operator.mul, self.factors), functools.reduce(operator.add, self.logs)


class Mean(NamedTuple):
    value: Array
    profiles: list[Array]
    """The sum's terms along each axis, less what a constant integrand would give."""


def _along_axes(terms: Array) -> list[Array]:
    return [jnp.sum(terms, tuple(set(range(terms.ndim)) - {axis})) for axis in range(terms.ndim)]


def _without_overflow(values: Array, log_weight: Array) -> Array:
    """A value that overflows where there is no weight to speak of is left to the tail scan."""
    return jnp.where(~(values < jnp.inf) & (log_weight < math.log(eps())), 0.0, values)


def mean(values: Array, weights: Weights) -> tuple[Mean, Array]:
    """E[f], and E|f|."""
    weight, log_weight = weights.joint
    terms = weight * jnp.where(log_weight > -jnp.inf, _without_overflow(values, log_weight), 0.0)
    total = jnp.sum(terms)
    profiles = [part - base * total for part, base in zip(_along_axes(terms), weights.marginals, strict=True)]
    return Mean(total, profiles), jnp.sum(jnp.abs(terms))


def log_mean(log_values: Array, weights: Weights) -> Mean:
    """log E[f], with profiles relative to E[f].

    The terms are scaled by the largest in the middle of the inner axes, which spares a pass over
    them all. If that overflows, f peaks far from the posterior, and the profiles are NaN.
    """
    log_weight = weights.joint[1]
    log_terms = _without_overflow(log_values, log_weight) + log_weight
    middle = log_terms[(slice(None), *(size // 2 for size in log_terms.shape[1:]))]
    shift = computed_once(lax.stop_gradient(finite_or(jnp.max(middle), 0.0)))
    sums = _along_axes(fast.exp(log_terms - shift))
    total = jnp.sum(sums[0])
    profiles = [part / total - base for part, base in zip(sums, weights.marginals, strict=True)]
    return Mean(shift + jnp.log(total), profiles)


def log_mean_near_one(log_values: Array, weights: Weights) -> Mean:
    """Like `log_mean`, as shift + log1p(E[expm1(log f - shift)]), which keeps the last digits of an f close to 1."""
    weight, log_weight = weights.joint
    log_values = _without_overflow(log_values, log_weight)
    # Relative to this, the largest term equals the largest weight.
    top = lax.stop_gradient(jnp.max(log_values + log_weight) - jnp.max(log_weight))
    shift = jnp.where(jnp.abs(top) < 1.0, 0.0, finite_or(top, 0.0))
    # Where f alone would overflow, part of it moves into the weight.
    excess, huge = log_values - shift, log_huge() - 10.0
    far = excess > huge
    terms = jnp.where(far, math.exp(-huge), weight) * fast.expm1(jnp.where(far, excess + log_weight + huge, excess))
    sums = _along_axes(computed_once(terms))
    total = jnp.where(top == -jnp.inf, 0.0, jnp.sum(sums[0]))
    profiles = [(part - total * base) / (1 + total) for part, base in zip(sums, weights.marginals, strict=True)]
    return Mean(jnp.where(top == -jnp.inf, top, shift + jnp.log1p(total)), profiles)
