"""The compiler's options for each kind of program."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxrel._compile.internals.storage import keeping_every_program

T = TypeVar("T")
Options = tuple[tuple[str, bool | int | str], ...]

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

_refused: set[str] = set()


def with_options(options: Options, attempt: Callable[[Options], T]) -> T:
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


def compile_with(lowered: Any, wanted: Options) -> Any:
    return with_options(wanted, lambda options: lowered.compile(dict(options) or None))
