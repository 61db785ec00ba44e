"""Chunks on the workers of a Dask cluster."""

import functools
import itertools
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._numerics.extras import require_extra
from jaxrel._studies.runner import Compute, Span, chunk_job
from jaxrel._studies.tally import Tally
from jaxrel._version import __version__

_compiling = threading.Lock()


def cluster_chunks(client: Any, build: Any, arguments: Any, key: Array, size: int, keep: bool) -> Compute:
    distributed = require_extra("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise ValueError(f"client must be a dask.distributed.Client, not {client!r}")
    # Each task carries the whole study, so losing a worker loses nothing. Workers cache it by these bytes.
    seed = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    message = require_extra("cloudpickle", "dask").dumps((build, arguments, seed, size, keep))
    x64 = jax.config.read("jax_enable_x64")

    def compute(spans: Iterable[Span]) -> Iterator[tuple[Span, Tally]]:
        futures = (client.submit(_work, message, x64, __version__, span, pure=False) for span in spans)
        running = distributed.as_completed(loop=client.loop)
        while True:
            room = 4 * max(sum(client.nthreads().values()), 2) - running.count()
            running.update(list(itertools.islice(futures, max(room, 0))))
            if running.is_empty():
                return
            for future in running.next_batch():
                yield future.result()

    return compute


@functools.lru_cache(maxsize=2)
def _job(message: bytes, x64: bool) -> Any:
    build, arguments, (words, kind), size, keep = require_extra("cloudpickle", "dask").loads(message)
    key = jax.random.wrap_key_data(words, impl=kind)
    return chunk_job(build(*arguments)._cells, key, size, keep, tuple(jax.local_devices()))


def _work(message: bytes, x64: bool, version: str, span: Span) -> tuple[Span, Tally]:
    if version != __version__:
        raise ValueError(f"a worker has jaxrel {__version__}, but the study was sent by {version}: install the same")
    with jax.enable_x64(x64):
        with _compiling:
            job = _job(message, x64)(span)
        return job()
