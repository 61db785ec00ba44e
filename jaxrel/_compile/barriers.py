"""Telling XLA what to compute only once."""

from typing import TypeVar

import jax
from jax import lax

from jaxrel._compile.programs import quick_start

T = TypeVar("T")


def computed_once(tree: T) -> T:
    """Arrays that XLA should compute once, and not overwrite. It otherwise repeats cheap arithmetic in each reader."""
    return tree if quick_start.value else jax.tree.map(lax.optimization_barrier, tree)
