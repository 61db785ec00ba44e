"""How programs are compiled: a one-off call for a quick start, and a sweep for speed."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from jaxrel._compile import executable_cache, hardware, progress
from jaxrel._compile.internals.state import at_top_level, trace_settings, user_context
from jaxrel._compile.internals.storage import keeping_every_program
from jaxrel._compile.memory_cache import recent
from jaxrel._compile.meshes import apart_from_mesh
from jaxrel._core.garbage import without_collecting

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
MIDDLING: Options = (*FAST[:4], *LIGHT)
"""For a plain call with real work to do. It runs nearly as fast as under XLA's defaults, and compiles sooner."""
GPU: Options = (
    # Otherwise the host starts each kernel of a loop, and is asked at each turn whether to go on.
    ("xla_gpu_enable_command_buffer", "FUSION,CUBLAS,CUSTOM_CALL,WHILE,CONDITIONAL"),
    ("xla_gpu_graph_min_graph_size", 2),
    # Trying each kernel several ways takes memory while the program compiles.
    ("xla_gpu_autotune_level", 0),
)
ALWAYS: Options = (
    # Inside a large sum, these versions take expm1(c x) for expm1(x), and log1p(c x) for log1p(x). It is the library
    # that does the sum which is at fault, so it is left only the matrix products.
    (("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),)
    if jax.__version_info__ < (0, 12)
    else ()
)

LARGE = 5_000_000
"""From this many numbers in a call's arguments, XLA's defaults pay."""

SMALL = 5000
"""Up to this many numbers in a call's arguments, unoptimised code loses less time than optimising it would take."""
TABLE = 100_000
"""The same, for a program that only reads a table of nodes or draws."""

quick_start = user_context(False)
"""True while a program is traced for a quick start, where the shortest code is the best."""

_tracing, _compiling = threading.RLock(), threading.Lock()
_refused: set[str] = set()


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """JAX's debugging checks are for the user's code. Here NaN marks what does not exist, and arrays broadcast."""
    config: Any = jax.config
    if not (config.jax_debug_nans or config.jax_debug_infs or config.jax_numpy_rank_promotion != "allow"):
        yield
        return
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_rank_promotion("allow"):
        yield


def _with_options(options: Options, attempt: Callable[[Options], Any]) -> Any:
    """Options come and go between versions of jaxlib, so one that is refused is left out from then on.

    So is one that the user has set.
    """
    flags, options = os.environ.get("XLA_FLAGS", ""), options + ALWAYS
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

        def jitted(options: Options) -> Any:
            slot = recent.slot((function, fixed, options, tree, sizes))
            if slot.program is None:
                recent.make_room()
                slot.program = jax.jit(_with_fixed(function, fixed), compiler_options=dict(options) or None)
            return slot.program(*inputs)

        with quick_start(quick), without_collecting():
            if executable_cache.is_open():
                return progress.shown(lambda: _remembered(function, fixed, wanted, inputs)(*inputs))
            return progress.shown(lambda: _with_options(wanted, jitted))

    return cast(Function, call)


def _with_fixed(function: Callable[..., Any], fixed: tuple[Any, ...], prefix: str = "") -> Callable[..., Any]:
    """``fixed`` holds the place and the value of each static argument. JAX's caches last as long as the result."""

    def call(*given: Any) -> Any:
        arguments = list(given)
        for place, value in fixed:
            arguments.insert(place, value)
        return function(*arguments)

    call.__name__ = prefix + getattr(function, "__name__", "program")
    return call


def _compile(lowered: Any, wanted: Options) -> Any:
    return _with_options(wanted, lambda options: lowered.compile(dict(options) or None))


def _for_speed(light: bool = False) -> Options:
    return {"cpu": FAST + LIGHT * light, "gpu": GPU}.get(hardware.current().platform, ())


def compiled(traced: Any) -> Any:
    """The result of a jitted function's ``trace``, compiled for a sweep. Threads compile it only once."""
    recent.make_room()
    with _compiling:
        return progress.shown(lambda: _compile(traced.lower(), _for_speed()))


def compiled_for(function: Callable[..., Any], *inputs: Any, light: bool = False, quick: bool = False) -> Any:
    """One of this package's functions, compiled for a sweep over inputs like these. A ``quick`` one is a short one."""
    with quick_start(quick := quick and hardware.current().is_cpu):
        return _remembered(function, (), QUICK if quick else _for_speed(light), inputs)


def _remembered(function: Callable[..., Any], fixed: tuple[Any, ...], wanted: Options, inputs: tuple[Any, ...]) -> Any:
    def build(prefix: str = "") -> Any:
        # Tracing holds the interpreter, so threads take turns at it, and one compiles while the next traces.
        with _tracing, without_collecting():
            lowered = jax.jit(_with_fixed(function, fixed, prefix)).trace(*inputs).lower()
        return _compile(lowered, wanted)

    leaves, tree = jax.tree.flatten((inputs, {}))
    name = function, fixed, wanted, tuple(map(jax.typeof, leaves))
    placed = (isinstance(leaf, jax.ShapeDtypeStruct) or getattr(leaf, "committed", False) for leaf in leaves)
    places = tuple(leaf.sharding if own else None for leaf, own in zip(leaves, placed, strict=True))
    slot = recent.slot((name, tree, places, trace_settings()))
    with slot.lock:
        if slot.program is None:
            recent.make_room()
            slot.program = (
                executable_cache.fetch((name, list(map(bool, places))), tree, build)
                if executable_cache.is_open()
                else build()
            )
    return slot.program
