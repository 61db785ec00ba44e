"""Estimates and intervals of one scalar target, from any method's solution.

Whatever needs the target's distribution runs in two programs. The first tabulates it, and depends
on the model. The second reads the table, and is shared between models, priors and targets.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.status import Status, flag, usable, worst
from jaxrel._inference.bayes import balanced
from jaxrel._inference.bayes.expansions.expansion import Expansion
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.marginal import Marginal
from jaxrel._inference.bayes.method import Solution
from jaxrel._inference.bayes.tested_lot import marginal_by_draws
from jaxrel._inference.estimate import Checked, invalid_level, normal_quantile, settle, sides
from jaxrel._numerics.roots import with_slope
from jaxrel._numerics.special import eps, nan_unless
from jaxrel._seam.problem import Problem
from jaxrel.losses import Balanced, Loss, SquaredError
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._scale import Scale

_program = program_with(small=TABLE)


def estimate(problem: Problem, solution: Solution, quantity: Quantity, loss: Loss) -> Checked:
    if loss.estimate_kind == "median":
        return quantile(problem, solution, quantity, 0.5)
    if forms := loss.limiting():
        near, elsewhere = (_by_expectation(problem, solution, quantity, form) for form in forms[1:])
        return Checked(*(jnp.where(forms.is_near, *pair) for pair in zip(near, elsewhere, strict=True)))
    return _by_expectation(problem, solution, quantity, loss)


@_program
def _by_expectation(problem: Problem, solution: Solution, quantity: Quantity, loss: Loss) -> Checked:
    bounds, plain = quantity.scale.range, loss.loss if isinstance(loss, Balanced) else loss
    integrands = Integrand.for_estimate(quantity, plain)
    results = [solution.expect(problem, integrand) for integrand in integrands]
    if isinstance(loss, Balanced):
        anchor = balanced.anchor(problem, quantity, loss.weight)
        results = [balanced.blend(anchor, *pair) for pair in zip(integrands, results, strict=True)]
    value, code, error = results[0]
    if integrands[0].part is not None:
        means, codes, errors = (jnp.stack(column) for column in zip(*results, strict=True))
        value, slopes = jax.value_and_grad(plain.inverse)(means)
        code, error = worst(*codes), lax.stop_gradient(errors @ jnp.abs(slopes))
    elif integrands[0].kind == "transform":
        value, slope = with_slope(plain.inverse)(value)
        error = lax.stop_gradient(error * jnp.abs(slope))
    slack = 100 * eps() * jnp.abs(value)
    outside = (value < bounds.low - slack) | (value > bounds.high + slack)
    code = worst(code, flag(outside, Status.OUT_OF_RANGE), flag(jnp.isinf(value), Status.NOT_REPRESENTABLE))
    value += lax.stop_gradient(jnp.clip(value, bounds.low, bounds.high) - value)
    return settle(Checked(value, code, error), solution.code)


def assess(problem: Problem, solution: Solution, quantity: Quantity, loss: Loss) -> tuple[Array, ...]:
    """The estimate, its status, its error and its risk."""
    result = estimate(problem, solution, quantity, loss)
    marginal = _marginal(problem, solution, quantity) if loss.estimate_kind == "median" else None
    return *result, _risk(problem, solution, quantity, loss, result, marginal)


@_program
def _risk(
    problem: Problem, solution: Solution, quantity: Quantity, loss: Loss, found: Checked, marginal: Marginal | None
) -> Array:
    """The posterior expected loss of a Bayes estimate."""

    def extended(result: Checked, infinite: float) -> Array:
        divergent = (result.code == Status.DOES_NOT_EXIST) | (result.code == Status.HEAVY_TAIL)
        return jnp.where(divergent, infinite, nan_unless(usable(result.code), result.value))

    def mean() -> Array:
        return extended(estimate(problem, solution, quantity, SquaredError()), jnp.inf)

    def mean_log() -> Array:
        return extended(solution.expect(problem, Integrand("log", quantity)), jnp.nan)

    if isinstance(loss, Balanced):
        risk = extended(solution.expect(problem, Integrand("incurred", quantity, loss.loss, found.value)), jnp.inf)
        risk = balanced.risk(balanced.anchor(problem, quantity, loss.weight), quantity, loss, found.value, risk)
    elif marginal is not None:
        deviation = marginal.absolute_deviation(quantity.scale.to_link(found.value), quantity.scale)
        risk = jnp.where(jnp.isinf(mean()), jnp.inf, deviation)
    elif (known := loss.known_risk(found.value, mean, mean_log)) is not None:
        risk = jnp.where(jnp.isinf(known), jnp.inf, known)
    else:
        risk = extended(solution.expect(problem, Integrand("incurred", quantity, loss, found.value)), jnp.inf)
    return nan_unless(usable(found.code), risk)


def _marginal(problem: Problem, solution: Solution, quantity: Quantity) -> Marginal:
    if quantity.target.reads_effect:
        return marginal_by_draws(problem, solution, quantity)
    return solution.marginal(problem, quantity)


def _from_link(scale: Scale, result: Checked, earlier: Array) -> Checked:
    value, slope = with_slope(scale.from_link)(result.value)
    error = lax.stop_gradient(jnp.max(jnp.where(jnp.isinf(result.value), 0.0, result.error * slope)))
    return settle(Checked(value, result.code, error), earlier)


def _of_marginal(function: Callable[..., Checked]) -> Callable[..., Checked]:
    """From a function of the marginal, the scale and the solution's status, make one like `estimate`."""
    shared = _program(function)

    @functools.wraps(function)
    def summary(problem: Problem, solution: Solution, quantity: Quantity, *arguments: object) -> Checked:
        return shared(_marginal(problem, solution, quantity), quantity.scale, solution.code, *arguments)

    return summary


