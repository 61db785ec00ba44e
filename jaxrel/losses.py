"""Loss functions.

A Bayes estimate is ``inverse(E[transform(g)])``, so a method need only supply expectations.
Below, g is the target and d the estimate.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel._compile import fast
from jaxrel._core.arrays import AnyArray
from jaxrel._core.record import Record, as_scalar, internal, is_concrete, quoted, show, static
from jaxrel._numerics.stirling import exp_remainder, log1p_ratio

__all__ = [
    "Absolute",
    "Balanced",
    "DeGroot",
    "Entropy",
    "Linex",
    "Loss",
    "Precautionary",
    "SquaredError",
    "SquaredLogError",
    "WeightedSquaredError",
]


Transformed = Array | tuple[Array, ...]
"""A loss's transform of the target, or several of them."""


class Loss(Record):
    """The base of all losses. A subclass declares its numbers as fields and writes three methods.

    They are ``__call__``, ``inverse``, and one of ``transform`` and ``log_transform``. Either transform may return a
    tuple, to ask for several expectations, and ``inverse`` then gets them all.

    >>> class Relative(Loss):
    ...     def __call__(self, estimate, truth):
    ...         return (estimate / truth - 1) ** 2
    ...
    ...     def transform(self, value):
    ...         return 1 / value, 1 / value**2
    ...
    ...     def inverse(self, means):
    ...         return means[0] / means[1]
    """

    bounded: ClassVar[bool] = False
    """Whether the transform is bounded on [0, 1], so that its expectation always exists there."""
    estimate_kind: ClassVar[str] = "general"
    """``"mean"`` or ``"median"`` if that is the estimate; ``"exponential"`` if the transform can be very close to 1."""

    def __call__(self, estimate: Array, truth: Array) -> Array:
        """The loss incurred."""
        raise NotImplementedError

    def transform(self, value: Array) -> Transformed:
        """The function of the target's ``value``, of either sign, whose posterior expectation gives the estimate."""
        raise NotImplementedError

    def log_transform(self, value: Array, log_value: Array) -> Transformed:
        """The logarithm of that function, if it is positive, from the target's ``value`` and its ``log_value``.

        It cannot overflow, and it suits Tierney-Kadane.
        """
        raise NotImplementedError

    def inverse(self, log_expectation: Array) -> Array:
        """The estimate, from the expectation. That comes as a ``log_expectation`` if the loss has `log_transform`."""
        raise NotImplementedError

    @property
    @internal
    def in_logs(self) -> bool:
        """A subclass of a built-in loss may replace its `log_transform` with a `transform`."""
        written = (
            vars(kind).keys() & {"log_transform", "transform"} for kind in type(self).__mro__ if kind is not Loss
        )
        return "log_transform" in next(filter(None, written), ())

    @internal
    def transformed(self, value: Array, log_value: Array) -> Transformed:
        return self.log_transform(value, log_value) if self.in_logs else self.transform(value)

    @internal
    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array | None:
        """The posterior risk from E[g] and E[log g], or None to integrate the loss itself."""
        return None

    @internal
    def limiting(self) -> "Limiting | None":
        """None unless its shape may be one at which the estimate is a limit."""
        return None


class Limiting(NamedTuple):
    """Two forms of a loss whose own formula for the estimate is 0 / 0 at some value of its shape."""

    is_near: Array
    near: Loss
    elsewhere: Loss


class SquaredError(Loss):
    """(d - g)^2. The estimate is the posterior mean.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', SquaredError()):.3f}")
    0.800
    """

    bounded = True
    estimate_kind = "mean"

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return (estimate - truth) ** 2

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(log_expectation)


def _shape(value: object, name: str) -> AnyArray:
    value = as_scalar(value, name)
    if is_concrete(value) and value == 0:
        raise ValueError(f"{name} must not be 0, where the loss vanishes")
    return value


class Linex(Loss):
    """exp(a (d - g)) - a (d - g) - 1. The estimate is -log(E[exp(-a g)]) / a.

    A positive ``a`` makes overestimation the worse error. At 0 the estimate is the posterior mean, and is smooth in
    ``a``.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', Linex(1.0)):.3f}")
    0.729
    """

    a: float
    _may_be_zero: bool = static(default=False, init=False)
    bounded = True
    estimate_kind = "exponential"

    def __post_init__(self) -> None:
        a = as_scalar(self.a, "the LINEX shape a")
        self._set(a=a, _may_be_zero=not is_concrete(a) or bool(abs(a) == 0))

    def limiting(self) -> "Limiting | None":
        if not self._may_be_zero:
            return None
        is_near = jnp.abs(self.a) < 1e-9
        elsewhere = self._replace(a=jnp.where(is_near, 1e-9, self.a), _may_be_zero=False)
        return Limiting(is_near, _LinexNearZero(jnp.where(is_near, self.a, 0.0)), elsewhere)

    def __call__(self, estimate: Array, truth: Array) -> Array:
        error = self.a * (estimate - truth)
        return fast.expm1(error) - error

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return -self.a * value

    def inverse(self, log_expectation: Array) -> Array:
        return -log_expectation / self.a

    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array:
        return self.a * (mean() - estimate)


