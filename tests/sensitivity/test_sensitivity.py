import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, families, losses, methods, plans, priors, sensitivity, targets
from tests.support import (
    BURR,
    BURR_DATA,
    BURR_PRIOR,
    KEY,
    KIE_PRIOR,
    TRIANGLE,
    VALUES,
    WEIBULL_DATA,
    close,
    triangle_data,
)

DATA = LifeData.from_times([1.0, 2.0, 4.0, 5.0], failed=[1, 1, 1, 0])
GAMMA = {"rate": dist.Gamma(2.0, 3.0)}
MODELS = {
    "burr12": (BURR, BURR_DATA, lambda h: {"k": dist.Gamma(9 * h, 3.0)}, 0.5),
    "ehtd": (TRIANGLE, triangle_data("ehtd_stopped_at_T"), lambda h: {"lam": dist.Gamma(3.0, 3 * h)}, 0.5),
    "weibull": (
        families.weibull_rate,
        WEIBULL_DATA,
        lambda h: {"p": dist.Exponential(0.1 * h), "theta": lambda params: dist.Gamma(h, 1 / params["p"])},
        1.5,
    ),
    "kie": (families.kie, rel.datasets.carbon_fibres(), lambda h: KIE_PRIOR | {"a": dist.Gamma(2 * h, h**2)}, 3.0),
}


def central(function, x, step=1e-5):
    return np.array([(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(x.size)]).T


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=() if (name, index) in (("burr12", 1), ("kie", 0)) else pytest.mark.slow)
        for name in MODELS
        for index, method in enumerate([methods.Quadrature(), methods.Lindley(), methods.TierneyKadane()])
    ],
    ids=str,
)
def test_derivatives_match_central_differences(name, method):
    family, data, prior, t = MODELS[name]

    def results(x):
        """Of a hyperparameter, the loss's shape and a stretch of the times."""
        stretched = data._replace(exact=data.exact._replace(time=data.exact.time * x[2]))
        post = rel.posterior(family, stretched, prior(x[0]), method)
        target = targets.reliability(t)
        values = jnp.stack(
            [post.estimate(target, losses.Linex(x[1])), post.interval(target)[0], post.log_marginal_likelihood]
        )
        return values, values

    x, both = np.array([1.0, 2.0, 1.0]), jax.jit(jax.jacfwd(results, has_aux=True))
    close(both(x)[0], central(lambda y: both(y)[1], x), rtol=2e-5, atol=1e-7)


@pytest.mark.slow
def test_hessian_and_hpd_derivative_of_a_gamma_posterior():
    def post(h):
        return rel.posterior(families.exponential, DATA, {"rate": dist.Gamma(h[0], h[1])})

    h = np.array([2.0, 3.0])
    close(
        jax.jit(jax.hessian(lambda h: post(h).estimate("rate")))(h), [[0, -1 / 225], [-1 / 225, 10 / 15**3]], atol=1e-9
    )
    # The rate only scales the posterior.
    high, slope = jax.jit(jax.value_and_grad(lambda h: post(h).interval("rate", kind="hpd")[1]))(h)
    close(slope[1], -high / 15, rtol=1e-5)


def test_a_failed_posterior_has_a_nan_derivative():
    def mean(m):
        return rel.posterior(families.exponential, DATA, {"rate": priors.Power(m)}).estimate("rate")

    slope = jax.jit(jax.grad(mean))
    close(slope(1.0), -1 / 12)
    assert np.isnan(slope(4.5))


@pytest.mark.parametrize("method", [methods.Quadrature(), methods.Metropolis()], ids=repr)
def test_table(method):
    table, expected = (
        sensitivity.table(BURR, BURR_DATA, BURR_PRIOR, method=method, key=KEY),
        VALUES["burr12_progressive"],
    )
    slopes = np.array(list(expected["d_mean_k_d_prior"].values()))
    assert table.hyperparameter.tolist() == ["k.concentration", "k.rate"]
    if method.random:
        assert (abs(table.derivative - slopes) < 4 * table.derivative_mcse).all()
        assert (table.derivative_mcse < 0.1 * abs(slopes)).all()
    else:
        close(table.derivative, slopes)
        close(table.elasticity, slopes * [9, 3] / expected["exact_mean"]["k"])
        close(table.shift_in_sd, slopes * [9, 3] / np.sqrt(-slopes[1]))


