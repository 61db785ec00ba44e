"""Estimates and intervals at a maximum, for a target of any shape and with every status settled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import vectors
from jaxrel._compile.barriers import computed_once
from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._core.arrays import ByName, Pair, Real, on_host
from jaxrel._core.record import is_concrete
from jaxrel._core.status import Status, flag, usable, worst
from jaxrel._inference.classical import bootstrap, profile, wald
from jaxrel._inference.classical.optimum import Effort, Optimum, find_optimum
from jaxrel._inference.estimate import Checked, invalid_level, normal_quantile, settle, sides
from jaxrel._model.params import POSITIVE, Names
from jaxrel._numerics.special import nan_unless
from jaxrel._seam.surface import Observed, one_fit
from jaxrel.targets._base import Parameter
from jaxrel.targets._quantity import Quantity, each


def maximum(observed: Observed, effort: Effort = "full") -> tuple[ByName, Optimum]:
    """Every parameter's value at the maximum, and the maximum."""
    if len(observed.model.ranges) < vectors.MANY:
        return _maximum(observed, effort)
    by_names, optimum = _maximum_of_many(observed)
    values = {
        name: value
        for names, vector in by_names.items()
        for name, value in zip(
            names,
            jax.device_put(list(np.asarray(vector))) if is_concrete(vector) else vectors.unstack(vector),
            strict=True,
        )
    }
    return dict(sorted(values.items())), optimum


@program_with(static=(1,), small=one_fit)
def _maximum(observed: Observed, effort: Effort) -> tuple[ByName, Optimum]:
    return checked(observed, find_optimum(observed, effort))


def checked(observed: Observed, optimum: Optimum) -> tuple[ByName, Optimum]:
    """`maximum`, from where a search ended."""
    model, (x, value, code) = observed.model, computed_once(optimum)
    params = observed.params(x)
    representable = jnp.array([model.allows(name, params[name], model.ranges[name]) for name in model.free]).all()
    code = worst(code, flag(~representable, Status.NOT_REPRESENTABLE))
    values = {name: params[name] if name in model.fixed else nan_unless(usable(code), params[name]) for name in params}
    return computed_once(values), Optimum(x, nan_unless(usable(code), value), code)


def _by_range(observed: Observed, names: Sequence[str]) -> list[Names]:
    """The names, in sets whose members have one range, and are all closed or all not."""
    model, sets = observed.model, dict[object, list[str]]()
    for name in names:
        sets.setdefault((model.ranges.get(name), name in model.hints.boundary_parameters), []).append(name)
    return list(map(tuple, sets.values()))


@program_with(small=one_fit)
def _maximum_of_many(observed: Observed) -> tuple[dict[Names, Array], Optimum]:
    """`_maximum`, with like parameters in one vector."""
    model, (x, value, code) = observed.model, computed_once(find_optimum(observed))
    params = observed.params(x)
    values = {
        names: vectors.stack([params[n] for n in names])
        for names in _by_range(observed, [n for n in params if n not in model.fixed])
    }
    checks = [model.allows(names[0], x, model.ranges.get(names[0], POSITIVE)).all() for names, x in values.items()]
    code = worst(code, flag(~jnp.stack(checks).all(), Status.NOT_REPRESENTABLE))
    values = {names: nan_unless(usable(code), vector) for names, vector in values.items()}
    fixed = {tuple(model.fixed): jnp.stack(list(model.fixed.values()))} if model.fixed else {}
    return values | fixed, Optimum(x, nan_unless(usable(code), value), code)


@program
def estimate(observed: Observed, optimum: Optimum, quantity: Quantity) -> Checked:
    def one(element: Quantity) -> Checked:
        value = element.value(observed.params(optimum.x))
        return settle(Checked(value, observed.identifies(element, optimum.x)), optimum.code)

    return each(quantity, one)


def _settled(
    function: Callable[..., Checked],
    observed: Observed,
    optimum: Optimum,
    aid: object,
    quantity: Quantity,
    level: Array,
) -> Checked:
    def one(element: Quantity) -> Checked:
        earlier = worst(invalid_level(level), optimum.code, observed.identifies(element, optimum.x))
        return settle(function(observed, optimum, aid, element, level), earlier)

    return each(quantity, one)


def _row(observed: Observed, optimum: Optimum, local: wald.Spread, quantity: Quantity, level: Array) -> Checked:
    result = wald.summary(observed, optimum, local, quantity, level)
    return result._replace(value=jnp.append(quantity.value(observed.params(optimum.x)), result.value))


