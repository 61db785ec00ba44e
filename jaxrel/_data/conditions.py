"""The conditions under which units run: a dict from names to numbers, `Labels` or `Steps`.

Every array in it has the same leading axes, one entry for each row, so rows are picked with ``jax.tree.map``.
"""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import AnyArray, Real, Values, namespace
from jaxrel._core.record import Record, as_floats, is_concrete, quoted, refuse_masked, show, static
from jaxrel._data.columns import require

Conditions = dict[str, Any]
GROUP, CAUSE, PART = "group", "cause", "part"
NO_CAUSE = NO_GROUP = ""
_OR = "\x1f"
"""Joins the labels in a set of causes. It is ASCII's unit separator."""
_WHOLE_FLOATS = 2**53
"""Up to here, a float holds every whole number."""
_NEVER = 1e30
"""The time of a change that only pads a shorter schedule."""


class Steps(Record):
    """A covariate that starts at ``levels[0]``, and moves to the next level just after each time in ``changes``.

    A unit ages by cumulative exposure: at a change it moves to the age with the same cdf under the new level.

    >>> Steps(changes=[500.0], levels=[20.0, 80.0])
    Steps(changes=(500), levels=(20, 80))
    """

    changes: Any
    levels: Any

    def __post_init__(self) -> None:
        changes, levels = (_floats(getattr(self, name), name) for name in ("changes", "levels"))
        if changes.ndim != 1 or levels.shape != (changes.size + 1,):
            raise ValueError(
                f"{type(self).__name__} needs a list of changes, and a list of levels that is longer by one"
            )
        earlier = namespace(changes).append(0.0, changes)[:-1]
        require(
            (changes > earlier) & (changes < _NEVER), changes, "changes must be positive and increasing, but one is"
        )
        require(abs(levels) < np.inf, levels, "levels must be finite, but one is")
        self._set(changes=changes, levels=levels)


class Ramp(Steps):
    """A covariate that starts at ``levels[0]``, and moves in a straight line to the next level by each of ``changes``.

    After the last it holds its level. Under cumulative exposure it may change only the scale of time.

    >>> Ramp(changes=[1000.0], levels=[0.0, 50.0])
    Ramp(changes=(1000), levels=(0, 50))
    """


class Labels(Record):
    """Text, as places in a sorted list."""

    codes: Any
    names: tuple[str, ...] = static()

    def equal(self, label: str) -> Array:
        return self.codes == (self.names.index(label) if label in self.names else -1)


def _floats(value: object, name: str) -> Array:
    return as_floats(value if is_concrete(value) else jnp.asarray(value), name)


def as_label(value: object) -> str:
    """A whole number keeps all its digits."""
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if 1e15 <= abs(float(value)) < 1e25 else f"{value:.15g}"


def _is_serial(value: object) -> bool:
    """Whether it holds a whole number that a float cannot hold. Such a number names something."""
    items = np.asarray(value)
    if items.dtype.kind in "iu":
        items = items[np.abs(items) > _WHOLE_FLOATS].astype(object)
    elif isinstance(value, list | tuple) and items.dtype.kind == "f" and np.any(np.abs(items) >= _WHOLE_FLOATS):
        items = np.asarray(value, object)
    whole = (int(x) for x in items.flat if isinstance(x, int | np.integer)) if items.dtype.kind == "O" else ()
    return any(abs(x) > _WHOLE_FLOATS and (abs(x) > 1e300 or int(float(x)) != x) for x in whole)


def _read_labels(items: Values, name: str) -> Labels:
    absent = np.array([name == GROUP and (x is None or (isinstance(x, float) and x != x)) for x in items.flat], bool)
    items = np.where(absent.reshape(items.shape), NO_GROUP, items) if absent.any() else items
    for index, item in enumerate(items.flat):
        if absent[index]:
            continue
        if not isinstance(item, str | int | float | np.number | np.bool_) or item != item or item == "":
            raise ValueError(f"{name} must not be missing, but is {quoted(item)} at index {index}")
    names, codes = np.unique([as_label(item) for item in items.flat], return_inverse=True)
    return Labels(codes.reshape(items.shape).astype(np.int32), tuple(map(str, names)))


