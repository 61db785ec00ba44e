"""A `Tally` that is added up on an accelerator. Only its sums, and the replicates to do again, go to the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import hardware
from jaxrel._compile.programs import compiled_for
from jaxrel._core.arrays import ByName, Pair, Values, shaped
from jaxrel._core.record import Record
from jaxrel._core.status import Status, usable
from jaxrel._studies.calls import Caller
from jaxrel._studies.program import Scored, Simulated, placement, sweep
from jaxrel._studies.tally import Tally, by_status

_AHEAD = 2
"""Calls that may be queued beyond the one that is running. Each holds its tests in the device's memory."""
_ORDINARY = 1e-17, 1e14
"""In float32, a number between these sizes has a square that can be summed. Any other is left to the host."""


class _Sum(NamedTuple):
    """``low`` holds what rounding took from ``high``, so that a sum in float32 keeps ten digits or more."""

    high: Array
    low: Array


def _plus(first: Pair, second: Pair) -> Pair:
    """Knuth's two-sum, which finds the rounding error of an addition exactly."""
    high = first[0] + second[0]
    part = high - first[0]
    lost = (first[0] - (high - part)) + (second[0] - part)
    low = jnp.where(jnp.isfinite(high), lost + (first[1] + second[1]), 0)
    # The low part stays small, or its own rounding would grow.
    whole = high + low
    return whole, jnp.where(jnp.isfinite(whole), low - (whole - high), 0)


def _total(values: Array, rest: Array | None = None) -> _Sum:
    """Along the last axis. ``rest`` is what each of the values lacks."""
    if values.dtype == jnp.float64:
        return _Sum(values.sum(axis=-1), jnp.zeros(values.shape[:-1]))
    zero = jnp.zeros((), values.dtype)
    return _Sum(
        *lax.reduce((values, jnp.zeros_like(values) if rest is None else rest), (zero, zero), _plus, [values.ndim - 1])
    )


def _total_of_products(first: Array, second: Array) -> _Sum:
    if first.dtype == jnp.float64:
        return _total(first * second)
    # Halves of 12 bits have exact products.
    one, other = (lax.reduce_precision(x, 8, 11) for x in (first, second))
    rest = one * (second - other) + (first - one) * second
    return _total(one * other, jnp.where(jnp.isfinite(one * other), rest, 0))


class _State(NamedTuple):
    """One device's. Together the devices' states are stacked along a first axis."""

    sums: dict[str, _Sum]
    counts: ByName
    truth: Array
    """That of the first replicate. The others are summed as differences from it, which keeps a fixed truth exact."""
    left: Array
    """The replicates to do again, and then spare places."""
    size: Array
    """How many those are."""


class Call(NamedTuple):
    """The results of one call's replicates, with an entry of ``scored`` for each estimator."""

    indices: Array
    scored: list[Scored]
    duration: Array
    truth: Array


def _is_ordinary(*arrays: Array) -> Array:
    sizes = jnp.abs(jnp.concatenate([x.reshape(len(x), -1) for x in arrays], axis=1))
    return ~(jnp.isfinite(sizes) & (sizes > 0) & ((sizes < _ORDINARY[0]) | (sizes > _ORDINARY[1]))).any(axis=1)


def _sums(call: Call, stop: Array, first_truth: Array) -> tuple[dict[str, _Sum], ByName, Array]:
    """The sums and counts of `tally.tally`, and which replicates are left out of them to be done again."""
    scored, real = Scored.joined(call.scored), call.indices < stop
    again = scored.rough.any(axis=1)
    if call.truth.dtype != jnp.float64:
        # A loss that is tiny beside its like in other replicates is no trouble, so each replicate's largest counts.
        widths = [] if scored.intervals is None else [jnp.diff(scored.intervals)]
        again |= ~_is_ordinary(
            jnp.maximum(scored.losses, (1e-3 * call.truth[:, None, None]) ** 2), call.duration, *widths
        )
    counted = real & ~again
    # The replicates go last, so that each sum runs along memory.
    values, codes, losses, truth = (
        jnp.moveaxis(x, 0, -1) for x in (scored.values, scored.codes, scored.losses, call.truth)
    )
    ok = usable(codes) & counted
    both = ok.swapaxes(0, 1)[:, :, None] & ok.swapaxes(0, 1)[:, None]
    scores = jnp.where(ok, losses, 0).swapaxes(1, 2)
    own, other = scores[:, :, :, None] * both, scores[:, :, None] * both
    duration = jnp.where(counted, call.duration, 0)
    sums = {
        "loss": _total(own),
        "loss_squared": _total_of_products(own, own),
        "loss_product": _total_of_products(own, other),
        "error": _total(jnp.where(ok, values - truth, 0)),
        "duration": _total(duration),
        "duration_squared": _total_of_products(duration, duration),
        "truth": _total(jnp.where(counted & (truth != first_truth[:, None]), truth - first_truth[:, None], 0)),
    }
    every = np.array(list(Status), np.int8)[:, None, None, None]
    flags = {"replicates": counted, "pairs": both, "statuses": (codes == every) & counted}
    if scored.intervals is not None:
        (low, high), statuses = (
            jnp.moveaxis(scored.intervals, (0, -1), (-1, 0)),
            jnp.moveaxis(scored.interval_codes, 0, -1),
        )
        found = ~jnp.isnan(low) & ~jnp.isnan(high) & counted
        width = jnp.where(found, high - low, 0)
        sums |= {"width": _total(width), "width_squared": _total_of_products(width, width)}
        flags |= {"found": found, "covered": found & (low <= truth) & (truth <= high)}
        flags["interval_statuses"] = (jnp.where(ok & ~usable(statuses), statuses, 0) == every) & counted
    return sums, {name: x.sum(axis=-1, dtype=jnp.int32) for name, x in flags.items()}, real & again


