"""Loss functions.

A Bayes estimate is ``inverse(E[transform(g)])``, so a method need only supply expectations.
Below, g is the target and d the estimate.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrel._numerics.record import Record, as_scalar, internal, is_concrete

__all__ = ["Absolute", "Entropy", "Linex", "Loss", "Precautionary", "SquaredError"]


class Loss(Record):
    """The base of all losses. A subclass declares its numbers as fields and writes three methods."""

    bounded: ClassVar[bool] = False
    """Whether the transform is bounded on [0, 1], so that its expectation always exists there."""
    estimate_kind: ClassVar[str] = "general"
    """``"mean"`` or ``"median"`` if that is the estimate; ``"exponential"`` if the transform can be very close to 1."""

    def __call__(self, estimate: Array, truth: Array) -> Array:
        """The loss incurred."""
        raise NotImplementedError

    def log_transform(self, value: Array, log_value: Array) -> Array:
        """The logarithm of the function whose posterior expectation gives the estimate."""
        raise NotImplementedError

    def inverse(self, log_expectation: Array) -> Array:
        """The estimate, from the logarithm of that expectation."""
        raise NotImplementedError

    @internal
    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array | None:
        """The posterior risk from E[g] and E[log g], or None to integrate the loss itself."""
        return None


class SquaredError(Loss):
    """(d - g)^2. The estimate is the posterior mean."""

    bounded = True
    estimate_kind = "mean"

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return (estimate - truth) ** 2

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(log_expectation)


def _shape(value: Any, name: str) -> Any:
    value = as_scalar(value, name)
    if is_concrete(value) and value == 0:
        raise ValueError(f"{name} must not be 0, where the loss vanishes")
    return value


class Linex(Loss):
    """exp(a (d - g)) - a (d - g) - 1. The estimate is -log(E[exp(-a g)]) / a.

    A positive ``a`` makes overestimation the worse error.
    """

    a: float
    bounded = True
    estimate_kind = "exponential"

    def __post_init__(self) -> None:
        self._set(a=_shape(self.a, "the LINEX shape a"))

    def __call__(self, estimate: Array, truth: Array) -> Array:
        error = self.a * (estimate - truth)
        return jnp.expm1(error) - error

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return -self.a * value

    def inverse(self, log_expectation: Array) -> Array:
        return -log_expectation / self.a

    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array:
        return self.a * (mean() - estimate)


class Entropy(Loss):
    """(d / g)^w - w log(d / g) - 1, for a positive target. The estimate is E[g^-w]^(-1 / w)."""

    w: float

    def __post_init__(self) -> None:
        self._set(w=_shape(self.w, "the entropy shape w"))

    def __call__(self, estimate: Array, truth: Array) -> Array:
        error = self.w * jnp.log(estimate / truth)
        return jnp.expm1(error) - error

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return -self.w * log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(-log_expectation / self.w)

    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array:
        return self.w * (mean_log() - jnp.log(estimate))


class Precautionary(Loss):
    """(d - g)^2 / d, for a positive target. The estimate is sqrt(E[g^2])."""

    bounded = True

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return (estimate - truth) ** 2 / estimate

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return 2.0 * log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(log_expectation / 2.0)

    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array:
        return 2.0 * (estimate - mean())


class Absolute(Loss):
    """|d - g|. The estimate is the posterior median, so it needs quadrature or a sampler."""

    estimate_kind = "median"

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.abs(estimate - truth)
