"""A family that has only a pdf, against SciPy's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from experiments.zoo.families import family
from tests.support import close

INVERSE_GAUSSIAN = family("inverse Gaussian, by its pdf")
SHARES = np.array([1e-9, 1e-3, 0.3, 0.5, 0.99, 1 - 1e-7])


def scipys(a, b):
    return stats.invgauss(a / b, scale=b)


@pytest.mark.parametrize(("a", "b"), [(1.2, 2.5), (3e-9, 1e-9), (4e11, 9e12), (1.0, 4e4), (1e20, 2e20)])
def test_quantiles_in_any_unit_of_time_and_of_a_narrow_density(a, b):
    times = np.asarray(INVERSE_GAUSSIAN.quantile(SHARES, {"a": a, "b": b}))
    close(scipys(a, b).cdf(times), SHARES, rtol=1e-7)
    close(scipys(a, b).sf(times), 1 - SHARES, rtol=1e-7)


def test_derivatives_pass_over_the_nodes_at_which_the_formula_overflows():
    def log_reliability(x):
        return jnp.log(INVERSE_GAUSSIAN.reliability(2.0, {"a": x[0], "b": x[1]}))

    point, steps = np.array([1.2, 2.5]), 1e-4 * np.eye(2)

    def slopes(x):
        return np.array([scipys(*x + step).logsf(2.0) - scipys(*x - step).logsf(2.0) for step in steps]) / 2e-4

    close(jax.grad(log_reliability)(point), slopes(point), rtol=1e-6)
    bends = [(slopes(point + step) - slopes(point - step)) / 2e-4 for step in steps]
    close(jax.hessian(log_reliability)(point), bends, rtol=1e-4)


def test_a_fit_integrates_for_no_row_of_padding():
    times = [0.31, 0.48, 0.55, 0.72, 0.9, 1.13, 1.4, 2.2]
    fit = rel.mle(INVERSE_GAUSSIAN, rel.plans.ProgressiveTypeII([0, 0, 4, 0, 0, 0, 0, 0]).observe(times))

    def loss(x):
        return -scipys(*np.exp(x)).logpdf(times).sum() - 4 * scipys(*np.exp(x)).logsf(0.55)

    best = optimize.minimize(loss, [0.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    close([fit.params["a"], fit.params["b"]], np.exp(best.x), rtol=1e-6)
    assert fit.data.right.size == 1 and fit.data.units == 12


def test_a_heavy_tail_has_second_derivatives():
    """With a large mean, the density falls only as a power until it is cut off, far out, by a very steep factor."""

    def log_reliability(b):
        return INVERSE_GAUSSIAN.log_reliability(1.5, {"a": 300.0, "b": b})

    bend = np.diff(scipys(300.0, 1.6 + 1e-3 * np.arange(-1, 2)).logsf(1.5), 2) / 1e-6
    close(jax.jacfwd(jax.jacfwd(log_reliability))(1.6), bend[0], rtol=1e-4)


def test_a_tail_of_minus_1e29_keeps_its_size():
    """So far out, the logarithm of a beta's tail is b log(1 - t) to every digit."""
    close(family("beta, by its pdf").log_reliability(0.5, {"a": 2.0, "b": 3e29}), 3e29 * np.log(0.5), rtol=1e-9)
