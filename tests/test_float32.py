"""A float32 result is within its stated error of the float64 one, or has a status that says that it may not be."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel import LifeData, Status, families, methods
from tests.support import KEY, quiet

SIZES = st.floats(1.0, 7.0).map(lambda power: round(10**power))
METHODS = [methods.Quadrature(), methods.Importance(), methods.Metropolis()]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@given(SIZES, st.floats(0.1, 0.9))
def test_an_exponential_rate(method, units, share):
    failures = max(round(share * units), 1)
    with jax.enable_x64(False), quiet():
        data = LifeData.from_times([1000, 2000], [1, 0], [failures, units - failures])
        found = rel.posterior(families.exponential, data, {"rate": dist.Gamma(2.0, 1000.0)}, method, KEY).assess("rate")
    exact = (2 + failures) / (1000 + 2000 * units - 1000 * failures)
    assert found.status or abs(found.value - exact) <= (4 if method.random else 1) * found.error
    assert found.status == Status.OK or units > 1000


@pytest.mark.long
@settings(max_examples=12)
@given(SIZES, st.floats(0.6, 4.0))
def test_a_weibull(units, shape):
    times = np.float32(1000 * (-np.log1p(-np.linspace(0.05, 0.85, 10))) ** (1 / shape))

    def results():
        data = LifeData.from_times(times, [1] * 9 + [0], [max(units // 10, 1)] * 10)
        post = rel.posterior(families.weibull, data, {"shape": dist.Gamma(2.0, 1.0), "scale": dist.LogNormal(7.0, 2.0)})
        fit = rel.mle(families.weibull, data)
        return jax.device_get(
            [(post.assess(n), fit.params[n], fit.standard_error(n), fit.status) for n in fit.estimated]
        )

    with jax.enable_x64(False), quiet():
        single = results()
    for (found, mle, _, status), (exact, exact_mle, error, _) in zip(single, results(), strict=True):
        assert found.status or abs(found.value - exact.value) <= found.error + exact.error
        assert status or abs(mle - exact_mle) < 0.05 * error
        assert units > 1000 or not (found.status or status)


def test_float64_is_advised_only_when_it_is_off():
    assert "float64" not in Status.INACCURATE.message
    with jax.enable_x64(False):
        assert "float64" in Status.INACCURATE.message