class _LinexNearZero(Loss):
    """The same estimate from h = (1 - exp(-a g)) / a, which is g at a = 0."""

    a: Array
    bounded = True

    def transform(self, value: Array) -> Array:
        return value * (1 - self.a * value * exp_remainder(-self.a * value))

    def inverse(self, log_expectation: Array) -> Array:
        return log_expectation * log1p_ratio(-self.a * log_expectation)


class Entropy(Loss):
    """(d / g)^w - w log(d / g) - 1, for a positive target. The estimate is E[g^-w]^(-1 / w).

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', Entropy(1.0)):.3f}")
    0.600
    """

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
    """(d - g)^2 / d, for a positive target. The estimate is sqrt(E[g^2]).

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', Precautionary()):.3f}")
    0.894
    """

    bounded = True

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return (estimate - truth) ** 2 / estimate

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return 2.0 * log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(log_expectation / 2.0)

    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array:
        return 2.0 * (estimate - mean())


class WeightedSquaredError(Loss):
    """(d - g)^2 / g^power, for a positive target. The estimate is E[g^(1 - power)] / E[g^-power].

    ``power=2`` is also called the quadratic, or minimum expected, loss.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', WeightedSquaredError(2.0)):.3f}")
    0.400
    """

    power: float = 1.0

    def __post_init__(self) -> None:
        self._set(power=as_scalar(self.power, "power"))

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return (estimate - truth) ** 2 / truth**self.power

    def log_transform(self, value: Array, log_value: Array) -> tuple[Array, Array]:
        return (1.0 - self.power) * log_value, -self.power * log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(log_expectation[0] - log_expectation[1])


class DeGroot(Loss):
    """((d - g) / d)^2, for a positive target. The estimate is E[g^2] / E[g].

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', DeGroot()):.3f}")
    1.000
    """

    bounded = True

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return (1.0 - truth / estimate) ** 2

    def log_transform(self, value: Array, log_value: Array) -> tuple[Array, Array]:
        return 2.0 * log_value, log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(log_expectation[0] - log_expectation[1])

    def known_risk(self, estimate: Array, mean: Callable[[], Array], mean_log: Callable[[], Array]) -> Array:
        return 1.0 - mean() / estimate


class SquaredLogError(Loss):
    """(log d - log g)^2, for a positive target. The estimate is exp(E[log g]).

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', SquaredLogError()):.3f}")
    0.702
    """

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.log(estimate / truth) ** 2

    def transformed(self, value: Array, log_value: Array) -> Array:
        return log_value

    def inverse(self, log_expectation: Array) -> Array:
        return jnp.exp(log_expectation)


class Balanced(Loss):
    """weight * L(d, MLE) + (1 - weight) * L(d, g), for any loss L whose estimate comes from expectations.

    Under squared error the estimate is weight * MLE + (1 - weight) * E[g]. Called, and so in a study's ``risk``, it
    gives L(d, g) alone.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', Balanced(SquaredError(), 0.5)):.3f}")
    0.650
    """

    loss: Loss
    weight: float

    def __post_init__(self) -> None:
        if not isinstance(self.loss, Loss) or isinstance(self.loss, Balanced) or self.loss.estimate_kind == "median":
            raise ValueError(f"Balanced needs a loss such as SquaredError() or Linex(1.0), not {quoted(self.loss)}")
        self._set(weight=as_scalar(self.weight, "weight"))
        if is_concrete(self.weight) and not 0 <= self.weight <= 1:
            raise ValueError(f"the weight on the MLE must be from 0 to 1, got {show(self.weight)}")

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return self.loss(estimate, truth)

    def limiting(self) -> Limiting | None:
        forms = self.loss.limiting()
        return forms and Limiting(forms.is_near, *(self._replace(loss=loss) for loss in forms[1:]))


class Absolute(Loss):
    """abs(d - g). The estimate is the posterior median, so it needs quadrature or a sampler.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> print(f"{post.estimate('rate', Absolute()):.3f}")
    0.734
    """

    estimate_kind = "median"

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return jnp.abs(estimate - truth)
