"""Any target, checked against a model and ready to enter a compiled program."""

import functools
import math
from typing import Any

from jaxrel._core.record import quoted
from jaxrel._model.full import FullModel
from jaxrel._model.params import Range
from jaxrel.targets._base import Parameter, Quantity, Target, TargetLike
from jaxrel.targets._own import Custom


def as_target(target: TargetLike) -> Target:
    if isinstance(target, Target):
        return target
    if isinstance(target, str):
        return Parameter(target)
    if getattr(target, "__module__", None) == "jaxrel.targets":
        raise ValueError(f"call targets.{target.__name__}(...) to make a target of it")
    if callable(target):
        name = getattr(target, "__name__", "<lambda>")
        return Custom(target, Range(), "function" if name == "<lambda>" else name)
    raise ValueError(f"a target is a parameter's name, one of jaxrel.targets or a function, not {quoted(target)}")


def prepare(target: TargetLike, model: Any) -> Target:
    prepared = as_target(target).prepared(model)
    if type(prepared).__module__.startswith("jaxrel."):
        return prepared
    # A user's subclass may read anything, so it is traced like a user's function.
    return Custom(functools.partial(prepared.value, model), prepared.range(model), repr(prepared)).prepared(model)


def quantity(target: TargetLike, model: FullModel) -> Quantity:
    return Quantity(prepare(target, model), model)


def scalars(targets: Any, model: FullModel) -> list[Target]:
    """Prepare a list of targets, with each array target split into its elements."""
    prepared = [prepare(target, model) for target in (targets if isinstance(targets, list | tuple) else [targets])]
    return [target.element(index) for target in prepared for index in range(math.prod(target.shape))]
