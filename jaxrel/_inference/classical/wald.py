"""Standard errors and intervals from the observed information."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._compile import vectors
from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import Pair
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.classical import sandwich
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.estimate import Checked, normal_quantile, settle, sides
from jaxrel._model.params import POSITIVE, Names
from jaxrel._numerics.linalg import congruence, factor, quadratic_form
from jaxrel._numerics.newton import expand
from jaxrel._numerics.special import eps
from jaxrel._seam.criterion import Minimised
from jaxrel._seam.surface import Observed, one_fit
from jaxrel.targets._quantity import Quantity


class Spread(NamedTuple):
    """The inverse of the observed information in coordinates x, and a status that says if there is none."""

    covariance: Array
    code: Array


@program_with(small=one_fit)
def spread(observed: Observed, x: Array) -> Spread:
    surface = observed.surface()
    information = -expand(surface, x)[2]
    factors = factor(information)
    regular = jnp.all(factors.pivots > 100 * eps() * jnp.diagonal(information))
    code = flag(~regular, Status.SINGULAR_HESSIAN)
    if surface.has_boundary:
        code = worst(code, flag(observed.at_an_end(x) | surface.irregular(x), Status.IRREGULAR))
    if isinstance(observed.criterion, Minimised):
        return Spread(sandwich.covariance(observed, x, factors.inverse()), code)
    return Spread(factors.inverse(), code)


def _with_gradient(function: Callable[[Array], Array], x: Array) -> Pair:
    gradient, value = jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)(x)
    return value, gradient


def delta_method(observed: Observed, x: Array, local: Spread, quantity: Quantity) -> Pair:
    """The quantity's link, and the link's standard error."""
    link, gradient = _with_gradient(lambda y: quantity.link(observed.params(y)), x)
    # A target on the edge of its range, such as R(0), has no spread.
    variance = quadratic_form(jnp.where(jnp.isinf(link), 0.0, gradient), local.covariance)
    if quantity.target.reads_effect:
        variance += jnp.where(jnp.isinf(link), 0.0, quantity.link_variance(observed.params(x)))
    return link, jnp.sqrt(variance)


def summary(observed: Observed, optimum: Optimum, local: Spread, quantity: Quantity, level: Array) -> Checked:
    """The standard error, and then the two limits."""
    (link, error), scale = delta_method(observed, optimum.x, local, quantity), quantity.scale
    standard_error = jnp.where(error == 0, 0.0, error * jnp.exp(scale.log_slope(link)))
    ends = scale.from_link(link + sides() * normal_quantile(level) * error)
    code = local.code
    if observed.model.hints.boundary_parameters:
        pinned = observed.is_boundary_parameter(quantity) and observed.at_an_end(optimum.x, quantity.reads)
        code = worst(flag(jnp.isinf(link) | pinned, Status.BOUNDARY_MODE), code)
    return Checked(jnp.append(standard_error, ends), code)


def of_parameters(observed: Observed, optimum: Optimum, local: Spread, names: Names, level: Array) -> Array:
    """For each of several parameters with one range, its estimate and then its `summary`."""
    bounds = observed.model.ranges.get(names[0], POSITIVE)

    def links(y: Array) -> Array:
        params = observed.params(y)
        found = vectors.stack([params.log(name) if bounds.is_positive else params[name] for name in names])
        return found if bounds.is_positive else bounds.unconstrain(found)

    link, jacobian = _with_gradient(links, optimum.x)
    error, (value, log_slope) = jnp.sqrt(quadratic_form(jacobian, local.covariance)), bounds.constrain(link)
    ends = bounds.constrain(link[:, None] + sides() * normal_quantile(level) * error[:, None])[0]
    return jnp.column_stack([value, error * jnp.exp(log_slope), ends])


def interval(observed: Observed, optimum: Optimum, local: Spread, quantity: Quantity, level: Array) -> Checked:
    result = summary(observed, optimum, local, quantity, level)
    return result._replace(value=result.value[1:])


def covariance(observed: Observed, optimum: Optimum, local: Spread) -> Checked:
    """In the parameters' own units."""
    names = observed.space.names

    def values(y: Array) -> Array:
        params = observed.params(y)
        return vectors.stack([params[name] for name in names])

    jacobian = jax.jacfwd(values)(optimum.x)
    return settle(Checked(congruence(jacobian, local.covariance), local.code), optimum.code)
