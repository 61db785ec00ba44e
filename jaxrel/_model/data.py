"""Life data: the one form that every test plan and every file reduces to."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel._model.status import warn
from jaxrel._numerics.record import Record, as_floats, is_concrete

Numbers = ArrayLike | Sequence[float]


class Rows(NamedTuple):
    """Times, and how many units each stands for. A count of 0 is padding."""

    time: Any
    count: Any  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return int(self.time.shape[-1])


class LifeData(Record):
    """The outcome of a life test, as fixed-shape arrays.

    Build it with `from_times`, `from_intervals`, a plan's ``observe`` or ``sample``, or
    `jaxrel.read`. Each kind of row has its own block, and an absent kind costs nothing.

    Attributes
    ----------
    exact, right, left : Rows
        Failures at, units still running at, and failures before ``time``.
    lower, upper : Rows
        The two ends of interval-censored failures.
    entry : Rows
        Ages at which units came under observation (left truncation).
    unused : scalar
        Units suspended at time 0. They are counted, but say nothing about life.
    """

    exact: Rows
    right: Rows
    left: Rows
    lower: Rows
    upper: Rows
    entry: Rows
    unused: Any

    @classmethod
    def from_times(
        cls, time: Numbers, failed: Any = None, count: Numbers | None = None, *, entry: Numbers | None = None
    ) -> "LifeData":
        """Failures and suspensions.

        Parameters
        ----------
        time : shape (rows,)
        failed : true or 1 for a failure, false or 0 for a unit still running. Default: all failed.
        count : the number of units in each row. Default: 1.
        entry : the age at which each row came under observation. Default: 0.

        Examples
        --------
        >>> LifeData.from_times([54, 187, 500], failed=[1, 1, 0], count=[1, 1, 10])
        LifeData(2 failures, 10 suspensions)
        """
        time = _column(time, "time")
        failed, count = _column(failed, "failed", time), _counts(count, time)
        require(
            (failed == 0) | (failed == 1), failed, "failed must be 1 (a failure) or 0 (a unit still running), but is"
        )
        _check_times(time, "time")
        require((time > 0) | (failed == 0) | (count == 0), time, ZERO_FAILURE + ", but time is")
        return assemble(
            exact=_select(failed == 1, time, count),
            right=_select(failed == 0, time, count),
            entry=_entries(entry, time, count),
            pad=True,
        )

    @classmethod
    def from_intervals(
        cls, lower: Numbers, upper: Numbers, count: Numbers | None = None, *, entry: Numbers | None = None
    ) -> "LifeData":
        """Failures known to lie in (lower, upper].

        Equal ends mean an exact failure, ``lower = 0`` a failure before ``upper``, and
        ``upper = inf`` a unit still running. ``count`` and ``entry`` are as in `from_times`.

        Examples
        --------
        >>> LifeData.from_intervals([0, 5, 10], [5, 10, float("inf")], count=[2, 3, 7])
        LifeData(5 failures, 7 suspensions)
        """
        lower = _column(lower, "lower")
        upper, count = _column(upper, "upper", lower), _counts(count, lower)
        _check_times(lower, "lower")
        require(upper >= lower, upper, "upper must be a number no less than lower, but is")
        require((upper > 0) | (count == 0), upper, ZERO_FAILURE + ", but upper is")
        exact, right = lower == upper, upper == np.inf
        left = (lower == 0) & ~exact & ~right
        between = ~(exact | right | left)
        return assemble(
            exact=_select(exact, lower, count),
            right=_select(right, lower, count),
            left=_select(left, upper, count),
            lower=_select(between, lower, count),
            upper=_select(between, upper, count),
            entry=_entries(entry, lower, count),
            pad=True,
        )

    @classmethod
    def stack(cls, tests: Sequence["LifeData"]) -> "LifeData":
        """Pad several tests to one shape and stack them along a new first axis, for ``vmap``."""
        if not tests or any(test.exact.time.ndim != 1 for test in tests):
            raise ValueError("stack needs one or more single tests")

        fillers = [_filler(dict(zip(_KINDS, _host(test).blocks, strict=True))) for test in tests]

        def block(name: str) -> Rows:
            size = max(getattr(test, name).size for test in tests)
            padded = [_extend(getattr(test, name), size, filler) for test, filler in zip(tests, fillers, strict=True)]
            return Rows(*map(namespace(padded).stack, zip(*padded, strict=True)))

        unused = [test.unused for test in tests]
        return cls(**{kind: block(kind) for kind in _KINDS}, unused=namespace(unused).stack(unused))

    @property
    def failures(self) -> Any:
        """The number of failures, whether timed exactly or not."""
        return sum(rows.count.sum(axis=-1) for rows in _host(self).failure_rows)

    @property
    def suspensions(self) -> Any:
        """The number of units still running when last seen."""
        data = _host(self)
        return data.right.count.sum(axis=-1) + data.unused

    @property
    def units(self) -> Any:
        """The number of units on test."""
        return self.failures + self.suspensions

    @property
    def duration(self) -> Any:
        """The last time recorded."""
        return _latest(_host(self).blocks)

    @property
    def blocks(self) -> tuple[Rows, ...]:
        return self.exact, self.right, self.left, self.lower, self.upper, self.entry

    @property
    def failure_rows(self) -> tuple[Rows, ...]:
        return self.exact, self.left, self.upper

    def __repr__(self) -> str:
        if not is_concrete(self) or self.exact.time.ndim != 1:
            return f"LifeData(batch shape {self.exact.time.shape[:-1]})"
        return f"LifeData({count_units(self)})"


def _host(data: LifeData) -> LifeData:
    """NumPy arrays where possible: JAX would compile each small operation."""
    return jax.tree.map(np.asarray, data) if is_concrete(data) else data


def count_units(*tests: LifeData) -> str:
    counts = {noun: int(sum(getattr(test, f"{noun}s") for test in tests)) for noun in ("failure", "suspension")}
    return ", ".join(f"{count} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())


ZERO_FAILURE = (
    "a failure needs a time above 0 (leave out units dead on arrival, or give the interval from 0 to their"
    " first inspection)"
)
_KINDS = ("exact", "right", "left", "lower", "upper", "entry")
_REACHED = ("exact", "right", "lower", "entry")


def _empty() -> Rows:
    return Rows(np.zeros(0), np.zeros(0))


def no_data() -> LifeData:
    """Only padding, so that a posterior given it is the prior."""
    padding = Rows(np.full(1, 1e-30), np.zeros(1))
    return LifeData(_empty(), padding, _empty(), _empty(), _empty(), _empty(), np.zeros(()))


def namespace(*trees: Any) -> Any:
    """NumPy for known values, and JAX's NumPy under a transformation."""
    return np if is_concrete(*trees) else jnp


