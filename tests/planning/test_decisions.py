"""Demonstration, acceptance and replacement, against SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxrel as rel
from jaxrel import LifeData, families, models, planning, plans
from tests.cli.test_cli import run
from tests.support import close

WEIBULL, GAMMA = families.weibull, {"rate": dist.Gamma(3.0, 6000.0)}
REPAIRED = models.Repairable(families.exponential)


@given(st.floats(0.3, 0.9999), st.floats(0.3, 0.999), st.sampled_from([0, 2]), st.floats(0.3, 3.0))
def test_a_demonstration_has_the_fewest_units(reliability, confidence, failures, missions):
    found, p = (
        planning.demonstration(reliability, confidence, failures, 1.5, missions),
        1 - reliability ** (missions**1.5),
    )
    assert (
        stats.binom.cdf(failures, found.units, p)
        <= 1 - confidence + 1e-12
        < stats.binom.cdf(failures, found.units - 1, p) + 2e-12
    )
    close(found.consumer_risk, stats.binom.cdf(failures, found.units, p))


def test_the_length_of_a_test_and_its_derivative(capsys):
    expected = (np.log(0.05) / (20 * np.log(0.9))) ** 0.5
    found = jax.value_and_grad(lambda shape: planning.demonstration(0.9, 0.95, shape=shape, units=20).missions)(2.0)
    close(found, [expected, -expected * np.log(expected) / 2])
    close(planning.total_time(1000.0, 0.9, 2), 500 * stats.chi2.ppf(0.9, 6))
    close(planning.total_time(1000.0, 0.99, 2, GAMMA["rate"]), 1000 * stats.gamma.ppf(0.99, 5) - 6000)
    assert planning.demonstration(0.5, 0.75).units == 2
    assert run(capsys, "plan", "--reliability", 0.9, "--confidence", 0.9)[1].startswith("Test 22 units for one mission")


def test_the_operating_characteristic_exactly_and_by_simulation():
    truths, plan = {"shape": 2.0, "scale": np.array([1.0, 2.0, 3.0])}, plans.TypeI(32, 0.5)
    expected = stats.binom.cdf(2, 32, stats.weibull_min.cdf(0.5, 2, scale=truths["scale"]))
    close(planning.operating_characteristic(WEIBULL, truths, plan, 2), expected)
    close(
        planning.operating_characteristic(WEIBULL, truths, plan, lambda data: data.failures < 3), expected, atol=0.014
    )


@pytest.mark.slow
@pytest.mark.parametrize("accept", [2, lambda data: data.failures <= 2], ids=["exact", "simulated"])
def test_assurance_and_its_risks(accept):
    chances = stats.nbinom.pmf(np.arange(3), 3, 6000 / 11_000)
    below = [chances @ stats.gamma.cdf(rate, 3 + np.arange(3), scale=1 / 11_000) for rate in (1e-3, 5e-4)]
    good = stats.gamma.cdf(5e-4, 3, scale=1 / 6000) - below[1]
    found = planning.assurance(
        REPAIRED, GAMMA, plans.Fleet(1, 5000.0), accept, "rate", acceptable=5e-4, rejectable=1e-3
    )
    close(
        found[:3],
        [chances.sum(), 1 - below[0] / chances.sum(), good / (1 - chances.sum())],
        atol=4 * found.error + 1e-7,
    )
    assert found.error < (0.006 if callable(accept) else 1e-5)


@pytest.mark.slow
def test_assurance_from_a_posterior_and_its_derivative():
    def chance(rate):
        post = rel.posterior(families.exponential, LifeData.from_times([400.0]), {"rate": dist.Gamma(3.0, rate)})
        return planning.assurance(families.exponential, post, plans.TypeI(10, 100.0), 0).probability

    close(jax.value_and_grad(chance)(6000.0), [(64 / 74) ** 4, 4 * (64 / 74) ** 3 * 1000 / 7400**2])


def best_age(reliability, planned, failure):
    def rate(age):
        return (failure + (planned - failure) * reliability(age)) / integrate.quad(reliability, 0, age)[0]

    found = optimize.minimize_scalar(rate, (200, 400), tol=1e-10)
    return found.x, found.fun


def test_the_age_of_replacement():
    known, law = WEIBULL.fix(shape=2.5, scale=1000.0), stats.weibull_min(2.5, scale=1000.0)
    close(planning.replacement(known, 1.0, 5.0)[:3], [*best_age(law.sf, 1, 5), 5 / law.mean()])
    close(planning.replacement(models.Repairable(known), 1.0, 5.0).age, 1000 * (1 / 7.5) ** 0.4)
    assert (
        planning.replacement(known, 5.0, 5.0).age
        == planning.replacement(WEIBULL.fix(shape=0.7, scale=9.0), 1, 9).age
        == np.inf
    )
    slope = jax.grad(lambda planned: planning.replacement(known, planned, 5.0).age)(1.0)
    close(slope, (best_age(law.sf, 1.01, 5)[0] - best_age(law.sf, 0.99, 5)[0]) / 0.02, 1e-3)


def test_replacement_uses_the_predictive_life():
    data, prior = LifeData.from_times([500.0, 900.0]), {"theta": dist.Gamma(2.0, 1e9)}
    post, exposure = rel.posterior(families.weibull_rate.fix(p=3.0), data, prior), 1e9 + 500**3 + 900**3
    close(planning.replacement(post, 1.0, 8.0)[:2], best_age(lambda t: (1 + t**3 / exposure) ** -4, 1, 8), 1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: planning.replacement(WEIBULL.fix(shape=2.0, scale=1.0), -1.0, 5.0), "planned must be a positive cost"),
        (lambda: planning.replacement(WEIBULL, 1.0, 5.0), "fixed values of shape, scale"),
        (lambda: planning.demonstration(90, 0.9), "reliability must be strictly between"),
        (lambda: planning.demonstration(0.9, 0.9, missions=2), "needs the Weibull shape"),
        (lambda: planning.assurance(REPAIRED, {"rate": rel.priors.Power(1)}, plans.Fleet(1, 1.0), 0), "proper"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_demonstration_with_millions_of_units():
    assert planning.demonstration(0.999999, 0.9).units == np.ceil(np.log(0.1) / np.log(0.999999))
    units = planning.demonstration(1 - 1e-7, 0.9, failures=5).units
    assert stats.binom(units, 1e-7).cdf(5) <= 0.1 < stats.binom(units - 1, 1e-7).cdf(5)


def test_never_replacing_costs_what_the_whole_life_does():
    repaired = planning.replacement(models.Repairable(families.gamma.fix(shape=0.5, scale=1000.0)), 1, 5)
    heavy = planning.replacement(families.loglogistic.fix(shape=1.02, scale=1.0), 1, 5)
    assert repaired.age == heavy.age == np.inf
    close([repaired.cost_rate, heavy.cost_rate], [5 / 1000, 5 / stats.fisk(1.02).mean()])


@pytest.mark.parametrize("exact", [pytest.param(True, marks=pytest.mark.long), False])
def test_the_better_side_of_a_parameter_does_not_come_from_its_name(exact):
    family = families.Family("renamed", ["life"], cdf=lambda t, params: 1 - jax.numpy.exp(-params["life"] * t))
    accept, prior = 0 if exact else lambda data: data.failures == 0, {"life": dist.Gamma(1.0, 9.0)}
    found = planning.assurance(family, prior, plans.TypeI(1, 1.0), accept, "life", rejectable=0.1)
    close(found.consumer_risk, np.exp(-1), atol=1e-5 if exact else 0.012)
