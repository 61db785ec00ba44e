"""How programs run: the first calls on the host, a repeated call compiled in haste, and a sweep compiled for speed."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from jaxrel._compile import executable_cache, hardware, progress
from jaxrel._compile.host import first_calls
from jaxrel._compile.host.translation import UntranslatableError
from jaxrel._compile.internals.state import at_top_level, trace_settings, user_context
from jaxrel._compile.memory_cache import recent
from jaxrel._compile.meshes import apart_from_mesh
from jaxrel._compile.options import FAST, GPU, LIGHT, MIDDLING, QUICK, Options, compile_with, with_options
from jaxrel._core.garbage import without_collecting

Function = TypeVar("Function", bound=Callable[..., Any])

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
    def call(*arguments: Any) -> Any:
        fixed = tuple((place, arguments[place]) for place in static)
        inputs = tuple(value for place, value in enumerate(arguments) if place not in static)
        if not at_top_level(arguments):
            return apart_from_mesh(_with_fixed(nested, fixed), inputs)
        leaves, tree = jax.tree.flatten(inputs)
        with hardware.holding(leaves):
            return run(arguments, fixed, inputs, leaves, tree)

    def run(arguments: Any, fixed: Any, inputs: Any, leaves: list[Any], tree: Any) -> Any:
        sizes = tuple([getattr(leaf, "size", 1) for leaf in leaves])
        quick = hardware.current().is_cpu and sum(sizes) <= (small(*arguments) if callable(small) else small)
        wanted = QUICK if quick else MIDDLING if hardware.current().is_cpu and sum(sizes) < LARGE else ()
        slot = recent.slot((function, fixed, wanted, tree, sizes))
        if slot.program is None:
            slot.program = _PlainCall(function, fixed, wanted)
        with quick_start(quick), without_collecting():
            return progress.shown(functools.partial(slot.program, inputs, leaves))

    return cast(Function, call)


class _PlainCall:
    """A program's calls with arguments of one size. Both routes share its trace, which lasts as long as this does."""

    def __init__(self, function: Callable[..., Any], fixed: tuple[Any, ...], wanted: Options) -> None:
        self._function, self._fixed, self._wanted = function, fixed, wanted
        self._traced = jax.jit(_with_fixed(function, fixed))
        self._first = first_calls.FirstCalls((function, fixed, wanted), self._traced.trace)
        self._jitted: dict[Options, Callable[..., Any]] = {}

    def __call__(self, inputs: tuple[Any, ...], leaves: list[Any]) -> Any:
        # Only a call on a CPU that is not `LARGE` has options of ours.
        if self._wanted and not self._first.are_over and first_calls.can_run(leaves):
            with contextlib.suppress(UntranslatableError):
                return self._first.run(inputs, leaves)
        if executable_cache.is_open():
            return _remembered(self._function, self._fixed, self._wanted, inputs, self._traced)(*inputs)
        return with_options(self._wanted, lambda options: self._with(options)(*inputs))

    def _with(self, options: Options) -> Callable[..., Any]:
        if options not in self._jitted:
            recent.make_room()
            self._jitted[options] = jax.jit(_with_fixed(self._traced, ()), compiler_options=dict(options) or None)
        return self._jitted[options]


def _with_fixed(function: Callable[..., Any], fixed: tuple[Any, ...], prefix: str = "") -> Callable[..., Any]:
    """``fixed`` holds the place and the value of each static argument. JAX's caches last as long as the result."""

    def call(*given: Any) -> Any:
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


def compiled_for(function: Callable[..., Any], *inputs: Any, light: bool = False, quick: bool = False) -> Any:
    """One of this package's functions, compiled for a sweep over inputs like these. A ``quick`` one is a short one."""
    with quick_start(quick := quick and hardware.current().is_cpu):
        return _remembered(function, (), QUICK if quick else _for_speed(light), inputs)


def _remembered(
    function: Callable[..., Any],
    fixed: tuple[Any, ...],
    wanted: Options,
    inputs: tuple[Any, ...],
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
