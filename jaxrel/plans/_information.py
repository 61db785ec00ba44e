"""The expected information of a test plan."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program
from jaxrel._core.arrays import by_name, namespace
from jaxrel._core.checks import simulation_keys
from jaxrel._core.record import as_scalar, quoted
from jaxrel._data.conditions import Conditions, only
from jaxrel._model.full import FullModel
from jaxrel._model.lifetime import Lifetime, hazard_nodes
from jaxrel._model.params import Params, ParamValues
from jaxrel._model.ready import check_free, traced_model
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps, nan_unless
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import traced_plan

Place = Callable[[FullModel, Array], Params]
"""From a vector to the parameters. The information is about that vector."""


def at_truth(model: FullModel, vector: Array) -> Params:
    """From the free parameters' values, in order."""
    return model.completed(by_name(model.free, vector))


def planned(model: object, truth: ParamValues, plan: object) -> tuple[FullModel, Array, FullPlan]:
    """The identified model, checked against the plan, the true values of its free parameters, and the traced plan."""
    plan = traced_plan(plan, (model := traced_model(model)).identified())
    model = model.resolved(plan.conditions)
    params, model = model.read(truth), model.identified()
    check_free(model)
    if ends := set(model.data_bound) & set(model.free):
        raise ValueError(
            f"{ends.pop()} is an end of the support, so the information does not give its variance: fix it"
        )
    return model, namespace(dict(params)).stack([as_scalar(params[name], name) for name in model.free]), plan


def has_formula(model: FullModel) -> bool:
    """Whether `of_one_unit` applies."""
    return model.lives is not None and not (model.hints.boundary_parameters or model.components or model.is_discrete)


def is_by_formula(model: FullModel, plan: FullPlan) -> bool:
    return has_formula(model) and all(part.stops is not None for part, _ in plan.parts)


def expected(model: FullModel, truth: Array, plan: FullPlan, key: Array | None, replicates: int) -> Array:
    if is_by_formula(model, plan):
        return _by_formula(model, truth, plan)
    user = f"the information of {quoted(plan)} for {model.name} is simulated, so it"
    model = model.traced_for(jax.eval_shape(lambda: plan.simulate(jax.random.key(0), model, at_truth(model, truth))))
    return _by_simulation(model, truth, plan, simulation_keys(key, user, replicates, "replicates"))


def in_coordinates(model: FullModel, plan: FullPlan, replicates: int) -> Callable[[Array], Array]:
    """The information about the parameters' unbounded coordinates, as a function of those."""
    if is_by_formula(model, plan):
        return lambda u: jnp.sum(
            jnp.stack([part.n * of_one_unit(model, u, part, own, FullModel.unbounded) for part, own in plan.parts]),
            axis=0,
        )
    start = model.unbounded(jnp.zeros(len(model.free)))
    model = model.traced_for(jax.eval_shape(lambda: plan.simulate(jax.random.key(0), model, start)))
    return lambda u: _simulated(model, u, plan, jax.random.split(jax.random.key(0), replicates), FullModel.unbounded)


def failure_nodes(
    model: FullModel, params: Params, plan: FullPlan, conditions: Conditions
) -> tuple[Lifetime, Array, Array]:
    """A unit's lifetime, and times and weights for a mean over its timed failures. Each segment's weights are a row."""
    life = model.under(only(conditions, model.needs))
    times, fractions = plan.stops or ([], [])
    breaks = [jnp.exp(life.curve("log_cumulative_hazard", t, params)) for t in (*times, *life.changes)]
    most = -0.75 * math.log(eps())
    hazards, weights = hazard_nodes([*breaks, *(-jnp.log1p(-share) for share in fractions)], most)
    hazards = jnp.maximum(hazards.ravel(), eps() ** 0.7)
    t = life.time_at(hazards, params)
    return life, t, weights * jnp.broadcast_to(plan.chance_seen(t, hazards), t.shape).reshape(weights.shape)


def of_one_unit(model: FullModel, truth: Array, plan: Any, conditions: Conditions, at: Place = at_truth) -> Array:
    """The mean of s s' over timed failures, where s is the gradient of log h."""
    life, t, weights = failure_nodes(model, at(model, truth), plan, conditions)
    scores, seen = jax.jacfwd(lambda vector: life.curve("log_hazard", t, at(model, vector)))(truth), weights.ravel()
    rough = jax.vmap(lambda score: trapezoid.is_rough((seen * score**2).reshape(weights.shape)), 1)(scores)
    return nan_unless(~rough.any(), jnp.einsum("n,ni,nj->ij", seen, scores, scores, precision="highest"))


@program
def _by_formula(model: FullModel, truth: Array, plan: FullPlan) -> Array:
    return sum(part.n * of_one_unit(model, truth, part, conditions) for part, conditions in plan.parts)  # type: ignore[return-value]


def _simulated(model: FullModel, truth: Array, plan: FullPlan, keys: Array, at: Place = at_truth) -> Array:
    """The mean of the observed information at the truth."""

    def observed(key: Array) -> Array:
        likelihood = model.likelihood(plan.simulate(key, model, at(model, truth)))
        return -jax.hessian(lambda vector: likelihood(at(model, vector)))(truth)

    return jnp.mean(map_in_blocks(observed, (keys,)), axis=0)


_by_simulation = program(_simulated, small=0)


@program
def inverse(information: Array) -> Array:
    """The asymptotic covariance, which is infinite if the plan cannot determine every parameter."""
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(information), jnp.finfo(information.dtype).tiny))
    scaled = information / sizes / sizes[:, None]
    regular = jnp.linalg.eigvalsh(jax.lax.stop_gradient(scaled))[0] > eps() ** 0.8
    covariance = jnp.linalg.inv(jnp.where(regular, scaled, jnp.eye(len(sizes)))) / sizes / sizes[:, None]
    return jnp.where(regular, covariance, jnp.where(jnp.isnan(scaled).any(), jnp.nan, jnp.inf))
