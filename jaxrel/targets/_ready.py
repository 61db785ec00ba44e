"""Any target, checked against a model and ready to enter a compiled program."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from jaxrel._core.checks import as_list
from jaxrel._core.record import quoted
from jaxrel._model.full import FullModel
from jaxrel._model.params import Range
from jaxrel.targets._base import At, Parameter, Target, TargetLike
from jaxrel.targets._lots import OfLot
from jaxrel.targets._own import Custom
from jaxrel.targets._quantity import Quantity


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


def prepare(target: TargetLike, model: FullModel) -> Target:
    prepared = as_target(target).prepared(model)
    if model.effects and isinstance(prepared, At) and model.lots in prepared.conditions:
        return OfLot(prepared, model.effects.tested(prepared.conditions))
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


def named_scalars(targets: object, prepared: Callable[[TargetLike], Target]) -> dict[str, Target]:
    """The rows of a table, from a list of targets or a dict from labels. An array gives each element a row."""
    given = targets.items() if isinstance(targets, Mapping) else [(None, x) for x in as_list(targets, "targets")]
    named: dict[str, Target] = {}
    for label, target in ((label, prepared(target)) for label, target in given):
        for own in map(target.element, range(math.prod(target.shape))):
            name = repr(own) if label is None else f"{label}: {own!r}" if target.shape else label
            if named.setdefault(name, own) is not own:
                raise ValueError(f"two targets are called {name}: give a dict from labels to targets")
    if not named:
        raise ValueError("give at least one target")
    return named