def _read_column(value: object, name: str) -> Any:
    if isinstance(value, Steps | Labels):
        return value
    refuse_masked(value, name)
    if isinstance(value, list | tuple) and any(isinstance(item, Steps) for item in value):
        return _join([_spread(_read_column(item, name), (1,)) for item in value], name)
    kind = np.asarray(value).dtype.kind if is_concrete(value) else "f"
    if kind in "Mmc":
        raise ValueError(f"{name} must hold real numbers or labels: give dates and durations as numbers, such as days")
    if is_concrete(value) and _is_serial(value):
        return _read_labels(np.asarray(value, dtype=object), name)
    if is_concrete(value) and (name in (GROUP, CAUSE, PART) or kind in "OSUT"):
        items = np.asarray(value, dtype=object)
        if any(isinstance(item, Steps) for item in items.flat):
            return _read_column(list(items.flat), name)
        if name in (GROUP, CAUSE, PART) or any(isinstance(item, str) for item in items.flat):
            return _read_labels(items, name)
    if name in (GROUP, CAUSE, PART):
        raise ValueError(f"{name} holds labels, so it cannot be traced")
    column = _floats(value, name)
    require(abs(column) < np.inf, column, f"the covariate {name} must be finite, but is")
    return column


def check_grouped(column: Labels, user: str) -> None:
    """Only a `models.System` knows what a row with no group means."""
    if isinstance(column, Labels) and NO_GROUP in column.names:
        raise ValueError(f"group must not be missing for {user}, but is in some rows")


def candidates(cause: str) -> tuple[str, ...]:
    """The modes that a stored cause names: none, one, or those of a set."""
    return tuple(cause.split(_OR)) if cause != NO_CAUSE else ()


def _cause(item: Any, row: int) -> str:
    def is_label(x: str | None) -> bool:
        return isinstance(x, str | numbers.Real) and x == x

    item = item.item() if getattr(item, "shape", None) == () else item
    if isinstance(item, str) or not isinstance(item, Collection):
        return as_label(item) if is_label(item) else NO_CAUSE
    members = item.tolist() if hasattr(item, "tolist") else list(item)
    if not members:
        raise ValueError(f"the set of causes at index {row} is empty: give None if the cause is not known")
    if not all(is_label(x) and x != NO_CAUSE for x in members):
        raise ValueError(f"the set of causes at index {row} must hold labels, but it is {quoted(item)}")
    return _OR.join(sorted(set(map(as_label, members))))


def read_causes(given: object, failed: AnyArray) -> Labels:
    """A label, or a set of them, for each failure whose cause is known, and None or NaN in the other rows."""
    refuse_masked(given, "cause")
    items = np.fromiter(given, object, len(given)) if isinstance(given, list | tuple) else np.asarray(given, object)
    if items.shape != failed.shape:
        raise ValueError(f"cause has shape {items.shape}, but there are {failed.size} rows")
    text = np.array([_cause(item, row) for row, item in enumerate(items)])
    for index in np.flatnonzero((text != NO_CAUSE) & ~np.asarray(failed)) if is_concrete(failed) else ():
        raise ValueError(
            f"the unit at index {index} is still running, so it cannot have the cause {quoted(items[index])}"
        )
    names, codes = np.unique(text, return_inverse=True)
    return Labels(codes.astype(np.int32), tuple(map(str, names)))


def read_conditions(given: object, rows: tuple[int, ...] | None = None) -> Conditions:
    """A user's conditions, checked. They get the shape ``rows``, or else that to which they broadcast."""
    if not hasattr(given, "items") or not all(isinstance(name, str) for name, _ in given.items()):
        raise ValueError(f'conditions are a dict from names to values, such as {{"celsius": 60}}, not {quoted(given)}')
    found = {name: _read_column(value, name) for name, value in given.items()}
    for name, column in found.items():
        if rows is not None and _shape(column) not in ((), rows):
            wanted = f"there are {rows[0]} rows" if rows else "one value is needed"
            raise ValueError(f"{name} has shape {_shape(column)}, but {wanted}")
    return spread(found, shape_of(found) if rows is None else rows)


