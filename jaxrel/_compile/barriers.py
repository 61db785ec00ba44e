"""Telling XLA what to compute only once."""

from typing import TypeVar

import jax
from jax import lax

from jaxrel._compile import hardware
from jaxrel._compile.programs import quick_start

T = TypeVar("T")


def computed_once(tree: T) -> T:
    """Arrays that XLA should compute once, and not overwrite. On a CPU it repeats cheap arithmetic in each reader."""
    needed = hardware.current().is_cpu and not quick_start.value
    return jax.tree.map(lax.optimization_barrier, tree) if needed else tree
