"""Programs on disk, compiled or as routines for the host, found by the `Signature` of their call.

JAX's own cache finds a program by its lowered text, so it spares neither tracing nor lowering.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel._compile.internals import storage
from jaxrel._compile.internals.storage import compiler_state, keeping_no_program
from jaxrel._compile.signature import SOURCE, NamelessError, Signature

_KEPT = 30 * 86_400
"""Seconds after its last use. Each upgrade leaves every program behind."""
_ALWAYS_LINKED = {"TopK", "cpu_lgamma_ffi", "cpu_digamma_ffi"}
"""Calls out of a program that work in any process that has imported JAX."""
_allowed: set[str] = set()


def allow(cache: str) -> None:
    """Keep executables inside this folder, for as long as JAX has its cache there."""
    if SOURCE and "://" not in cache:
        _allowed.add(cache)


def is_open() -> bool:
    config: Any = jax.config
    wanted = config.jax_compilation_cache_dir in _allowed and config.jax_enable_compilation_cache
    plain = not (config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)
    one_cpu = wanted and plain and jax.default_backend() == "cpu" and jax.device_count() == 1
    return bool(one_cpu and storage.can_store_executables())


@functools.cache
def _versions() -> list[str | None]:
    """From what is installed, since a program may use a library that is imported only while it is traced."""

    def version(name: str) -> str | None:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            return importlib.metadata.version(name)
        return None

    return [jax.__version__, np.__version__, *map(version, ("jaxlib", "numpyro", "scipy"))]


class Entry:
    """The file for one call. This cache only saves time, so whatever is wrong with a file, it counts as absent."""

    def __init__(self, signature: Signature) -> None:
        self._folder = os.path.join(jax.config.jax_compilation_cache_dir, "jaxrel-programs")  # type: ignore[attr-defined]
        self._path, self._known = os.path.join(self._folder, signature.digest), signature.unpicklable

    def read(self) -> Any:
        """What was written, or None."""
        known = self._known

        class Reader(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return known[place]

        with contextlib.suppress(Exception):
            with open(self._path, "rb") as file:
                check, content = file.read(32), file.read()
            with contextlib.suppress(OSError):
                os.utime(self._path)
            if check == hashlib.sha256(content).digest():
                return Reader(io.BytesIO(content)).load()
        return None

    def write(self, stored: Any) -> None:
        known, kinds = self._known, tuple(set(map(type, self._known)))

        class Writer(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                return known.index(item) if isinstance(item, kinds) and item in known else None

        with contextlib.suppress(Exception):
            Writer(content := io.BytesIO()).dump(stored)
            os.makedirs(self._folder, mode=0o700, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._folder) as scratch:
                with open(partial := os.path.join(scratch, "program"), "wb") as file:
                    file.write(hashlib.sha256(content.getvalue()).digest() + content.getvalue())
                os.replace(partial, self._path)
            _clear_unused(self._folder)


def entry(call: object, inputs: object) -> Entry | None:
    """For a call whose ``inputs`` have this tree. None if the cache is closed, or the call has no `Signature`."""
    with contextlib.suppress(NamelessError):
        return Entry(Signature(SOURCE, sys.version, _versions(), compiler_state(), call, inputs)) if is_open() else None
    return None


def fetch(call: object, inputs: object, build: Callable[..., object]) -> Any:
    """The stored program for this call, whose ``inputs`` have this tree. ``build`` takes a prefix for its name."""
    if not (file := entry(call, inputs)):
        return build()
    with contextlib.suppress(Exception):
        return _load(file, inputs)
    # A program that came from JAX's cache loses its kernels if it is saved again. No name like this is ever there.
    with keeping_no_program():
        executable = build("cached_")
    with contextlib.suppress(Exception):
        _store(file, executable)
    return executable


def _clear_unused(folder: str) -> None:
    for entry in os.scandir(folder):
        if re.fullmatch("[0-9a-f]{64}", entry.name) and entry.stat().st_mtime < time.time() - _KEPT:
            os.remove(entry.path)


def _load(file: Entry, inputs: Any) -> Any:
    code, outputs, uses_lapack = file.read()
    if uses_lapack:
        # JAX links LAPACK only when it lowers a call to it. Without that, the program would crash the process.
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
    return storage.load(code, inputs, outputs)


def _store(file: Entry, executable: Any) -> None:
    external = set(re.findall(r'custom_call_target="([^"]*)"', executable.as_text())) - _ALWAYS_LINKED
    if all(name.startswith("lapack_") for name in external):
        code, _, outputs = storage.serialize(executable)
        file.write((code, outputs, bool(external)))
