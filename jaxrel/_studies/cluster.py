"""Chunks on the workers of a Dask cluster."""

import functools
import itertools
import math
import pickle
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._core.extras import require_extra
from jaxrel._core.record import quoted
from jaxrel._core.status import quietly
from jaxrel._setup import open_cache
from jaxrel._studies.checkpoint.identity import Identity, identify
from jaxrel._studies.design import design
from jaxrel._studies.runner import Compute, Save, Sizing, Span, chunk_job
from jaxrel._studies.snapshot import Snapshot
from jaxrel._studies.tally import Tally, joined
from jaxrel._version import __version__

_building = threading.Lock()


def cluster_chunks(
    client: object, snapshot: Snapshot, identity: Identity, key: Array, sizing: Sizing, keep: bool
) -> tuple[Compute, int]:
    """Also the replicates in a span: as many as the largest worker takes in one call. Others take it in pieces."""
    distributed = require_extra("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise ValueError(f"client must be a dask.distributed.Client, not {quoted(client)}")
    snapshot.check_portable()
    # Each task carries the whole study, so losing a worker loses nothing. Workers cache it by these bytes.
    seed = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    message = pickle.dumps((snapshot, identity, seed, sizing, keep))
    settings = jax.config.read("jax_enable_x64"), jax.threefry_partitionable.value, _has_cache()

    def compute(spans: Iterable[Span], save: Save) -> Iterator[tuple[Span, Tally]]:
        futures = (client.submit(_work, message, settings, __version__, span, pure=False) for span in spans)
        running = distributed.as_completed(loop=client.loop)
        while True:
            room = 4 * max(sum(client.nthreads().values()), 2) - running.count()
            running.update(list(itertools.islice(futures, max(room, 0))))
            if running.is_empty():
                return
            for future in running.next_batch():
                span, sums = future.result()
                save(span[0], span[1], span[2], sums)
                yield span, sums

    # A cluster that scales may have no worker yet.
    return compute, max(sizes.chunk for sizes in client.run(sizing.on).values() or [sizing.on()])


def _has_cache() -> bool:
    return jax.config.jax_compilation_cache_dir is not None  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=2)
def _job(message: bytes) -> Any:
    """Rebuild the study, and prove that it is the one that was sent."""
    snapshot, identity, (words, kind), sizing, keep = pickle.loads(message)
    with quietly():
        key, rebuilt = jax.random.wrap_key_data(words, impl=kind), design(snapshot.load())
    if changed := identity.difference(identify(rebuilt, key)):
        raise ValueError(
            f"a worker built another study than the one sent (it differs in {changed}). Its functions must not"
            " read files, the environment, or an installed module that differs there"
        )
    call, size = sizing.on()
    job = chunk_job(rebuilt.cells, key, math.inf, call, keep, tuple(jax.local_devices()))
    return lambda span: joined(
        [job((span[0], start, min(start + size, span[2]))) for start in range(span[1], span[2], size)]
    )


def _work(message: bytes, settings: tuple[bool, bool, bool], version: str, span: Span) -> tuple[Span, Tally]:
    if version != __version__:
        raise ValueError(f"a worker has jaxrel {__version__}, but the study was sent by {version}: install the same")
    with jax.enable_x64(settings[0]), jax.threefry_partitionable(settings[1]):
        with _building:
            if settings[2] and not _has_cache():
                open_cache()
            job = _job(message)
        return span, job(span)
