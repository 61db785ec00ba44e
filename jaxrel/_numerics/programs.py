"""How programs are compiled: a one-off call for a quick start, and a sweep for speed."""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import jax

from jaxrel._numerics import hardware, shelf
from jaxrel._numerics.jax_internals import at_top_level, cleared_with_jax, keeping_every_program, trace_settings

Function = TypeVar("Function", bound=Callable[..., Any])
Options = tuple[tuple[str, Any], ...]

QUICK: Options = (
    ("xla_backend_optimization_level", 0),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 4),
)
FAST: Options = (
    # Higher levels take half as long again to compile, and run no faster.
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 4),
    ("xla_cpu_prefer_vector_width", 512),
    # The first pass drops optimisation barriers too soon. The second splits loops over cores that are already busy.
    ("xla_disable_hlo_passes", "cse_barrier_expander,cpu-parallel-task-assigner"),
)
LIGHT: Options = (("xla_cpu_use_fusion_emitters", False),)
"""The older code generator, for a sweep that runs for far less time than it compiles. It saves a third of the wait,
but does not vectorise a loop that overwrites its input."""
SMALL = 5000
"""Up to this many numbers in a call's arguments, unoptimised code loses less time than optimising it would take."""
TABLE = 100_000
"""The same, for a program that only reads a table of nodes or draws."""

quick_start = jax.make_user_context(False)
"""True while a program is traced for a quick start, where the shortest code is the best."""

_compiling, _finding = threading.Lock(), threading.RLock()
_refused: set[str] = set()


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects that live on. Searching them for cycles again and again takes a fifth of its time."""
    if pausing := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if pausing:
            gc.enable()


def _with_options(options: Options, attempt: Callable[[Options], Any]) -> Any:
    """Options come and go between versions of jaxlib, so one that is refused is left out from then on.

    So is one that the user has set.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    while True:
        options = tuple(pair for pair in options if pair[0] not in _refused and f"--{pair[0]}=" not in flags)
        try:
            with keeping_every_program():
                return attempt(options)
        except jax.errors.JaxRuntimeError as error:
            named = {name for name, _ in options if name in str(error)}
            # A tiny loop is compiled whole, by an emitter that knows no barrier.
            others = tuple(pair for pair in options if pair[0] != "xla_disable_hlo_passes")
            if "opt-barrier" in str(error) and others != options:
                options = others
            elif not named:
                raise
            _refused.update(named)


def program(function: Function, *, static: tuple[int, ...] = (), small: int | Callable[..., int] = SMALL) -> Function:
    """``jax.jit``, but a plain call with at most ``small`` numbers in its arguments compiles for a quick start."""

    @functools.cache
    def jitted(options: Options) -> Any:
        return jax.jit(function, static_argnums=static, compiler_options=dict(options) or None)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not at_top_level():
            return jitted(())(*arguments)
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        quick = hardware.current().is_cpu and size <= (small(*arguments) if callable(small) else small)
        wanted = QUICK if quick else ()
        with quick_start(quick), _without_collecting():
            if not shelf.is_open():
                return _with_options(wanted, lambda options: jitted(options)(*arguments))
            fixed = tuple((place, arguments[place]) for place in static)
            inputs = tuple(value for place, value in enumerate(arguments) if place not in static)
            return _remembered(function, fixed, wanted, inputs)(*inputs)

    return cast(Function, call)


def _compile(traced: Any, wanted: Options) -> Any:
    """The lock keeps threads that want one traced program from each compiling it."""
    with _compiling:
        lowered = traced.lower()
        return _with_options(wanted, lambda options: lowered.compile(dict(options) or None))


def _for_speed(light: bool = False) -> Options:
    return FAST + LIGHT * light if hardware.current().is_cpu else ()


def compiled(traced: Any) -> Any:
    """The result of a jitted function's ``trace``, compiled for a sweep."""
    return _compile(traced, _for_speed())


def compiled_for(function: Callable[..., Any], *inputs: Any, light: bool = False) -> Any:
    """One of this package's functions, compiled for a sweep over inputs like these."""
    return _remembered(function, (), _for_speed(light), inputs)


@cleared_with_jax
@functools.lru_cache(maxsize=2048)
def _slot(*_: Hashable) -> tuple[Any, list[Any]]:
    """A place for one program, and a lock so that threads which want it at once compile it once."""
    return threading.RLock(), []


def _remembered(function: Callable[..., Any], fixed: tuple[Any, ...], wanted: Options, inputs: tuple[Any, ...]) -> Any:
    """``fixed`` holds the place and the value of each static argument."""

    def build(prefix: str = "") -> Any:
        def call(*given: Any) -> Any:
            arguments = list(given)
            for place, value in fixed:
                arguments.insert(place, value)
            return function(*arguments)

        call.__name__ = prefix + getattr(function, "__name__", "program")
        with _without_collecting():
            return _compile(jax.jit(call).trace(*inputs), wanted)

    leaves, tree = jax.tree.flatten((inputs, {}))
    name = function, fixed, wanted, tuple(map(jax.typeof, leaves))
    places = tuple(leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
    with _finding:
        lock, slot = _slot(name, tree, places, trace_settings())
    with lock:
        if not slot:
            slot.append(shelf.fetch((name, list(map(bool, places))), tree, build) if shelf.is_open() else build())
    return slot[0]


@contextlib.contextmanager
def watching(show: Callable[[bool], None], after: float = 0.0) -> Iterator[None]:
    """Call ``show(True)`` once JAX has been compiling for ``after`` seconds, and ``show(False)`` when it stops."""
    lock, timers = threading.Lock(), list[threading.Timer]()

    def started(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            with lock:
                timers.append(threading.Timer(after, show, [True]))
                timers[-1].start()

    def finished(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            with lock:
                if timers:
                    timers[-1].cancel()
                    timers.pop().join()
                if not timers:
                    show(False)

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(finished)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(started)
        jax.monitoring.unregister_event_duration_listener(finished)
