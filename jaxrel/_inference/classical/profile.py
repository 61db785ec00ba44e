"""The profile-likelihood interval."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._inference.classical.optimum import Optimum, summits
from jaxrel._inference.classical.wald import Spread, delta_method
from jaxrel._inference.estimate import Checked, normal_quantile, sides
from jaxrel._model.status import Status, flag, usable, worst
from jaxrel._model.targets import Quantity
from jaxrel._numerics.linalg import square_root
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.roots import implicit, solve_keeping
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.surface import Observed

_STIFFNESS, _REACH = 25.0, 1e3


def interval(observed: Observed, optimum: Optimum, local: Spread, quantity: Quantity, level: Array) -> Checked:
    """The values of the target whose profile likelihood is within chi-square(level) / 2 of the maximum.

    The maximum of l(x) - K (g(x) - c)^2 / 2 lies on the profile curve for any c and K, so a root
    search in c finds each limit without solving g(x) = c for a parameter.
    """
    z = normal_quantile(level)
    inputs = observed, quantity, optimum.log_likelihood - z**2 / 2
    (frozen, fixed, floor), (start, peak, _), goal = lax.stop_gradient((inputs, optimum, z))
    surface, closed, code = frozen.surface(), observed.is_closed(quantity), flag(~usable(local.code), local.code)
    # The link of a parameter that can lie at an end of its range would be infinite there.
    measure = fixed.value if closed else fixed.link
    if surface.guarded:
        start, centre, error = _off_the_ends(frozen, start, lax.stop_gradient(local), measure)
        code = worst(code, flag(jnp.isinf(centre), Status.BOUNDARY_MODE))
    else:
        centre, error = delta_method(frozen, start, lax.stop_gradient(local), fixed)

    def limit(side: Array) -> tuple[Array, Array]:
        def excess(distance: Array) -> tuple[Array, Array, Any]:
            def gap(x: Array) -> Array:
                return distance - side * (measure(frozen.params(x)) - centre) / error

            def objective(x: Array) -> Array:
                return surface(x) - _STIFFNESS * gap(x) ** 2 / 2

            x = maximise(objective, start, unit=surface.unit(start), iterations=400).x
            pull, height = _STIFFNESS * gap(x), surface(x)
            root = jnp.sqrt(2 * jnp.maximum(peak - height, 0.0))
            return root - goal, pull / root * _STIFFNESS / (_STIFFNESS + (pull / root) ** 2), (x, pull, height)

        distance, (x, pull, height) = solve_keeping(excess, (start, peak, peak), goal, 1e2, 0.0, _REACH)
        found = jnp.abs(height - floor) < 1e-5 + 200 * eps() * (1 + jnp.abs(peak))
        # Where the likelihood never falls far enough, the limit is the end of the target's range.
        unlimited = ~found & (height > floor) & (distance > 0.99 * _REACH)
        x = implicit(_stationary, jnp.append(x, side * pull / error), inputs)[:-1]
        params = observed.params(x)
        link = quantity.value(params) if closed else jnp.where(unlimited, side * jnp.inf, quantity.link(params))
        return jnp.where(error == 0, centre, link), flag(~found & ~unlimited & (error != 0), Status.NOT_CONVERGED)

    links, codes = lax.map(limit, jnp.asarray(sides()))
    if not surface.guarded and (others := summits(surface)):
        # The likelihood may rise above the floor again, beyond the limits.
        values = jax.vmap(lambda x: measure(frozen.params(x)))(others[0])
        low, high = lax.stop_gradient(links) + sides() * 1e-3 * error
        beyond = (others[1] > floor + 1e-3) & ((values < low) | (values > high))
        code = worst(code, flag(jnp.any(beyond), Status.RIVAL_MAXIMUM))
    return Checked(links if closed else quantity.scale.from_link(links), worst(code, *codes))


def _off_the_ends(observed: Observed, x: Array, local: Spread, measure: Any) -> tuple[Array, Array, Array]:
    """A start, the target at the maximum, and its spread. At an end the slopes vanish, so this takes finite steps."""
    steps = 0.3 * square_root(local.covariance).T
    values = jax.vmap(lambda point: measure(observed.params(point)))(jnp.vstack([x, x + steps]))
    for name, index in observed.space.closed.items():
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
