"""The protocol that every plan follows, whether it is built in or a user's."""

from typing import Any

from jax import Array

from jaxrel._core.arrays import Data, on_host
from jaxrel._core.checks import check_key
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import Record, is_concrete, quoted
from jaxrel._data.columns import Numbers
from jaxrel._data.life_data import LifeData, check_single, pairing
from jaxrel._data.readings import Readings
from jaxrel._data.repairs import Repairs
from jaxrel._model.full import FullModel
from jaxrel._model.model import Model
from jaxrel._model.params import ParamValues
from jaxrel._model.ready import traced_model
from jaxrel.plans._full import FullPlan
from jaxrel.plans._user import UserPlan


class Plan(Record):
    """How a test is run and stopped. Subclass it, or use `plans.Custom`, for a sampling scheme of your own.

    A subclass defines `simulate`, and may state its number of units as ``n``. Annotated attributes become the
    constructor's arguments, as in a dataclass. Its ``repr`` labels it in a study, and sets its random numbers there.

    Examples
    --------
    >>> import jax
    >>> from jaxrel import LifeData, families
    >>> class Delayed(Plan):
    ...     n: int
    ...     start: float
    ...
    ...     def simulate(self, key, model, params):
    ...         life = model.sample(key, params, (self.n,))
    ...         early = life < self.start
    ...         return LifeData.from_intervals(life * ~early, life * ~early + self.start * early)
    >>> Delayed(20, 0.5).sample(jax.random.key(0), families.exponential, {"rate": 1.0})
    LifeData(20 failures, 0 suspensions)
    """

    def simulate(self, key: Array, model: Model, params: ParamValues) -> Data:
        """One test's data, drawn with ``key`` from ``model`` at ``params``. Their shapes must not depend on chance."""
        if type(self).sample is not Plan.sample:
            return self.sample(key, model, params)
        raise ValueError(f"{type(self).__name__} needs a method simulate(self, key, model, params) that returns data")

    @takes_model
    def sample(self, key: Array, family: Model, params: ParamValues | None = None) -> Data:
        """Simulate one test of ``family`` at ``params``, with a random ``key``. Use ``jax.vmap`` over keys for many."""
        model, key = traced_model(family), check_key(key, "sampling")
        return FullPlan.sample(traced_plan(self, model.reading(params or {})), key, model, params)

    def observe(self, times: Numbers) -> Any:
        """Check the observed failure ``times`` against the plan, and add the units that it censored."""
        raise ValueError(f"{self!r} only simulates: give it a method observe, or build the observed data yourself")


def is_built_in(plan: object) -> bool:
    """Whether this package simulates it, and not a method of the user's."""
    return isinstance(plan, FullPlan) and type(plan).simulate.__module__.startswith("jaxrel.")


def traced_plan(plan: object, model: FullModel) -> FullPlan:
    """The plan with any user's functions as they are now, for simulating this traced model."""
    if isinstance(plan, UserPlan):
        return plan
    if not isinstance(plan, Plan):
        raise ValueError(f"a plan is one of jaxrel.plans, such as plans.TypeII(n=20, r=10), not {quoted(plan)}")
    traced: Any = plan.traced() if isinstance(plan, FullPlan) else plan
    if not is_built_in(traced):
        return UserPlan.of(traced, model)
    _check_suits(traced, model)
    return traced


def _check_suits(plan: FullPlan, model: FullModel) -> None:
    kind = Repairs if model.repairs else Readings if model.wear else LifeData
    if plan.data_kind is not kind:
        raise ValueError(f"{quoted(plan)} cannot test {model.name}. {pairing(plan.data_kind)} {pairing(kind)}")
    if model.life is None:
        raise ValueError(model.lacks_life(quoted(plan)) + ". For data of its own kind, use plans.Custom")
    if model.lots and model.lots not in plan.conditions:
        raise ValueError(f"{model.name} needs units in lots, as in plans.Lots({quoted(plan)}, 10, by={model.lots!r})")
    if model.is_discrete and any(part.acts_at_failures for part, _ in plan.parts):
        raise ValueError(
            f"{quoted(plan)} acts at a failure, and has no rule for the ties of a discrete life: use Complete, TypeI,"
            " ProgressiveTypeI, Inspection, RandomCensoring or plans.Custom"
        )


def plan_of(model: FullModel, data: Data, plan: object, user: str, is_batch: bool = False) -> FullPlan:
    """The traced plan, if it could have produced the data."""
    if not isinstance(plan, Plan):
        raise ValueError(f"{user} replays the test, so it needs the plan, such as plan=plans.TypeII(n=20, r=10)")
    plan = traced_plan(plan, model)
    if plan.data_kind is LifeData:
        if not isinstance(data, LifeData):
            check_single(data)
        if data.is_truncated and not any(part.truncates for part, _ in plan.parts):
            raise ValueError(f"{user} cannot replay left-truncated data")
    # A plan's own record of a test holds only positive times.
    if is_concrete(plan, data) and not is_batch and (not model.is_on_real_line or data.is_valid):
        plan.check_produced(on_host(data))
    return plan
