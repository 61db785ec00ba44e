"""Settings for the tests and the doctests."""

import gc
import importlib.metadata
import importlib.util
import math
import os
import tempfile
from pathlib import Path

# Compiling is most of the suite's time, so the default run compiles without optimisation.
# JAXREL_TEST_OPTIMISED=1 gives what users run: the package's own compiler options, and the disk cache.
if importlib.util.find_spec("jax_plugins"):
    # A GPU's compiler has no such mode, and the test processes must share its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
elif not os.environ.get("JAXREL_TEST_OPTIMISED") and "XLA_FLAGS" not in os.environ:
    older = importlib.metadata.version("jaxlib").startswith("0.10.")
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        + older * " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache

import jaxrel
from jaxrel._compile.host import first_calls

jax.config.update("jax_enable_x64", True)
# Tracing is the rest of the time. It records every frame of pytest's deep stack, and makes many objects.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 50, 100)
# Whether a plain call is compiled would depend on the tests before it. JAXREL_TEST_COMPILED=1 compiles every one.
if os.environ.get("JAXREL_TEST_COMPILED"):
    first_calls.MOST_CALLS = 0
elif not os.environ.get("JAXREL_TEST_OPTIMISED"):
    first_calls.MOST_CALLS, first_calls.MOST_WORK = math.inf, math.inf
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
collect_ignore = ["tests/compile/on_two_devices.py"]
_CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _CACHE.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (Path(__file__).parent / "tests" / "exhaustive.txt").read_text().splitlines()
    names = tuple(f"tests/{line}" for line in lines if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(names):
            item.add_marker(pytest.mark.exhaustive)


def _short_of_maps():
    """Each compiled program holds memory maps, of which Linux allows a process 65,530."""
    try:
        with open("/proc/self/maps", "rb") as maps:
            return maps.read().count(b"\n") > 25_000
    except OSError:
        return True


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Modules share their compiled programs for as long as they can."""
    if os.environ.get("JAXREL_TEST_OPTIMISED"):
        jax.config.update("jax_enable_compilation_cache", True)
        jaxrel.setup()
    yield
    if _short_of_maps():
        jax.clear_caches()
        gc.collect()
    # An example's call of `jaxrel.setup` must not outlast it.
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