def _shape(column: object) -> tuple[int, ...]:
    return tuple(column.levels.shape[:-1] if isinstance(column, Steps) else np.shape(jax.tree.leaves(column)[0]))


def shape_of(conditions: Conditions) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(_shape, conditions.values()))


def _spread(column: object, shape: tuple[int, ...]) -> Any:
    own = int(isinstance(column, Steps))
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, shape + x.shape[x.ndim - own :]), column)


def spread(conditions: Conditions, shape: tuple[int, ...]) -> Conditions:
    return {name: _spread(column, shape) for name, column in conditions.items()}


def take(conditions: object, index: object) -> Any:
    return jax.tree.map(lambda leaf: namespace(leaf, index).asarray(leaf)[index], conditions)


def only(conditions: Conditions, names: Sequence[str]) -> Conditions:
    return {name: conditions[name] for name in names if name in conditions}


def _alike(columns: list[Any], name: str) -> list[Any]:
    """The columns with one list of labels, or one number of steps."""
    if any(isinstance(column, Labels) for column in columns):
        if not all(isinstance(column, Labels) for column in columns):
            raise ValueError(f"{name} is text in one place and a number in another")
        names = sorted({label for column in columns for label in column.names})
        order = {label: place for place, label in enumerate(names)}
        places = [np.array([order[label] for label in column.names], np.int32) for column in columns]
        return [Labels(take(place, c.codes), tuple(names)) for place, c in zip(places, columns, strict=True)]
    if not (stepped := [column for column in columns if isinstance(column, Steps)]):
        return columns
    if len(set(map(type, stepped))) > 1:
        raise ValueError(f"{name} is in Steps in one place and a Ramp in another: write each step as a steep Ramp")
    most = max(column.changes.shape[-1] for column in stepped)

    def padded(column: Any) -> Steps:
        xp, is_stepped = namespace(column), isinstance(column, Steps)
        levels = column.levels if is_stepped else xp.asarray(column)[..., None]
        changes = column.changes if is_stepped else levels[..., :0]
        extra = [(0, 0)] * (levels.ndim - 1) + [(0, most - changes.shape[-1])]
        changes, levels = xp.pad(changes, extra, constant_values=_NEVER), xp.pad(levels, extra, mode="edge")
        return stepped[0]._replace(changes=changes, levels=levels)

    return list(map(padded, columns))


def _join(columns: list[Any], name: str) -> Any:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *_alike(columns, name))


def concatenate(parts: Sequence[Conditions]) -> Conditions:
    names = sorted({name for part in parts for name in part})
    if missing := [name for name in names if not all(name in part for part in parts)]:
        raise ValueError(f"{missing[0]} is given for some tests and missing for others")
    return {name: _join([part[name] for part in parts], name) for name in names}


def matching(conditions: Conditions, wanted: Conditions) -> Any:
    """Which rows ran under the one set of conditions that is ``wanted``."""
    same: Any = True
    for name, value in wanted.items():
        ours, theirs = map(jax.tree.leaves, _alike([conditions[name], value], name))
        for a, b in zip(ours, theirs, strict=True):
            xp = namespace(a, b)
            close = a == b
            if not isinstance(value, Labels):
                # Two whole numbers are never one by rounding, however long they are.
                close |= xp.isclose(a, b, rtol=8 * np.finfo(a.dtype).eps, atol=0) & (abs(a - b) < 0.5)
            same = same & (xp.all(close, axis=-1) if np.ndim(b) else close)
    return same


def distinct(conditions: Conditions) -> Conditions:
    """Known rows without repeats, in order, and without labels that none of them has."""
    table = np.column_stack([np.asarray(leaf) for leaf in jax.tree.leaves(conditions)])
    return pruned(take(conditions, np.unique(table, axis=0, return_index=True)[1]))


def pruned(conditions: Conditions) -> Conditions:
    def prune(column: object) -> Any:
        if not isinstance(column, Labels) or not is_concrete(column):
            return column
        used, codes = np.unique(column.codes, return_inverse=True)
        return Labels(codes.reshape(np.shape(column.codes)).astype(np.int32), tuple(column.names[i] for i in used))

    return {name: prune(column) for name, column in conditions.items()}


