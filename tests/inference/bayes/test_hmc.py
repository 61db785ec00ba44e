"""Hamiltonian Monte Carlo with paths of a fixed number of steps."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend import core
from scipy import stats

import jaxrel as rel
from jaxrel import families, methods
from jaxrel._compile.internals.jaxprs import with_constants_computed
from jaxrel._language import syntax
from tests.support import KEY, close, needs_private_parts

DATA = rel.LifeData.from_times([1.0, 2.0, 4.0, 5.0])


def operations(jaxpr):
    return [*jaxpr.eqns, *(x for inner in core.subjaxprs(jaxpr) for x in operations(inner))]


def test_it_gives_the_conjugate_posterior_and_its_derivative():
    def assess(rate):
        post = rel.posterior(families.exponential, DATA, {"rate": dist.Gamma(2.0, rate)}, methods.HMC(), KEY)
        return post.estimate("rate"), (post.assess("rate"), post.interval("rate"), post.diagnostics)

    slope, (mean, limits, diagnostics) = jax.jit(jax.grad(assess, has_aux=True))(3.0)
    assert mean.status == rel.Status.OK and abs(mean.value - 6 / 15) < 4 * mean.error < 0.02
    close(stats.gamma(6, scale=1 / 15).cdf(limits), [0.025, 0.975], rtol=0, atol=0.012)
    close(slope, -6 / 15**2, rtol=0.12)
    assert diagnostics.effective_size["rate"] > 2000 and diagnostics.tail_size["rate"] > 1000


@pytest.mark.parametrize(("method", "waits"), [(methods.HMC(20, 20), False), (methods.NUTS(20, 20), True)])
def test_no_loop_in_its_draws_has_a_count_that_depends_on_the_data(method, waits):
    def chain(start):
        return method._chain(lambda z: (jnp.sum(jnp.cosh(z)), z), lambda kept, _: kept, start, KEY)

    assert any(x.primitive.name == "while" for x in operations(jax.make_jaxpr(chain)(np.zeros(2)).jaxpr)) == waits


@needs_private_parts
def test_a_priors_constants_are_computed_outside_the_loop():
    def total(shape, start):
        log_density = with_constants_computed(lambda x: dist.Gamma(shape, 2.0).log_prob(x), start)
        return jax.lax.scan(lambda x, _: (x + 1, jax.value_and_grad(log_density)(x)), start, length=2)[1]

    (loop,) = (x for x in jax.make_jaxpr(total)(3.0, 1.0).eqns if x.primitive.name == "scan")
    assert "lgamma" not in str(loop)
    close(total(3.0, 1.0), [stats.gamma(3, scale=0.5).logpdf([1, 2]), [2 / 1 - 2, 2 / 2 - 2]], rtol=1e-12, atol=1e-14)


def test_bad_settings_are_refused_and_a_file_can_name_it():
    for name, value in (("steps", 0), ("steps", 2.5), ("target_acceptance", 1.0)):
        with pytest.raises(ValueError, match=name):
            methods.HMC(**{name: value})
    assert syntax.method("hmc(steps=9)") == methods.HMC(steps=9)
