import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrel._compile import fast
from jaxrel._numerics import incomplete, normal, special
from jaxrel.families import lognormal
from tests.support import ON_CPU, close

X = np.concatenate([np.geomspace(1e-300, 1e300, 5000), np.linspace(0.01, 3, 5000), 1 + np.geomspace(1e-16, 0.1, 100)])


def in_a_hot_loop(function, x):
    """Only a large array in a program for a CPU gets the package's own code."""
    many = np.resize(np.asarray(x, float), max(len(x), 2000))
    assert ("bitcast" in jax.jit(function).lower(many).as_text()) == ON_CPU
    return jax.jit(function)(many)[: len(x)]


def test_logarithms_match_numpy():
    x = np.concatenate([X, np.linspace(0.5, 2, 5001)])
    close(in_a_hot_loop(fast.log, x), np.log(x), rtol=5e-16)
    close(in_a_hot_loop(fast.log1p, x), np.log1p(x), rtol=5e-16)
    found = in_a_hot_loop(fast.log, [0, np.inf, -1, np.nan])
    np.testing.assert_array_equal(found, [-np.inf, np.inf, np.nan, np.nan])


def test_exp_matches_numpy():
    x = np.concatenate([X[X < 708], -X[X < 708], np.linspace(-707, 709.78, 50_001)])
    close(in_a_hot_loop(fast.exp, x), np.exp(x), rtol=5e-16)
    found = in_a_hot_loop(fast.exp, [0, 709.79, np.inf, -746, -np.inf, np.nan])
    np.testing.assert_array_equal(found, [1, np.inf, np.inf, 0, 0, np.nan])


def test_expm1_matches_numpy():
    x = np.concatenate([X[X < 709], -X, np.linspace(-45, 709.78, 5001), np.linspace(-1, 1, 5001)])
    close(in_a_hot_loop(fast.expm1, x), np.expm1(x), rtol=5e-16)
    special_values = np.array([0, 709.79, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(in_a_hot_loop(fast.expm1, special_values), [0, np.inf, np.inf, -1, np.nan])
    close(jax.grad(jax.grad(fast.expm1))(0.3), np.exp(0.3), rtol=1e-15)


@pytest.mark.parametrize("shape", [(500, 6), (500, 6, 1), (3, 500, 2)])
def test_short_rows_keep_their_places(shape):
    x = np.linspace(-3.0, 3.0, np.prod(shape)).reshape(shape)
    close(jax.jit(lambda x: fast.expm1(2 * x))(x), np.expm1(2 * x), rtol=5e-16)


@given(st.floats(-100, 2.8))
def test_log1mexp_and_its_slope(power):
    x = 10**power
    with mp.workdps(400):
        expected = [float(mp.log(1 - mp.exp(-mp.mpf(x)))), float(1 / mp.expm1(x))]
    close(jax.value_and_grad(special.log1mexp)(x), expected, rtol=1e-14)


def test_normal_tail_and_its_curvature():
    z, params = np.array([4.9, 5.0, 5.1, 8.0, 40.0, 1e2]), {"mu": 0.0, "sigma": 1.0}

    def log_tail(z):
        return lognormal.log_reliability(jax.numpy.exp(z), params)

    close(jax.jit(log_tail)(z), stats.norm.logsf(z), rtol=1e-13)
    hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    close(np.diag(jax.jit(jax.hessian(lambda z: log_tail(z).sum()))(z)), hazard * (z - hazard))


def test_normal_log_cdf_to_the_third_derivative():
    z, function = np.array([-1e9, -1e4, -38.0, -5.0001, -5.0, -2.0, 0.0, 1.0, 6.0, 30.0]), normal.log_cdf
    for order, points, rtol in ((0, z, 1e-12), (1, z, 1e-13), (2, z, 1e-12), (3, z[2:], 1e-9)):
        with mp.workdps(300):
            expected = [float(mp.diff(lambda x: mp.log(mp.ncdf(x)), mp.mpf(x), order)) for x in points]
        close(jax.jit(jax.vmap(function))(points), expected, rtol=rtol)
        function = jax.grad(function)
    np.testing.assert_array_equal(normal.log_cdf(np.array([-np.inf, np.inf, np.nan])), [-np.inf, 0, np.nan])


@pytest.mark.parametrize("a", [0.01, 0.7, 5.0, 60.0, 3000.0])
def test_incomplete_gamma_tails(a):
    x = np.array([1e-6 * a, 0.5 * a, a, a + 1.5, 2 * a + 9, 5 * a + 300])
    with mp.workdps(60):
        ranges = [[(0, point) for point in x], [(point, mp.inf) for point in x]]
        expected = [[float(mp.log(mp.gammainc(a, *ends, regularized=True))) for ends in side] for side in ranges]
    close(jax.jit(incomplete.log_gamma_tails)(a, np.log(x)), expected, rtol=1e-9, atol=1e-50)


def test_incomplete_beta_tails_for_any_shapes():
    shapes = [0.02, 1.0, 7.5, 99.0, 101.0, 3e3, 2.3e6, 1e9]
    a, b, p = (x.ravel() for x in np.meshgrid(shapes, shapes, [1e-30, 1e-6, 0.1, 0.45, 0.5]))
    x = scipy.special.betaincinv(a, b, p)
    # With two huge shapes, rounding x moves the tail by more than is asked here.
    a, b, x = (column[(x > 1e-200) & (x < 1 - 1e-6) & (np.minimum(a, b) < 1e7)] for column in (a, b, x))
    lower, upper = np.log(scipy.special.betainc(a, b, x)), np.log1p(-scipy.special.betainc(a, b, x))
    both = jax.jit(incomplete.log_beta_tails)
    close(both(a, b, scipy.special.logit(x)), [lower, upper], rtol=1e-7)
    close(both(b, a, -scipy.special.logit(x)), [upper, lower], rtol=1e-7)


def test_the_incomplete_beta_has_slopes_in_large_shapes():
    point = np.array([400.0, 300.0, 0.2])
    slopes = jax.grad(lambda x: incomplete.log_beta_tails(*x)[0])(point)
    steps = [
        np.log(scipy.special.betainc(a, b, scipy.special.expit(y)))
        for a, b, y in point + 1e-5 * np.vstack([np.eye(3), -np.eye(3)])
    ]
    close(slopes, (np.array(steps[:3]) - steps[3:]) / 2e-5, rtol=1e-6)
