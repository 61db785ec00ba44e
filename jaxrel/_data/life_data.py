"""Life data: the one form that every test plan and every file reduces to."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import AnyArray, Numeric, Real, namespace, on_host
from jaxrel._core.record import Record, internal, is_concrete, quoted, remembered
from jaxrel._core.status import warn
from jaxrel._data import conditions as settings
from jaxrel._data import row_order
from jaxrel._data.columns import Numbers, check_times, read_column, read_counts, require
from jaxrel._data.conditions import Conditions
from jaxrel._data.frames import as_frame
from jaxrel._data.rows import REACHED, Rows, bucket, extend, latest, no_rows, safe_time
from jaxrel._data.showing import as_html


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
    cutoff : Rows
        Times by which units had to fail to be in the data (right truncation).
    unused : scalar
        Units suspended at time 0. They are counted, but say nothing about life.
    conditions : dict or None
        The covariates and group of each block's rows. Read them with `levels` and `at`.
    order : array or None
        The given row that each entry came from, for a pointwise `jaxrel.log_likelihood`.

    Examples
    --------
    >>> data = LifeData.from_times([54, 187, 500], failed=[1, 1, 0], count=[1, 1, 10])
    >>> int(data.units), float(data.duration)
    (12, 500.0)
    """

    exact: Rows
    right: Rows
    left: Rows
    lower: Rows
    upper: Rows
    entry: Rows
    unused: Any
    conditions: dict[str, Conditions] | None = None
    order: Any = None
    cutoff: Rows = dataclasses.field(default_factory=no_rows)

    @classmethod
    def from_times(
        cls,
        time: Numbers,
        failed: Any = None,
        count: Numbers | None = None,
        *,
        entry: Numbers | None = None,
        covariates: Mapping[str, object] | None = None,
        group: object = None,
        cause: object = None,
        weight: Numbers | None = None,
        observed_until: Numbers | None = None,
        signed: bool = False,
    ) -> "LifeData":
        """Failures and suspensions.

        Parameters
        ----------
        time : shape (rows,)
        failed : true or 1 for a failure, false or 0 for a unit still running. Default: all failed.
        count : the number of units in each row. Default: 1.
        entry : the age at which each row came under observation. Default: 0.
        covariates : a dict or a data frame. Each holds numbers, labels or `Steps`: one for each row, or one for all.
        group : each row's label, for `models.Groups`. For a `models.System`, None is a test of the whole.
        cause : each failure's label, for `models.CompetingRisks`. None where it is unknown, and for a suspension.
            A tuple or a set of labels means one of these modes.
        weight : multiplies the count, and may be a fraction. Standard errors take the weights for real units.
        observed_until : the age by which a unit had to fail to be in the data at all (right truncation). Default: inf.
        signed : allow times of 0 or less. Only a family on the real line, such as `families.normal`, takes such data.

        Examples
        --------
        >>> LifeData.from_times([54, 187, 500], failed=[1, 1, 0], count=[1, 1, 10])
        LifeData(2 failures, 10 suspensions)
        """
        time = read_column(time, "time")
        failed, count = read_column(failed, "failed", time), read_counts(count, weight, time)
        require(
            (failed == 0) | (failed == 1), failed, "failed must be 1 (a failure) or 0 (a unit still running), but is"
        )
        if signed and (entry is not None or observed_until is not None):
            raise ValueError("signed times cannot be truncated")
        check_times(abs(time) if signed else time, "time")
        require((time > 0) | (failed == 0) | (count == 0) | signed, time, ZERO_FAILURE + ", but time is")
        blocks = {"exact": (failed == 1, time), "right": (failed == 0, time), "entry": _entries(entry, time)}
        blocks |= _cutoffs(observed_until, namespace(time, failed).where(failed == 1, time, np.inf), blocks["entry"][0])
        return _sorted_into(blocks, count, _table(covariates, group, cause, failed == 1))

    @classmethod
    def from_intervals(
        cls,
        lower: Numbers,
        upper: Numbers,
        count: Numbers | None = None,
        *,
        entry: Numbers | None = None,
        covariates: Mapping[str, object] | None = None,
        group: object = None,
        cause: object = None,
        weight: Numbers | None = None,
        observed_until: Numbers | None = None,
    ) -> "LifeData":
        """Failures known to lie in (lower, upper].

        Equal ends mean an exact failure, ``lower = 0`` a failure before ``upper`` (and after any ``entry``), and
        ``upper = inf`` a unit still running.

        Parameters
        ----------
        lower, upper : the ends of each row's interval.
        count, entry, covariates, group, cause, weight, observed_until : as in `from_times`.

        Examples
        --------
        >>> LifeData.from_intervals([0, 5, 10], [5, 10, float("inf")], count=[2, 3, 7])
        LifeData(5 failures, 7 suspensions)
        """
        lower = read_column(lower, "lower")
        upper, count = read_column(upper, "upper", lower), read_counts(count, weight, lower)
        check_times(lower, "lower")
        require(upper >= lower, upper, "upper must be a number no less than lower, but is")
        require((upper > 0) | (count == 0), upper, ZERO_FAILURE + ", but upper is")
        if entry is not None:
            # A unit that was found failed had been running when it entered.
            entry = read_column(entry, "entry", lower)
            lower = namespace(lower, upper, entry).where(
                (lower == 0) & (entry < upper) & (upper < np.inf), entry, lower
            )
        exact, right = lower == upper, upper == np.inf
        left = (lower == 0) & ~exact & ~right
        between = ~(exact | right | left)
        blocks = {"exact": (exact, lower), "right": (right, lower), "left": (left, upper)}
        blocks |= {"lower": (between, lower), "upper": (between, upper), "entry": _entries(entry, lower)}
        blocks |= _cutoffs(observed_until, upper, blocks["entry"][0])
        return _sorted_into(blocks, count, _table(covariates, group, cause, ~right))

    @classmethod
    def stack(cls, tests: Sequence["LifeData"]) -> "LifeData":
        """Pad several tests to one shape and stack them along a new first axis, for ``vmap``."""
        if not tests or any(test.exact.time.ndim != 1 for test in tests):
            raise ValueError("stack needs one or more single tests")

        fillers = [safe_time(named_blocks(_host(test))) for test in tests]

        def block(name: str) -> Rows:
            size = max(getattr(test, name).size for test in tests)
            padded = [extend(getattr(test, name), size, filler) for test, filler in zip(tests, fillers, strict=True)]
            return Rows(*map(namespace(padded).stack, zip(*padded, strict=True)))

        unused, blocks = [test.unused for test in tests], {kind: block(kind) for kind in _KINDS}
        stacked = cls(**blocks, unused=namespace(unused).stack(unused), conditions=_stacked_conditions(tests, blocks))
        orders: list[Any] = [resized_order(test, block_sizes(stacked)) for test in tests]
        return stacked if any(x is None for x in orders) else stacked._replace(order=namespace(orders).stack(orders))

    @property
    def levels(self) -> list[dict[str, Any]]:
        """The distinct combinations of covariates and group, in order."""
        return levels_of(self, tuple(covariates_of(self)))

    def at(self, **conditions: object) -> "LifeData":
        """The units that ran under these conditions.

        >>> LifeData.from_times([5, 9, 2], covariates={"celsius": [60, 60, 80]}).at(celsius=60)
        LifeData(2 failures, 0 suspensions; celsius)
        """
        check_single(self)
        known, wanted = every_condition(self), settings.read_conditions(conditions, ())
        for name in wanted.keys() - known.keys():
            raise ValueError(f"the data have no covariate {quoted(name)}: they have {', '.join(known) or 'none'}")
        if is_concrete(self, wanted) and not np.any(settings.matching(known, wanted)):
            raise ValueError(f"no unit ran at {settings.in_words(wanted)}")
        return subset(self, lambda rows: settings.matching(rows, wanted), pad=True) if wanted else self

    def to_frame(self) -> Any:
        """The rows as they were given, without padding, as a data frame whose index is each row's number.

        It has ``time``, ``failed`` and ``count``, or ``lower``, ``upper`` and ``count`` if any failure is untimed, and
        then any entry and conditions. A row with no unit, or no time on test, is left out.
        """
        check_single(self, signed=True)
        return as_frame(self, block_sizes(self))

    @property
    def failures(self) -> Any:
        """The number of failures, whether timed exactly or not."""
        return sum(rows.count.sum(axis=-1) for rows in _host(self).failure_rows)

    @property
    def suspensions(self) -> AnyArray:
        """The number of units still running when last seen."""
        data = _host(self)
        return data.right.count.sum(axis=-1) + data.unused

    @property
    def units(self) -> Any:
        """The number of units on test."""
        return self.failures + self.suspensions

    @property
    def is_valid(self) -> ArrayLike:
        """Whether they pass the constructors' checks, which cannot raise under a JAX transformation."""
        checks = [(rows.time > 0) & (rows.time < np.inf) & (rows.count >= 0) for rows in self.blocks if rows.size]
        if self.lower.size:
            checks.append((self.lower.time < self.upper.time) | (self.lower.count == 0))
        xp = namespace(checks)
        # A sum is vectorised on a CPU, and `all` is not.
        return sum(xp.sum(xp.where(check, 0.0, 1.0), axis=-1) for check in checks) == 0

    @property
    def description(self) -> str:
        """The numbers of failures and suspensions, in words."""
        counts = {"failure": float(self.failures), "suspension": float(self.suspensions)}
        return ", ".join(f"{round(n, 6):.15g} {noun}{'' if n == 1 else 's'}" for noun, n in counts.items())

    @property
    def duration(self) -> Any:
        """The last time recorded."""
        return latest(_host(self).blocks)

    @property
    def blocks(self) -> tuple[Rows, ...]:
        return self.exact, self.right, self.left, self.lower, self.upper, self.entry, self.cutoff

    @property
    @internal
    def is_truncated(self) -> bool:
        return bool(self.entry.size or self.cutoff.size)

    @property
    def failure_rows(self) -> tuple[Rows, ...]:
        return self.exact, self.left, self.upper

    def _repr_html_(self) -> str | None:
        return as_html(self, self.to_frame, self.exact.time.ndim)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.exact.time.ndim != 1:
            return f"LifeData(batch shape {self.exact.time.shape[:-1]})"
        names = f"; {', '.join(sorted(self.conditions['exact']))}" if self.conditions else ""
        return f"LifeData({self.description}{names})"


