"""Roots, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

from jaxrel._numerics.roots import (
    differentiable_root,
    implicit,
    least_count,
    precomputed,
    solve_increasing,
    solve_keeping,
    with_slope,
)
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


@jax.jit
def with_a_window(root, first, last):
    """The zero of x - root, which has a value only between two points."""

    def function(x):
        return jnp.where((x > first) & (x < last), jnp.tanh(x - root), jnp.nan)

    return solve_increasing(with_slope(function), 0.0, 1.0)


@given(st.floats(-30, 30), st.floats(-30, 30), st.floats(0.01, 60))
def test_no_value_is_never_a_direction(root, first, width):
    found, last = with_a_window(root, first, first + width), first + width
    assert np.isnan(found) or abs(found - root) < 1e-9
    probes = np.array([0, *(side * 2.0**k for k in range(6) for side in (-1, 1))])
    if first + 1e-6 < root < last - 1e-6 and np.any((probes > first) & (probes < last)):
        close(found, root, atol=1e-9)


def test_each_root_of_a_batch_is_its_own():
    goals = np.array([1e-30, 0.5, np.nan, 1e200])
    found = solve_increasing(with_slope(lambda x: jnp.exp(x) - goals), jnp.zeros(4), 1.0)
    np.testing.assert_allclose(found, np.log(goals), rtol=1e-11)


@jax.jit
def least_above(goal, most):
    return least_count(lambda count, _: jnp.where(goal < 0, jnp.nan, count), (), jnp.abs(goal), most)


@given(st.integers(0, 10**13), st.integers(0, 10**13))
def test_the_least_count(goal, most):
    assert least_above(1.0 * goal, 1.0 * most) == min(goal, most)
    assert most < 1000 or np.isnan(least_above(-1.0, 1.0 * most))


@pytest.mark.parametrize("loop", [jax.lax.map, lambda function, x: jax.vmap(function)(x)], ids=["map", "vmap"])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_higher_derivatives_inside_a_loop(loop, outer):
    def closed_over(x):
        return differentiable_root(lambda w: residual(w, x), jnp.zeros(()), -1.0, 9.0)

    for root in (lambert, closed_over):
        first = jax.grad(lambda x, root=root: loop(lambda k: root(k * x), jnp.array([1.0, 2.0])).sum())
        close([first(0.0), outer(first)(0.0), outer(outer(first))(0.0)], [3, -2 * 5, 9 * 9])


@pytest.mark.parametrize("start", [1 - 1e-15, 1 - np.exp(-2.0), 0.0])
def test_a_start_beside_a_pole_or_at_the_root(start):
    rising = with_slope(lambda x: -jnp.log1p(-x) - 2.0)
    close(solve_increasing(rising, jnp.asarray(start), 1.0), 1 - np.exp(-2.0), rtol=1e-11)
