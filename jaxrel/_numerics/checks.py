"""Checks of sizes and random keys."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics.record import as_scalar, is_concrete, show


def whole(value: Any, name: str, least: int = 1) -> int:
    if not is_concrete(value):
        raise ValueError(f"{name} sets the size of arrays, so it cannot be traced: build the plan outside jit and vmap")
    if isinstance(value, bool | str) or (number := as_scalar(value, name)) < least or number != int(number):
        raise ValueError(f"{name} must be a whole number, {least} or more, got {show(value)}")
    return int(number)


def check_key(key: Any, user: str) -> Array:
    """A typed random key, from either kind of JAX key."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
    raise ValueError(f"{user} needs one random key, such as key=jax.random.key(0)")
