"""Every posterior value in the reference file."""

import functools
import re

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from jaxrel import Status, datasets, families, losses, methods, priors
from tests.support import (
    BURR,
    BURR_DATA,
    BURR_PRIOR,
    KEY,
    KIE_PRIOR,
    TRIANGLE,
    VALUES,
    WEIBULL_DATA,
    WEIBULL_PRIOR,
    close,
    target,
    triangle_data,
)

FLAT = {"s": priors.Power(1), "b": priors.Power(1)}
KIE_PRIORS = {"1/s, 1/b": FLAT, "a ~ Gamma(2, rate 1), b ~ Gamma(2, rate 0.1), lam ~ Gamma(3, rate 1)": KIE_PRIOR}
LOSSES = {
    "mean": losses.SquaredError,
    "linex": losses.Linex,
    "entropy": losses.Entropy,
    "precautionary": losses.Precautionary,
}
exact_methods = pytest.mark.parametrize(
    "method",
    [methods.Quadrature(), methods.Metropolis(), pytest.param(methods.NUTS(), marks=pytest.mark.slow)],
    ids=repr,
)


def agree(post, name, loss, expected):
    if post.method.random:
        value, status, error, _ = post.assess(target(name), loss)
        assert status == Status.OK and abs(value - expected) < 4 * error < 0.1 * expected
    else:
        close(post.estimate(target(name), loss), expected)


def check(post, expected):
    for key, value in expected.items():
        kind, shape, name = re.fullmatch(r"([a-z]+)_(?:(\d+)_)?(.*)", key).groups()
        agree(post, name, LOSSES[kind](*[float(shape)] if shape else []), value)


@exact_methods
def test_burr12(method):
    post, expected = rel.posterior(BURR, BURR_DATA, BURR_PRIOR, method, KEY), VALUES["burr12_progressive"]
    for name, value in expected["exact_mean"].items():
        agree(post, name, losses.SquaredError(), value)
        for shape, values in expected["exact_linex"].items():
            agree(post, name, losses.Linex(float(shape)), values[name])
    agree(post, "k", losses.Absolute(), expected["median"])
    rtol = 0.06 if method.random else 1e-6
    close(post.mode("k"), expected["mode"], rtol)
    close(post.interval("k", 0.9), expected["equal_tail_90"], rtol)
    close(post.interval("k", 0.9, "hpd"), expected["hpd_90"], rtol)


@pytest.mark.long
def test_burr12_expansions():
    expected = VALUES["burr12_progressive"]
    for method, key in ((methods.Lindley(), "lindley_mean"), (methods.TierneyKadane(), "tierney_kadane_mean")):
        post = rel.posterior(BURR, BURR_DATA, BURR_PRIOR, method)
        check(post, {f"mean_{name}": value for name, value in expected[key].items()})
    for shape, value in expected["tierney_kadane_linex_R(0.5)"].items():
        agree(post, "R(0.5)", losses.Linex(float(shape)), value)


def test_burr12_derivatives_through_plain_grad():
    def mean(concentration, rate):
        return rel.posterior(BURR, BURR_DATA, {"k": dist.Gamma(concentration, rate)}).estimate("k")

    expected = VALUES["burr12_progressive"]["d_mean_k_d_prior"]
    close(jax.grad(mean, (0, 1))(9.0, 3.0), [expected["concentration"], expected["rate"]])


@exact_methods
@pytest.mark.parametrize("name", ["ehtd_stopped_at_r", "ehtd_stopped_at_T", "ehtd_heavy_censoring"])
def test_half_triangle(name, method):
    for key, prior in (("Gamma(3, rate 3)", dist.Gamma(3.0, 3.0)), ("1/lam", priors.Power(1))):
        check(rel.posterior(TRIANGLE, triangle_data(name), {"lam": prior}, method, KEY), VALUES[name][key])


@pytest.mark.parametrize("name", ["ehtd_stopped_at_r", "ehtd_stopped_at_T"])
def test_half_triangle_sigma_plugged_in(name):
    post = rel.posterior(families.ehtd, triangle_data(name), {"lam": dist.Gamma(3.0, 3.0), "sigma": priors.PlugIn()})
    close(post.family.fixed["sigma"], VALUES[name]["sigma_max_marginal_likelihood_Gamma(3, rate 3)"], rtol=1e-5)


@pytest.mark.long
@exact_methods
def test_weibull(method):
    expected = VALUES["weibull_type2"]
    check(rel.posterior(families.weibull_rate, WEIBULL_DATA, WEIBULL_PRIOR, method, KEY), expected["exact"])
    known = rel.posterior(families.weibull_rate.fix(p=5), WEIBULL_DATA, {"theta": dist.Gamma(2.0, 3.0)}, method, KEY)
    check(known, expected["known_p_5_prior_Gamma(2, rate 3)"])


@pytest.mark.long
def test_weibull_expansions():
    solve = functools.partial(rel.posterior, families.weibull_rate, WEIBULL_DATA, WEIBULL_PRIOR)
    check(solve(methods.TierneyKadane()), VALUES["weibull_type2"]["tierney_kadane"])
    with pytest.warns(rel.ReliabilityWarning, match="negative posterior variance"):
        check(solve(methods.Lindley()), VALUES["weibull_type2"]["lindley"])


@pytest.mark.long
@exact_methods
@pytest.mark.parametrize("prior", KIE_PRIORS)
def test_kie(prior, method):
    for data in ("carbon_fibres", "glass_fibres"):
        post = rel.posterior(families.kie, getattr(datasets, data)(), KIE_PRIORS[prior], method, KEY)
        check(post, VALUES[f"kie_{data}"][prior])
        if method.random:
            assert max(post.diagnostics.r_hat.values()) < 1.02 and min(post.diagnostics.effective_size.values()) > 500


@pytest.mark.parametrize("method", [methods.Quadrature(), methods.Metropolis(), methods.Lindley()], ids=repr)
def test_linex_of_b_does_not_exist_on_the_glass_fibres(method):
    post = rel.posterior(families.kie, datasets.glass_fibres(), FLAT, method, KEY)
    with pytest.warns(rel.ReliabilityWarning, match="does not exist"):
        result = post.assess("b", losses.Linex(-0.1))
    assert result.status == Status.DOES_NOT_EXIST and np.isnan(result.value)
    close(post.estimate("b"), 184.58, rtol=0.05)
