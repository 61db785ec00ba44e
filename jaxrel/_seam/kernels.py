"""Small batched programs that evaluate a model at many points. Nothing else in a shared table depends on the model.

Where units are independent, a log-likelihood is a sum over rows of count times a term. The term depends on the kind of
row, on its conditions and on its time. `Kernels` gives those terms, and the prior and the targets, at any nodes.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import hardware
from jaxrel._compile.barriers import computed_once
from jaxrel._compile.programs import compiled_for
from jaxrel._core.arrays import ByName, Numeric, Values, in_batches, namespace
from jaxrel._core.record import Record, static
from jaxrel._data.conditions import Conditions, only
from jaxrel._data.life_data import CONDITIONED, LifeData, conditions_of, no_data
from jaxrel._model.conditional import lives_by_kind, total
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._model.pointwise import one_row
from jaxrel._seam.density import log_prior
from jaxrel._seam.space import Space
from jaxrel.priors._prior import Prior

MOST_PARAMETERS = 3
_TIMES, _NODES = 120, 512
"""The size of one call. Every call is padded to it, so each kernel compiles once."""
_RUN = 10
"""So many times in a row are taken together. They are in rising order."""
_TILE = _RUN, 256
"""A CPU takes so many times and nodes at once, and skips the tiles that are only padding."""

Function = Callable[[Params], Array]
"""From the parameters to a vector. It is a record, so that it can be an argument of a program."""
_Parameters = tuple[ByName, ByName]
"""Their values and their logarithms."""


class Block(NamedTuple):
    """Rows of one kind. For many samples, each field has those along a first axis."""

    time: Numeric
    upper: Numeric
    """The end of an interval. For other kinds of row it is the time again."""
    units: Numeric
    label: Numeric
    """The row's conditions, as a vector of numbers along a last axis."""


Samples = dict[str, Block]
"""By kind of row."""


def has_kernels(model: FullModel, data: object) -> bool:
    """Whether the log-likelihood is a sum over rows, on a region of few parameters that no sample changes."""
    if not (model.lives and isinstance(data, LifeData)):
        return False
    moves = model.data_bound or model.findings.has_moving_support
    return len(model.free) <= MOST_PARAMETERS and not (model.lots or moves or model.lives.is_mixed)


def samples_of(data: LifeData, names: Sequence[str]) -> Samples:
    """Stacked data as plain arrays. Only the conditions with these ``names`` tell rows apart."""
    xp, samples = namespace(data), {}
    for kind in CONDITIONED:
        time, units = getattr(data, kind)
        if time.shape[-1]:
            columns = [leaf.reshape(*time.shape, -1) for leaf in jax.tree.leaves(conditions_of(data, kind, names))]
            label = xp.concatenate([xp.zeros((*time.shape, 0)), *columns], axis=-1)
            samples[kind] = Block(time, data.upper.time if kind == "lower" else time, units, label)
    return samples


def some_of(samples: Samples, rows: slice | Values) -> Samples:
    return {kind: Block(*(field[rows] for field in block)) for kind, block in samples.items()}


class _Nodes(Record):
    """The map from a node's coordinates to the parameters."""

    model: FullModel
    prior: Prior | None

    @property
    def space(self) -> Space:
        return Space(self.model, no_data(), self.prior.order if self.prior else self.model.free, self.prior)


class _RowKind(Record):
    name: str = static()
    example: Conditions
    """One row's conditions, which give their form."""

    def conditions(self, label: Array) -> Conditions:
        leaves, form = jax.tree.flatten(self.example)
        parts = jnp.split(label, np.cumsum([leaf.size for leaf in leaves]))
        pairs = zip(parts, leaves, strict=False)
        return jax.tree.unflatten(form, [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in pairs])


class Points(NamedTuple):
    """Nodes at which the parameters, the prior and the functions have been evaluated."""

    log_prior: Values
    """Of the coordinates."""
    functions: Values
    """Shape (nodes, functions)."""
    params: list[_Parameters]
    """In the batches that a kernel takes."""


def _terms(model: FullModel, kind: _RowKind, rows: Block, params: _Parameters, used: Array) -> Array:
    """``used`` has the numbers of rows and of nodes that are not padding."""

    def alone(row: Block) -> LifeData:
        return one_row(kind.name, row.time, row.upper, jnp.ones(()), kind.conditions(row.label))

    def term(given: _Parameters, row: Block) -> Array:
        return total(model, alone(row), Params(*given))

    def has_digits(given: _Parameters, row: Block) -> Array:
        return lives_by_kind(model, alone(row))[kind.name].has_digits(row.time[None], Params(*given))

    def each(function: Callable[[_Parameters, Block], Array], params: _Parameters, rows: Block) -> Array:
        return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(params, rows)

    def table(params: _Parameters, rows: Block) -> Array:
        """As for a sample, the digits of a run of times are checked at its first and its last."""
        values = each(term, params, rows)
        if model.hints.keeps_digits:
            return values
        ends = (np.arange(0, len(values), _RUN)[:, None] + [0, _RUN - 1]).ravel()
        kept = computed_once(each(has_digits, params, jax.tree.map(lambda leaf: leaf[ends], rows)))
        return jnp.where(jnp.repeat(kept[::2] & kept[1::2], _RUN, axis=0), values, jnp.nan)

    if not hardware.current().is_cpu:
        return table(params, rows)
    (height, width), (down, across) = _TILE, -(-used // np.array(_TILE))

    def tile(place: Array, found: Array) -> Array:
        row, node = place // across * height, place % across * width
        some = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, node, width), params)
        values = table(some, jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, row, height), rows))
        return lax.dynamic_update_slice(found, computed_once(values), (row, node))

    return lax.fori_loop(0, down * across, tile, jnp.zeros((_TIMES, _NODES)))


