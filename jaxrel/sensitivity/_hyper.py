"""A prior as a function of named hyperparameters."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from jaxrel._core.arrays import Real
from jaxrel._core.record import as_scalar
from jaxrel._core.status import warn
from jaxrel._model.params import REAL, Range
from jaxrel.priors._prior import Flat, PlugIn, Power, PriorLike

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
    if isinstance(entry, Power):
        return {"m": REAL}
    constraints = getattr(entry, "arg_constraints", {})
    names = [
        name for name in inspect.signature(type(entry).__init__).parameters if name not in ("self", "validate_args")
    ]
    return {name: Range.of(constraints[name]) or REAL for name in names} if set(names) <= constraints.keys() else {}


def template(prior: Any, hyper: Hyper | None) -> Template:
    if hyper is not None:
        if not callable(prior) or not isinstance(hyper, Mapping) or not hyper:
            raise ValueError("with hyper, a dict of values, prior must be a function from such a dict to a prior")
        values = {name: as_scalar(value, name) for name, value in hyper.items()}
        return Template(prior, values, dict.fromkeys(values, REAL))
    advice = "write the prior as a function of a dict, and give that dict as hyper"
    fields = {name: _fields(entry) for name, entry in prior.items()} if isinstance(prior, Mapping) else {}
    if not any(fields.values()):
        raise ValueError(f"the prior's hyperparameters cannot be read from it: {advice}")
    if hidden := [name for name in fields if not fields[name] and not isinstance(prior[name], PlugIn | Flat)]:
        warn(f"the hyperparameters of the prior on {', '.join(hidden)} are held fixed: to vary them, {advice}")

    def build(values: dict[str, Real]) -> PriorLike:
        return {
            name: type(entry)(**{field: values[f"{name}.{field}"] for field in fields[name]}) if fields[name] else entry
            for name, entry in prior.items()
        }

    pairs = {f"{name}.{field}": (name, field) for name in fields for field in fields[name]}
    values = {label: as_scalar(getattr(prior[name], field), label) for label, (name, field) in pairs.items()}
    return Template(build, values, {label: fields[name][field] for label, (name, field) in pairs.items()})
