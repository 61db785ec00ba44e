"""Families, plans, methods and precisions crossed, against a brute-force sum of the row-by-row likelihood."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import families, methods, plans, targets
from jaxrel._inference.bayes import summaries
from tests.families.test_families import CASES
from tests.support import HALF_LOGISTIC, KEY, close

MODELS = {name: (getattr(families, name), case[0]) for name, case in CASES.items()} | {
    "own": (HALF_LOGISTIC, {"scale": 2.0})
}
REMOVALS = (2, 0, 0) * 20
PLANS = [
    lambda q: plans.Complete(80),
    lambda q: plans.TypeI(90, q[2]),
    lambda q: plans.TypeII(90, 70),
    lambda q: plans.HybridTypeI(90, 70, q[2]),
    lambda q: plans.HybridTypeII(90, 70, q[2]),
    lambda q: plans.ProgressiveTypeII(REMOVALS, 2),
    lambda q: plans.ProgressiveHybrid(REMOVALS, q[2]),
    lambda q: plans.AdaptiveProgressiveTypeII(REMOVALS, q[1]),
    lambda q: plans.ProgressiveFirstFailure(REMOVALS, 2),
    lambda q: plans.ProgressiveTypeI(100, q, (5, 5)),
    lambda q: plans.Inspection(150, q),
]
METHODS = [
    methods.Quadrature(),
    methods.Lindley(),
    methods.TierneyKadane(),
    methods.Metropolis(1000),
    methods.NUTS(400, 200, 2),
    methods.Importance(),
]
QUICK = {("own", 0), ("gompertz", 1), ("rayleigh", 2), ("lognormal", 3), ("weibull", 4), ("kie", 0), ("lomax", 0)}
# The generalized gamma's other methods take minutes.
FIRST = QUICK | {("generalized_gamma", 1)}


def cases():
    """Quick and slow cases cover every family, every plan, and each method in both precisions."""
    every = itertools.product(enumerate(MODELS), range(len(METHODS)))
    covered = set()
    for (i, name), j in sorted(
        every, key=lambda case: ((case[0][1], case[1]) not in FIRST, (case[1] - case[0][0]) % 6)
    ):
        plan, x64 = (i + 3 * j) % len(PLANS), (i + j) % 4 != 0
        new = {name, plan, (j, x64)} - covered
        covered |= new
        marks = () if (name, j) in QUICK else pytest.mark.slow if new else pytest.mark.exhaustive
        label = f"{name}-{plan}-{type(METHODS[j]).__name__}-{64 if x64 else 32}"
        yield pytest.param(name, plan, METHODS[j], x64, marks=marks, id=label)


def brute_force(family, data, prior, truth, t):
    """Gauss-Legendre over five posterior standard deviations or more either side of the truth."""
    size = 400 if len(truth) < 2 else 100 if len(truth) < 3 else 80 if "mu" in truth else 44
    side, weight = np.polynomial.legendre.leggauss(size)
    axes = {name: value * np.exp(side * 1.3) for name, value in truth.items()}
    if "mu" in truth:
        axes["mu"] = truth["mu"] + 2 * (truth | family.fixed)["sigma"] * side
    if "sigma" in truth and "lam" in truth:
        axes["sigma"] = float(data.duration) + 3 * (side + 1) ** 2 / 4
    mesh = dict(zip(axes, (x.ravel() for x in np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    steps = [weight * (1 if n == "mu" else side + 1 if n == "sigma" and "lam" in truth else x) for n, x in axes.items()]
    log_weight = np.log(np.prod(np.meshgrid(*steps, indexing="ij"), axis=0).ravel())

    def at(params):
        log_prior = sum(prior[name].log_prob(params[name]) for name in params)
        return rel.log_likelihood(family, data, params) + log_prior, family.reliability(t, params)

    log_density, values = map(np.asarray, rel.batch(at)(mesh))
    weights = np.exp(np.nan_to_num(log_density + log_weight - np.nanmax(log_density), nan=-np.inf))
    return weights @ values / weights.sum()


@pytest.mark.parametrize(("name", "plan", "method", "x64"), list(cases()))
def test_crossing(name, plan, method, x64):
    family, truth = MODELS[name]
    quantiles = np.asarray(jax.jit(family.quantile)(np.array([0.25, 0.55, 0.85]), truth))
    if method is METHODS[1]:
        # An expansion about the MLE needs the likelihood to outweigh the prior, which it does in one parameter.
        family = family.fix(**dict(list(truth.items())[1 + (name in ("weibull", "lognormal")) :]))
        truth = {key: truth[key] for key in family.free}
    data = jax.tree.map(np.asarray, PLANS[plan](quantiles).sample(KEY, family, truth))
    prior = {
        key: dist.Normal(value, 0.25) if key == "mu" else dist.Gamma(25.0, 25.0 / value) for key, value in truth.items()
    }
    expected = brute_force(family, data, prior, truth, quantiles[1])

    with jax.enable_x64(x64):
        post = rel.posterior(family, data, prior, method, KEY)
        value, status, error = post.summarise(
            summaries.estimate, targets.reliability(quantiles[1]), rel.losses.SquaredError()
        )
    assert status == 0 and value.dtype == (np.float64 if x64 else np.float32)
    if method.random:
        assert abs(value - expected) < 4 * error < 0.02
    elif method is METHODS[5]:
        assert abs(value - expected) < error + (0 if x64 else 1e-5) < 0.005
    else:
        close(value, expected, rtol={0: 3e-5 if x64 else 3e-4, 1: 5e-2, 2: 3e-3}[METHODS.index(method)])


@pytest.mark.parametrize(
    "method",
    [
        methods.Quadrature(),
        *(pytest.param(m, marks=pytest.mark.slow) for m in (methods.Metropolis(800, 300, 2), METHODS[4])),
        pytest.param(methods.HMC(400, 200, 2), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_simulation_based_calibration(method):
    prior, plan = {"theta": dist.Gamma(3.0, 3.0), "p": dist.Gamma(4.0, 3.0)}, plans.HybridTypeI(8, 5, 1.5)
    rng = np.random.default_rng(0)
    truths = {"theta": rng.gamma(3, 1 / 3, 400), "p": rng.gamma(4, 1 / 3, 400)}

    def ranks(key, truth):
        first, second = jax.random.split(key)
        post = rel.posterior(
            families.weibull_rate, plan.sample(first, families.weibull_rate, truth), prior, method, second
        )
        reliability = families.weibull_rate.reliability(0.5, truth)
        return post.cdf("p", truth["p"]), post.cdf(targets.reliability(0.5), reliability)

    for values in rel.batch(ranks, width=10)(jax.random.split(KEY, 400), truths):
        assert stats.kstest(values, "uniform").pvalue > 0.005