def _host(data: LifeData) -> LifeData:
    """NumPy arrays where possible: JAX would compile each small operation."""
    return on_host(data) if is_concrete(data) else data


ZERO_FAILURE = (
    "a failure needs a time above 0 (leave out units dead on arrival, or give the interval from 0 to their"
    " first inspection)"
)
_KINDS = ("exact", "right", "left", "lower", "upper", "entry", "cutoff")
CONDITIONED = ("exact", "right", "left", "lower", "entry", "cutoff")


def no_data() -> LifeData:
    padding = Rows(np.full(1, 1e-30), np.zeros(1))
    return LifeData(no_rows(), padding, no_rows(), no_rows(), no_rows(), no_rows(), np.zeros(()))


def is_weighted(*blocks: Rows) -> bool:
    """Whether any known count is a fraction."""
    return is_concrete(blocks) and any(np.any(np.asarray(rows.count) % 1 > 0) for rows in blocks)


def pairing(kind: type) -> str:
    """Which models and plans go with a kind of data."""
    return getattr(kind, "PAIRING", "LifeData go with a family, and a life test such as plans.TypeI.")


def check_single(data: LifeData, signed: bool = False) -> None:
    if not isinstance(data, LifeData):
        advice = getattr(type(data), "PAIRING", "use LifeData.from_times, plan.observe or jaxrel.read")
        raise ValueError(f"data must be LifeData, not {type(data).__name__}: {advice}")
    if data.exact.time.ndim != 1:
        raise ValueError("these data are a batch of tests: wrap the call in jax.vmap or jaxrel.batch")
    if not signed and _has_negative_time(data):
        raise ValueError(
            "these data have a negative time, which only a family on the real line takes, such as the normal"
        )


