"""Hyperpriors, truths drawn from a prior, calibration and power scaling, against closed forms."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxrel as rel
from jaxrel import LifeData, families, plans
from jaxrel._language.study_file import read_study
from tests.support import KEY, close

EXPONENTIAL, TIMES = families.exponential, LifeData.from_times([1.0, 3.0, 2.0, 0.5])
HIERARCHY = {"b": dist.Gamma(4.0, 1.0), "rate": lambda p: dist.Gamma(3.0, p["b"])}


@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        (None, 1e-6),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [
                (rel.methods.TierneyKadane(), 0.02),
                (rel.methods.Importance(), 5e-3),
                (rel.methods.Metropolis(), 0.04),
            ]
        ),
    ],
)
def test_a_hyperparameter_has_a_posterior(method, rtol):
    def mean(function):
        return integrate.quad(
            lambda b: function(b) * stats.gamma.pdf(b, 4) * b**3 / (b + 6.5) ** 7, 0, np.inf, epsabs=0
        )[0]

    post, total = rel.posterior(EXPONENTIAL, TIMES, HIERARCHY, method, KEY), mean(lambda b: 1)
    close(
        [post.estimate("b"), post.estimate("rate")],
        [mean(lambda b: b) / total, mean(lambda b: 7 / (b + 6.5)) / total],
        rtol,
    )


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (HIERARCHY | {"c": dist.Gamma(1.0, 1.0)}, "unknown parameter 'c'"),
        ({"rate": dist.Gamma(1.0, 1.0), "b": lambda p: dist.Gamma(1.0, p["rate"])}, "unknown parameter 'b'"),
        (HIERARCHY | {"b": lambda p: dist.Gamma(1.0, p["rate"])}, "read themselves or each other"),
        (HIERARCHY | {"b": rel.priors.PlugIn()}, "empirical_bayes"),
    ],
)
def test_bad_hierarchies(prior, words):
    with pytest.raises(ValueError, match=words):
        rel.posterior(EXPONENTIAL, TIMES, prior)


def test_lindley_has_no_mle_to_expand_about():
    with pytest.raises(ValueError, match="hyperparameter b has none"):
        rel.posterior(EXPONENTIAL, TIMES, HIERARCHY, rel.methods.Lindley())


def conjugate(rate, replicates=20_000):
    prior = {"rate": dist.Gamma(3.0, rate)}
    return rel.Study(EXPONENTIAL, prior, [plans.Complete(10)], {"Bayes": rel.Bayes(prior)}, ["rate"], replicates)


@pytest.mark.long
def test_the_bayes_risk_is_a_times_a_plus_1_over_b_squared_times_a_plus_n_plus_1(tmp_path):
    row = conjugate(2.0).run(KEY, checkpoint=tmp_path).to_frame().iloc[0]
    close([row.risk, row.truth], [3 * 4 / 14 / 4, 1.5], atol=4 * max(row.risk_mcse, 0.006))
    assert row.parameters == "rate ~ Gamma(3, 2)"
    with pytest.raises(ValueError, match="truths"):
        conjugate(2.5).run(KEY, checkpoint=tmp_path)


@pytest.mark.slow
def test_the_derivative_of_the_bayes_risk():
    value, slope = jax.value_and_grad(lambda rate: rel.sensitivity.risk(conjugate(rate), KEY)[0])(2.0)
    close([value, slope], [3 * 4 / 14 / 4, -2 * 3 * 4 / 14 / 8], 0.06)


@pytest.mark.parametrize(
    ("entry", "words"), [(rel.priors.Power(1), "proper distribution"), (dist.Normal(1.0, 1.0), "truncate")]
)
def test_a_truth_that_cannot_be_drawn(entry, words):
    with pytest.raises(ValueError, match=words):
        rel.Study(EXPONENTIAL, {"rate": entry}, [plans.Complete(5)], {"MLE": rel.MaximumLikelihood()}, ["rate"], 10)


@pytest.mark.slow
def test_a_study_file_draws_a_hierarchy(tmp_path):
    (path := tmp_path / "study.toml").write_text(
        """family = "exponential"
        truth = { b = "gamma(4, 1)", rate = "gamma(3, b)" }
        plans = ["Complete(5)"]
        targets = ["rate", "b"]
        replicates = 2000
        estimators.Bayes.prior = { b = "gamma(4, 1)", rate = "gamma(3, b)" }"""
    )
    table = read_study(str(path)).study.run(KEY, checkpoint=tmp_path / "saved").to_frame()
    close(table.truth, [1.0, 4.0], 0.07)
    assert (abs(table.bias) < 4 * table.bias_mcse).all()


@pytest.mark.slow
def test_calibration_passes_the_right_prior_and_fails_a_wrong_one():
    assert rel.calibration(EXPONENTIAL, HIERARCHY, plans.Complete(5), jax.random.key(1)).ok
    narrow = {"rate": dist.Gamma(30.0, 30.0)}
    assert not rel.calibration(EXPONENTIAL, narrow, plans.Complete(5), KEY, truth={"rate": dist.Gamma(3.0, 3.0)}).ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "b", "diagnosis"), [(1.0, 0.1, "none"), (30.0, 10.0, "prior-data conflict"), (1e4, 1.6e4, "strong")]
)
def test_power_scaling(a, b, diagnosis):
    def law(prior, likelihood):
        return stats.gamma(prior * (a - 1) + 1 + 4 * likelihood, scale=1 / (prior * b + 6.5 * likelihood))

    def distance(other):
        """The cumulative Jensen-Shannon distance as Nguyen and Vreeken (2015) define it, from both sides."""
        x, found = np.linspace(*law(1, 1).ppf(stats.norm.cdf([-3.5, 3.5])), 4001), []
        for p, q in ((law(1, 1).cdf(x), other.cdf(x)), (law(1, 1).sf(x), other.sf(x))):
            found.append(np.sqrt(np.sum(p * np.log2(2 * p / (p + q)) + q * np.log2(2 * q / (p + q))) / np.sum(p + q)))
        return max(found) / np.log2(1.0001)

    row = rel.sensitivity.power_scaling(EXPONENTIAL, TIMES, {"rate": dist.Gamma(a, b)}).iloc[0]
    mean = (a + 4) / (b + 6.5)
    close(
        [row.prior_derivative, row.likelihood_derivative],
        np.array([a - 1 - mean * b, 4 - mean * 6.5]) / (b + 6.5),
        1e-4,
        1e-7,
    )
    close([row.prior, row.likelihood], [distance(law(1.0001, 1)), distance(law(1, 1.0001))], 0.02, 1e-4)
    assert row.diagnosis.startswith(diagnosis)
