"""Any plan, made ready to enter a compiled program."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.checks import check_key
from jaxrel._core.record import is_concrete, quoted
from jaxrel._core.status import warn
from jaxrel._data.life_data import LifeData, check_single, pairing
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import LifeModel
from jaxrel._model.params import Params
from jaxrel._model.ready import traced_model
from jaxrel.plans._full import FullPlan, is_built_in
from jaxrel.plans._plan import Plan
from jaxrel.plans._user import UserPlan

MOST_DRAWS = 10_000_000
"""In one simulated test. A study refuses more, and a single test warns."""
_BYTES_PER_DRAW = 50


def traced_plan(plan: Any, model: FullModel) -> FullPlan:
    """The plan with any user's functions as they are now, for simulating this traced model."""
    if not isinstance(plan, Plan):
        raise ValueError(f"a plan is one of jaxrel.plans, such as plans.TypeII(n=20, r=10), not {quoted(plan)}")
    plan = plan.traced() if isinstance(plan, FullPlan) else plan
    if not is_built_in(plan):
        return UserPlan.of(plan, model)
    assert isinstance(plan, FullPlan)
    if not isinstance(plan, UserPlan) and plan.data_kind is not (kind := getattr(model, "data_kind", LifeData)):
        raise ValueError(f"{quoted(plan)} cannot test {model.name}. {pairing(plan.data_kind)} {pairing(kind)}")
    if model.life is None and not isinstance(plan, UserPlan):
        raise ValueError(model.lacks_life(quoted(plan)) + ". For data of its own kind, use plans.Custom")
    if model.lots and not isinstance(plan, UserPlan) and model.lots not in plan.conditions:
        raise ValueError(f"{model.name} needs units in lots, as in plans.Lots({quoted(plan)}, 10, by={model.lots!r})")
    if model.is_discrete and not isinstance(plan, UserPlan) and any(x.acts_at_failures for x, _ in plan.parts):
        raise ValueError(
            f"{quoted(plan)} acts at a failure, and has no rule for the ties of a discrete life: use Complete, TypeI,"
            " ProgressiveTypeI, Inspection, RandomCensoring or plans.Custom"
        )
    return plan


def sample(plan: Plan, key: Array, family: Any, params: Mapping[str, Any] | None) -> Any:
    model = traced_model(family)
    key, traced = check_key(key, "sampling"), traced_plan(plan, model.reading(params or {}))
    if traced.draws > MOST_DRAWS:
        warn(
            f"{quoted(plan)} has room for {traced.draws:,} lifetimes, which may take"
            f" {traced.draws * _BYTES_PER_DRAW / 1e9:.1f} GB. Simulate it in parts, or give a Fleet its most repairs"
        )
    model = model.resolved(traced.conditions)
    values = model.checked(params)
    for name in (name for name, value in values.items() if np.ndim(value)):
        raise ValueError(f"{name} is an array, but a test has one value of each parameter: use jax.vmap for several")
    if model.findings.reaches_below_zero and isinstance(model, LifeModel):
        model.warn_below_zero("the simulated test", traced.conditions, model.derive(Params(values)))
    return _sample(traced, key, model, values)


@program
def _sample(plan: FullPlan, key: Array, model: FullModel, params: dict[str, Array]) -> Any:
    return plan.simulate(key, model, model.derive(Params(params)))


def plan_of(model: FullModel, data: Any, plan: Any, user: str, is_batch: bool = False) -> FullPlan:
    """The traced plan, if it could have produced the data."""
    if not isinstance(plan, Plan):
        raise ValueError(f"{user} replays the test, so it needs the plan, such as plan=plans.TypeII(n=20, r=10)")
    plan = traced_plan(plan, model)
    if plan.data_kind is LifeData:
        if not isinstance(data, LifeData):
            check_single(data)
        if data.is_truncated and not any(part.truncates for part, _ in plan.parts):
            raise ValueError(f"{user} cannot replay left-truncated data")
    if is_concrete(plan, data) and not is_batch:
        plan.check_produced(jax.tree.map(np.asarray, data))
    return plan