@remembered
def _has_negative_time(data: LifeData) -> bool:
    timed = [x for x in (data.exact.time, data.right.time) if isinstance(x, np.ndarray | Array) and is_concrete(x)]
    return any((np.asarray(time) < 0).any() for time in timed)


def assemble(
    conditions: dict[str, Conditions] | None = None, order: Any = None, /, *, pad: bool = False, **given: Rows
) -> LifeData:
    """Make the blocks safe to evaluate: a padding row holds a valid time, so it cannot poison a gradient.

    ``conditions`` has an entry for each block but ``upper``. With ``pad``, blocks of known values grow to one of
    a few sizes, which share compiled programs. ``order`` is each block's rows as the user gave them, and their number.
    """
    xp = namespace(given)
    blocks = {kind: Rows(*(xp.asarray(column, dtype=float) for column in rows)) for kind, rows in given.items()}
    time, count = blocks.get("right", no_rows())
    unused = xp.asarray(xp.where(time == 0, count, 0.0).sum())
    blocks["right"] = Rows(time, xp.where(time == 0, 0.0, count))
    filler = safe_time(blocks)
    if xp is np:
        if not any(rows.count.any() for rows in blocks.values()):
            raise ValueError("the data hold no unit with any time on test")
        _warn_of_rounding(blocks.values())
    in_use = {kind: rows.count != 0 for kind, rows in blocks.items()}
    if same_times := {"exact", "right"} <= given.keys() and given["exact"].time is given["right"].time:
        # The two blocks keep equal times, so XLA does their logarithms and powers once.
        in_use["exact"] = in_use["right"] = in_use["exact"] | in_use["right"]
    blocks = {kind: Rows(xp.where(in_use[kind], time, filler), count) for kind, (time, count) in blocks.items()}
    if same_times:
        blocks["right"] = blocks["right"]._replace(time=blocks["exact"].time)
    blocks = {kind: blocks.get(kind) or no_rows() for kind in _KINDS}
    if conditions:
        none = settings.take(next(iter(conditions.values())), slice(0))
        conditions = {kind: conditions.get(kind, none) for kind in CONDITIONED}
    if pad and xp is np:
        used = {kind: blocks[kind].count.nonzero()[0] for kind in CONDITIONED}
        places, rows = order or row_order.in_turn({kind: blocks[kind].count != 0 for kind in used if used[kind].size})
        order = {kind: own[used[kind]] for kind, own in places.items()}, rows
        blocks |= {kind: bucket(blocks[kind], 128 if kind == "exact" else 32, filler) for kind in in_use}
        if conditions:
            kept = {
                kind: settings.take(conditions[kind], np.resize(used[kind], blocks[kind].size)) for kind in conditions
            }
            conditions = _split(settings.pruned(settings.concatenate(list(kept.values()))), blocks)
    data = LifeData(**blocks, unused=unused, conditions=conditions or None)
    return data._replace(order=row_order.joined(order[0], block_sizes(data), order[1])) if order else data