def test_extremes_match_a_dense_grid():
    def prior(h):
        return {"rate": dist.Gamma(2 + jnp.sin(h["u"]), 3 + (h["v"] - 0.37) ** 2)}

    model, hyper = (families.exponential, DATA, prior, "rate"), {"u": 1.0, "v": 0.0}
    dense = sensitivity.grid(*model, {"u": np.linspace(0, 4, 81), "v": np.linspace(0, 1, 81)}, hyper=hyper)
    close(dense.estimate, (5 + np.sin(dense.u)) / (15 + (dense.v - 0.37) ** 2))
    found = sensitivity.extremes(*model, {"u": (0, 4), "v": (0, 1)}, hyper=hyper)
    assert found.converged and found.high >= dense.estimate.max()
    close([found.low, found.high], [dense.estimate.min(), dense.estimate.max()], rtol=1e-4)
    close([found.high, *found.at_high.values()], [0.4, np.pi / 2, 0.37], rtol=1e-3)
    assert rel.plots.sensitivity(dense).get_ylabel() == "v"


def test_empirical_bayes():
    totals = np.array([2.0, 5.0, 11.0, 30.0, 7.0, 3.0])
    tests = [LifeData.from_times([total / 6] * 6) for total in totals]

    def cost(u):
        a, b = np.exp(u)
        return -np.sum(a * np.log(b) + special.gammaln(a + 6) - special.gammaln(a) - (a + 6) * np.log(b + totals))

    best = optimize.minimize(cost, [0, 0], tol=1e-10)
    found = sensitivity.empirical_bayes(families.exponential, tests, GAMMA)
    assert found.converged
    close([*found.hyper.values(), found.objective], [*np.exp(best.x), -best.fun], rtol=1e-4)
    with pytest.warns(rel.ReliabilityWarning, match="no clear maximum"):
        assert not sensitivity.empirical_bayes(families.exponential, tests[:1] * 6, GAMMA).converged


@pytest.mark.long
def test_an_elicited_prior_reproduces_its_statements():
    said = [
        sensitivity.Statement(targets.reliability(500), 0.8, 0.95, 0.9),
        sensitivity.Statement("shape", 1.6, 2.0, 0.8),
    ]
    found = sensitivity.elicit(
        families.weibull, said, {"shape": dist.Gamma(20.0, 10.0), "scale": dist.LogNormal(7.0, 0.5)}
    )
    assert found.converged
    rng, h = np.random.default_rng(0), found.hyper
    shape = rng.gamma(h["shape.concentration"], 1 / h["shape.rate"], 200_000)
    reliability = stats.weibull_min.sf(500, shape, scale=rng.lognormal(h["scale.loc"], h["scale.scale"], shape.size))
    close(
        [np.mean(reliability < 0.8), np.mean(reliability > 0.95), np.mean(shape < 1.6), np.mean(shape > 2)],
        [0.05, 0.05, 0.1, 0.1],
        atol=0.003,
    )


@pytest.mark.slow
def test_risk_is_the_studys_and_differentiates():
    def study(h, plan=None):
        estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes({"lam": dist.Gamma(h[0], h[1])})}
        return rel.Study(TRIANGLE, {"lam": 0.8}, [plan or plans.TypeII(10, 5)], estimators, ["lam"], 230)

    h = np.array([3.0, 3.0])
    both = jax.jit(jax.value_and_grad(lambda h: sensitivity.risk(study(h), KEY)[1]))
    close(both(h)[0], study(h).run(KEY).to_frame().mse[1], rtol=1e-10)
    close(both(h)[1], central(lambda y: study(y).run(KEY).to_frame().mse[1], h))
    assert np.isnan(sensitivity.risk(study(h, plans.TypeI(3, 0.01)), KEY)).tolist() == [True, False]
