"""The age at which it pays to replace a unit that still works."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.programs import program, program_with
from jaxrel._core.arrays import Pair
from jaxrel._core.record import as_scalar, is_concrete
from jaxrel._core.status import quietly, warn
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params, Range
from jaxrel._model.ready import traced_model
from jaxrel._numerics.roots import implicit, solve_increasing
from jaxrel._numerics.special import eps, finite_or, log_huge
from jaxrel.targets import mean_life, mean_repairs
from jaxrel.targets._base import Pointwise, Target, points
from jaxrel.targets._quantity import Quantity, each
from jaxrel.targets._ready import quantity

_NODES = 129
_ANGLES = np.pi * (np.arange(_NODES)[::-1] + 0.5) / _NODES
_ZOOMS = 2


class Replacement(NamedTuple):
    """From `replacement`: the best ``age``, and the long-run ``cost_rate`` of replacing at that age.

    ``cost_rate_without`` is that of running to failure. It is NaN for a repairable system, and from a posterior whose
    mean life does not exist. ``error`` is the relative error of the cost rate that comes from interpolating the life,
    and from the ages beyond those that were tried.

    >>> from jaxrel import families
    >>> float(replacement(families.exponential.fix(rate=0.01), planned=1.0, failure=5.0).age)
    inf
    """

    age: Array
    cost_rate: Array
    cost_rate_without: Array
    error: Array


class _OnePlusReliability(Pointwise):
    """The 1 makes a posterior method's tolerance an absolute one."""

    symbol = "1 + R"

    def range(self, family: object) -> Range:
        return Range(0.5, 1e30)

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return jnp.log1p(finite_or(family.curve("reliability", self.point, params), 0.0))


def replacement(
    result: object, planned: float, failure: float, *, at: Mapping[str, object] | None = None
) -> Replacement:
    """The age of replacement with the least cost in the long run. It is infinite if replacing never pays.

    A unit is replaced at that age or at failure, which costs (planned R + failure F) over the integral of R. A system
    under `models.Repairable` is repaired at each failure instead, which costs (planned + failure x repairs) over the
    age. From a posterior, R and the repairs are the predictive ones. The result is differentiable in the costs, and in
    whatever ``result`` is.

    Parameters
    ----------
    result : a `Fit`, a `Posterior`, or a model with every parameter fixed.
    planned, failure : the costs of a planned replacement and of a failure.
    at : the conditions, for a model that needs any.

    Examples
    --------
    >>> from jaxrel import families
    >>> print(f"{replacement(families.weibull.fix(shape=2.5, scale=1000.0), planned=1.0, failure=5.0).age:.1f}")
    493.0
    """
    planned, failure = (
        points(as_scalar(cost, name), name, lambda x: x > 0, "a positive cost")
        for name, cost in (("planned", planned), ("failure", failure))
    )
    model = result.family if isinstance(result, Fit | Posterior) else traced_model(result)
    if model.free and not isinstance(result, Fit | Posterior):
        raise ValueError(f"replacement needs a fit or a posterior, or else fixed values of {', '.join(model.free)}")
    is_repaired = model.repairs is not None
    if model.repairs and model.repairs.repair != "minimal":
        raise ValueError("the best age needs minimal repair. For another, compare the costs of targets.mean_repairs")

    def curve(source: object, log_t: Array) -> Array:
        """R, or the mean number of repairs."""
        t = jnp.exp(log_t)
        return estimate(source, mean_repairs(t)) if is_repaired else estimate(source, _OnePlusReliability(t)) - 1

    def estimate(source: Any, target: Target) -> Array:
        target = target.at(**at or {})
        return source.estimate(target) if model.free else _known(quantity(target, source))

    source, ratio = result if model.free else model, lax.stop_gradient(planned / failure)
    low, high = jnp.full((), -log_huge() / 3), jnp.full((), log_huge() / 3)
    with quietly():
        if is_repaired:
            # As many times as on the grids, so that one program serves them all.
            far = jnp.linspace(0.0, high, _NODES)
            rate = _if_it_has_a_value(lambda given: _last_rate(far, curve(given, far)), source)
        else:
            rate = 1 / _if_it_has_a_value(lambda given: estimate(given, mean_life()), source)
        for _ in range(_ZOOMS):
            log_t = jnp.linspace(low, high, _NODES)
            low, high = _zoomed(log_t, curve(lax.stop_gradient(source), log_t), ratio, is_repaired)
    log_t = low + (high - low) * (1 + np.cos(_ANGLES)) / 2
    found = _best(low, high, curve(source, log_t), rate, planned, failure, is_repaired)
    if is_concrete(found.cost_rate) and np.isnan(found.cost_rate):
        warn("the cost rate still falls at the greatest age that could be tried, and its least value was not found")
    return found


def _if_it_has_a_value(function: Callable[[Any], Array], source: object) -> Array:
    """``function(source)``. If that is not finite it has no derivative, so that it spoils none of the others."""
    still = lax.stop_gradient(source)
    value = function(still)
    if is_concrete(source):
        return value

    def gated(leaf: Array, fixed: Array) -> Array:
        return leaf if is_concrete(leaf) else jnp.where(jnp.isfinite(value), leaf, fixed)

    return function(jax.tree.map(gated, source, still))