def block_sizes(data: LifeData) -> dict[str, int]:
    return {kind: getattr(data, kind).size for kind in CONDITIONED}


def used_kinds(data: LifeData) -> list[str]:
    """The kinds of row for which the data have a block."""
    return [kind for kind, size in block_sizes(data).items() if size]


def conditions_of(data: LifeData, kind: str, names: Sequence[str]) -> Conditions:
    """Those of one block's conditions that have these names."""
    return settings.only(data.conditions[kind], names) if data.conditions else {}


def resized_order(data: LifeData, sizes: Mapping[str, int]) -> Any:
    """Its ``order``, for blocks that are cut or padded at their ends to these sizes."""
    if data.order is None:
        return None
    old, last = row_order.split(np.arange(data.order.shape[-1]), block_sizes(data))
    xp, source = namespace(data.order), row_order.joined(old, sizes, last)
    return xp.where(source >= 0, data.order[source], -1)


def _split(table: Conditions, blocks: dict[str, Rows]) -> dict[str, Conditions]:
    """The inverse of `every_condition`."""
    ends = np.cumsum([0, *(blocks[kind].size for kind in CONDITIONED)]).tolist()
    return {kind: _own_causes(settings.take(table, slice(*ends[i : i + 2]))) for i, kind in enumerate(CONDITIONED)}


def _own_causes(conditions: Conditions) -> Conditions:
    """A block lists only its own causes, so that a program can leave out the work for the others."""
    return conditions | settings.pruned(settings.only(conditions, [settings.CAUSE]))


def every_condition(data: LifeData) -> Conditions:
    """The conditions of all rows in one table. Padding repeats those of a real row."""
    return settings.concatenate([data.conditions[kind] for kind in CONDITIONED]) if data.conditions else {}


def covariates_of(data: LifeData) -> list[str]:
    """The names of its conditions, but for the cause, which is an outcome."""
    return sorted(data.conditions["exact"].keys() - {settings.CAUSE}) if data.conditions else []


def levels_of(data: LifeData, names: tuple[str, ...]) -> list[dict[str, Any]]:
    check_single(data)
    if not names:
        return [{}]
    counts = np.concatenate([getattr(data, kind).count for kind in CONDITIONED])
    table = settings.distinct(settings.take(settings.only(every_condition(data), names), counts > 0))
    return [settings.as_given(settings.take(table, row)) for row in range(settings.shape_of(table)[0])]


