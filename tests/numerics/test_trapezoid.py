"""The trapezoid rule, on densities whose integrals are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

from jaxrel._numerics import trapezoid
from tests.support import close


@jax.jit
def gamma_integral(shape, log_total):
    """Of a gamma density in its standardised logarithm, on 21 nodes and on 41."""

    def log_density(z):
        x = jnp.log(shape) + z / jnp.sqrt(shape)
        return shape * x - jnp.exp(x) - log_total - jnp.log(shape) / 2

    extent = trapezoid.extent(log_density(trapezoid.scan_points()), 30.0)
    rules = (trapezoid.nodes(extent, count) for count in (21, 41))
    return [trapezoid.integrate(jnp.exp(log_density(z) + log_steps)) for z, log_steps in rules]


@given(st.floats(1.0, 1e4))
def test_the_stated_error_covers_the_true_one(shape):
    coarse, fine = gamma_integral(shape, gammaln(shape))
    assert all(abs(total - 1) < 4 * error + 1e-10 for total, error in (coarse, fine))
    assert fine[1] < 1e-4


@pytest.mark.parametrize(("log_density", "reach"), [(lambda z: -(z**2) / 2, 40**0.5), (lambda z: -abs(z), 20.0)])
def test_the_extent_of_normal_and_exponential_tails(log_density, reach):
    close(trapezoid.extent(jnp.asarray(log_density(trapezoid.scan_points())), 20.0), [reach, reach])


@given(st.floats(6.0, 90.0))
def test_the_extent_can_allow_for_a_plateau_that_ends_between_two_scan_points(end):
    def log_density(z):
        return -np.minimum(z**2 / 2, 4.0) - np.exp(np.minimum(abs(z) - end, 500.0))

    assert np.all(log_density(trapezoid.extent(log_density(trapezoid.scan_points()), 36.0, cliffs=True)) < -36)


@pytest.mark.parametrize(
    ("log_density", "fails"),
    [
        (lambda z: -abs(z), False),
        (lambda z: -np.logaddexp(0, z), True),
        (lambda z: np.where(z > 50, np.nan, np.minimum(z, 0)), True),
    ],
    ids=["decays", "level", "level until it has no value"],
)
def test_a_tail_that_does_not_decay(log_density, fails):
    assert trapezoid.fails_to_decay(jnp.asarray(log_density(trapezoid.scan_points())), jnp.array(-70.0)) == fails


def test_the_mass_beyond_the_last_value_is_overestimated_twofold():
    z = jnp.arange(8.0)
    close(trapezoid.cut_off(jnp.where(z > 4, jnp.nan, -z / 2), z, jnp.array(1e3)).sum(), 2 * 2 * np.exp(-2))
