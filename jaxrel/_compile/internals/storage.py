"""Compiled programs on disk: JAX's own cache, and whole executables."""

import contextlib
import copyreg
import math
import os
from typing import Any

import jax
import numpy as np

from jaxrel._compile.internals.parts import expect, private_part
from jaxrel._compile.internals.state import trace_settings


@private_part("cache threshold", "has JAX's disk cache keep programs that compile within a second")
def _threshold() -> Any:
    from jax._src.config import persistent_cache_min_compile_time_secs as setting

    with setting(0.125):
        expect(setting.value == 0.125, "the threshold can be set for a while")
    return setting


def keeping_every_program() -> contextlib.AbstractContextManager[object]:
    """By default JAX's disk cache skips what compiles within a second, which is nearly every program here."""
    setting = _threshold.tools
    return setting(0.0) if setting is not None and setting.value == 1.0 else contextlib.nullcontext()


def keeping_no_program() -> contextlib.AbstractContextManager[object]:
    return _threshold.tools(math.inf)


@private_part("cache files", "removes the files of JAX's disk cache that a full disk cut short")
def _compression() -> Any:
    from jax._src.compilation_cache import compress_executable, decompress_executable

    expect(decompress_executable(compress_executable(b"x")) == b"x", "a cache entry can be read back")
    return compress_executable(b"")[:1], decompress_executable


def is_cut_short(entry: bytes) -> bool:
    """Whether a file of JAX's disk cache is incomplete. One that another compressor wrote is not judged."""
    if not (entry and (tools := _compression.tools)):
        return not entry
    try:
        tools[1](entry)
    except Exception:  # Each compressor has errors of its own.
        return entry[:1] == tools[0]
    return False


@private_part("executables", "loads a stored program without tracing it again")
def _executables() -> Any:
    from jax._src import layout, lib
    from jax.experimental.serialize_executable import deserialize_and_load, serialize
    from jax.extend import core

    expect(_threshold.tools is not None, "JAX's cache can be told to keep nothing")
    # In jax 0.12 an array's type holds this one object. A copy of it, from a stored program, would make like types
    # differ.
    if automatic := getattr(layout, "AutoLayout", None):
        copyreg.pickle(type(automatic), lambda _: "AutoLayout")
    return {
        "serialize": serialize,
        "load": deserialize_and_load,
        "processor": lib.xla_client.get_topology_for_devices(jax.devices()).fingerprint(),
        "primitives": {id(x) for x in vars(core.primitives).values() if isinstance(x, core.Primitive)},
        "primitive": core.Primitive,
        "array": jax.core.ShapedArray,
    }


def can_store_executables() -> bool:
    return bool(_executables.tools)


def serialize(executable: Any) -> Any:
    return _executables.tools["serialize"](executable)


def load(code: bytes, inputs: Any, outputs: Any) -> Any:
    return _executables.tools["load"](code, inputs, outputs)


def compiler_state() -> list[Any]:
    """In words, what a compiled program depends on apart from its call: the settings, and the processor."""
    settings = [repr(value) for value in trace_settings() if type(value).__name__ != "AxisEnv"]
    flags = os.environ.get("XLA_FLAGS")
    return [settings, repr(sorted(jax.config.values.items())), flags, _executables.tools["processor"]]


def plain_text(item: Any) -> str | None:
    """Words that say all there is to say of an array's type, or of a part of an equation. Otherwise None."""
    tools = _executables.tools
    if isinstance(item, tools["array"]):
        return f"{item.dtype}{item.shape}{item.weak_type}"
    if isinstance(item, tools["primitive"]):
        return item.name if id(item) in tools["primitives"] or getattr(item, "is_jaxrels", False) else None
    empty = isinstance(item, jax.sharding.AbstractMesh | jax.sharding.Mesh) and item.empty
    whole = isinstance(item, jax.sharding.NamedSharding) and item.mesh.empty
    unset = type(item).__name__ == "UnspecifiedValue"
    if type(item).__name__ == "PRNGImpl" and item.name == "threefry2x32":
        return item.name
    return repr(item) if empty or whole or unset or isinstance(item, np.dtype) else None
