"""``vmap`` in pieces that fit the cache, on every core."""

import functools
import operator
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import hardware, progress
from jaxrel._compile.programs import compiled
from jaxrel._core.arrays import leading_size
from jaxrel._core.record import is_concrete

T = TypeVar("T")


def _vectorised(function: Callable[..., T], *arguments: object) -> T:
    lanes, device = leading_size(arguments), hardware.current()
    crowded = hardware.crowded.value or (device.is_cpu and lanes >= 8)
    with hardware.most_rows(min(device.rows(lanes), hardware.most_rows.value)), hardware.crowded(crowded):
        return jax.vmap(function)(*arguments)


def map_in_blocks(
    function: Callable[..., T], arguments: tuple[object, ...], width: int | None = None, shared: tuple[object, ...] = ()
) -> T:
    """``vmap(partial(function, *shared))(*arguments)``, a block at a time. Unlike ``lax.map`` it compiles once.

    XLA would hoist each use of ``shared`` out of the loop apart, and then not see what the uses have in common.
    """
    width = width or hardware.current().width
    in_a_loop = leading_size(arguments) > width

    def step(block: Any) -> T:
        common, block = lax.optimization_barrier((shared, block)) if shared and in_a_loop else (shared, block)
        return _vectorised(functools.partial(function, *common), *block)

    return in_blocks(step, arguments, width)


def in_blocks(function: Callable[[Any], T], batch: object, width: int) -> T:
    """``function(batch)``, for one that treats the rows along a first axis alike, on at most ``width`` at a time."""
    size = leading_size(batch)
    blocks = -(-size // width)
    if blocks == 1:
        return function(batch)
    rows = -(-size // blocks)

    def split(leaf: Array) -> Any:
        leaf = leaf if blocks * rows == size else leaf[np.minimum(np.arange(blocks * rows), size - 1)]
        return leaf.reshape(blocks, rows, *leaf.shape[1:])

    results = lax.map(function, jax.tree.map(split, batch))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * rows, *leaf.shape[2:])[:size], results)


def map_alike(function: Callable[[Any], T], items: list[Any], *, at_once: bool = False) -> list[T]:
    """``[function(item) for item in items]``, compiled once for items that differ only in their numbers.

    ``at_once`` takes more memory, and shares the work that does not depend on the item.
    """
    groups: dict[Any, list[int]] = {}
    for index, item in enumerate(items):
        groups.setdefault((jax.tree.structure(item), tuple(map(np.shape, jax.tree.leaves(item)))), []).append(index)
    results: dict[int, T] = {}
    for indices in groups.values():
        if len(indices) == 1 or not jax.tree.leaves(items[indices[0]]):
            results |= dict.fromkeys(indices, function(items[indices[0]]))
            continue
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(items[i] for i in indices))
        found = jax.vmap(function)(stacked) if at_once else lax.map(function, stacked)
        results |= {index: jax.tree.map(operator.itemgetter(row), found) for row, index in enumerate(indices)}
    return [results[index] for index in range(len(items))]


@functools.cache
def _pool(pid: int, cores: int, purpose: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores, thread_name_prefix=f"jaxrel-{purpose}")


def side_by_side(jobs: Iterable[Callable[[], T]], cores: int, purpose: str = "run") -> Iterator[T]:
    """Run jobs on these cores and yield their results in order, with only a few started ahead.

    Each ``purpose`` has threads of its own, so a job can wait for jobs of another.
    """
    x64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device  # type: ignore[attr-defined]

    partitionable, described = jax.threefry_partitionable.value, hardware.described.value

    def run(job: Callable[[], T]) -> T:
        # These settings belong to a thread, so the caller's are carried over.
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.threefry_partitionable(partitionable),
            hardware.described(described),
        ):
            return jax.block_until_ready(job())

    pending: deque[Future[T]] = deque()
    try:
        for job in jobs:
            pending.append(_pool(os.getpid(), cores, purpose).submit(run, job))
            if len(pending) > 2 * cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@jax.tree_util.register_static
class _Programs:
    """Compiled programs, which JAX takes milliseconds to find again.

    A jitted function that returns one gives the same one until it is traced anew, for other shapes or settings.
    """

    def __init__(self) -> None:
        self.known: dict[Any, Any] = {}


def batch(function: Callable[..., T], *, width: int | None = None) -> Callable[..., T]:
    """A faster ``jax.jit(jax.vmap(function))`` for many small problems.

    On a CPU one large ``vmap`` overflows the cache and leaves cores idle. This vectorises
    ``width`` problems at a time, by default fewer if they are large, and runs such blocks on every core.
    Every argument is mapped over its first axis. Keep the returned function, as you would keep a jitted one.

    Examples
    --------
    >>> batch(lambda x: x.sum())(jnp.ones((1000, 3))).shape
    (1000,)
    """

    @functools.partial(jax.jit, static_argnums=(2, 3))
    def part(arguments: tuple[Array, ...], start: Array, blocks: int, block: int) -> T:
        def step(offset: Array) -> T:
            return _vectorised(function, *jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, offset, block), arguments))

        results = lax.map(step, start + block * jnp.arange(blocks))
        return jax.tree.map(lambda leaf: leaf.reshape(blocks * block, *leaf.shape[2:]), results)

    @jax.jit
    def recall(arguments: tuple[Array, ...]) -> tuple[_Programs, Array]:
        return _Programs(), jnp.zeros((), bool)

    def batched(*arguments: Array) -> T:
        leaves = jax.tree.leaves(arguments)
        with hardware.holding(leaves):
            return run(arguments, leaves)

    def run(arguments: tuple[Array, ...], leaves: list[Array]) -> T:
        sizes = {np.shape(leaf)[:1] for leaf in leaves}
        if len(sizes) != 1 or sizes & {(), (0,)}:
            raise ValueError("every array given to a batched function needs the same, non-empty first axis")
        (size,) = sizes.pop()
        device = hardware.current()
        lanes = width or device.lanes(sum(map(np.size, leaves)) // size)
        share = -(-size // device.cores)
        blocks = -(-share // lanes)
        block = min(-(-share // blocks), size // blocks)
        # Threads cannot be used under another transformation. It shows in the arguments, in the witness
        # (an enclosing jit) or, once the function is traced, in its closure.
        if not is_concrete(leaves):
            return map_in_blocks(function, arguments, lanes)
        if not all(isinstance(leaf, Array) for leaf in leaves):
            arguments = jax.device_put(arguments)
        programs, witness = recall(arguments)
        if not is_concrete(witness):
            return map_in_blocks(function, arguments, lanes)
        place = blocks, block, *(leaf.sharding for leaf in jax.tree.leaves(arguments))
        if (program := programs.known.get(place)) is None:
            traced = progress.shown(lambda: part.trace(arguments, 0, blocks, block))
            if not is_concrete(traced.jaxpr.consts) or len(traced.jaxpr.in_avals) > len(leaves) + 1:
                return map_in_blocks(function, arguments, lanes)
            program = programs.known[place] = compiled(traced)
        # The last part overlaps the one before, so that all parts share one compiled program.
        rows = blocks * block
        starts = [min(start, size - rows) for start in range(0, size, rows)]
        jobs = (functools.partial(program, arguments, start) for start in starts)
        parts = progress.shown(lambda: list(side_by_side(jobs, device.cores)))
        return _join(parts, -size % rows)

    return batched


@functools.partial(jax.jit, static_argnums=1)
def _join(parts: list[Any], overlap: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate([*leaves[:-1], leaves[-1][overlap:]]), *parts)
