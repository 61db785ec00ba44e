"""How programs run: the first calls on the host, a repeated call compiled in haste, and a sweep compiled for speed."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxrel._compile import executable_cache, hardware, progress
from jaxrel._compile.host import first_calls
from jaxrel._compile.host.translation import UntranslatableError
from jaxrel._compile.internals import derivatives
from jaxrel._compile.internals.state import at_top_level, trace_settings, user_context
from jaxrel._compile.memory_cache import recent
from jaxrel._compile.meshes import apart_from_mesh
from jaxrel._compile.options import FAST, GPU, LIGHT, MIDDLING, QUICK, Options, compile_with, with_options
from jaxrel._core.arrays import Real
from jaxrel._core.garbage import without_collecting

Function = TypeVar("Function", bound=Callable[..., Any])
Fixed = tuple[tuple[int, Any], ...]
"""The place and the value of each static argument."""

LARGE = 5_000_000
"""From this many numbers in a call's arguments, XLA's defaults pay."""

SMALL = 5000
"""Up to this many numbers in a call's arguments, unoptimised code loses less time than optimising it would take."""
TABLE = 100_000
"""The same, for a program that only reads a table of nodes or draws."""

quick_start = user_context(False)
"""True while a program is traced for a quick start, where the shortest code is the best."""

_tracing, _compiling = threading.RLock(), threading.Lock()


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """JAX's debugging checks are for the user's code. Here NaN marks what does not exist, and arrays broadcast."""
    config: Any = jax.config
    if not (config.jax_debug_nans or config.jax_debug_infs or config.jax_numpy_rank_promotion != "allow"):
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_rank_promotion("allow"):
        yield


def program(function: Function, *, static: tuple[int, ...] = (), small: int | Callable[..., int] = SMALL) -> Function:
    """``jax.jit``, but the first plain calls run on the host.

    Later ones with at most ``small`` numbers in their arguments compile for a quick start.
    """

    nested = jax.jit(function, static_argnums=static)

    @functools.wraps(function)
    @lenient()
    def call(*arguments: object) -> Any:
        fixed = tuple((place, arguments[place]) for place in static)
        inputs = tuple(value for place, value in enumerate(arguments) if place not in static)
        leaves, tree = jax.tree.flatten(inputs)
        is_plain = at_top_level(arguments)
        values = leaves if is_plain else derivatives.known_values(leaves)
        if values is None or not (is_plain or (hardware.current().is_cpu and first_calls.can_run(values))):
            return apart_from_mesh(_with_fixed(nested, fixed), inputs)
        with hardware.holding(values):
            sizes = tuple([getattr(value, "size", 1) for value in values])
            wanted = _options_for(sum(sizes), small(*arguments) if callable(small) else small)
            plain = _PlainCall.of(function, fixed, wanted, tree, sizes)
            return plain.run(inputs, leaves) if is_plain else plain.differentiated(leaves, values)

    return cast(Function, call)


def program_with(
    *, static: tuple[int, ...] = (), small: int | Callable[..., int] = SMALL
) -> Callable[[Function], Function]:
    """`program` with these settings, as a decorator."""
    return functools.partial(program, static=static, small=small)


def _options_for(numbers: int, small: int) -> Options:
    if not hardware.current().is_cpu or numbers >= max(LARGE, small):
        return ()
    return QUICK if numbers <= small else MIDDLING


