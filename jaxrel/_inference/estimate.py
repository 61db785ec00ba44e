"""The forms in which results come back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair, Values
from jaxrel._core.checks import check_choice
from jaxrel._core.record import as_scalar, is_concrete, show
from jaxrel._core.status import Status, StatusCode, flag, usable, worst
from jaxrel._model.params import Range
from jaxrel._numerics.newton import Outcome
from jaxrel._numerics.special import nan_unless

T = TypeVar("T")


class Estimate(NamedTuple):
    """A Bayes estimate, with what is known of its quality.

    ``value`` is the estimate, ``status`` its `Status`, ``error`` its quadrature or Monte Carlo error, and ``risk`` its
    posterior expected loss.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior)
    >>> found = post.assess("rate")
    >>> print(f"{found.value:.3f} {found.risk:.3f} {found.status.name}")
    0.800 0.160 OK
    """

    value: Array
    status: Any
    """A `Status`, or an array of them."""
    error: Array
    """The quadrature or Monte Carlo error of ``value``. NaN for Lindley and Tierney-Kadane, which have none."""
    risk: Array
    """The posterior expected loss: the posterior variance under squared error. Infinite where it diverges."""


class Checked(NamedTuple):
    """A value, its status code and its numerical error."""

    value: Array
    code: Array
    error: Any = jnp.nan


def settle(result: Checked, earlier: StatusCode = 0) -> Checked:
    """Make the value NaN if and only if the status is a failure. An ``earlier`` status takes precedence."""
    code = computed_once(worst(earlier, result.code, flag(jnp.any(jnp.isnan(result.value)), Status.OUT_OF_RANGE)))
    return Checked(nan_unless(usable(code), result.value), code, nan_unless(usable(code), jnp.asarray(result.error)))


def check_level(level: Any) -> Any:
    level = as_scalar(level, "level")
    if is_concrete(level) and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {show(level)}")
    return level


def two_sided_level(level: Any, side: str) -> Any:
    """The level of the equal-tailed interval that has the wanted bound as one of its ends."""
    check_choice(side, "side", ("both", "lower", "upper"))
    level = check_level(level)
    if side != "both" and is_concrete(level) and level <= 0.5:
        raise ValueError(f"the level of a one-sided bound must be above 0.5, such as 0.95, got {show(level)}")
    return level if side == "both" else 2 * level - 1


def one_sided(ends: Pair, side: str, bounds: Callable[[], Range]) -> Pair:
    """The interval with the end that is not wanted moved to that of the target's range, unless the bound is NaN."""
    if side == "both":
        return ends
    kept, far = (ends[0], bounds().high) if side == "lower" else (ends[1], bounds().low)
    other = jnp.where(jnp.isnan(kept), kept, far)
    return (kept, other) if side == "lower" else (other, kept)


def invalid_level(level: Array) -> Array:
    return flag(jnp.logical_not((level > 0) & (level < 1)), Status.INVALID_INPUT)


def unresolved(p: Array, draws: Array | int) -> Array:
    """TOO_FEW_DRAWS if a sample's quantile ``p`` would rest on its last few draws, however far out the true one is."""
    return flag(jnp.round(draws * jnp.minimum(p, 1 - p)) < 5, Status.TOO_FEW_DRAWS)


def outcome_status(outcome: Array, unbounded: Status, flat: Status) -> Array:
    """What the end of a Newton search means."""
    failed = jnp.where(outcome == Outcome.UNBOUNDED, unbounded, Status.NOT_CONVERGED)
    return flag(outcome != Outcome.CONVERGED, jnp.where(outcome == Outcome.FLAT, flat, failed))


def normal_quantile(level: Array) -> Array:
    """The z for which a standard normal lies within -z and z with this probability. It compiles faster than ndtri."""
    return math.sqrt(2) * lax.erf_inv(jnp.asarray(level, float))


def limits(interval: Array) -> Pair:
    """Split the last axis into (low, high). NumPy does that for known values, where JAX would compile."""
    if is_concrete(interval):
        return jax.device_put((np.asarray(interval)[..., 0], np.asarray(interval)[..., 1]))
    return interval[..., 0], interval[..., 1]


def sides() -> Values:
    """A new array each time: JAX ties a NumPy constant to the precision in which it first traced it."""
    return np.array([-1.0, 1.0])


@jax.custom_jvp
def without_derivative(source: T) -> T:
    """For what random draws are made from. A derivative that silently left them out would be wrong."""
    return source


@without_derivative.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    raise ValueError("random draws have no derivative: differentiate post.estimate, or use jax.lax.stop_gradient(post)")