def turns(conditions: Conditions) -> list[Real]:
    """The times at which any covariate jumps or changes its slope, in order."""
    changes = [column.changes for column in conditions.values() if isinstance(column, Steps)]
    merged = jnp.concatenate(changes, axis=-1)
    return list(jnp.moveaxis(merged if len(changes) == 1 else jnp.sort(merged, axis=-1), -1, 0))


def at_time(conditions: Conditions, t: Real) -> Conditions:
    """The constant conditions that hold at the times ``t``, which broadcast against the rows."""

    def level(column: Steps) -> Array:
        time, ends = jnp.asarray(t)[..., None], jnp.asarray(column.changes)
        starts = jnp.concatenate([0 * ends[..., :1], ends[..., :-1]], axis=-1)
        share = jnp.clip((time - starts) / jnp.where(ends > starts, ends - starts, 1.0), 0.0, 1.0)
        passed = share if isinstance(column, Ramp) else time > ends
        return column.levels[..., 0] + jnp.sum(passed * jnp.diff(column.levels), axis=-1)

    found = {name: level(column) if isinstance(column, Steps) else column for name, column in conditions.items()}
    return spread(found, shape_of(found))


def _roughly_in_steps(ramp: Ramp) -> Steps:
    """Each slope is cut into a few steps, which are shorter early on."""
    shares, ends = np.array([0.0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0]), jnp.asarray(ramp.changes)

    def between(values: Array, own: Values) -> Array:
        return (values[..., :-1, None] + jnp.diff(values)[..., None] * own).reshape(
            *ends.shape[:-1], ends.shape[-1] * own.size
        )

    changes = between(jnp.concatenate([0 * ends[..., :1], ends], axis=-1), shares[1:])
    levels = between(jnp.asarray(ramp.levels), (shares[1:] + shares[:-1]) / 2)
    return Steps([1.0], [0.0, 0.0])._replace(
        changes=changes, levels=jnp.concatenate([levels, ramp.levels[..., -1:]], -1)
    )


def by_step(conditions: Conditions) -> tuple[list[Real], list[Conditions]]:
    """The times at which any covariate changes, and the constant conditions before, between and after them.

    A ramp is given roughly, which serves to tell what stresses the units met.
    """
    stepped = {name: column for name, column in conditions.items() if isinstance(column, Steps)}
    if not stepped:
        return [], [conditions]
    stepped = {name: _roughly_in_steps(x) if isinstance(x, Ramp) else x for name, x in stepped.items()}
    changes = turns(stepped)

    def level(column: Steps, step: int) -> Any:
        if len(stepped) == 1 or step == 0:
            return column.levels[..., step]
        passed = jnp.sum(column.changes <= jnp.asarray(changes[step - 1])[..., None], axis=-1, keepdims=True)
        return jnp.take_along_axis(jnp.asarray(column.levels), passed, axis=-1)[..., 0]

    steps = range(len(changes) + 1)
    return changes, [conditions | {name: level(column, step) for name, column in stepped.items()} for step in steps]


def as_given(conditions: Conditions) -> dict[str, Any]:
    """Known conditions as a user would write them."""

    def write(column: Any) -> Any:
        if isinstance(column, Labels):
            return np.array(column.names, dtype=object)[np.asarray(column.codes)]
        if isinstance(column, Steps) and column.levels.ndim == 1:
            count = int(np.sum(np.asarray(column.changes) < _NEVER / 2))
            levels = column.levels[: count + 1]
            return type(column)(column.changes[:count], levels) if count else float(levels[0])
        return column if isinstance(column, Steps) or np.ndim(column) else float(column)

    return {name: write(column) for name, column in conditions.items()}


def in_words(conditions: Mapping[str, Any]) -> str:
    """Such as ``celsius=40, group='a'``."""
    if not is_concrete(conditions):
        return ", ".join(f"{name}=<traced>" for name in sorted(conditions))
    given = sorted(as_given(dict(conditions)).items())
    return ", ".join(f"{n}={x.tolist() if getattr(x, 'dtype', None) == 'O' else show(x)}" for n, x in given)
