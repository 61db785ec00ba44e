"""Estimates and intervals of one scalar target, from any method's solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel._inference.estimate import Checked, invalid_level, settle, sides
from jaxrel._inference.expansion import Expansion
from jaxrel._inference.integrand import Integrand
from jaxrel._inference.method import Solution
from jaxrel._inference.problem import Problem
from jaxrel._model.status import Status, flag, usable, worst
from jaxrel._model.targets import Target
from jaxrel._numerics.roots import with_slope
from jaxrel._numerics.special import eps, nan_unless
from jaxrel.losses import Absolute, Loss, SquaredError


def estimate(problem: Problem, solution: Solution, target: Target, loss: Loss) -> Checked:
    bounds = target.range(problem.family)
    if isinstance(loss, Absolute):
        return _from_link(problem, solution, target, solution.marginal(problem, target).quantile(jnp.asarray(0.5)))
    if isinstance(loss, SquaredError) and bounds.low < 0:
        value, code, error = solution.expect(problem, Integrand("value", target))
    else:
        log_mean, code, error = solution.expect(problem, Integrand("transform", target, loss))
        value, slope = with_slope(loss.inverse)(log_mean)
        error = lax.stop_gradient(error * jnp.abs(slope))
    slack = 100 * eps() * jnp.abs(value)
    outside = (value < bounds.low - slack) | (value > bounds.high + slack)
    code = worst(code, flag(outside, Status.OUT_OF_RANGE), flag(jnp.isinf(value), Status.NOT_REPRESENTABLE))
    value += lax.stop_gradient(jnp.clip(value, bounds.low, bounds.high) - value)
    return settle(Checked(value, code, error), solution.code)


def risk(problem: Problem, solution: Solution, target: Target, loss: Loss, value: Array) -> Array:
    """The posterior expected loss of the Bayes estimate ``value``."""

    def extended(result: Checked, infinite: float) -> Array:
        divergent = (result.code == Status.DOES_NOT_EXIST) | (result.code == Status.HEAVY_TAIL)
        return jnp.where(divergent, infinite, nan_unless(usable(result.code), result.value))

    @functools.cache
    def mean() -> Array:
        return extended(estimate(problem, solution, target, SquaredError()), jnp.inf)

    if isinstance(loss, Absolute):
        link = target.to_link(problem.family, value)
        return jnp.where(jnp.isinf(mean()), jnp.inf, solution.marginal(problem, target).absolute_deviation(link))
    known = loss._risk(value, mean, lambda: extended(solution.expect(problem, Integrand("log", target)), jnp.nan))
    if known is None:
        return extended(solution.expect(problem, Integrand("incurred", target, loss, value)), jnp.inf)
    return jnp.where(jnp.isinf(known), jnp.inf, known)


def _from_link(problem: Problem, solution: Solution, target: Target, result: Checked, earlier: Any = 0) -> Checked:
    value, slope = with_slope(lambda link: target.from_link(problem.family, link))(result.value)
    error = lax.stop_gradient(jnp.max(jnp.where(jnp.isinf(result.value), 0.0, result.error * slope)))
    return settle(Checked(value, result.code, error), worst(earlier, solution.code))


def equal_tailed(problem: Problem, solution: Solution, target: Target, level: Array) -> Checked:
    p = (1 + sides() * level) / 2
    if isinstance(solution, Expansion):
        centre, code, error = solution.expect(problem, Integrand("link", target))
        result = Checked(centre + ndtri(p) * jnp.sqrt(solution.link_variance(problem, target)), code, error)
    else:
        links, codes, errors = jax.vmap(solution.marginal(problem, target).quantile)(p)
        result = Checked(links, worst(*codes), errors)
    return _from_link(problem, solution, target, result, invalid_level(level))


def hpd(problem: Problem, solution: Solution, target: Target, level: Array) -> Checked:
    result = solution.marginal(problem, target).shortest(level)
    return _from_link(problem, solution, target, result, invalid_level(level))


def mode(problem: Problem, solution: Solution, target: Target) -> Checked:
    return _from_link(problem, solution, target, solution.marginal(problem, target).mode())


def quantile(problem: Problem, solution: Solution, target: Target, p: Array) -> Checked:
    marginal = solution.marginal(problem, target)

    def one(level: Array) -> Checked:
        return _from_link(problem, solution, target, marginal.quantile(level), invalid_level(level))

    return _pointwise(one, p)


def cdf(problem: Problem, solution: Solution, target: Target, values: Array) -> Checked:
    marginal, bounds = solution.marginal(problem, target), target.range(problem.family)

    def one(value: Array) -> Checked:
        link = target.to_link(problem.family, jnp.clip(value, bounds.low, bounds.high))
        result = marginal.cdf(link)
        return settle(result._replace(value=jnp.where(value < bounds.low, 0.0, result.value)), solution.code)

    return _pointwise(one, values)


def pdf(problem: Problem, solution: Solution, target: Target, values: Array) -> Checked:
    marginal, bounds = solution.marginal(problem, target), target.range(problem.family)

    def one(value: Array) -> Checked:
        inside = bounds.contains(value) | jnp.isnan(value)
        link = jnp.where(inside, target.to_link(problem.family, value), 0.0)
        density = jnp.exp(marginal.log_pdf(link) - target.log_slope(problem.family, link))
        return settle(Checked(jnp.where(inside, density, 0.0), marginal.cdf(link).code), solution.code)

    return _pointwise(one, values)


def _pointwise(function: Callable[[Array], Checked], points: Array) -> Checked:
    results = lax.map(function, points.reshape(-1))
    return jax.tree.map(lambda leaf: leaf.reshape(points.shape), results)
