"""A prior as a function of named hyperparameters."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from jaxrel._core.arrays import Real
from jaxrel._core.record import as_scalar
from jaxrel._core.status import warn
from jaxrel._model.params import PROBABILITY, REAL, Range
from jaxrel.priors._on import On
from jaxrel.priors._prior import Flat, PlugIn, Power, PriorLike
from jaxrel.priors._whole import Earlier

Hyper = Mapping[str, Any]


class Template(NamedTuple):
    build: Callable[[dict[str, Any]], PriorLike]
    values: dict[str, Real]
    ranges: dict[str, Range]

    def at(self, changes: Hyper) -> PriorLike:
        return self.build({**self.values, **changes})

    def check(self, names: Iterable[str]) -> list[str]:
        names = list(names)
        if not names or not set(names) <= self.values.keys():
            raise ValueError(f"choose one or more of the hyperparameters {', '.join(self.values)}, not {names}")
        return names


def _fields(entry: object) -> dict[str, Range]:
    """The constructor's arguments, if they alone rebuild the entry."""
    if isinstance(entry, On):
        return _fields(entry.distribution)
    if isinstance(entry, Power):
        return {"m": REAL}
    constraints = getattr(entry, "arg_constraints", {})
    names = [
        name for name in inspect.signature(type(entry).__init__).parameters if name not in ("self", "validate_args")
    ]
    return {name: Range.of(constraints[name]) or REAL for name in names} if set(names) <= constraints.keys() else {}


def _holder(entry: object) -> object:
    """What has an entry's hyperparameters as its attributes."""
    return entry.distribution if isinstance(entry, On) else entry


def _rebuilt(entry: object, values: dict[str, Any]) -> object:
    if not values:
        return entry
    changed = type(_holder(entry))(**values)
    return On(entry.target, changed) if isinstance(entry, On) else changed


def _with_power(prior: Earlier) -> Template:
    """The power, and any hyperparameters that can be read from the prior beneath."""
    try:
        inner = template(prior.prior, None)
    except ValueError:
        inner = Template(lambda _: prior.prior, {}, {})

    def build(values: dict[str, Any]) -> PriorLike:
        return Earlier(prior.data, values["power"], inner.build(values))

    return Template(build, inner.values | {"power": prior.power}, inner.ranges | {"power": PROBABILITY})


def template(prior: Any, hyper: Hyper | None) -> Template:
    if hyper is not None:
        if not callable(prior) or not isinstance(hyper, Mapping) or not hyper:
            raise ValueError("with hyper, a dict of values, prior must be a function from such a dict to a prior")
        values = {name: as_scalar(value, name) for name, value in hyper.items()}
        return Template(prior, values, dict.fromkeys(values, REAL))
    if isinstance(prior, Earlier):
        return _with_power(prior)
    advice = "write the prior as a function of a dict, and give that dict as hyper"
    fields = {name: _fields(entry) for name, entry in prior.items()} if isinstance(prior, Mapping) else {}
    if not any(fields.values()):
        raise ValueError(f"the prior's hyperparameters cannot be read from it: {advice}")
    if hidden := [name for name in fields if not fields[name] and not isinstance(prior[name], PlugIn | Flat)]:
        warn(f"the hyperparameters of the prior on {', '.join(hidden)} are held fixed: to vary them, {advice}")

    def build(values: dict[str, Any]) -> PriorLike:
        return {
            name: _rebuilt(entry, {field: values[f"{name}.{field}"] for field in fields[name]})
            for name, entry in prior.items()
        }

    pairs = {f"{name}.{field}": (name, field) for name in fields for field in fields[name]}
    values = {label: as_scalar(getattr(_holder(prior[name]), field), label) for label, (name, field) in pairs.items()}
    return Template(build, values, {label: fields[name][field] for label, (name, field) in pairs.items()})
