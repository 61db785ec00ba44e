"""A formula typed as a paper prints it is as good as a built-in family."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import betainc, gammainc, gammaln, ndtr
from scipy import special, stats

import jaxrel as rel
from experiments.zoo import digits, exact
from experiments.zoo.families import ZOO
from experiments.zoo.families import family as zoo_family
from jaxrel import LifeData, Status, families, losses, methods, models, plans, targets
from jaxrel._model.params import Params
from jaxrel.families import Family
from tests.support import KEY, close, quiet

WEIBULL = Family("typed", ["shape", "scale"], cdf=lambda t, p: 1 - jnp.exp(-((t / p["scale"]) ** p["shape"])))
LOGNORMAL = Family(
    "typed", {"mu": (-np.inf, np.inf), "sigma": (0, np.inf)}, cdf=lambda t, p: ndtr((jnp.log(t) - p["mu"]) / p["sigma"])
)
BURR = Family("typed", ["c", "k"], cdf=lambda t, p: 1 - (1 + t ** p["c"]) ** -p["k"])
PAIRS = {
    "Weibull": (WEIBULL, families.weibull),
    "lognormal": (LOGNORMAL, families.lognormal),
    "Burr": (BURR, families.burr12),
}
PLAN = plans.ProgressiveTypeII([5] + [0] * 14)
DATA = PLAN.observe([0.21, 0.33, 0.38, 0.52, 0.57, 0.66, 0.74, 0.91, 0.98, 1.12, 1.31, 1.44, 1.69, 2.02, 2.61])
TARGETS = [
    targets.reliability([0.5, 30.0]),
    targets.quantile(0.1),
    targets.hazard(40.0),
    targets.mean_life(),
    targets.mean_residual_life(1.0),
    targets.entropy(),
    targets.coefficient_of_variation(),
]
METHODS = [
    methods.Quadrature(),
    methods.Lindley(),
    methods.TierneyKadane(),
    methods.Importance(),
    methods.Metropolis(),
    methods.NUTS(),
]
EVERY = pytest.mark.exhaustive
SOME = ("alpha-power exponential", "exponentiated Topp-Leone", "beta Weibull", "inverse Gaussian, by its pdf")


@pytest.mark.parametrize("name", [name if name in SOME else pytest.param(name, marks=EVERY) for name in ZOO])
def test_both_tails_agree_with_mpmath(name):
    right = digits.agreement(name, 60)
    assert right.size > 20 and right.all()


@pytest.mark.parametrize(
    ("cdf", "found"),
    [
        (lambda t, p: 1 - (1 - jnp.exp(-p["b"] / t)) ** p["a"], ("a", "reliability")),
        (lambda t, p: (1 - jnp.exp(-p["b"] * t)) ** p["a"], ("a", "cdf")),
        (lambda t, p: 1 - jnp.exp(1 - jnp.exp((p["b"] * t) ** p["a"])), None),
        # The would-be exponent is in the base too.
        (lambda t, p: (1 - jnp.exp(-p["a"] * t - p["b"] * t * t)) ** p["a"], None),
    ],
)
def test_an_exponent_is_found_only_where_there_is_one(cdf, found):
    exponent = Family("typed", ["a", "b"], cdf=cdf).traced().exponent
    assert (exponent and (exponent.name, exponent.of)) == found


def prior_of(family):
    return {name: dist.Normal(0.0, 2.0) if name == "mu" else dist.Gamma(2.0, 1.0) for name in family.free}


def both(pair, compute, by_chance=()):
    with quiet():
        (ours, status), (theirs, wanted) = (rel.with_status(compute)(family) for family in PAIRS[pair])
    assert np.array_equal(*(np.where(np.isin(codes, by_chance), 0, codes) for codes in (status, wanted)))
    return ours, theirs


def covering(*axes):
    """Every value of each axis is in the slow tests, and the other combinations are exhaustive."""
    sizes = list(map(len, axes))
    chosen = {tuple(k % size for size in sizes) for k in range(max(sizes))}
    return [
        pytest.param(
            *(values := [axis[k] for axis, k in zip(axes, places, strict=True)]),
            marks=pytest.mark.slow if places in chosen else EVERY,
            id="-".join(map(str, values)),
        )
        for places in np.ndindex(*sizes)
    ]


KINDS = ["wald", "profile", "bootstrap", "bca", "bootstrap-t"]


@pytest.mark.parametrize(("pair", "kind", "target"), covering(list(PAIRS), KINDS, TARGETS))
def test_confidence_intervals_are_the_built_in_ones(pair, kind, target):
    replay = {"plan": PLAN, "key": KEY, "resamples": 400} if kind.startswith("b") else {}
    found = both(pair, lambda family: rel.mle(family, DATA).interval(target, kind=kind, **replay))
    np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.parametrize(("pair", "method", "target"), covering(list(PAIRS), METHODS, TARGETS))
def test_posteriors_are_the_built_in_ones(pair, method, target):
    def summaries(family):
        post, kinds = rel.posterior(family, DATA, prior_of(family), method, KEY), ("equal-tailed", "hpd")
        return post.assess(target), [post.interval(TARGETS[1], kind=kind) for kind in kinds[: 1 + method.has_quantiles]]

    # Rounding makes the two families' chains differ, and over half of either's are too short for the lognormal R(30).
    by_chance = [Status.TOO_FEW_DRAWS] if pair == "lognormal" and method.random and target is TARGETS[0] else []
    (ours, ends), (theirs, wanted) = both(pair, summaries, by_chance)
    errors = np.nan_to_num(5 * np.hypot(ours.error, theirs.error))
    same = np.isclose(ours.value, theirs.value, rtol=1e-5, atol=errors, equal_nan=True)
    assert np.all(same | np.isin(ours.status, by_chance) | np.isin(theirs.status, by_chance))
    close(ends, wanted, rtol=0.15 if method.random else 1e-4)


def test_stress_strength_has_its_interval():
    data = LifeData.from_times([0.9, 1.4, 1.7, 2.2, 2.9, 0.3, 0.5, 0.8, 1.1, 1.2], group=["x"] * 5 + ["y"] * 5)
    stronger = targets.stress_strength("x", "y")
    close(*both("Weibull", lambda family: rel.mle(models.Groups({"x": family, "y": family}), data).interval(stronger)))


@pytest.mark.long
def test_linex_of_a_target_that_calls_the_quantile():
    def estimate(family):
        post = rel.posterior(family, DATA, prior_of(family))
        return post.estimate(lambda p: family.quantile(0.1, p), losses.Linex(-1.0))

    close(*both("Weibull", estimate), rtol=1e-5)


def weibull_cdf(t, p):
    return 1 - jnp.exp(-((t / p["s"]) ** p["k"]))


@pytest.mark.parametrize(
    ("cdf", "data", "highest"),
    [
        (lambda t, p: 1 - jnp.exp(p["a"] * p["s"] * (1 - jnp.exp((t / p["s"]) ** p["k"]))), "glass_fibres", -14.317),
        (lambda t, p: (p["a"] ** weibull_cdf(t, p) - 1) / (p["a"] - 1), "carbon_fibres", -141.281),
    ],
)
def test_the_highest_of_several_maxima(cdf, data, highest):
    with quiet():
        fit = rel.mle(Family("typed", ["a", "k", "s"], cdf=cdf), getattr(rel.datasets, data)())
    close(fit.log_likelihood, highest, rtol=0, atol=1e-3)


def test_a_parameter_that_runs_away_is_named():
    lomax = Family("typed", ["a", "b"], cdf=lambda t, p: 1 - (1 + t / p["b"]) ** -p["a"])
    with pytest.warns(
        rel.ReliabilityWarning, match="a goes to infinity and b goes to infinity.*best point seen"
    ) as told:
        assert rel.mle(lomax, LifeData.from_times([1.0, 2.0, 3.0])).status == Status.NO_FINITE_MLE
    # The limit is the exponential with mean 2.
    assert f"is {-3 * np.log(2) - 3:.4f}" in str(told[0].message)


@pytest.mark.parametrize("upper", [1.0, None])
def test_a_support_that_ends(upper):
    kumaraswamy = Family("typed", ["a", "b"], cdf=lambda t, p: 1 - (1 - t ** p["a"]) ** p["b"], upper=upper)
    topp_leone = Family("typed", ["a"], cdf=lambda t, p: (2 * t - t * t) ** p["a"], upper=upper)
    assert topp_leone.reliability(1.9, {"a": 2.0}) == 0
    fit = rel.mle(kumaraswamy.fix(a=1.0), LifeData.from_times([0.1, 0.3, 0.6]))
    close(fit.estimate(targets.mean_life()), 1 / (1 - 3 / np.log(0.9 * 0.7 * 0.4)))
    with pytest.raises(ValueError, match=r"1\.5 is at or beyond 1, where the support"):
        rel.mle(kumaraswamy, LifeData.from_times([0.1, 1.5]))


def test_a_maximum_at_a_closed_end():
    times = stats.fisk(1.5).ppf(np.linspace(0.03, 0.97, 30))
    family = Family(
        "modified Weibull", list("abc"), closed=["c"],
        cdf=lambda t, p: 1 - jnp.exp(-p["a"] * t ** p["b"] * jnp.exp(p["c"] * t)),
    )  # fmt: skip
    with pytest.warns(rel.ReliabilityWarning, match="closed parameter at its end"):
        fit = rel.mle(family, LifeData.from_times(times))
    assert fit.status == Status.ON_BOUNDARY and fit.params["c"] == 0
    close(fit.params["b"], stats.weibull_min.fit(times, floc=0)[0], rtol=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        {"cdf": lambda t, p: gammainc(p["a"], t / p["s"])},
        {"reliability": jax.jit(lambda t, p: 1 - gammainc(p["a"], t / p["s"]))},
        {"pdf": lambda t, p: (t / p["s"]) ** (p["a"] - 1) * jnp.exp(-t / p["s"] - gammaln(p["a"])) / p["s"]},
    ],
    ids=lambda formula: next(iter(formula)),
)
def test_a_gamma_in_each_form_that_papers_give(formula):
    times, running = np.asarray(DATA.exact.time)[:15], [0.21] * 5
    shape, _, scale = stats.gamma.fit(stats.CensoredData(times, right=running), floc=0)
    fit = rel.mle(Family("typed", ["a", "s"], **formula), DATA)
    close([fit.params["a"], fit.params["s"]], [shape, scale], rtol=1e-4)
    assert np.all(np.diag(fit.covariance) > 0)


def test_the_incomplete_beta_has_derivatives_in_its_shapes():
    family, at = (
        Family("typed", ["a", "b"], cdf=lambda t, p: betainc(p["a"], p["b"], t), upper=1.0),
        np.array([2.0, 3.5]),
    )
    slopes = jax.jit(jax.grad(lambda x: family.log_reliability(0.8, {"a": x[0], "b": x[1]})))(at)
    close(
        slopes, [(stats.beta.logsf(0.8, *(at + h)) - stats.beta.logsf(0.8, *(at - h))) / 2e-5 for h in 1e-5 * np.eye(2)]
    )


def test_a_target_and_a_prior_may_be_jitted_or_differentiate():
    slope = jax.grad(lambda p: p["rate"] ** 2 / 2)
    post = rel.posterior(families.exponential, LifeData.from_times([1.0, 2.0]), jax.jit(lambda p: -slope(p)["rate"]))
    close(post.estimate(jax.jit(lambda p: slope(p)["rate"])), 3 / 4)


@pytest.mark.parametrize(
    ("formula", "fault"),
    [
        ({"cdf": lambda t, p: jnp.exp(-p["a"] * t)}, r"F falls at t = .*with a = "),
        ({"cdf": lambda t, p: 2 - 2 * jnp.exp(-p["a"] * t)}, r"F leaves \[0, 1\] at t = .*with a = "),
        ({"cdf": lambda t, p: 0.5 - 0.5 * jnp.exp(-p["a"] * t)}, r"F never nears 1.*with a = "),
        ({"pdf": lambda t, p: 2 * p["a"] * jnp.exp(-p["a"] * t)}, r"integrates to 2, and not to 1, with a = "),
    ],
)
def test_what_is_no_distribution_is_refused(formula, fault):
    with pytest.raises(ValueError, match=fault):
        rel.mle(Family("typed", ["a"], **formula), DATA)


def test_a_defective_cdf_is_fitted():
    family = Family("typed", {"f": (0, 1), "a": (0, np.inf)}, cdf=lambda t, p: p["f"] * (1 - jnp.exp(-p["a"] * t)))
    fit = rel.mle(family, LifeData.from_times([1.0, 2.0, 3.0, 500.0], [1, 1, 1, 0], [1, 1, 1, 7]))
    close([fit.params["f"], fit.params["a"]], [0.3, 0.5])


@pytest.mark.slow
def test_three_parameters_in_a_sweep():
    family = Family("typed", list("abc"), cdf=lambda t, p: 1 - jnp.exp(-p["a"] * t ** p["b"] * jnp.exp(p["c"] * t)))
    bayes, plan = rel.Bayes(dict.fromkeys("abc", dist.Gamma(2.0, 3.0))), plans.ProgressiveTypeII([10] + [0] * 19)
    study = rel.Study(family, {"a": 0.5, "b": 0.7, "c": 0.8}, [plan], {"Bayes": bayes}, list("abc"), 100)
    with quiet():
        table = study.run(KEY).to_frame()
    assert (table.failed + table.flagged).max() <= 1


def test_the_mean_life_has_a_derivative_at_every_shape():
    """At some shapes a node falls where the cumulative hazard is finite and its derivative is not."""

    def mean(shape):
        return targets.mean_life().value(WEIBULL.traced(), Params({"shape": shape, "scale": jnp.ones(())}))

    shapes = np.linspace(0.7, 4.0, 600)
    expected = -special.gamma(1 + 1 / shapes) * special.digamma(1 + 1 / shapes) / shapes**2
    close(jax.jit(jax.vmap(jax.grad(mean)))(shapes), expected, atol=1e-7)


def beta_pdf(t, p):
    a, b = p["a"], p["b"]
    return jnp.exp(gammaln(a + b) - gammaln(a) - gammaln(b)) * t ** (a - 1) / (1 + t) ** (a + b)


@pytest.mark.parametrize("curve", [{"pdf": beta_pdf}, {"cdf": lambda t, p: betainc(p["a"], p["b"], t / (1 + t))}])
def test_a_beta_function_keeps_its_digits_where_a_search_runs_away(curve):
    """As b grows, b T is gamma. Each log Gamma is then 1e15, and its rounding alone would move the likelihood."""
    times = np.array([0.4, 1.1, 2.5])
    found = rel.log_likelihood(
        Family("typed", ["a", "b"], **curve), LifeData.from_times(times / 1e14), {"a": 1.7, "b": 1e14}
    )
    close(found, np.sum(stats.gamma.logpdf(times, 1.7) + np.log(1e14)), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "c", "t"),
    [
        ("Marshall-Olkin Weibull", 1e-30, 1e-20),
        ("Marshall-Olkin Weibull", 1e30, 20.0),
        ("transmuted Weibull", 1 - 2.0**-40, 12.0),
        ("transmuted Weibull", 2.0**-40 - 1, 1e-9),
    ],
)
def test_a_formula_that_is_linear_in_a_parameter_keeps_its_digits_at_the_ends_of_its_range(name, c, t):
    model, params = zoo_family(name), {"a": 1.5, "b": 1.2, "c": c}
    close([model.log_pdf(t, params), model.log_reliability(t, params)], exact.logs(name, t, params.values()), 1e-11)