def equal_tailed(problem: Problem, solution: Solution, quantity: Quantity, level: Array) -> Checked:
    return (_normal_limits if isinstance(solution, Expansion) else _tail_quantiles)(problem, solution, quantity, level)


@_program
def _normal_limits(problem: Problem, solution: Any, quantity: Quantity, level: Array) -> Checked:
    if quantity.target.reads_effect:
        raise ValueError(f"an expansion has no interval for {quantity!r}: use quadrature or a sampler")
    centre, code, error = solution.expect(problem, Integrand("link", quantity))
    links = centre + sides() * normal_quantile(level) * jnp.sqrt(solution.link_variance(problem, quantity))
    return _from_link(quantity.scale, Checked(links, code, error), worst(invalid_level(level), solution.code))


@_of_marginal
def _tail_quantiles(marginal: Marginal, scale: Scale, code: Array, level: Array) -> Checked:
    links, codes, errors = lax.map(marginal.quantile, (1 + sides() * level) / 2)
    return _from_link(scale, Checked(links, worst(*codes), errors), worst(invalid_level(level), code))


@_of_marginal
def hpd(marginal: Marginal, scale: Scale, code: Array, level: Array) -> Checked:
    return _from_link(scale, marginal.shortest(level, scale), worst(invalid_level(level), code))


@_of_marginal
def mode(marginal: Marginal, scale: Scale, code: Array) -> Checked:
    return _from_link(scale, marginal.mode(scale), code)


@_of_marginal
def quantile(marginal: Marginal, scale: Scale, code: Array, p: Array) -> Checked:
    return _pointwise(lambda level: _from_link(scale, marginal.quantile(level), worst(invalid_level(level), code)), p)


@_of_marginal
def cdf(marginal: Marginal, scale: Scale, code: Array, values: Array) -> Checked:
    def one(value: Array) -> Checked:
        result = marginal.cdf(scale.to_link(jnp.clip(value, *scale.range)))
        return settle(result._replace(value=jnp.where(value < scale.range.low, 0.0, result.value)), code)

    return _pointwise(one, values)


@_of_marginal
def pdf(marginal: Marginal, scale: Scale, code: Array, values: Array) -> Checked:
    def one(value: Array) -> Checked:
        inside = scale.range.contains(value) | jnp.isnan(value)
        link = jnp.where(inside, scale.to_link(value), 0.0)
        density = jnp.exp(marginal.log_pdf(link) - scale.log_slope(link))
        return settle(Checked(jnp.where(inside, density, 0.0), marginal.cdf(link).code), code)

    return _pointwise(one, values)


def _pointwise(function: Callable[[Array], Checked], points: Array) -> Checked:
    if not points.ndim:
        return function(jnp.asarray(points, float))
    results = lax.map(function, points.reshape(-1))
    return jax.tree.map(lambda leaf: leaf.reshape(points.shape), results)
