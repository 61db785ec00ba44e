"""Newton's method, on functions whose maxima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel._numerics.newton import Outcome, expand, line_mode, maximise
from tests.support import close


@jax.jit
def rosenbrock_peak(start):
    return maximise(lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2, start)


@given(st.floats(-2, 2), st.floats(-1, 3))
def test_a_curved_valley_from_any_start(x, y):
    found = rosenbrock_peak(np.array([x, y]))
    assert found.converged
    close(found.x, [1, 1], rtol=1e-7)
    close(found.curvature, [[802, -400], [-400, 200]], rtol=1e-3)


@pytest.mark.parametrize(
    ("function", "outcome"),
    [
        (lambda x: -jnp.exp(-x[0]) - x[1] ** 2, Outcome.UNBOUNDED),
        (lambda x: x[0] - x[1] ** 2, Outcome.UNBOUNDED),
        (lambda x: -((x[0] + x[1]) ** 2), Outcome.FLAT),
        (lambda x: jnp.log(-jnp.exp(x[0])), Outcome.RUNNING),
    ],
    ids=["asymptote", "slope", "ridge", "no value"],
)
def test_it_says_why_there_is_no_maximum(function, outcome):
    assert maximise(function, jnp.array([0.3, 0.2])).outcome == outcome


def test_a_second_result_is_carried_to_the_maximum():
    found = maximise(lambda x: (3 * x[0] - jnp.exp(x[0]), jnp.exp(2 * x[0])), jnp.zeros(1), has_aux=True)
    close([found.x[0], found.value, found.extra], [np.log(3), 3 * np.log(3) - 3, 9], rtol=1e-9)


@pytest.mark.parametrize("size", [1, 3, 70])
def test_the_expansion_of_a_cubic(size):
    x = np.linspace(1.0, 2.0, size)
    value, slope, bend = expand(lambda y: jnp.sum(y**3) + jnp.sum(y) ** 2, jnp.asarray(x))
    close(value, np.sum(x**3) + x.sum() ** 2)
    close(slope, 3 * x**2 + 2 * x.sum())
    close(bend, np.diag(6 * x) + 2)


def test_the_mode_and_spread_of_a_log_gamma():
    mode, spread, settled = line_mode(lambda x: 25 * x - jnp.exp(x), jnp.array(-8.0), jnp.array(1.0), 1e-6)
    assert settled
    close([mode, spread], [np.log(25), 0.2], rtol=1e-5)
