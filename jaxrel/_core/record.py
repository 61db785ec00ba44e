"""Immutable records that JAX transformations see through."""

import dataclasses
import datetime
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

T = TypeVar("T")
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def static(*, default: object = dataclasses.MISSING, init: bool = True) -> Any:
    """Mark a field as part of the compiled program instead of an input to it."""
    return dataclasses.field(default=default, init=init, metadata={"static": True})


def internal(member: T) -> T:
    """Mark a member of a public class as for the package's own use, so that users are not shown it."""
    vars(member)["internal"] = True
    return member


def is_internal(cls: type, name: str) -> bool:
    """Whether this class, or one that it derives from, marks the member as `internal` or lists it in ``_internal``."""

    def marks(base: type) -> bool:
        member = vars(base).get(name)
        function = getattr(member, "fget", getattr(member, "__func__", member))
        return name in vars(base).get("_internal", ()) or "internal" in getattr(function, "__dict__", ())

    return any(map(marks, cls.__mro__))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Record:
    """A frozen dataclass and a pytree.

    JAX rebuilds pytrees around tracers and placeholders, so unflattening skips ``__init__``.
    That lets a constructor validate its arguments, which ``register_dataclass`` does not.
    Two records are equal if they have the same class and the same values.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(cls)
        cls.__setattr__ = _set_once  # type: ignore[method-assign,assignment]

        @functools.cache
        def layout() -> list[tuple[str, ...]]:
            """Read on first use: a class that is being unpickled has no fields yet."""
            fields = dataclasses.fields(cls)  # type: ignore[arg-type]
            return [tuple(f.name for f in fields if f.metadata.get("static", False) == kind) for kind in (False, True)]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            traced, fixed = layout()
            return [getattr(record, name) for name in traced], tuple([getattr(record, name) for name in fixed])

        def flatten_with_keys(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            children, constants = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, layout()[0]), children, strict=True)), constants

        def unflatten(constants: tuple[object, ...], children: Any) -> Record:
            record, (traced, fixed) = object.__new__(cls), layout()
            vars(record).update(zip(traced, children, strict=True))
            vars(record).update(zip(fixed, constants, strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return self is other or (
            same_tree(self, other) and same_tree(_other_attributes(self), _other_attributes(other))
        )

    def __hash__(self) -> int:
        return hash((type(self), *map(_summary, jax.tree.leaves(self))))

    def _set(self, **values: object) -> None:
        """Assign fields during construction."""
        vars(self).update(values)
        vars(self).pop("_derived", None)

    def _replace(self, **changes: object) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        vars(copy).pop("_derived", None)
        return copy

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_derived"}

    def __dir__(self) -> list[str]:
        """Tab completion leaves out what is `internal`."""
        return [name for name in object.__dir__(self) if not is_internal(type(self), name)]

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={show(value)}" for name, value in arguments(self).items())
        return f"{type(self).__name__}({given})"


def _set_once(record: Record, name: str, value: Array | float) -> None:
    """A user's subclass may assign its attributes in an ``__init__`` of its own."""
    if name in vars(record):
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
    vars(record)[name] = value


def _other_attributes(record: Record) -> dict[str, Array]:
    """Those that such an ``__init__`` set, and that are not fields."""
    fields = record.__dataclass_fields__  # type: ignore[attr-defined]
    return {name: value for name, value in vars(record).items() if name not in fields and not name.startswith("_")}


def _known_array(leaf: Array | float) -> Any:
    """A leaf as a NumPy array of numbers, or None if it is traced or is something else."""
    if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array) or not is_concrete(leaf):
        return None
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    return array if array.dtype.kind in "biuf" else None


def _summary(leaf: Any) -> Any:
    """For a hash: equal for equal leaves, whatever their types."""
    array = _known_array(leaf)
    return None if array is None else (np.nan_to_num(array.flat[:256].astype(float)) + 0.0).tobytes()


def remembered(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """For a record's property that takes long to work out. It must hold no array, and callers must not change it."""

    @functools.wraps(method)
    def recall(record: object) -> T:
        known = vars(record).setdefault("_derived", {})
        if (name := method.__qualname__) not in known:
            known[name] = method(record)
        return known[name]

    return recall


def arguments(record: Record) -> dict[str, Any]:
    """The constructor's arguments that differ from their defaults."""
    return {
        field.name: value
        for field in dataclasses.fields(record)  # type: ignore[arg-type]
        if field.init and show(value := getattr(record, field.name)) != show(field.default)
    }


def quoted(value: object) -> str:
    """For an error message: only the start of a long text."""
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:100]}... ({len(text):,} characters)"


def show(value: object) -> str:
    """Write a number or an array of numbers compactly."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        return repr(value)
    if not is_concrete(value):
        return "<traced>"
    array = np.asarray(value)
    return f"{float(array):.12g}" if array.ndim == 0 else f"({', '.join(show(item) for item in array)})"


def is_concrete(*trees: object) -> bool:
    """Whether the values are known now, outside any JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def same_tree(first: object, second: object, unknown: bool = False) -> bool:
    """Whether two pytrees have the same form and numbers. ``unknown`` is the answer for two different traced values."""

    def same(a: Array | float, b: Array) -> bool:
        if not is_concrete(a, b):
            return unknown
        ours, theirs = _known_array(a), _known_array(b)
        if ours is None or theirs is None:
            return type(a) is type(b) and bool(np.array_equal(a, b))
        return bool(np.array_equal(ours, theirs, equal_nan=True))

    if first is second:
        return True
    (ours, form), (theirs, other_form) = jax.tree.flatten(first), jax.tree.flatten(second)
    return form == other_form and all(a is b or same(a, b) for a, b in zip(ours, theirs, strict=True))  # type: ignore[operator]


def refuse_masked(value: object, name: str) -> None:
    """Converting a masked array would silently bring back what its mask hides."""
    if hasattr(value, "mask") and isinstance(value, np.ndarray) and np.any(hidden := np.ma.getmaskarray(value)):
        raise ValueError(f"{name} is masked at index {np.argmax(hidden)}: leave out such rows, or fill them in")


def as_floats(value: object, name: str) -> Any:
    """A copy in floating point, so that ``2`` and ``2.0`` share a program and the caller may change its own array."""
    if not is_concrete(value):
        return jax.numpy.asarray(value, dtype=float)
    refuse_masked(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "Mm" or (array.dtype == object and any(isinstance(x, _TIMES) for x in array.flat)):
            raise TypeError(
                "dates and durations have no one value as numbers. Divide a duration by its unit, as in"
                " (end - start) / pd.Timedelta(days=1), or use jaxrel.read"
            )
        return np.array(array if array.dtype.kind in "fiub" else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numeric: {str(error)[:200]}") from None


def as_scalar(value: object, name: str) -> Any:
    """Like `as_floats`, for one finite number."""
    value = as_floats(value, name)
    if value.ndim or (is_concrete(value) and not np.isfinite(value)):
        raise ValueError(f"{name} must be one finite number, got {show(value)}")
    return value


def over_batch(function: Callable[..., T], rank: int, batched: object, *shared: object) -> T:
    """Apply ``function`` across the ``rank`` leading axes that ``vmap`` gave to ``batched``."""
    for _ in range(rank):
        function = jax.vmap(function, in_axes=(0, *[None] * len(shared)))
    return function(batched, *shared)
