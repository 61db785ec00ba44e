"""Hill's estimate, against sorting."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxrel._inference.bayes.mcmc.diagnostics import tail_index

INDEX = jax.jit(tail_index)


@given(st.integers(0, 2**32), st.sampled_from([-1e30, -300.0, -2.0, 0.0, 40.0]), st.sampled_from([0, 1, 12]))
def test_it_is_the_mean_excess_of_the_largest(seed, centre, decimals):
    values = (centre + np.random.default_rng(seed).standard_normal((2, 200)).round(decimals)).astype(np.float32)
    values[0, :50] = -np.inf
    largest = np.sort(values, axis=None)[-40:]
    np.testing.assert_allclose(INDEX(values), np.mean(largest[1:] - largest[0]), rtol=1e-5)


def test_a_function_that_is_nearly_always_zero_has_none():
    values = np.full((2, 200), -np.inf, np.float32)
    values[0, :5] = 0.0
    assert np.isnan(INDEX(values))