def require(ok: Any, values: Any, problem: str) -> None:
    """Name the first entry that is not ``ok``. Traced values are left to `is_valid`."""
    if is_concrete(ok, values) and not np.all(ok):
        index = int(np.argmin(ok))
        raise ValueError(f"{problem} {np.broadcast_to(values, np.shape(ok)).flat[index]:g} at index {index}")


def is_valid(data: LifeData) -> jax.Array:
    """The constructors' checks, for data that were built under a transformation."""
    checks = [(rows.time > 0) & (rows.time < np.inf) & (rows.count >= 0) for rows in data.blocks if rows.size]
    if data.lower.size:
        checks.append((data.lower.time < data.upper.time) | (data.lower.count == 0))
    return functools.reduce(jnp.logical_and, map(jnp.all, checks))


def check_single(data: Any) -> None:
    if not isinstance(data, LifeData):
        raise ValueError(
            f"data must be LifeData, not {type(data).__name__}: use LifeData.from_times, plan.observe or jaxrel.read"
        )
    if data.exact.time.ndim != 1:
        raise ValueError("these data are a batch of tests: wrap the call in jax.vmap or jaxrel.batch")


def assemble(*, pad: bool = False, **given: Rows) -> LifeData:
    """Make the blocks safe to evaluate: a padding row holds a valid time, so it cannot poison a gradient.

    With ``pad``, blocks of known values grow to one of a few sizes, which share compiled programs.
    """
    xp = namespace(given)
    blocks = {kind: Rows(*(xp.asarray(column, dtype=float) for column in rows)) for kind, rows in given.items()}
    time, count = blocks.get("right", _empty())
    unused = xp.asarray(xp.sum(xp.where(time == 0, count, 0.0)))
    blocks["right"] = Rows(time, xp.where(time == 0, 0.0, count))
    filler = _filler(blocks)
    if xp is np:
        if not any(rows.count.any() for rows in blocks.values()):
            raise ValueError("the data hold no unit with any time on test")
        _warn_of_rounding(blocks.values())
    blocks = {kind: Rows(xp.where(count != 0, time, filler), count) for kind, (time, count) in blocks.items()}
    if pad and xp is np:
        blocks = {kind: _bucket(rows, 128 if kind == "exact" else 32, filler) for kind, rows in blocks.items()}
    return LifeData(**{kind: blocks.get(kind, _empty()) for kind in _KINDS}, unused=unused)


