"""Posteriors of cdfs typed straight from a paper, and of three parameters."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import sici, softmax

import jaxrel as rel
from experiments.zoo import check, reference
from experiments.zoo.families import ZOO
from jaxrel import Status, families, methods, plans, targets
from jaxrel._inference.bayes import summaries
from tests.support import DATA, KEY, close, quiet

KNOWN = json.loads((DATA / "own_families.json").read_text())
TYPE_II = plans.TypeII(20, 15).observe(KNOWN["times"])
MEAN = rel.losses.SquaredError()


def gammas(family, pair):
    return dict.fromkeys(family.free, dist.Gamma(*pair))


def means(post, wanted):
    """Values, statuses and errors."""
    return np.array([post.summarise(summaries.estimate, target, MEAN) for target in wanted]).T


def known_cases():
    for case in KNOWN["cases"]:
        for method in (methods.Quadrature(), methods.Importance()):
            quick = case["family"] == "generalized exponential"
            name = f"{case['family']}-{case['prior']}-{method}"
            yield pytest.param(case, method, marks=() if quick else pytest.mark.slow, id=name)


@pytest.mark.parametrize(("case", "method"), list(known_cases()))
def test_reference_means(case, method):
    family, expected = check.family(case["family"]), np.array(list(case["posterior means"].values()))
    post = rel.posterior(family, TYPE_II, gammas(family, case["prior"]), method)
    values, codes, errors = means(post, ["a", "b", targets.reliability(1.0)])
    assert not codes.any()
    if isinstance(method, methods.Quadrature):
        close(values, expected, rtol=1e-5)
    else:
        assert np.all(np.abs(values - expected) < errors) and np.all(errors < 0.03 * expected)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("generalized exponential", "informative"),
        ("generalized exponential", "vague"),
        pytest.param("Nadarajah-Haghighi", "vague", marks=pytest.mark.slow),
        pytest.param("modified Weibull", "informative", marks=pytest.mark.slow),
    ],
)
def test_against_a_dense_grid(name, kind):
    family, data, prior = check.family(name), reference.samples(ZOO[name], 3), reference.PRIORS[kind]
    exact = reference.reference(ZOO[name], data, prior, coarser=3)
    for times, expected in zip(data.scale[data.ranks], exact.means, strict=True):
        post = rel.posterior(family, check.PLAN.observe(times), gammas(family, prior))
        close(means(post, family.free)[0], expected, rtol=1e-5)


@pytest.mark.exhaustive
def test_more_nodes_reach_the_end_of_a_long_plateau():
    """The shape's density is level from 10 to 1,000. The means are from a grid of 14 million nodes."""
    family, data = check.family(name := "exponentiated Weibull"), reference.samples(ZOO[name], 11)
    observed = check.PLAN.observe(data.scale[data.ranks[10]])
    with quiet():
        post = rel.posterior(family, observed, gammas(family, (1e-3, 1e-3)), methods.Quadrature(161))
        close(means(post, "abc")[0], [5.136012, 0.267808, 209.2868], rtol=1e-5)


@pytest.mark.long
def test_a_maximum_beyond_a_far_valley():
    """A grid has a local maximum of -27.4332 at a = exp(-0.8), and reaches -27.4059 at a = exp(-6.1)."""
    family, data = check.family(name := "alpha-power exponential"), reference.samples(ZOO[name], 165)
    with quiet():
        fit = rel.mle(family, check.PLAN.observe(data.scale[data.ranks[164]]))
    assert fit.log_likelihood > -27.4060 and fit.status == Status.RIVAL_MAXIMUM


def test_the_unit_of_time_does_not_matter():
    family, data = check.family("generalized exponential"), plans.TypeII(20, 15).observe(np.array(KNOWN["times"]) * 1e6)
    post = rel.posterior(family, data, {"a": dist.Gamma(2.0, 1.0), "b": dist.Gamma(2.0, 1e6)})
    close(means(post, "ab")[0], [2.161586, 1.140195e-6], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [methods.Quadrature(), methods.Metropolis()], ids=repr)
def test_mass_beyond_the_digits_of_a_formula_is_reported(method):
    """Much of the mass is on a ridge to the log-logistic limit, which is e^9 lower than the mode."""
    case = ZOO["Marshall-Olkin exponential"]
    # With a in place of its square, the algebra would remove the cancellation.
    family = families.Family("typed", ["a", "b"], cdf=lambda t, p: case.cdf(t, p["a"] ** 2, p["b"]))
    data = reference.samples(case, 40)
    with pytest.warns(rel.ReliabilityWarning, match="loses its digits"):
        observed = check.PLAN.observe(data.scale[data.ranks[2]])
        assert np.isnan(rel.posterior(family, observed, gammas(family, (1e-3, 1e-3)), method, KEY).estimate("a"))


@pytest.mark.slow
def test_a_derivative_in_a_hyperparameter():
    """The derivative of a's mean in its prior's rate is minus its variance."""
    family = check.family("generalized exponential")

    def posterior(rate):
        return rel.posterior(family, TYPE_II, {"a": dist.Gamma(2.0, rate), "b": dist.Gamma(2.0, 1.0)})

    close(jax.jit(jax.grad(lambda rate: posterior(rate).estimate("a")))(1.0), -posterior(1.0).assess("a").risk)


def test_a_formula_that_cancels_gives_no_false_maximum():
    """These times have a falling hazard, so the Gompertz fits best at b = 0, where its formula is 0 / 0."""
    with quiet():
        fit = rel.mle(check.family("Gompertz"), rel.LifeData.from_times([0.01, 0.02, 0.1, 0.3, 1.0, 9.0]))
    assert fit.status == Status.NO_FINITE_MLE


