"""Searches that take turns in a few lanes end where each would alone."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxrel._numerics.newton import Climb, Outcome
from jaxrel._numerics.queue import maximise_each
from tests.support import close

JOBS = 40


@jax.jit
def searches(counts, starts, wanted):
    """k x - exp(x) peaks at log k, and rises for ever if k is 0."""

    def climb(job):
        return Climb(lambda x: counts[job] * x[0] - jnp.exp(x[0]), starts[job, None], jnp.ones(1))

    return maximise_each(climb, wanted, lanes=7)


@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.1, 0.6, 1.0]))
def test_each_wanted_search_ends_at_its_own_maximum(seed, share):
    rng = np.random.default_rng(seed)
    counts, wanted = rng.integers(0, 5, JOBS).astype(float), rng.random(JOBS) < share
    found = searches(counts, rng.uniform(-6, 6, JOBS), wanted)
    peaked = wanted & (counts > 0)
    close(found.x[peaked, 0], np.log(counts[peaked]), rtol=0, atol=1e-9)
    expected = np.where(wanted, np.where(peaked, Outcome.CONVERGED, Outcome.UNBOUNDED), Outcome.RUNNING)
    assert np.array_equal(found.outcome, expected) and np.all(found.value[~wanted] == -np.inf)
