"""What makes two studies the same: words for what words can say, and probes for the rest.

A probe is a function's values and slopes at fixed points, near every truth and far from it. So
it sees what a function computes, however that is written and whichever JAX runs it. Checkpoints
in format 2 depend on these points, so they must not change.
"""

import base64
import functools
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._compile.traced import Traced
from jaxrel._core.arrays import ByName, Data, Real
from jaxrel._core.checks import THREEFRY
from jaxrel._data import conditions as settings
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._inference.bayes.own_loss import OwnLoss
from jaxrel._model.family import Family, without_rewriting
from jaxrel._model.formula import Formula
from jaxrel._model.full import FullModel
from jaxrel._model.params import POSITIVE, Params
from jaxrel._numerics.special import finite_or
from jaxrel._studies.applied import Applied
from jaxrel._studies.design import Design
from jaxrel._studies.prepared import Prepared
from jaxrel._studies.program import Cell
from jaxrel._studies.words import describe
from jaxrel.future._events import Event
from jaxrel.losses import Balanced, Loss
from jaxrel.priors._drawn import DrawnTruth
from jaxrel.priors._prior import Prior
from jaxrel.targets._base import Target
from jaxrel.targets._own import TracedTarget

_POINTS = 512
_SPREADS = np.array([0.15, 0.6, 1.7, 5.0])
"""How far from a truth the points lie, in logarithms. Point i has spread i mod 4."""
_PLAN_CLASSES = "your subclass of a plan"
"""A checkpoint may be older than this probe, and is then known by the others."""

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


class Identity(NamedTuple):
    words: dict[str, Any]
    probes: dict[str, str]
    """Arrays of shape (points, values), as little-endian doubles in Base64."""

    def difference(self, other: "Identity") -> str | None:
        """The parts in which another study differs, if there are any."""
        changed = [part for part in self.words if other.words.get(part) != self.words[part]]
        names = [] if changed else sorted(self.probes.keys() - {_PLAN_CLASSES} | other.probes.keys())
        changed += [name for name in names if not self._agree(self.probes.get(name, ""), other.probes.get(name, ""))]
        return ", ".join(changed) or None

    def _agree(self, *encoded: str) -> bool:
        ours, theirs = (np.frombuffer(base64.b64decode(text), "<f8") for text in encoded)
        if ours.size != theirs.size:
            return False
        ours, theirs = (x.reshape(self.words["points"], -1) for x in (ours, theirs))
        # Far from the truth a formula may lose digits, and lose other ones under another JAX.
        near, far = (1e-8, 1e-4) if self.words["precision"] == "float64" else (1e-3, 5e-2)
        tolerance = np.where(np.arange(len(ours)) % 4 < 2, near, far)[:, None]
        typical = np.median(np.where(np.isfinite(ours), np.abs(ours), 0.0), axis=0)
        with np.errstate(invalid="ignore"):
            close = np.abs(ours - theirs) <= tolerance * (np.minimum(np.abs(ours), np.abs(theirs)) + 1e-3 * typical)
        return bool(np.all(close | ~(np.isfinite(ours) | np.isfinite(theirs))))


