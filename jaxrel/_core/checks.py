"""Checks of sizes, choices and random keys."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.record import as_scalar, is_concrete, quoted, show

MOST_CELLS = 200_000


def whole(value: object, name: str, least: int = 1) -> int:
    if not is_concrete(value):
        raise ValueError(f"{name} sets the size of arrays, so it cannot be traced: build the plan outside jit and vmap")
    if isinstance(value, bool | str) or (number := as_scalar(value, name)) < least or number != int(number):
        raise ValueError(f"{name} must be a whole number, {least} or more, got {show(value)[:100]}")
    return int(number)


def check_key(key: object, user: str) -> Array:
    """A typed random key, from either kind of JAX key."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
    raise ValueError(f"{user} needs one random key, such as key=jax.random.key(0)")


def simulation_keys(key: object, user: str, count: int, name: str) -> Array:
    """A key for each of ``count`` simulated tests, of which there must be 100 or more."""
    return jax.random.split(check_key(key, user), whole(count, name, 100))


def check_choice(value: str, name: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {quoted(value)}")


def as_list(value: object, name: str) -> list[Any]:
    """A list of one or more things, from a list or from one thing."""
    items = list(value) if isinstance(value, list | tuple) else [value]
    if not items:
        raise ValueError(f"{name} must not be empty")
    return items


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise ValueError(f"the sweep has {count:,} cells, and the limit is {MOST_CELLS:,}: split it into several")


THREEFRY = "threefry2x32"


def as_threefry(key: Array) -> Array:
    """Under ``vmap`` an rbg key draws a whole batch from its first key, so results would depend on the chunks."""
    if jax.random.key_impl(key) == THREEFRY:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=THREEFRY)


def true_or_false(value: object, name: str) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {quoted(value)}")
    return bool(value)