def subset(data: LifeData, chosen: Callable[[Conditions], Any], pad: bool = False) -> LifeData:
    """The rows whose conditions are ``chosen``. Unless ``pad`` drops them, the others stay as padding."""
    assert data.conditions
    masks = {kind: chosen(conditions) for kind, conditions in data.conditions.items()}
    masks["upper"] = masks["lower"]
    blocks = {kind: Rows(rows.time, rows.count * masks[kind]) for kind, rows in named_blocks(data).items()}
    order = None
    if pad and data.order is not None and is_concrete(blocks, data.order):
        in_use = {kind: np.asarray(blocks[kind].count) != 0 for kind in CONDITIONED}
        order = row_order.renumbered(row_order.split(data.order, block_sizes(data))[0], in_use)
    return assemble(data.conditions, order, pad=pad, **blocks)


def named_blocks(data: LifeData) -> dict[str, Rows]:
    return dict(zip(_KINDS, data.blocks, strict=True))


def _stacked_conditions(tests: Sequence[LifeData], blocks: dict[str, Rows]) -> dict[str, Conditions] | None:
    if not (table := settings.concatenate([every_condition(test) for test in tests])):
        return None
    rows: dict[str, list[Any]] = {kind: [] for kind in CONDITIONED}
    start = 0
    for test in tests:
        first = start
        for kind in CONDITIONED:
            size, places = getattr(test, kind).size, np.arange(blocks[kind].size)
            rows[kind].append(np.where(places < size, start + places, first))
            start += size
    return {kind: _own_causes(settings.take(table, np.stack(places))) for kind, places in rows.items()}


def last_survival(data: LifeData) -> AnyArray:
    """The latest time that a unit is known to have reached."""
    return latest([getattr(data, kind) for kind in REACHED])


def _table(covariates: object, group: object, cause: object, failed: AnyArray) -> Conditions:
    table = settings.read_conditions({} if covariates is None else covariates, failed.shape)
    if settings.CAUSE in table or (group is not None and settings.GROUP in table):
        raise ValueError("give a cause only as cause=, and a group only once")
    table |= {} if group is None else settings.read_conditions({settings.GROUP: group}, failed.shape)
    return table | ({} if cause is None else {settings.CAUSE: settings.read_causes(cause, failed)})


def _sorted_into(blocks: dict[str, tuple[Any, Any]], count: Numeric, table: Conditions) -> LifeData:
    """Each block is a choice of rows, and their times."""
    rows, conditions, places = {}, {}, {}
    for kind, (chosen, time) in blocks.items():
        known = is_concrete(chosen)
        index = np.asarray(chosen) if known else slice(None)
        rows[kind] = Rows(time[index], count[index] if known else jnp.where(chosen, count, 0.0))
        conditions[kind] = settings.take(table, index)
        places[kind] = np.flatnonzero(chosen) if known else np.arange(count.size)
    places.pop("upper", None)
    return assemble(conditions if table else None, (places, count.size), pad=True, **rows)


def _entries(entry: object, time: Any) -> tuple[Real, ArrayLike]:
    if entry is None:
        return np.zeros(time.shape, bool), time
    entry = read_column(entry, "entry", time)
    check_times(entry, "entry")
    require(entry <= time, entry, "entry must not come after the row's time, but is")
    return entry != 0, entry


def _cutoffs(observed_until: object, failed_by: AnyArray, late: Array) -> dict[str, tuple[Any, Any]]:
    if observed_until is None:
        return {}
    until = read_column(observed_until, "observed_until", failed_by)
    require(until >= failed_by, until, "a unit is in the data only if it failed by observed_until, but that is")
    require((until == np.inf) | ~late, until, "a row cannot have both a late entry and an observed_until, which is")
    return {"cutoff": (until != np.inf, until)}


_warned_of_rounding = False


def _warn_of_rounding(blocks: Any) -> None:
    global _warned_of_rounding
    if _warned_of_rounding or jax.config.read("jax_enable_x64"):
        return
    if any(np.any((rows.time.astype(np.float32) != rows.time) & (rows.count > 0)) for rows in blocks):
        _warned_of_rounding = True
        warn("float64 times will be rounded to float32. Call jaxrel.setup() first to keep them.")