@program
def _last_rate(log_t: Array, repairs: Array) -> Array:
    """What the rate of repairs tends to: 0, a constant or infinity, as its last known values fall, stay or rise."""
    known = (repairs > 0) & (repairs < jnp.inf)
    last = jnp.maximum(_NODES - 1 - jnp.argmax(known[::-1]), 1)
    earlier, later = (repairs[place] * jnp.exp(-log_t[place]) for place in (last - 1, last))
    return jnp.where(
        jnp.abs(later / earlier - 1) < eps() ** 0.4,
        later,
        jnp.where(later < earlier, 0.0, lax.stop_gradient(later) * jnp.inf),
    )


@program
def _known(wanted: Quantity) -> Array:
    return each(wanted, lambda element: element.value(wanted.model.read({})))


@program_with(static=(3,))
def _zoomed(log_t: Array, values: Array, ratio: Array, is_repaired: bool) -> Pair:
    """The stretch of a grid outside which replacing is sure to be too early, or too late to matter."""
    floor = eps() ** 0.5
    early = (values if is_repaired else 1 - values) < jnp.maximum(1e-3 * jnp.minimum(ratio, 1.0), floor)
    late = ~(values < 1e3 * ratio) if is_repaired else values < floor
    last = jnp.where(late.any(), jnp.argmax(late & (jnp.cumsum(~early & ~jnp.isnan(values)) > 0)), log_t.size - 1)
    first = jnp.max(jnp.where(early & (jnp.arange(log_t.size) < last), jnp.arange(log_t.size), 0))
    return log_t[first] - (log_t[last] - log_t[first]) * 0.5, jnp.minimum(log_t[last], log_t[first] + 60.0)


def _series(values: Array) -> Array:
    """The Chebyshev coefficients of a function with these values at the nodes."""
    cosines = np.cos(np.arange(_NODES)[:, None] * _ANGLES) * np.where(np.arange(_NODES) > 0, 2, 1)[:, None] / _NODES
    return jnp.matmul(cosines, values, precision="highest")


def _at(series: Array, u: Array) -> Array:
    return jnp.sum(series * jnp.cos(np.arange(_NODES) * jnp.arccos(u)))


def _log_rate(u: Array, inputs: tuple[Array, ...], is_repaired: bool) -> Array:
    """At the age that lies at ``u`` between -1 and 1."""
    series, low, high, planned, failure = inputs
    log_t = low + (high - low) * (1 + u) / 2
    if is_repaired:
        return jnp.log(planned + failure * jnp.exp(_at(series, u))) - log_t
    nodes, weights = np.polynomial.legendre.leggauss(96)
    inner = -1 + (u + 1) * (nodes + 1) / 2
    terms = jax.vmap(_at, (None, 0))(series, inner) * jnp.exp((high - low) * (inner - u) / 2)
    running = jnp.exp(low - log_t) + jnp.sum(weights * terms) * (log_t - low) / 2
    return jnp.log(failure + (planned - failure) * _at(series, u)) - jnp.log(running) - log_t


@program_with(static=(6,))
def _best(
    low: Array, high: Array, values: Array, last_rate: Array, planned: Array, failure: Array, is_repaired: bool
) -> Replacement:
    """``last_rate`` is that of failures, in the long run and with no planned replacement."""
    series = _series(jnp.log(values) if is_repaired else values)
    inputs, rate = (series, low, high, planned, failure), functools.partial(_log_rate, is_repaired=is_repaired)
    still, grid = lax.stop_gradient(inputs), jnp.asarray(np.cos(_ANGLES))
    rates = jax.vmap(rate, (0, None))(grid, still)
    place, error = jnp.argmin(finite_or(rates, jnp.inf)), 10 * jnp.max(jnp.abs(still[0][-8:]))
    is_known = jnp.isfinite(last_rate)
    without = jnp.where(is_known, failure * finite_or(last_rate, 0.0), lax.stop_gradient(last_rate))
    margin, log_without = jnp.maximum(10 * eps() ** 0.5, error), jnp.log(lax.stop_gradient(without))
    pays = rates[place] < jnp.fmin(rates[-1], log_without) - margin
    place, slope = jnp.clip(jnp.where(pays, place, 1), 1, _NODES - 2), jax.grad(rate)
    root = solve_increasing(lambda u: (slope(u, still), None), grid[place], 0.1, grid[place - 1], grid[place + 1])
    u = implicit(slope, jnp.where(pays, root, grid[place]), inputs)
    # If the limit is above a rate that still falls, the best age lies beyond the grid.
    never = log_without < rates[-1] + margin
    age = jnp.where(pays, jnp.exp(low + (high - low) * (1 + u) / 2), jnp.where(never, jnp.inf, jnp.nan))
    cost = jnp.where(pays, jnp.exp(rate(u, inputs)), jnp.where(never, without, jnp.nan))
    if is_repaired:
        return Replacement(age, cost, jnp.full((), jnp.nan), error)
    # At a greater age the rate is at least that of the failures so far, spread over the whole mean life.
    least = lax.stop_gradient(without * (1 - values[-1]) / cost)
    return Replacement(age, cost, without, error + jnp.fmax(1 - least, 0.0))