def _error(observed: Observed, optimum: Optimum, local: wald.Spread, quantity: Quantity, level: Array) -> Checked:
    result = wald.summary(observed, optimum, local, quantity, level)
    return result._replace(value=result.value[0])


def _plain(observed: Observed, optimum: Optimum, local: wald.Spread, quantity: Quantity, level: Array) -> Checked:
    error, centre = _error(observed, optimum, local, quantity, level), quantity.value(observed.params(optimum.x))
    return error._replace(value=centre + sides() * normal_quantile(level) * error.value)


_BY_INFORMATION = {
    "plain": program(functools.partial(_settled, _plain)),
    "wald": program(functools.partial(_settled, wald.interval)),
    "profile": program(functools.partial(_settled, profile.interval)),
    "error": program(functools.partial(_settled, _error)),
}
_rows = program(
    lambda observed, optimum, local, quantities, level: [
        _settled(_row, observed, optimum, local, quantity, level) for quantity in quantities
    ]
)
FROM_RESAMPLES: dict[str, Callable[..., Checked]] = {
    kind: program(functools.partial(_settled, function), small=TABLE)
    for kind, function in (
        ("bootstrap", bootstrap.percentile),
        ("bootstrap-t", bootstrap.studentised),
        ("bca", bootstrap.accelerated),
        ("pivotal", bootstrap.pivotal),
        ("exact", bootstrap.inverted),
        ("corrected", bootstrap.corrected),
    )
}
"""Each takes the fit, a scalar target's `bootstrap.Resamples`, that target and a level."""
_covariance = program(wald.covariance, small=one_fit)


def _bootstrap(
    observed: Observed, optimum: Optimum, replay: Any, quantity: Quantity, level: Real, kind: str
) -> Checked:
    def one(element: Quantity) -> Checked:
        (found,) = bootstrap.resample(observed, optimum, replay, [element], kind)
        return FROM_RESAMPLES[kind](observed, optimum, found, element, level)

    return each(quantity, one)


_bootstrap_of_array = program(_bootstrap, static=(5,), small=bootstrap.few_refits)
"""The loop over a target's elements has to be one program. For a scalar target, only the resampling is compiled."""


def interval(
    observed: Observed,
    optimum: Optimum,
    quantity: Quantity,
    level: Any,
    kind: str,
    replay: bootstrap.Replay | None = None,
) -> Checked:
    """The information is a program of its own, which every target and both kinds of interval then share."""
    if quantity.target.reads_effect and kind not in ("wald", "plain", "error"):
        raise ValueError(f"{quantity!r} is no function of the parameters alone: use a Wald interval, or a posterior")
    if kind in FROM_RESAMPLES:
        return (_bootstrap_of_array if quantity.shape else _bootstrap)(observed, optimum, replay, quantity, level, kind)
    return _BY_INFORMATION[kind](observed, optimum, wald.spread(observed, optimum.x), quantity, level)


def standard_error(observed: Observed, optimum: Optimum, quantity: Quantity) -> Checked:
    return interval(observed, optimum, quantity, 0.5, "error")


def rows(observed: Observed, optimum: Optimum, quantities: list[Quantity], level: Real) -> list[Checked]:
    """For each scalar target, its estimate, standard error and Wald limits."""
    local, model = wald.spread(observed, optimum.x), observed.model
    names = [x.target.name for x in quantities if isinstance(x.target, Parameter)]
    if len(names) < vectors.MANY or model.hints.boundary_parameters or model.unidentified:
        return _rows(observed, optimum, local, quantities, level)
    sets = tuple(_by_range(observed, names))
    tables = on_host(_parameter_rows(observed, optimum, local, level, sets))
    found = {
        name: Checked(row, code)
        for own, (table, code) in zip(sets, tables, strict=True)
        for name, row in zip(own, table, strict=True)
    }
    others = iter(
        _rows(observed, optimum, local, [x for x in quantities if not isinstance(x.target, Parameter)], level)
    )
    return [found[x.target.name] if isinstance(x.target, Parameter) else next(others) for x in quantities]


@program_with(static=(4,), small=one_fit)
def _parameter_rows(
    observed: Observed, optimum: Optimum, local: wald.Spread, level: Any, sets: tuple[Names, ...]
) -> list[Pair]:
    code = worst(invalid_level(level), optimum.code, local.code)
    return [
        (nan_unless(usable(code), wald.of_parameters(observed, optimum, local, names, level)), code) for names in sets
    ]


def covariance(observed: Observed, optimum: Optimum) -> Checked:
    return _covariance(observed, optimum, wald.spread(observed, optimum.x))
