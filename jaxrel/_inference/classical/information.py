"""The expected information of a test plan."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._model.columns import namespace
from jaxrel._model.conditions import Conditions, only
from jaxrel._model.lifetime import hazard_nodes
from jaxrel._model.model import Model
from jaxrel._model.params import Params
from jaxrel._model.ready import check_free, check_model
from jaxrel._numerics.batching import map_in_blocks
from jaxrel._numerics.checks import simulation_keys
from jaxrel._numerics.programs import program
from jaxrel._numerics.record import as_scalar, quoted
from jaxrel._numerics.special import eps
from jaxrel.plans import Plan
from jaxrel.plans._base import read_plan


def at_truth(model: Model, vector: Array) -> Params:
    """From the free parameters' values, in order."""
    return model.derive(Params(dict(zip(model.free, vector, strict=True)) | model.fixed))


def planned(model: Any, truth: Mapping[str, Any], plan: Any) -> tuple[Model, Array]:
    """The identified model, checked against the plan, and the true values of its free parameters."""
    check_model(model)
    model = model.frozen().resolved(read_plan(plan).conditions)
    params, model = model.read(truth), model.identified()
    check_free(model)
    if ends := set(model.data_bound) & set(model.free):
        raise ValueError(
            f"{ends.pop()} is an end of the support, so the information does not give its variance: fix it"
        )
    return model, namespace(dict(params)).stack([as_scalar(params[name], name) for name in model.free])


def expected(model: Model, truth: Array, plan: Plan, key: Array | None, replicates: int) -> Array:
    if not (model.closed or model.components) and all(part.stops is not None for part, _ in plan.parts):
        return _by_formula(model, truth, plan)
    user = f"the information of {quoted(plan)} for {model.name} is simulated, so it"
    return _by_simulation(model, truth, plan.frozen(), simulation_keys(key, user, replicates, "replicates"))


def of_one_unit(model: Model, truth: Array, plan: Any, conditions: Conditions) -> Array:
    """The mean of s s' over timed failures, where s is the gradient of log h."""
    life, params = model.under(only(conditions, model.needs)), at_truth(model, truth)
    times, fractions = plan.stops
    breaks = [jnp.exp(life.curve("log_cumulative_hazard", t, params)) for t in (*times, *life.changes)]
    most = -0.75 * math.log(eps())
    hazards, weights = hazard_nodes([*breaks, *(-jnp.log1p(-share) for share in fractions)], most)
    hazards = jnp.maximum(hazards, eps() ** 0.7)
    t = life.time_at(hazards, params)
    scores = jax.jacfwd(lambda vector: life.curve("log_hazard", t, at_truth(model, vector)))(truth)
    return jnp.einsum("n,ni,nj->ij", weights * plan.chance_seen(t, hazards), scores, scores, precision="highest")


@program
def _by_formula(model: Model, truth: Array, plan: Plan) -> Array:
    return sum(part.n * of_one_unit(model, truth, part, conditions) for part, conditions in plan.parts)  # type: ignore[return-value]


def _simulated(model: Model, truth: Array, plan: Plan, keys: Array) -> Array:
    """The mean of the observed information at the truth."""

    def observed(key: Array) -> Array:
        likelihood = model.likelihood(plan.simulate(key, model, at_truth(model, truth)))
        return -jax.hessian(lambda vector: likelihood(at_truth(model, vector)))(truth)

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