def _points(nodes: _Nodes, functions: Function | None, x: Array) -> tuple[Array, _Parameters]:
    def at(x: Array) -> tuple[Array, _Parameters]:
        params, log_jacobian = nodes.space.point(list(x))
        level = log_prior(nodes.prior.terms(), params, log_jacobian) if nodes.prior else jnp.zeros(())
        return jnp.append(level, functions(params)) if functions else level[None], (dict(params), params.logs)

    return jax.vmap(at)(x)


class Kernels:
    """A model, and perhaps a prior and some ``functions``, evaluated for the host.

    ``example`` is one sample, of which only the form is read. The terms' programs depend on the model alone.
    """

    def __init__(self, model: FullModel, prior: Prior | None, functions: Function | None, example: LifeData) -> None:
        self._nodes, self._functions = _Nodes(model, prior), functions
        self.size = len(model.free)
        """The number of coordinates."""
        self.has_proper_prior = bool(prior and prior.proper)
        self._model = model.lives or model
        self._kinds = {
            kind: _RowKind(
                kind,
                jax.tree.map(
                    lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), conditions_of(example, kind, model.accepts)
                ),
            )
            for kind in CONDITIONED
            if getattr(example, kind).time.shape[-1]
        }
        self._programs: dict[str, Callable[..., Numeric]] = {}

    def _call(self, name: str, function: Callable[..., object], *inputs: object) -> Numeric:
        if name not in self._programs:
            self._programs[name] = compiled_for(function, *inputs, light=True)
        return self._programs[name](*inputs)

    def at(self, x: Values) -> Points:
        """``x`` has the coordinates of each node, which are those of a `Space`."""
        calls = [self._call("", _points, self._nodes, self._functions, batch) for batch in in_batches(x, _NODES)]
        found = np.concatenate([np.asarray(values) for values, _ in calls])[: len(x)]
        return Points(found[:, 0], found[:, 1:], [params for _, params in calls])

    def terms(self, kind: str, rows: Block, points: Points) -> Values:
        """What one unit in each of the rows adds to the log-likelihood at each node: shape (rows, nodes)."""
        found, calls = np.empty((len(rows.time), len(points.log_prior))), []
        for row, batch in enumerate(zip(*(in_batches(column, _TIMES) for column in rows), strict=True)):
            for node, params in enumerate(points.params):
                part = found[row * _TIMES : (row + 1) * _TIMES, node * _NODES : (node + 1) * _NODES]
                inputs = self._model, self._kinds[kind], Block(*batch), params, np.array(part.shape)
                calls.append((part, self._call(kind, _terms, *inputs)))
        for part, values in calls:
            part[:] = np.asarray(values)[: len(part), : part.shape[1]]
        return found

    def warm_up(self) -> list[Callable[[], object]]:
        """Jobs that compile the kernels, and that can run side by side."""

        def points() -> Points:
            return self.at(np.zeros((1, len(self._nodes.space.names))))

        def terms(kind: _RowKind) -> Values:
            label = np.zeros((1, sum(leaf.size for leaf in jax.tree.leaves(kind.example))))
            return self.terms(kind.name, Block(np.ones(1), np.ones(1), np.ones(1), label), points())

        return [points, *(functools.partial(terms, kind) for kind in self._kinds.values())]

    def near(self, truth: Mapping[str, Numeric]) -> tuple[Values, Values]:
        """Coordinates to look from, and the size of a large change in each. The ``truth`` may lack any parameter."""
        space = self._nodes.space
        start, unit = np.zeros(len(space.names)), np.ones(len(space.names))
        for place, name in enumerate(space.names):
            if name not in truth or (space.prior and space.prior.reads(name)):
                continue
            value, (low, high) = float(truth[name]), map(float, space.range(name, Params()))
            if low == -math.inf and high == math.inf:
                start[place], unit[place] = value, abs(value) or 1.0
            elif low < value < high:
                below, above = (math.log(gap) if gap < math.inf else 0.0 for gap in (value - low, high - value))
                start[place] = below - above
        return start, unit

    def breaks(self, kind: str, label: Values) -> tuple[list[float], float]:
        """For rows with this label, the times at which the hazard may jump, and the end of the support."""
        model = self._model
        conditions = only(self._kinds[kind].conditions(jnp.asarray(label)), model.needs) if model.needs else {}
        life = model.under(conditions)
        end = life.end(Params(dict.fromkeys(model.readable, 1.0) | model.fixed))
        return [float(change) for change in life.changes], float(end)
