"""JAX's own random numbers, bit for bit, in one pass. On a CPU JAX makes five, with a dozen kernels to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.jax_internals import at_top_level
from jaxrel._numerics.programs import quick_start
from jaxrel._numerics.special import stored

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


@jax.jit
def _bits(words: Array, counts: Array) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), of the counters (0, count)."""
    schedule = [words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)]
    high, low = jnp.broadcast_to(schedule[0], counts.shape), counts + schedule[1]
    for turn in range(1, 6):
        for places in _ROTATIONS[(turn - 1) % 2]:
            high += low
            low = high ^ ((low << places) | (low >> (32 - places)))
        high, low = high + schedule[turn % 3], low + (schedule[(turn + 1) % 3] + turn)
    return (high.astype(np.uint64) << 32) | low.astype(np.uint64)


def _applies(key: Array) -> bool:
    usual = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value and jax.enable_x64.value
    return usual and key.shape == () and not (quick_start.value or at_top_level())


def fold_in(key: Array, word: Any) -> Array:
    if not _applies(key):
        return jax.random.fold_in(key, word)
    bits = stored(_bits(jax.random.key_data(key), jnp.asarray(word, np.uint32)))
    return jax.random.wrap_key_data(jnp.stack([bits >> 32, bits]).astype(np.uint32), impl="threefry2x32")


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    if not (_applies(key) and np.shape(shape) == (1,) and shape[0] < 2**32):
        return jax.random.uniform(key, shape)
    bits = _bits(jax.random.key_data(key), jnp.arange(shape[0], dtype=np.uint32))
    return stored(lax.bitcast_convert_type((bits >> 12) | np.float64(1).view(np.uint64), np.float64) - 1.0)
