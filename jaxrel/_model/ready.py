"""A user's model, checked against data."""

from typing import Any

from jaxrel._model.conditions import CAUSE, PART, read_conditions
from jaxrel._model.data import LifeData, check_single, every_condition, labelled, no_data
from jaxrel._model.model import Model
from jaxrel._model.status import warn
from jaxrel._numerics.record import quoted

MOST_PARAMETERS = 2000


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"family must be a Family such as families.weibull, or a model, not {quoted(model)}")


def check_free(model: Model) -> None:
    if len(model.free) > MOST_PARAMETERS:
        raise ValueError(
            f"{model.name} has {len(model.free):,} free parameters, and the limit is {MOST_PARAMETERS:,}:"
            " merge some levels, or fit groups that share no parameter one by one with jaxrel.batch"
        )
    if not model.free:
        raise ValueError(f"every parameter of {model!r} is fixed, so there is nothing to estimate")


def warn_of_pooling(model: Model, conditions: Any) -> None:
    if (names := [name for name in conditions if name != CAUSE]) and not model.needs:
        warn(f"{model.name} pools the data over {', '.join(names)}. To model them, see jaxrel.models.")


def resolved_for_data(model: Any, conditions: Any) -> Any:
    """A unit's part of a mixture is never observed, so in data ``part`` can only be a covariate."""
    warn_of_pooling(model, conditions)
    return model.resolved({name: x for name, x in conditions.items() if name != PART or not model.is_mixed})


def without_data(model: Any) -> LifeData:
    """Only padding, so that a posterior given it is the prior."""
    check_model(model)
    return labelled(no_data(), read_conditions(model.frozen().example, ()))


def ready_to_fit(model: Any, data: Any) -> Any:
    """The model, frozen, resolved and bound to the data. It raises if the data cannot have come from it."""
    check_model(model)
    model = model.frozen()
    if isinstance(data, LifeData) or model.accepts or model.closed:
        check_single(data)
        model = resolved_for_data(model, every_condition(data))
    model.check(data)
    check_free(model)
    return model.bound(data)