def identify(design: Design, key: Array) -> Identity:
    design = as_written(design)
    first, names = design.cells[0], list(dict.fromkeys(name for name, _ in design.labels.rules))
    truths = list({id(cell.truth): cell.truth for cell in design.cells}.values())
    tables = [_conditions(model, design) for model in (first.family, *(item.family for item in first.estimators))]
    points = max(_POINTS, 8 * len(truths), *(8 * math.prod(settings.shape_of(table)) for table in tables))
    words = {
        "family": _family(first.family),
        "truths and plans": [[_truth(cell), describe(cell.plan)] for cell in design.cells],
        "estimators": [[name, _estimator(item)] for name, item in zip(names, first.estimators, strict=True)],
        "loss labels": [label for _, label in design.labels.rules],
        "targets": [_target(target, first.family) for target in first.targets],
        "level": describe(first.level),
        "key": [str(jax.random.key_impl(key)), np.asarray(jax.random.key_data(key)).tolist()],
        "random numbers": np.asarray(_some_bits(key)).tolist(),
        "precision": design.precision,
        "points": points,
    }
    rows = np.arange(points)
    centres = {name: np.array([t.get(name, np.nan) for t in truths])[rows // 4 % len(truths)] for name in truths[0]}
    jitter = 2 * ((rows[:, None] + 1) * np.sqrt(_PRIMES) % 1) - 1
    tables = [settings.take(table, rows // 4 % math.prod(settings.shape_of(table))) for table in tables]
    inputs = first._replace(truth=centres), jitter, _SPREADS[rows % 4], tables
    try:
        found = _probes(*inputs, True)
    except (TypeError, ValueError, NotImplementedError):
        # A function that is only ever evaluated need not have a forward derivative.
        found = _probes(*inputs, False)
    indices = rows.astype(np.uint32)
    for cell in design.cells:
        parts = _first_replicates(cell, key, indices, inputs[1] * inputs[2][:, None]) if _reads_data(cell) else {}
        if not all(type(x).__module__.startswith("jaxrel.") for x in (cell.plan, *(x for x, _ in cell.plan.parts))):
            parts[_PLAN_CLASSES] = _first_replicates(cell._replace(estimators=[]), key, indices, jitter)["the plans"]
        if any(isinstance(item, Applied) for item in cell.estimators):
            parts |= {part: jnp.resize(x, (points, x.shape[1])) for part, x in _first_values(cell, key).items()}
        if cell.prior:
            parts["the truths' priors"] = _first_truths(cell.prior, indices, cell.stream)
        for part, values in parts.items():
            found[part] = found.get(part, 0.0) + np.asarray(values, float)
    return Identity(
        json.loads(json.dumps(words)),
        {
            part.format(*map(repr, names)): base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()
            for part, values in found.items()
        },
    )


def as_written(design: Design) -> Design:
    """With each family's formulas as they were typed, whose values no better way to evaluate them can move."""

    @functools.cache
    def once(place: int) -> Any:
        return without_rewriting(parts[place])

    parts = {id(part): part for cell in design.cells for part in (cell.family, cell.estimators)}
    cells = [cell._replace(family=once(id(cell.family)), estimators=once(id(cell.estimators))) for cell in design.cells]
    return design._replace(cells=cells)


def _truth(cell: Cell) -> object:
    return {"drawn": repr(cell.prior)} if cell.prior else describe(cell.truth)


@program_with(small=10 * TABLE)
def _first_truths(prior: DrawnTruth, indices: Any, stream: Any) -> Array:
    key = jax.random.wrap_key_data(stream, impl=THREEFRY)
    return jax.vmap(lambda index: _digest(prior(jax.random.fold_in(key, index))))(indices)


def _reads_data(cell: Cell) -> bool:
    """Whether some function of the user's makes the cell's data, or reads them."""
    rules = jax.tree.leaves(cell.plan, lambda node: isinstance(node, Traced))
    return any(isinstance(rule, Traced) for rule in rules) or any(item.reads_rows for item in cell.estimators)


@program_with(small=10 * TABLE)
def _first_replicates(cell: Cell, key: Array, indices: Real, offsets: Any) -> ByName:
    """A user's plan, estimator or likelihood is known by what it does in the first replicates."""

    def outcomes(index: Array, offsets: Array) -> ByName:
        data = cell.data(key, index)
        found = {"the plans": _digest_of_lives(data)} if cell.plan.data_kind is LifeData else {}
        for place, item in enumerate(cell.estimators):
            if (criterion := item.users_criterion) and criterion.direct:
                found[f"the function of {{{place}}}"] = criterion.estimate(item.family, data)[0]
            elif criterion:
                point = _point(item.family, cell.truth, offsets / 5, jnp.zeros(()), True)
                found[f"the function of {{{place}}}"] = criterion.objective(item.family, data)[0](point)[None]
        found = {part: finite_or(jnp.arcsinh(values * 1e9), 0.0) for part, values in found.items()}
        found.setdefault("the plans", _digest(data))
        for place, item in enumerate(cell.estimators):
            if not item.family.lives:
                model = item.family.bound(data)
                value = model.likelihood(data)(_point(model, cell.truth, offsets, jnp.zeros(()), True))
                found[f"the likelihood of {{{place}}}"] = value[None]
        return found

    return map_in_blocks(outcomes, (indices, offsets), max(min(128, 10**6 // cell.plan.slots), 1))


@program_with(small=10 * TABLE)
def _first_values(cell: Cell, key: Array) -> ByName:
    """A user's function that fits models takes long, so it is known by fewer replicates."""

    def values(index: Array) -> ByName:
        data = cell.data(key, index)
        return {
            f"the function of {{{place}}}": _digest(item.statistic(data)[0])
            for place, item in enumerate(cell.estimators)
            if isinstance(item, Applied)
        }

    return map_in_blocks(values, (jnp.arange(64, dtype=jnp.uint32),), 16)


def _digest_of_lives(data: LifeData) -> Array:
    sums = jnp.stack([rows.count @ jnp.log1p(rows.time / data.duration) for rows in data.blocks[:2]])
    return jnp.append(sums, jnp.log(data.duration))


def _digest(data: Data) -> Array:
    """Three numbers that move with every entry of any data, whatever its size and sign. No two terms can cancel."""
    leaves = [jnp.arcsinh(1e9 * jnp.ravel(leaf).astype(float)) for leaf in jax.tree.leaves(data)]
    entries = jnp.nan_to_num(jnp.concatenate(leaves), nan=333.0, posinf=777.0, neginf=-777.0)
    weights = 1 + (np.arange(1, entries.size + 1) * np.sqrt(_PRIMES[:3])[:, None]) % 1
    return jnp.mean(weights * (jnp.abs(entries) + 0.3 * entries), axis=1)


def _conditions(model: FullModel, design: Design) -> Conditions:
    """The distinct conditions under which the study runs a model."""
    tables = [settings.only(cell.plan.conditions, model.needs) for cell in design.cells] if model.needs else []
    return settings.distinct(table) if (table := settings.concatenate(tables)) else {}


def _family(family: FullModel) -> dict[str, object]:
    if not family.plain_family:
        ends = [] if family.as_given is None else list(family.hints.boundary_parameters)
        return (
            describe(family)
            | ({"closed": ends} if ends else {})
            | {"ranges": {n: [repr(float(end)) for end in x] for n, x in family.ranges.items()}}
        )
    definition = family.plain_family.definition
    ranges = {name: [repr(float(end)) for end in bounds] for name, bounds in definition.ranges}
    words = describe(family) | {"ranges": ranges, "upper": definition.upper, "product": definition.product}
    return words | ({"closed": definition.closed} if definition.closed else {})


def _estimator(estimator: Prepared) -> dict[str, object]:
    prior = estimator.prior
    return {
        "family": _family(estimator.family),
        "prior": prior and {"on": sorted(prior.order), "plugged in": prior.plug_in},
        "method": describe(estimator.method),
        "losses": list(map(_loss, estimator.losses)),
        "interval": estimator.interval,
    } | estimator.settings


def _loss(loss: Loss) -> object:
    if isinstance(loss, Balanced):
        return {"Balanced": [_loss(loss.loss), describe(loss.weight)]}
    return loss.estimate_kind if isinstance(loss, OwnLoss) else describe(loss)


def _target(target: Target, family: FullModel) -> list[object]:
    return [repr(target), [repr(float(end)) for end in target.range(family)], describe(getattr(target, "point", None))]


@program
def _some_bits(key: Array) -> Array:
    """A setting of JAX, or a new version, can change the numbers that a key gives."""
    return jax.random.bits(jax.random.split(jax.random.fold_in(key, 1))[1], (3,), jnp.uint32)


def _probe_all(cell: Cell, jitter: Any, spread: Any, tables: list[Conditions], with_slopes: bool) -> ByName:
    families = {"the family": cell.family} | {
        f"the family of {{{index}}}": estimator.family for index, estimator in enumerate(cell.estimators)
    }
    needs_time = any(not x.plain_family or _own_functions(x.plain_family) for x in families.values()) or any(
        name not in cell.truth for estimator in cell.estimators for name in estimator.family.free
    )

    simulated = cell.prior.completed(cell.family) if cell.prior else cell.family
    timed = needs_time and cell.family.life is not None

    def at_point(truth: ByName, jitter: Array, spread: Array, rows: list[Conditions]) -> ByName:
        # The median life is rounded, so that its last digits do not move the points.
        median = cell.family.under(rows[0]).time_at(jnp.full((), 0.69), cell.family.read(truth)) if timed else 1.0
        log_time = jnp.round(jnp.log(median) + 0.37)

        def evaluate(offsets: Array) -> ByName:
            def around(family: FullModel) -> Params:
                return _point(family, truth, offsets, log_time * jnp.round(1.5 * jitter[-1]))

            def near(model: FullModel) -> Params:
                """Coefficients that are correlated cannot move far before a curve has no digits left."""
                return _point(model, truth, offsets / 20, log_time * jnp.round(jitter[-1]) ** 2)

            found = {}
            for (name, family), row in zip(families.items(), rows, strict=True):
                if family.plain_family:
                    own = _own_functions(family.plain_family)
                    found[name] = [_own_value(role, f, log_time, offsets[0], around(family)) for role, f in own]
                elif family.life:
                    life, t = family.under(row), jnp.exp(log_time + offsets[0])
                    found[name] = [life.curve(x, t, near(family)) for x in ("log_cumulative_hazard", "log_hazard")]
            found["the targets"] = [
                target.value(cell.family, (around if isinstance(target, TracedTarget) else near)(simulated))
                for target in cell.targets
                if isinstance(target, TracedTarget) or not (cell.family.plain_family or isinstance(target, Event))
            ]
            for index, estimator in enumerate(cell.estimators):
                found[f"the prior of {{{index}}}"] = [
                    value for prior in estimator.priors for value in _prior_values(prior, around(estimator.family))
                ]
                found[f"the losses of {{{index}}}"] = [
                    value
                    for loss in jax.tree.leaves(estimator.losses, lambda node: isinstance(node, OwnLoss))
                    if isinstance(loss, OwnLoss)
                    for value in _loss_values(loss, jitter, offsets)
                ]
            return {name: jnp.hstack(values) for name, values in found.items() if values}

        if not with_slopes:
            return evaluate(spread * jitter)
        values, slopes = jax.jvp(evaluate, (spread * jitter,), (jitter[::-1],))
        # A slope is added to its value, so that the rounding of one that should be 0 does not count.
        return jax.tree.map(lambda value, slope: jnp.append(value, jnp.abs(value) + jnp.abs(slope)), values, slopes)

    return jax.vmap(at_point)(cell.truth, jitter, spread, tables)


_probes = program(_probe_all, static=(4,), small=10 * TABLE)


def _point(family: FullModel, truth: ByName, offsets: Array, elsewhere: Array, relative: bool = False) -> Params:
    """A parameter with no true value may be a shape, a scale or a rate, so it is tried as each.

    A real parameter moves by at least 1 for each offset, unless the moves are ``relative`` to its size.
    """
    params = Params(family.fixed)
    for index, name in enumerate(family.free):
        bounds = family.ranges.get(name, POSITIVE)
        centre = bounds.unconstrain(truth[name]) if name in truth else elsewhere
        unit = jnp.maximum(jnp.abs(centre), 1.0 * ((centre == 0) | (not relative))) if bounds.is_real else 1.0
        params = bounds.place(params, name, centre + unit * offsets[1 + index % (len(_PRIMES) - 2)])[0]
    return family.derive(params)


def _own_functions(family: Family) -> list[tuple[str, Callable[..., Array]]]:
    """The functions that a user wrote, but for the starting values, which do not define a result."""
    own = any(isinstance(function, Formula) for function in family.functions.values())
    return [(role, function) for role, function in sorted(family.functions.items()) if own and role != "initial"]


def _own_value(role: str, function: Callable[..., Any], log_time: Array, offset: Array, params: Params) -> Array:
    if role in ("log_mean", "power"):
        return jnp.asarray(function(params), float)
    if role == "totals":
        rows = Rows(jnp.exp(log_time + offset + jnp.array([-0.5, 0.0])), jnp.array([1.0, 2.0]))
        return jnp.stack(function(rows, rows)(params))
    point = {"quantile": jax.nn.sigmoid, "log_time": lambda u: u, "time": jnp.exp}.get(role)
    return function(point(offset) if point else jnp.exp(log_time + offset), params)


def _prior_values(prior: Prior, params: Params) -> list[Array]:
    entries = [prior.entry(name, params) for name in sorted(prior.entries)]
    ends = [jnp.asarray(end, float) for entry in entries if entry for end in entry.range]
    terms = sorted(prior.terms(anywhere=True), key=lambda term: term.name or "")
    return [*(term.log_density(params) for term in terms), *ends]


def _loss_values(loss: OwnLoss, jitter: Array, offsets: Array) -> list[Array]:
    """A target may have any size and sign."""
    truth = jnp.exp(20 * jitter[1] * jnp.abs(jitter[1])) * jnp.where(jitter[2] < -0.7, -1.0, 1.0)
    estimate = truth * jnp.exp(offsets[0])
    inputs = {"estimate": estimate, "truth": truth, "value": estimate, "log_value": jnp.log(estimate)}
    inputs["log_expectation"] = truth + (offsets[0] * (1.0 + np.arange(loss.parts)) if loss.parts else offsets[0])
    return jax.tree.leaves([method.exactly(inputs) for _, method in sorted(loss.methods.items())])
