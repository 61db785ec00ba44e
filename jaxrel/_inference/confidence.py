"""Confidence intervals for one scalar target. Each comes back as (low, high)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel._inference.estimate import Checked, sides, unresolved
from jaxrel._inference.optimum import Optimum, find_optimum, full_space, information
from jaxrel._model.data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.status import Status, flag, worst
from jaxrel._model.targets import Target
from jaxrel._numerics.batching import map_in_blocks
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.roots import implicit, solve_increasing
from jaxrel._numerics.special import eps
from jaxrel.plans import Plan

Model = tuple[Family, LifeData]


def _link(model: Model, target: Target, x: Array) -> Array:
    return target.link(model[0], full_space(*model).point(x)[0])


def _log_likelihood(model: Model, x: Array) -> Array:
    space = full_space(*model)
    return space.likelihood(space.point(x)[0])


def delta_method(model: Model, x: Array, targets: list[Target]) -> tuple[Array, Array, Array]:
    """Each target's link and its standard error, and one status."""
    factors, code = information(full_space(*model), x)

    def links(y: Array) -> tuple[Array, Array]:
        params = full_space(*model).point(y)[0]
        values = jnp.stack([target.link(model[0], params) for target in targets])
        return values, values

    gradients, values = jax.jacfwd(links, has_aux=True)(x)
    # A target on the edge of its range, such as R(0), has no spread.
    gradients = jnp.where(jnp.isinf(values)[:, None], 0.0, gradients)
    directions = jax.vmap(factors.solve)(gradients)
    return values, jnp.sqrt(jnp.sum(gradients * directions, axis=1)), code


def profile(model: Model, optimum: Optimum, target: Target, level: Array) -> Checked:
    """The values of the target whose profile likelihood is within chi-square(level) / 2 of the maximum.

    The maximum of l(x) - K (g(x) - c)^2 / 2 lies on the profile curve for any c and K, so a root
    search in c finds each limit without solving g(x) = c for a parameter.
    """
    z = ndtri((1 + level) / 2)
    inputs = model, target, optimum.log_likelihood - z**2 / 2
    (frozen, fixed, floor), (start, peak, goal) = lax.stop_gradient((inputs, (optimum.x, optimum.log_likelihood, z)))
    (centre,), (error,), code = delta_method(frozen, start, [fixed])
    stiffness, reach, unit = 25.0, 1e3, full_space(*frozen).unit(start)

    def limit(side: Array) -> tuple[Array, Array]:
        def constrained(distance: Array) -> tuple[Array, Array]:
            def gap(x: Array) -> Array:
                return distance - side * (_link(frozen, fixed, x) - centre) / error

            def objective(x: Array) -> Array:
                return _log_likelihood(frozen, x) - stiffness * gap(x) ** 2 / 2

            x = maximise(objective, start, unit=unit, iterations=400).x
            return x, stiffness * gap(x)

        def excess(distance: Array) -> tuple[Array, Array]:
            x, pull = constrained(distance)
            root = jnp.sqrt(2 * jnp.maximum(peak - _log_likelihood(frozen, x), 0.0))
            return root - goal, pull / root * stiffness / (stiffness + (pull / root) ** 2)

        distance = solve_increasing(excess, goal, 1e2, 0.0, reach)
        x, pull = constrained(distance)
        miss = _log_likelihood(frozen, x) - floor
        found = jnp.abs(miss) < 1e-5 + 200 * eps() * (1 + jnp.abs(peak))
        # Where the likelihood never falls far enough, the limit is the end of the target's range.
        unlimited = ~found & (miss > 0) & (distance > 0.99 * reach)
        x = implicit(_stationary, jnp.append(x, side * pull / error), inputs)[:-1]
        link = jnp.where(unlimited, side * jnp.inf, _link(model, target, x))
        return jnp.where(error == 0, centre, link), flag(~found & ~unlimited & (error != 0), Status.NOT_CONVERGED)

    links, codes = lax.map(limit, jnp.asarray(sides()))
    return Checked(target.from_link(model[0], links), worst(code, *codes))


def _stationary(unknowns: Array, inputs: Any) -> Array:
    """The Lagrange conditions for the extreme value of the target on a likelihood contour."""
    (model, target, floor), x = inputs, unknowns[:-1]
    gradient = jax.grad(lambda y: _log_likelihood(model, y) + unknowns[-1] * _link(model, target, y))(x)
    return jnp.append(gradient, _log_likelihood(model, x) - floor)


def refits(model: Model, optimum: Optimum, plan: Plan, keys: Array, statistic: Any) -> Any:
    """``statistic(data, optimum)`` for tests simulated from the fit and fitted again."""
    family, params = model[0], dict(full_space(*model).point(optimum.x)[0])

    def replay(key: Array) -> Any:
        data = plan.sample(key, family, {name: params[name] for name in family.free})
        return statistic(data, find_optimum(family, data))

    return map_in_blocks(replay, (keys,))


def bootstrap(model: Model, optimum: Optimum, target: Target, level: Array, plan: Plan, keys: Array) -> Checked:
    """The percentile interval of the parametric bootstrap."""

    def value(data: LifeData, refit: Optimum) -> Array:
        found = target.value(model[0], full_space(model[0], data).point(refit.x)[0])
        return jnp.where(refit.code == 0, found, jnp.nan)

    values = refits(model, optimum, plan, keys, value)
    interval = jnp.nanquantile(values, (1 + sides() * level) / 2, method="nearest")
    failed = jnp.sum(jnp.isnan(values))
    code = unresolved((1 - level) / 2, values.size - failed)
    return Checked(interval, worst(code, flag(failed > 0.01 * values.size, Status.FAILED_RESAMPLES)))
