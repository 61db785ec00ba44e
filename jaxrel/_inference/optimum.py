"""The search for the maximum of the likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._inference.space import Space
from jaxrel._model.data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.likelihood import Likelihood
from jaxrel._model.params import Params
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.linalg import Factors, factor
from jaxrel._numerics.newton import Maximum, Outcome, expand, maximise
from jaxrel._numerics.roots import implicit, precomputed
from jaxrel._numerics.special import eps, finite_or, nan_unless


class Optimum(NamedTuple):
    """The MLE of an identified family."""

    x: Array
    """Coordinates in `full_space`."""
    log_likelihood: Array
    code: Array


def full_space(family: Family, data: LifeData) -> Space:
    return Space(Likelihood(family, data), family.free)


def _search_space(family: Family, data: LifeData) -> Space:
    likelihood = Likelihood(family, data)
    return Space(likelihood, [name for name in family.free if not (likelihood.profiled and name == likelihood.theta)])


def _evaluate(space: Space, x: Array) -> tuple[Params, Array]:
    params = space.point(x)[0]
    return space.likelihood.profile(params) if space.likelihood.profiled else (params, space.likelihood(params))


def _score(x: Array, model: tuple[Family, LifeData]) -> Array:
    return jax.grad(lambda y: _evaluate(_search_space(*model), y)[1])(x)


def _height_and_theta(space: Space, x: Array) -> tuple[Array, Array]:
    """The profile log-likelihood, and the logarithm of the parameter that is profiled out."""
    params, value = _evaluate(space, x)
    assert space.likelihood.theta
    return value, params.log(space.likelihood.theta)


def _profile_at(inputs: tuple[Array, tuple[Family, LifeData]]) -> tuple[Array, Array]:
    return _height_and_theta(_search_space(*inputs[1]), inputs[0])


def _search(space: Space, carry_theta: bool) -> Maximum:
    def objective(x: Array) -> Any:
        return _height_and_theta(space, x) if carry_theta else _evaluate(space, x)[1]

    def climb(start: Array) -> Maximum:
        return maximise(objective, start, unit=space.unit(start), has_aux=carry_theta)

    starts = [finite_or(space.locate(params), 0.0) for params in space.likelihood.starts()]
    if len(starts) == 1:
        return climb(starts[0])
    found = jax.vmap(climb)(jnp.stack(starts))
    # A search that ran off to a clearly higher value shows that the others found only a local maximum.
    merit = finite_or(found.value, -jnp.inf) + found.converged * eps() ** 0.5 * (1.0 + jnp.abs(found.value))
    return jax.tree.map(lambda leaf: leaf[jnp.argmax(finite_or(merit, -jnp.inf))], found)


def outcome_status(outcome: Array, unbounded: Status, flat: Status) -> Array:
    failed = jnp.where(outcome == Outcome.UNBOUNDED, unbounded, Status.NOT_CONVERGED)
    return flag(outcome != Outcome.CONVERGED, jnp.where(outcome == Outcome.FLAT, flat, failed))


def find_optimum(family: Family, data: LifeData) -> Optimum:
    """Where theta has a closed-form profile, the search is over the other parameters alone."""
    space = _search_space(family, data)
    code = worst(flag(~space.likelihood.valid(), Status.INVALID_INPUT), flag(data.failures == 0, Status.NO_FINITE_MLE))
    x, theta = jnp.zeros(0), space.likelihood.theta
    carry_theta = space.likelihood.profiled and len(space.names) == 1
    if space.names:
        found = _search(_search_space(*lax.stop_gradient((family, data))), carry_theta)
        code = worst(code, outcome_status(found.outcome, Status.NO_FINITE_MLE, Status.SINGULAR_HESSIAN))
        x = implicit(_score, found.x, (family, data))
    if theta and carry_theta:
        value, log_theta = precomputed(_profile_at, (found.value, found.extra), (x, (family, data)))
        params = space.point(x)[0].with_log(theta, log_theta)
    else:
        params, value = _evaluate(space, x)
    x = Space(space.likelihood, family.free).locate(params)
    code = worst(code, flag(~(jnp.isfinite(value) & jnp.all(jnp.isfinite(x))), Status.NO_FINITE_MLE))
    return Optimum(nan_unless(code == 0, x), nan_unless(code == 0, value), code)


def information(space: Space, x: Array) -> tuple[Factors, Any]:
    """The observed information at ``x``, factored, and a status that says if it cannot be inverted."""
    matrix = -expand(lambda y: space.likelihood(space.point(y)[0]), x)[2]
    factors = factor(matrix)
    return factors, flag(~jnp.all(factors.pivots > 100 * eps() * jnp.diagonal(matrix)), Status.SINGULAR_HESSIAN)
