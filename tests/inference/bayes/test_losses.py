"""Losses with several expectations, balanced losses and E-Bayes, against a gamma posterior's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, special, stats

import jaxrel as rel
from jaxrel import families, losses, methods, targets
from tests.support import KEY, close

DATA = rel.LifeData.from_times([1.0, 2.0, 4.0, 5.0, 3.0, 0.5], failed=[1, 1, 1, 0, 1, 1], count=[4, 4, 4, 4, 4, 4])
FAILURES, TOTAL = 20, 62.0
PRIOR, A, B, MLE = {"rate": dist.Gamma(2.0, 9.0)}, FAILURES + 2, TOTAL + 9, FAILURES / TOTAL


class Relative(losses.Loss):
    def __call__(self, estimate, truth):
        return (estimate / truth - 1) ** 2

    def transform(self, value):
        return 1 / value, 1 / value**2

    def inverse(self, means):
        first, second = means
        return first / second


class InLogs(Relative):
    def log_transform(self, value, log_value):
        return [-log_value, -2 * log_value]

    def inverse(self, logs):
        return jnp.exp(logs[0] - logs[1])


class Geometric(losses.SquaredError):
    def __call__(self, estimate, truth):
        return jnp.log(estimate / truth) ** 2

    def transform(self, value):
        return jnp.log(value)


CASES = [
    (losses.WeightedSquaredError(), (A - 1) / B),
    (losses.WeightedSquaredError(2), (A - 2) / B),
    (Relative(), (A - 2) / B),
    (InLogs(), (A - 2) / B),
    (losses.DeGroot(), (A + 1) / B),
    (losses.SquaredLogError(), np.exp(special.digamma(A)) / B),
    (Geometric(), np.exp(special.digamma(A)) / B),
    (losses.Balanced(losses.SquaredError(), 0.3), 0.3 * MLE + 0.7 * A / B),
    (losses.Balanced(losses.Linex(2.0), 0.3), -np.log(0.3 * np.exp(-2 * MLE) + 0.7 * (1 + 2 / B) ** -A) / 2),
    (losses.Balanced(Relative(), 1.0), MLE),
]


@pytest.mark.parametrize(("loss", "expected"), CASES, ids=lambda case: type(case).__name__)
def test_the_estimate_minimises_its_risk(loss, expected):
    weight, grid = float(getattr(loss, "weight", 0)), np.linspace(0.02, 1.2, 2001)

    def risk(d):
        return weight * loss(d, MLE) + (1 - weight) * integrate.simpson(
            loss(d, grid) * stats.gamma.pdf(grid, A, scale=1 / B), x=grid
        )

    found = rel.posterior(families.exponential, DATA, PRIOR).assess("rate", loss)
    close(found.value, expected, rtol=1e-8)
    close(found.value, optimize.minimize_scalar(risk, bounds=(0.1, 1), options={"xatol": 1e-9}).x, rtol=1e-6)
    close(found.risk, risk(expected), atol=1e-14)


@pytest.mark.parametrize(
    "method", [methods.Lindley(), methods.TierneyKadane(), methods.Importance(), methods.Metropolis()], ids=repr
)
def test_other_methods(method):
    post = rel.posterior(families.exponential, DATA, PRIOR, method, KEY)
    for loss, expected in (CASES[4], CASES[5], CASES[8]):
        close(post.estimate("rate", loss), expected, rtol=0.015)


def test_a_balanced_loss_needs_its_mle_only_with_weight():
    post = rel.posterior(families.exponential, rel.LifeData.from_times([3.0], failed=[0]), PRIOR)
    close(post.estimate("rate", losses.Balanced(losses.SquaredError(), 0.0)), 2 / 12)
    with pytest.warns(rel.ReliabilityWarning, match="no finite maximum"):
        assert np.isnan(post.estimate("rate", losses.Balanced(losses.SquaredError(), 0.5)))
    with pytest.raises(ValueError, match="Balanced needs"):
        losses.Balanced(losses.Absolute(), 0.5)


def test_one_missing_expectation_is_reported():
    post = rel.posterior(families.exponential, rel.LifeData.from_times([3.0], failed=[0]), PRIOR)
    with pytest.warns(rel.ReliabilityWarning, match="does not exist"):
        assert np.isnan(post.estimate("rate", losses.WeightedSquaredError(2.5)))


def gamma(h):
    return {"rate": dist.Gamma(h["a"], h["b"])}


@pytest.mark.long
@pytest.mark.parametrize(
    ("given", "law"),
    [
        (dist.Uniform(0.0, 2000.0), stats.uniform(0, 2000)),
        (
            dist.TransformedDistribution(dist.Beta(1.0, 2.0), dist.transforms.AffineTransform(0.0, 30.0)),
            stats.beta(1, 2, 0, 30),
        ),
        (dist.Gamma(0.5, 0.1), stats.gamma(0.5, scale=10)),
    ],
)
def test_e_bayes(given, law):
    found = rel.e_bayes(families.exponential, DATA, gamma, {"a": dist.Beta(2.0, 3.0), "b": given}, "rate")
    close(found.value, (FAILURES + 0.4) * law.expect(lambda b: 1 / (TOTAL + b)), rtol=1e-5)
    close(found.risk, (FAILURES + 0.4) * law.expect(lambda b: 1 / (TOTAL + b) ** 2), rtol=1e-4)


def test_e_bayes_says_when_its_rule_is_too_coarse():
    hyper = {"a": dist.Beta(2.0, 3.0), "b": dist.Uniform(0.0, 2000.0)}

    def estimate(data):
        return rel.e_bayes(families.exponential, data, gamma, hyper, targets.hazard([1.0, 2.0]))

    found = jax.jit(estimate)(DATA)
    assert np.all(np.isnan(found.value)) and np.all(found.status == rel.Status.INACCURATE)


@pytest.mark.parametrize(
    ("hyper", "message"),
    [
        ({"a": dist.Beta(2.0, 3.0)}, "reads 'b'"),
        ({"a": dist.Beta(2.0, 3.0), "b": 1.0}, "NumPyro distribution"),
        (dict.fromkeys("abc", dist.Uniform(0.0, 1.0)), "does not read the hyperparameter 'c'"),
        ({"a": dist.Beta(2.0, 3.0), "b": dist.Normal(0.0, 1.0)}, "rate|Gamma"),
    ],
)
def test_bad_hyperpriors(hyper, message):
    with pytest.raises(ValueError, match=message):
        rel.e_bayes(families.exponential, DATA, gamma, hyper, "rate")
