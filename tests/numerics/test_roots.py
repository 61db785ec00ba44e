"""Roots, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

from jaxrel._numerics.roots import implicit, precomputed, solve_increasing, solve_keeping, with_slope
from tests.support import close


def residual(w, x):
    return w * jnp.exp(w) - x


@jax.jit
def lambert(x):
    root = solve_increasing(with_slope(lambda w: residual(w, jax.lax.stop_gradient(x))), 0.0, 1.0, low=-1.0)
    return implicit(residual, root, x)


@given(st.floats(-0.3, 1e12))
def test_lamberts_function(x):
    close(lambert(x), lambertw(x).real, rtol=1e-10, atol=1e-12)


def test_derivatives_of_every_order():
    """W(x) = x - x^2 + 3 x^3 / 2 - ..."""
    first = jax.grad(lambert)
    close([first(0.0), jax.grad(first)(0.0), jax.grad(jax.grad(first))(0.0)], [1, -2, 9])


def test_the_derivative_of_a_system():
    matrix = np.array([[2.0, 1.0], [0.0, 4.0]])
    slopes = jax.jacrev(lambda b: implicit(lambda x, b: matrix @ x - b, jnp.zeros(2), b))(jnp.zeros(2))
    close(slopes, np.linalg.inv(matrix))


@pytest.mark.parametrize(
    "function", [lambda x: jnp.tanh(x - 300.0), lambda x: jnp.sign(x - 300.0), lambda x: jnp.cbrt(x - 300.0)]
)
def test_without_a_slope_and_where_newton_would_fail(function):
    close(solve_increasing(lambda x: (function(x), None), 0.0, 1.0), 300.0, rtol=1e-10)


def test_the_last_evaluation_is_kept():
    close(solve_keeping(lambda x: (x**3 - 8, 3 * x**2, 5 * x), jnp.zeros(()), 1.0, 1.0), [2, 10], rtol=1e-10)


def test_a_precomputed_value_has_its_functions_derivative():
    close(jax.value_and_grad(lambda x: precomputed(jnp.square, jnp.array(9.0), x))(3.0), [9, 6])
