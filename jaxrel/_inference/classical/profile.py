"""The profile-likelihood interval."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Pair
from jaxrel._core.status import Status, flag, usable, worst
from jaxrel._inference.classical.optimum import Optimum, local_maxima
from jaxrel._inference.classical.wald import Spread, delta_method
from jaxrel._inference.estimate import Checked, normal_quantile, sides
from jaxrel._model.params import Params
from jaxrel._numerics.linalg import square_root
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.roots import implicit, solve_keeping
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.surface import Observed
from jaxrel.targets._quantity import Quantity

_STIFFNESS = 25.0
_LINEAR = 30.0
"""Beyond this many standard errors, distances are on a logarithmic scale, so that a very far limit is reached too."""
_MOST_RAYS = 12


def interval(observed: Observed, optimum: Optimum, local: Spread, quantity: Quantity, level: Array) -> Checked:
    """The values of the target whose profile likelihood is within chi-square(level) / 2 of the maximum.

    The maximum of l(x) - K (g(x) - c)^2 / 2 lies on the profile curve for any c and K, so a root
    search in c finds each limit without solving g(x) = c for a parameter.
    """
    z = normal_quantile(level)
    inputs = observed, quantity, optimum.log_likelihood - z**2 / 2
    (detached, fixed, floor), (start, peak, _), goal = lax.stop_gradient((inputs, optimum, z))
    surface, closed, code = (
        detached.surface(),
        observed.is_boundary_parameter(quantity),
        flag(~usable(local.code), local.code),
    )
    # The link of a parameter that can lie at an end of its range would be infinite there.
    measure = fixed.value if closed else fixed.link
    if surface.has_boundary:
        start, centre, error = _off_the_ends(detached, start, lax.stop_gradient(local), measure)
        code = worst(code, flag(jnp.isinf(centre), Status.BOUNDARY_MODE))
    else:
        centre, error = delta_method(detached, start, lax.stop_gradient(local), fixed)

    # The search ends where the target leaves the floating-point numbers.
    largest = np.finfo(centre.dtype).max
    plain = closed or fixed.target.range(fixed.model).is_real
    reach = _LINEAR * jnp.arcsinh(jnp.maximum(largest**0.4 if plain else np.log(largest) / error, 1e3) / _LINEAR)
    infinite = _infinite_inside(detached, start, lax.stop_gradient(local), measure, floor, goal)

    def limit(side: Array, known: Array) -> Pair:
        def errors_away(x: Array) -> Array:
            return side * (measure(detached.params(x)) - centre) / error

        def excess(distance: Array) -> tuple[Array, Array, tuple[Array, Array, Array, Array]]:
            def gap(x: Array) -> Array:
                return distance - _LINEAR * jnp.arcsinh(errors_away(x) / _LINEAR)

            def objective(x: Array) -> Array:
                return surface(x) - _STIFFNESS * gap(x) ** 2 / 2

            best = maximise(objective, start, unit=surface.unit(start), iterations=400)
            pull, height = _STIFFNESS * gap(best.x), surface(best.x)
            root = jnp.sqrt(2 * jnp.maximum(peak - height, 0.0))
            slope = pull / root * _STIFFNESS / (_STIFFNESS + (pull / root) ** 2)
            return jnp.where(known, 0.0, root - goal), slope, (best.x, pull, height, best.converged)

        blank = start, peak, peak, jnp.array(False)
        distance, (x, pull, height, settled) = solve_keeping(excess, blank, goal, 1e2, 0.0, reach)
        found = jnp.abs(height - floor) < 1e-5 + 200 * eps() * (1 + jnp.abs(peak))
        # Where the likelihood never falls far enough, the limit is the target's extreme, or the end of its range.
        # A search that could not leave the maximum, as when the target has no second derivative, shows neither.
        inside = ~found & (height > floor) & (distance > 0.99 * reach) & (settled | (errors_away(x) > 1e-3))
        unlimited = known | (inside & ~(settled & (errors_away(x) < 1e3)))
        multiplier = side * pull / error / jnp.hypot(1.0, errors_away(x) / _LINEAR)
        x = implicit(_stationary, jnp.append(x, multiplier), inputs)[:-1]
        params = observed.params(x)
        link = quantity.value(params) if closed else jnp.where(unlimited, side * jnp.inf, quantity.link(params))
        lost = ~(found | inside | known) & (error != 0)
        return jnp.where(error == 0, centre, link), flag(lost, Status.NOT_CONVERGED)

    links, codes = lax.map(lambda pair: limit(*pair), (jnp.asarray(sides()), infinite))
    if not surface.has_boundary and (others := local_maxima(surface)):
        # The likelihood may rise above the floor again, beyond the limits.
        values = jax.vmap(lambda x: measure(detached.params(x)))(others[0])
        low, high = lax.stop_gradient(links) + sides() * 1e-3 * error
        beyond = (others[1] > floor + 1e-3) & ((values < low) | (values > high))
        code = worst(code, flag(jnp.any(beyond), Status.RIVAL_MAXIMUM))
    return Checked(links if closed else quantity.scale.from_link(links), worst(code, *codes))


def _infinite_inside(
    observed: Observed, x: Array, local: Spread, measure: Callable[[Params], Array], floor: Array, z: Array
) -> Array:
    """For each side, whether the target is seen to be infinite at parameters whose likelihood is above the floor.

    No search can approach such a point, as where a quantile passes a defective population's fraction. This looks
    along the line on which each coordinate's own profile begins.
    """
    if x.size > _MOST_RAYS:
        return jnp.zeros(2, bool)
    surface, rays = observed.surface(), local.covariance / jnp.sqrt(jnp.diagonal(local.covariance))[:, None]
    points = x + (z * np.linspace(-1.6, 1.6, 64)[:, None, None] * rays).reshape(-1, x.size)
    values = jax.vmap(lambda point: measure(observed.params(point)))(points)
    # Only the nearest such point on each line needs the likelihood.
    ends = (values[:, None] * sides() == jnp.inf).reshape(64, x.size, 2)
    nearest = jnp.argmin(jnp.where(ends, np.abs(np.arange(64) - 31.5)[:, None, None], jnp.inf), axis=0)
    tried = points.reshape(64, x.size, -1)[nearest, np.arange(x.size)[:, None]]
    heights = lax.map(surface, tried.reshape(-1, x.size)).reshape(x.size, 2)
    return jnp.any(jnp.any(ends, axis=0) & (heights > floor), axis=0)


def _off_the_ends(
    observed: Observed, x: Array, local: Spread, measure: Callable[[Params], Array]
) -> tuple[Array, Array, Array]:
    """A start, the target at the maximum, and its spread. At an end the slopes vanish, so this takes finite steps."""
    steps = 0.3 * square_root(local.covariance).T
    values = jax.vmap(lambda point: measure(observed.params(point)))(jnp.vstack([x, x + steps]))
    for name, index in observed.space.boundary_places.items():
        x = x.at[index].add(
            observed.at_an_end(x, [name]) * jnp.minimum(0.3 * jnp.sqrt(local.covariance[index, index]), 0.3)
        )
    return x, values[0], jnp.sqrt(jnp.sum(finite_or(values[1:] - values[0], 0.0) ** 2)) / 0.3


def _stationary(unknowns: Array, inputs: Any) -> Array:
    """The Lagrange conditions for the extreme value of the target on a likelihood contour."""
    (observed, quantity, floor), x = inputs, unknowns[:-1]
    surface = observed.surface()
    gradient = jax.grad(lambda y: surface(y) + unknowns[-1] * quantity.link(observed.params(y)))(x)
    return jnp.append(gradient, surface(x) - floor)
