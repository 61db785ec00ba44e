"""The log-likelihood of life data, with a term for each row that the user gave."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program
from jaxrel._core.arrays import ByName, Values
from jaxrel._core.record import is_concrete
from jaxrel._data import conditions as settings
from jaxrel._data import row_order
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import CONDITIONED, LifeData, block_sizes, named_blocks
from jaxrel._data.rows import Rows, no_rows
from jaxrel._model.conditional import total
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._numerics.special import nan_unless


def pointwise(model: FullModel, data: LifeData, values: Mapping[str, Array]) -> Array:
    """``values`` has one number for each parameter, or one for each row."""
    lengths = {name: np.shape(value) for name, value in values.items() if np.size(value) > 1}
    places, rows = _given_order(data)
    if not (is_concrete(rows) or lengths):
        raise ValueError(
            "the number of rows is not known for data that are an argument of a jitted or mapped function: build the"
            " data inside that function or close over them, or give a parameter a value for each row"
        )
    count = int(rows) if is_concrete(rows) else next(iter(lengths.values()))[-1]
    for name, shape in lengths.items():
        if shape != (count,):
            raise ValueError(f"{name} has shape {shape}, but needs one value, or one for each of the {count} rows")
    values = {name: value if name in lengths else value.reshape(()) for name, value in values.items()}
    return nan_unless(rows == count, _terms(model, data, values, places, count))


def _given_order(data: LifeData) -> tuple[dict[str, Any], Any]:
    """Each place's row, and the number of rows. Simulated data have their failures first, and then the rest."""
    if data.order is not None:
        return row_order.split(data.order, block_sizes(data))
    if data.is_truncated:
        raise ValueError("these truncated data do not say which rows they came from: use from_times or plan.observe")
    counts = {kind: getattr(data, kind).count for kind in CONDITIONED}
    known = is_concrete(counts)
    return row_order.in_turn({k: np.asarray(x) != 0 if known else np.ones(x.shape, bool) for k, x in counts.items()})


def one_row(kind: str, time: Array, upper: Array, count: Array, conditions: Conditions | None) -> LifeData:
    """Data with a single row of this kind. Only an interval reads ``upper``."""
    blocks = dict.fromkeys((*CONDITIONED, "upper"), no_rows()) | {kind: Rows(time[None], count[None])}
    if kind == "lower":
        blocks["upper"] = Rows(upper[None], count[None])
    own = jax.tree.map(lambda leaf: leaf[None], conditions)
    tables = {other: settings.take(own, slice(int(other == kind))) for other in CONDITIONED} if own else None
    return LifeData(**blocks, unused=np.zeros(()), conditions=tables)  # type: ignore[arg-type]


def _sum_by_row(model: FullModel, data: LifeData, values: ByName, places: ByName, count: int) -> Array:
    """Each place is a data set of its own, so this serves any model whose units are independent."""
    terms, blocks = jnp.zeros(count), named_blocks(data)
    for kind in (kind for kind in CONDITIONED if blocks[kind].size):
        own = blocks[kind], blocks["upper" if kind == "lower" else kind].time

        def term(given: tuple[Rows, Array], conditions: Conditions | None, row: Array, kind: str = kind) -> Array:
            rows, upper = given
            alone = one_row(kind, rows.time, upper, rows.count, conditions)
            return total(model, alone, model.derive(Params({n: x[row] if x.ndim else x for n, x in values.items()})))

        used = (places[kind] >= 0) & (blocks[kind].count != 0)
        # Padding repeats a place that is in use, at whose time and parameters the curves are sure to have a value.
        source = jnp.where(used, jnp.arange(used.size), jnp.argmax(used))
        found = jax.vmap(term)(*settings.take((own, data.conditions and data.conditions[kind], places[kind]), source))
        terms = terms.at[places[kind][source]].add(jnp.where(used, found, 0.0))
    return terms


_terms = program(_sum_by_row, static=(4,), small=TABLE)


def has_rows(model: FullModel) -> bool:
    """Whether the terms of its likelihood are the rows of life data."""
    return model.lives is not None and not model.lots


def row_counts(data: LifeData) -> Values:
    """The units in each row of known data."""
    places, rows = _given_order(data)
    counts = np.zeros(int(rows))
    for kind in ("exact", "right", "left", "lower"):
        own = np.asarray(places[kind])
        np.add.at(counts, own[own >= 0], np.asarray(getattr(data, kind).count)[own >= 0])
    return counts


def without_one_unit(data: LifeData, row: int) -> LifeData:
    """The same rows, so that they share compiled programs, with a count in one that is smaller by 1, or else is 0."""
    places = _given_order(data)[0]

    def reduced(rows: Rows, kind: str) -> Rows:
        count = np.asarray(rows.count)
        return Rows(rows.time, count - np.minimum(count, 1.0) * (np.asarray(places[kind]) == row))

    blocks = named_blocks(data).items()
    return data._replace(**{kind: reduced(rows, "lower" if kind == "upper" else kind) for kind, rows in blocks})