@pytest.mark.slow
def test_a_search_goes_on_where_the_printed_formula_has_no_digits():
    case = ZOO["exponentiated Weibull"]
    data = reference.samples(case, 2)
    exact = reference.reference(case, data, reference.PRIORS["informative"], coarser=3)
    assert exact.highest_rounded[1] == exact.highest[1] and exact.highest_rounded[0] < exact.highest[0]
    with quiet():
        fits = [rel.mle(check.family("exponentiated Weibull"), check.PLAN.observe(t)) for t in data.scale[data.ranks]]
    assert [fit.status for fit in fits] == [Status.OK, Status.NO_FINITE_MLE]
    assert float(re.search(r"log-likelihood is (\S+)\. ", repr(fits[1]))[1]) > exact.highest[1]
    # The searches end on one plateau, so a change in the last digits must not change the status.
    for nudge in 1e-14 * np.arange(1, 13):
        with quiet():
            nudged = check.PLAN.observe(data.scale[data.ranks][1] * (1 + nudge))
            assert rel.mle(check.family("exponentiated Weibull"), nudged).status == Status.NO_FINITE_MLE


@pytest.mark.slow
def test_in_a_study():
    family, prior = check.family("generalized exponential"), gammas(check.family("Chen"), (1e-3, 1e-3))
    estimators = {"exact": rel.Bayes(prior), "sampled": rel.Bayes(prior, method=methods.Importance())}
    result = rel.Study(family, {"a": 2.0, "b": 1.0}, [check.PLAN], estimators, ["a"], 16).run(KEY, keep=True)
    exact, sampled = result.estimates().estimate.to_numpy().reshape(2, -1)
    close(sampled, exact, rtol=3e-3)


@pytest.mark.slow
def test_three_parameters():
    family, data = families.exponentiated_weibull, TYPE_II
    prior, u = gammas(family, (8.0, 6.0)), np.linspace(-2.6, 1.8, 111)
    shape, scale, power = map(np.exp, np.meshgrid(u, u, u, indexing="ij", sparse=True))
    log_weight = sum(8 * np.log(x) - 6 * x for x in (shape, scale, power))
    with np.errstate(divide="ignore"):
        for t in KNOWN["times"]:
            log_g = np.log(-np.expm1(-(h := (t / scale) ** shape)))
            log_weight = log_weight + np.log(power * shape * h / t) - h + (power - 1) * log_g
        weight = np.exp(log_weight + 5 * np.log(-np.expm1(power * log_g)))
    post = rel.posterior(family, data, prior)
    assert isinstance(post.method, methods.Quadrature)
    close(means(post, family.free)[0], [(weight * x).sum() / weight.sum() for x in (shape, scale, power)])
    # The grid's marginal is smooth, so its cdf is a sum of sinc integrals.
    marginal = weight.sum(axis=(0, 1)) / weight.sum()
    cdf = [marginal @ (0.5 + sici(np.pi * (np.log(end) - u) / 0.04)[0] / np.pi) for end in post.interval("power")]
    close(cdf, [0.025, 0.975], rtol=0, atol=1e-5)

    def with_key():
        return rel.posterior(family, data, prior, key=KEY)

    assert isinstance(jax.eval_shape(with_key).method, methods.NUTS)


def test_a_study_of_three_parameters_keeps_nuts():
    family, truth = families.exponentiated_weibull, {"shape": 1.0, "scale": 1.0, "power": 1.0}
    study = rel.Study(family, truth, [check.PLAN], {"Bayes": rel.Bayes(gammas(family, (2.0, 1.0)))}, ["shape"], 2)
    assert isinstance(study.design.cells[0].estimators[0].method, methods.NUTS)


def test_four_parameters_are_refused():
    family = families.Family(
        "four", list("abcd"), cdf=lambda t, p: jnp.tanh(p["a"] * t ** p["b"] + p["c"] * t ** p["d"])
    )
    with pytest.raises(ValueError, match="up to three free parameters"):
        rel.posterior(family, TYPE_II, gammas(family, (2.0, 1.0)), methods.Quadrature())


@pytest.mark.slow
def test_rough_lines_with_little_mass_but_much_of_the_integrand_are_not_passed():
    """As a grows, the life becomes exponential, which the data all but rule out. There the formula has no derivative,
    so the nodes of b are badly placed. Those lines hold 1e-5 of the mass, but a is a thousand times larger on them."""

    def log_hazard(t, p):
        spoiler = 1e-200 * jnp.sqrt(jnp.maximum(8 - p["a"], 0.0) * p["b"])
        return jnp.log(p["b"]) + (1 + 1 / p["a"]) * jnp.log(t) + spoiler

    times = (-np.log1p(-(np.arange(24) + 0.5) / 24)) ** (1 / 2.75)
    family = families.Family("typed", ["a", "b"], log_cumulative_hazard=log_hazard)
    with quiet():
        found = rel.posterior(family, rel.LifeData.from_times(times), gammas(family, (1e-3, 1e-3))).assess("a")
    a, b = np.meshgrid(np.exp(np.linspace(-4, 11, 601)), np.exp(np.linspace(-4, 3, 141)))
    shape = 1 + 1 / a
    rows = (
        np.log(b * shape)[..., None] + (shape - 1)[..., None] * np.log(times) - b[..., None] * times ** shape[..., None]
    )
    mean = np.sum(softmax(rows.sum(axis=-1) + 1e-3 * (np.log(a * b) - a - b)) * a)
    assert found.status == Status.INACCURATE or abs(found.value / mean - 1) < 1e-5