class _PlainCall:
    """A program's calls with arguments of one form. Every route shares its trace, which lasts as long as this does."""

    def __init__(self, function: Callable[..., object], fixed: Fixed, wanted: Options, tree: Any) -> None:
        self._function, self._fixed, self.wanted, self._tree = function, fixed, wanted, tree
        self._traced = jax.jit(_with_fixed(function, fixed))
        self._first = first_calls.FirstCalls((function, fixed, wanted), self._traced.trace)
        self._jitted: dict[Options, Callable[..., Any]] = {}

    @classmethod
    def of(
        cls, function: Callable[..., object], fixed: Fixed, wanted: Options, tree: object, sizes: tuple[int, ...]
    ) -> "_PlainCall":
        slot = recent.slot((function, fixed, wanted, tree, sizes))
        if slot.program is None:
            slot.program = cls(function, fixed, wanted, tree)
        return slot.program

    def content(self) -> Hashable:
        """For a `Signature`."""
        return self._function, self._fixed, self.wanted, self._tree

    def run(self, inputs: tuple[object, ...], leaves: Sequence[Real]) -> Any:
        with quick_start(self.wanted == QUICK), without_collecting():
            return progress.shown(lambda: self._run(inputs, leaves))

    def _run(self, inputs: tuple[object, ...], leaves: Sequence[Real]) -> Any:
        # Only a call on a CPU that is not `LARGE` has options of ours.
        if self.wanted and not self._first.are_over and first_calls.can_run(leaves):
            with contextlib.suppress(UntranslatableError):
                return self._first.run(inputs, leaves)
        if executable_cache.is_open():
            return _remembered(self._function, self._fixed, self.wanted, inputs, self._traced)(*inputs)
        return with_options(self.wanted, lambda options: self._with(options)(*inputs))

    def _with(self, options: Options) -> Callable[..., Any]:
        if options not in self._jitted:
            recent.make_room()
            self._jitted[options] = jax.jit(_with_fixed(self._traced, ()), compiler_options=dict(options) or None)
        return self._jitted[options]

    def apply(self, *leaves: Array) -> list[Array]:
        """The program as a `derivatives.Flat` function."""
        with quick_start(self.wanted == QUICK), lenient():
            return jax.tree.leaves(self._traced(*self._tree.unflatten(leaves)))

    def differentiated(self, leaves: Sequence[Array], values: Sequence[Any]) -> Any:
        """Its results, for arguments that are being differentiated and have these values."""
        with quick_start(self.wanted == QUICK), without_collecting():
            structure = progress.shown(lambda: self._traced.trace(*self._tree.unflatten(values)).out_tree)
            return structure.unflatten(derivatives.call(self, leaves, self.run_flat))

    def run_flat(self, function: derivatives.Flat, arrays: Sequence[Array]) -> list[Array]:
        """``function`` is this program, or a derivative of it."""
        if function is self:
            return jax.tree.leaves(self.run(self._tree.unflatten(arrays), arrays))
        arrays, sizes = tuple(arrays), tuple(map(np.size, arrays))
        with lenient():
            return self.of(_apply, ((0, function),), self.wanted, jax.tree.structure(arrays), sizes).run(arrays, arrays)


def _apply(function: derivatives.Flat, *arrays: Array) -> list[Array]:
    return function.apply(*arrays)


def _with_fixed(function: Callable[..., object], fixed: Fixed, prefix: str = "") -> Callable[..., Any]:
    """JAX's caches last as long as the result."""

    def call(*given: object) -> Any:
        arguments = list(given)
        for place, value in fixed:
            arguments.insert(place, value)
        return function(*arguments)

    call.__name__ = prefix + getattr(function, "__name__", "program")
    return call


def _for_speed(light: bool = False) -> Options:
    return {"cpu": FAST + LIGHT * light, "gpu": GPU}.get(hardware.current().platform, ())


def compiled(traced: Any) -> Any:
    """The result of a jitted function's ``trace``, compiled for a sweep. Threads compile it only once."""
    recent.make_room()
    with _compiling:
        return progress.shown(lambda: compile_with(traced.lower(), _for_speed()))


def compiled_for(function: Callable[..., object], *inputs: object, light: bool = False, quick: bool = False) -> Any:
    """One of this package's functions, compiled for a sweep over inputs like these. A ``quick`` one is a short one."""
    with quick_start(quick := quick and hardware.current().is_cpu):
        return _remembered(function, (), QUICK if quick else _for_speed(light), inputs)


def _remembered(
    function: Callable[..., object],
    fixed: Fixed,
    wanted: Options,
    inputs: tuple[object, ...],
    traced: Callable[..., Any] | None = None,
) -> Any:
    """``traced`` is the same function with its fixed arguments, if JAX may already hold a trace of that."""

    def build(prefix: str = "") -> Any:
        named = _with_fixed(traced, (), prefix) if traced else _with_fixed(function, fixed, prefix)
        # Tracing holds the interpreter, so threads take turns at it, and one compiles while the next traces.
        with _tracing, without_collecting():
            lowered = jax.jit(named).trace(*inputs).lower()
        return compile_with(lowered, wanted)

    leaves, tree = jax.tree.flatten((inputs, {}))
    name = function, fixed, wanted, tuple(map(jax.typeof, leaves))
    placed = (isinstance(leaf, jax.ShapeDtypeStruct) or getattr(leaf, "committed", False) for leaf in leaves)
    places = tuple(leaf.sharding if own else None for leaf, own in zip(leaves, placed, strict=True))
    slot = recent.slot((name, tree, places, trace_settings()))
    with slot.lock:
        if slot.program is None:
            recent.make_room()
            slot.program = executable_cache.fetch((name, list(map(bool, places))), tree, build)
    return slot.program
