"""How long a test must be to demonstrate a reliability or a mean life."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.programs import program, program_with
from jaxrel._core.arrays import Pair, Real, Scalar
from jaxrel._core.checks import whole
from jaxrel._core.keywords import also_named
from jaxrel._core.record import as_scalar, is_concrete, quoted
from jaxrel._numerics.incomplete import log_beta_tails, log_gamma_tails
from jaxrel._numerics.roots import implicit, least_count, solve_increasing, with_slope
from jaxrel._numerics.special import eps, log_expm1_of_log
from jaxrel.priors._distributions import is_distribution
from jaxrel.targets._base import points


class Demonstration(NamedTuple):
    """From `demonstration`: run ``units`` for ``missions`` times the mission's length.

    ``consumer_risk`` is the chance that a product with just the stated reliability passes.

    >>> demonstration(0.9, 0.9).units
    22
    """

    units: Array | int
    missions: Array
    consumer_risk: Array


def _chance(value: float, name: str) -> Array:
    return points(as_scalar(value, name), name, lambda p: (p > 0) & (p < 1), "strictly between 0 and 1")


def _positive(value: Scalar, name: str) -> Any:
    return points(as_scalar(value, name), name, lambda x: x > 0, "positive")


def log_passing(units: Scalar, failures: int, log_hazard: Array) -> Pair:
    """The logarithms of the chances that at most ``failures`` of the units fail, and that more do."""
    return log_beta_tails(1.0 * (units - failures), failures + 1.0, -log_expm1_of_log(log_hazard))


@also_named("confidence", "level")
def demonstration(
    reliability: float,
    confidence: float,
    failures: int = 0,
    shape: float | None = None,
    missions: float = 1,
    units: int | None = None,
) -> Demonstration:
    """The least test that shows a reliability, if it ends with at most so many failures. It is exact.

    Parameters
    ----------
    reliability, confidence : what is to be shown for one mission, and how surely. ``level`` is another name for
        the confidence.
    failures : how many are allowed.
    shape : a known Weibull shape, with which a longer test can stand for more units.
    missions : the test's length, as a multiple of the mission's.
    units : give these to solve for the ``missions``, which are then differentiable, instead of for the units.

    Examples
    --------
    >>> print(f"{demonstration(0.9, 0.95, shape=2.0, units=20).missions:.3f}")
    1.192
    """
    level, risk = jnp.log(-jnp.log(_chance(reliability, "reliability"))), 1 - _chance(confidence, "confidence")
    failures, missions = whole(failures, "failures", 0), _positive(missions, "missions")
    longer = not is_concrete(missions) or missions != 1
    if shape is None and (longer or units is not None):
        raise ValueError(
            "a test that is not one mission long needs the Weibull shape, which is 1 for a constant hazard"
        )
    power = _positive(1.0 if shape is None else shape, "shape")
    if units is None:
        found, passing = _least_units(level + power * jnp.log(missions), risk, failures)
        return Demonstration(
            int(found) if is_concrete(found) and not jnp.isnan(found) else found, missions[()], passing
        )
    if longer:
        raise ValueError("give units or missions, and the other is solved for")
    if whole(units, "units") <= failures:
        raise ValueError(f"a test of {units} units cannot have more than {failures} failures, so it shows nothing")
    return Demonstration(int(units), jnp.exp((_needed_level(1.0 * units, risk, failures) - level) / power), risk)


@program_with(static=(2,))
def _least_units(level: Array, risk: Array, failures: int) -> Pair:
    def failing(spare: Array, given: Array) -> Array:
        return -log_passing(failures + 1 + spare, failures, given)[0]

    # A risk that is met exactly, as 0.5^2 = 0.25 is, must not be lost to rounding.
    units = failures + 1 + least_count(failing, level, -jnp.log(risk) * (1 - 100 * eps()), 0.1 / eps())
    return units, jnp.exp(log_passing(units, failures, level)[0])


def _root(excess: Callable[[Array, Any], Array], start: Array, inputs: Any) -> Array:
    still = lax.stop_gradient(inputs)
    return implicit(
        excess, solve_increasing(with_slope(lambda x: excess(x, still)), lax.stop_gradient(start), 1.0), inputs
    )


@program_with(static=(2,))
def _needed_level(units: Scalar, risk: Array, failures: int) -> Array:
    """Each unit's log cumulative hazard, at which the test is passed with this chance."""

    def excess(level: Array, given: Pair) -> Array:
        return jnp.log(given[1]) - log_passing(given[0], failures, level)[0]

    return _root(excess, jnp.log((failures + 1) / units), (units, risk))


@also_named("confidence", "level")
def total_time(mean_life: float, confidence: float, failures: int = 0, prior: Any = None) -> Array:
    """The running time, over all units, that shows a mean life under a constant hazard. It is exact.

    Parameters
    ----------
    mean_life, confidence : what is to be shown, and how surely. ``level`` is another name for the confidence.
    failures : how many are allowed. Units that fail are replaced or repaired.
    prior : a NumPyro gamma distribution of the failure rate. The confidence is then the posterior probability after
        that many failures, and the time is 0 if the prior alone is enough.

    Examples
    --------
    >>> print(f"{total_time(1000.0, 0.9):.0f}")
    2303
    """
    if prior is not None and not (is_distribution(prior) and type(prior).__name__ == "Gamma" and not prior.batch_shape):
        raise ValueError(f"prior must be one gamma distribution of the failure rate, not {quoted(prior)}")
    shape, earlier = (1.0, 0.0) if prior is None else (_positive(prior.concentration, "the prior's shape"), prior.rate)
    count = _gamma_quantile(shape + whole(failures, "failures", 0), _chance(confidence, "confidence"))
    return jnp.maximum(count * _positive(mean_life, "mean_life") - earlier, 0.0)


@program
def _gamma_quantile(shape: Real, p: Array) -> Array:
    def excess(log_x: Array, given: Pair) -> Array:
        return jnp.log1p(-given[1]) - log_gamma_tails(given[0], log_x)[1]

    return jnp.exp(_root(excess, jnp.log(shape), (shape, p)))
