"""What JAX is doing at the moment: the transformations under way, and its settings."""

from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxrel._compile.internals.parts import expect, private_part
from jaxrel._core.record import is_concrete


@private_part("trace state", "tells at once whether a call is inside a JAX transformation")
def _trace_state() -> Any:
    from jax.extend.core import get_opaque_trace_state

    # The probe may itself run inside a transformation, and a new thread is outside them all.
    with ThreadPoolExecutor(1) as thread:
        top, again = (thread.submit(get_opaque_trace_state).result() for _ in range(2))
    inside = []
    jax.make_jaxpr(lambda: inside.append(get_opaque_trace_state()))()
    expect(top == again != inside[0], "the trace state shows a transformation")
    return get_opaque_trace_state, top


def trace_state() -> Any:
    """Equal in two places if the same JAX transformations are under way in both. Without the part, always equal."""
    return _trace_state.tools and _trace_state.tools[0]()


def at_top_level(arguments: object = ()) -> bool:
    """Whether a call with these arguments is outside every JAX transformation that could affect it."""
    if tools := _trace_state.tools:
        return bool(tools[0]() == tools[1])
    # Inside jit even a new array is traced.
    return is_concrete(arguments, jnp.zeros((), bool) | False)


@private_part("trace settings", "finds a compiled program again without reading every setting")
def _trace_settings() -> Any:
    from jax._src.config import trace_context

    before = hash(trace_context())
    with jax.enable_x64(not jax.config.read("jax_enable_x64")):
        expect(hash(trace_context()) != before, "the trace context follows the settings")
    return trace_context


_contexts: list[Any] = []


def user_context(default: ArrayLike | None) -> Any:
    """A setting of ours, for which JAX traces a function anew."""
    _contexts.append(context := jax.make_user_context(default))
    return context


def trace_settings() -> tuple[Hashable, ...]:
    """Everything but the arguments that makes JAX trace a function anew."""
    if read := _trace_settings.tools:
        return read()
    return repr(sorted(jax.config.values.items())), *(context.value for context in _contexts)


@private_part("cache register", "lets jax.clear_caches release jaxrel's programs too")
def _cache_register() -> Any:
    from jax.extend.backend import register_backend_cache

    class Empty:
        def cache_clear(self) -> None:
            pass

    register_backend_cache(Empty(), "jaxrel probe")
    return register_backend_cache


def cleared_with_jax(cache: object) -> Any:
    """Have ``jax.clear_caches`` call its ``cache_clear`` too."""
    if register := _cache_register.tools:
        register(cache, "jaxrel")
    return cache
