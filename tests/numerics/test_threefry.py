"""The one-pass generator against JAX's own, bit for bit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel._numerics import threefry

WORDS = np.array([0, 1, 77, 2**31, 2**32 - 1], np.uint32)


def draws(source, key, size):
    def one(word):
        own = source.fold_in(key, word)
        return jax.random.key_data(own), source.uniform(own, (size,))

    return jax.jit(jax.vmap(one))(WORDS)


@pytest.mark.parametrize("size", [1, 33])
@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("make", [jax.random.key, lambda seed: jax.random.key(seed, impl="rbg")])
def test_draws_are_those_of_jax(make, partitionable, size):
    with jax.threefry_partitionable(partitionable):
        key = make(2**40 + 5)
        jax.tree.map(np.testing.assert_array_equal, draws(threefry, key, size), draws(jax.random, key, size))


def test_the_usual_key_takes_the_short_way():
    assert "random_bits" not in str(jax.make_jaxpr(lambda key: threefry.uniform(key, (3,)))(jax.random.key(0)))


def test_float32_draws_are_those_of_jax():
    with jax.enable_x64(False):
        ours, theirs = (draws(source, jax.random.key(3), 5)[1] for source in (threefry, jax.random))
    assert ours.dtype == jnp.float32
    np.testing.assert_array_equal(ours, theirs)