class Adding(Record):
    """One call's replicates, added to each device's state."""

    stop: Any

    def over(self, given: tuple[_State, Call]) -> _State:
        state, call = jax.tree.map(lambda leaf: leaf[0], given[0]), given[1]
        # Before the first call the state is all 0.
        truth = jnp.where(state.counts["replicates"] + state.size == 0, call.truth[0], state.truth)
        sums, counts, again = _sums(call, self.stop, truth)
        places = jnp.where(again, state.size + jnp.cumsum(again, dtype=jnp.int32) - 1, len(state.left))
        added = _State(
            {name: _Sum(*_plus(state.sums[name], own)) for name, own in sums.items()},
            {name: state.counts[name] + own for name, own in counts.items()},
            truth,
            state.left.at[places].set(call.indices, mode="drop"),
            state.size + jnp.sum(again, dtype=jnp.int32),
        )
        return jax.tree.map(lambda leaf: leaf[None], added)


def empty_state(call: Call, devices: int) -> _State:
    """For up to `hardware.CALLS_IN_A_CHUNK` calls like this one."""
    sums, counts, _ = jax.eval_shape(_sums, call, jnp.uint32(0), call.truth[0])
    room = hardware.CALLS_IN_A_CHUNK * len(call.indices) // devices
    one = _State(sums, counts, call.truth[0], shaped(room, kind=np.uint32), counts["replicates"])
    return jax.tree.map(lambda x: jnp.zeros((devices, *x.shape), x.dtype), one)


@functools.cache
def _placed(function: Any, devices: tuple[Any, ...], static: int) -> Any:
    return jax.jit(function, static_argnums=static, out_shardings=placement(devices))


def _consecutive(first: Array, size: int) -> Array:
    return first + jnp.arange(size, dtype=jnp.uint32)


def _first_places(left: Array, size: int) -> Array:
    return left[:, :size]


class DeviceTally:
    """The sums of one chunk, whose calls have this ``size``. Adding a call does not wait for it."""

    def __init__(self, caller: Caller, size: int) -> None:
        self._caller, self._devices = caller, caller.devices
        self._size = size
        self._states: list[_State] = []
        self._program: Any = None

    def indices(self, first: int) -> Array:
        return _placed(_consecutive, self._devices, 1)(np.uint32(first), self._size)

    def add(self, indices: Array, stop: int, scored: list[Scored], tests: Simulated) -> None:
        """Replicates from ``stop`` on only fill up the last call."""
        call = jax.device_put(Call(indices, scored, tests.duration, tests.truth), placement(self._devices))
        task = Adding(np.uint32(stop))
        if not self._states:
            self._states.append(_placed(empty_state, self._devices, 1)(call, len(self._devices)))
            with self._caller.sized():
                self._program = compiled_for(sweep(self._devices), task, (self._states[0], call))
        self._states.append(self._program(task, (self._states[-1], call)))
        if len(self._states) > _AHEAD:
            jax.block_until_ready(self._states.pop(0).size)

    def fetch(self) -> tuple[Tally, Values]:
        """The tally, and the replicates that it leaves out."""
        state, left = self._states[-1], np.zeros(0, np.uint32)
        sums, counts, truth, _, sizes = jax.device_get(state._replace(left=state.size))
        if sizes.any():
            most = min(max(1 << (int(sizes.max()) - 1).bit_length(), 512), state.left.shape[1])
            places = jax.device_get(_placed(_first_places, self._devices, 1)(state.left, most))
            left = np.sort(places[np.arange(most) < sizes[:, None]])
        replicates = counts["replicates"][:, None]
        with np.errstate(all="ignore"):
            found = {name: (high.astype(float) + low).sum(axis=0) for name, (high, low) in sums.items()}
            found["truth"] += np.where(replicates > 0, replicates * truth.astype(float), 0.0).sum(axis=0)
        found |= {name: x.sum(axis=0, dtype=float) for name, x in counts.items()}
        total = {name: found[name] for name in ("pairs", "loss", "loss_squared", "loss_product", "error", "truth")}
        total["duration"] = np.array([found["replicates"], found["duration"], found["duration_squared"]])
        total |= {name: by_status(found[name]) for name in ("statuses", "interval_statuses") if name in found}
        if "width" in found:
            total["coverage"] = np.stack([found[name] for name in ("found", "covered", "width", "width_squared")])
        return total, left