def _latest(blocks: Any) -> Any:
    xp = namespace(list(blocks))
    ends = [xp.max(xp.where(rows.count > 0, rows.time, 0.0), axis=-1) for rows in blocks if rows.size]
    return functools.reduce(xp.maximum, ends, 0.0)


def _filler(blocks: dict[str, Rows]) -> Any:
    """A time for padding that lies within the support: one that a unit reached or, if there is none, an early one."""
    reached = _latest([rows for kind, rows in blocks.items() if kind in _REACHED])
    others = [rows for kind, rows in blocks.items() if kind not in _REACHED and rows.size]
    return namespace(blocks).where(reached > 0, reached, 1e-6 * _latest(others)) if others else reached


def last_survival(data: LifeData) -> Any:
    """The latest time that a unit is known to have reached."""
    return _latest([getattr(data, kind) for kind in _REACHED])


def _bucket(rows: Rows, smallest: int, filler: float) -> Rows:
    keep = rows.count != 0
    used = int(keep.sum())
    size = 0 if used == 0 else smallest if used <= smallest else max(128, 1 << (used - 1).bit_length())
    return _extend(Rows(rows.time[keep], rows.count[keep]), size, filler)


def compact(data: LifeData) -> LifeData:
    """Known data with less padding, for work whose time matters more than sharing its program."""

    def cut(rows: Rows) -> Rows:
        used = int(np.max(np.flatnonzero(np.asarray(rows.count)), initial=0)) + 1
        return Rows(*(np.asarray(column)[: max(1 << (used - 1).bit_length(), 1 if used < 2 else 8)] for column in rows))

    return data._replace(exact=cut(data.exact), right=cut(data.right), left=cut(data.left), entry=cut(data.entry))


def _extend(rows: Rows, size: int, filler: Any) -> Rows:
    xp, extra = namespace(rows, filler), size - rows.size
    return Rows(xp.concatenate([rows.time, xp.full(extra, filler)]), xp.concatenate([rows.count, xp.zeros(extra)]))


def _column(values: Any, name: str, like: Any = None) -> Any:
    if values is None and like is not None:
        return np.ones(like.shape)
    column = as_floats(values, name)
    if like is None:
        if column.ndim != 1 or column.size == 0:
            raise ValueError(f"{name} must be a non-empty list of numbers, but has shape {column.shape}")
    elif column.shape not in ((), like.shape):
        raise ValueError(f"{name} has shape {column.shape}, but there are {like.size} rows")
    return column if like is None else namespace(column).broadcast_to(column, like.shape)


def _counts(count: Any, like: Any) -> Any:
    count = _column(count, "count", like)
    whole = (count >= 0) & (count < np.inf) & (count == namespace(count).floor(count))
    require(whole, count, "count must be a whole number, 0 or more, but is")
    return count


def _check_times(time: Any, name: str) -> None:
    require(time == time, time, f"{name} must not be NaN, but is")
    require(time >= 0, time, f"{name} must not be negative, but is")
    require(time < np.inf, time, f"{name} must be finite, but is")


def _select(chosen: Any, time: Any, count: Any) -> Rows:
    if is_concrete(chosen):
        return Rows(time[np.asarray(chosen)], count[np.asarray(chosen)])
    return Rows(time, jnp.where(chosen, count, 0.0))


def _entries(entry: Any, time: Any, count: Any) -> Rows:
    if entry is None:
        return _empty()
    entry = _column(entry, "entry", time)
    _check_times(entry, "entry")
    require(entry <= time, entry, "entry must not come after the row's time, but is")
    return _select(entry != 0, entry, count)


_warned_of_rounding = False


def _warn_of_rounding(blocks: Any) -> None:
    global _warned_of_rounding
    if _warned_of_rounding or jax.config.read("jax_enable_x64"):
        return
    if any(np.any((rows.time.astype(np.float32) != rows.time) & (rows.count > 0)) for rows in blocks):
        _warned_of_rounding = True
        warn("float64 times will be rounded to float32. Call jaxrel.setup() first to keep them.")
