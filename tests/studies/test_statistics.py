"""Any statistic of simulated tests: `simulate`, tests and their power, and estimators of the targets themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import gamma
from scipy import stats

import jaxrel as rel
from jaxrel import families, planning, plans, targets
from jaxrel._inference.checking.nested import _chi_square_tail
from tests.cli.test_cli import run
from tests.support import HALF_LOGISTIC, KEY, close, quiet

EXPONENTIAL, UNIT, PLAN = families.exponential, {"rate": 1.0}, plans.TypeII(12, 8)
MEAN = targets.mean_life()


def total_time(data):
    return data.exact.count @ data.exact.time + data.right.count @ data.right.time


def is_unit(data):
    """The exact test against a higher rate, if the test stops at a failure."""
    return gamma.cdf(total_time(data), data.failures)


def test_its_tests_are_those_of_a_study():
    study = rel.Study(EXPONENTIAL, UNIT, [PLAN], {"MLE": rel.MaximumLikelihood()}, ["rate"], 300)
    found = rel.simulate(
        EXPONENTIAL, UNIT, PLAN, lambda x: {"rate": 8 / total_time(x), "times": x.exact.time}, KEY, 300
    )
    close(found["rate"], study.run(KEY, keep=True).estimates().estimate)
    assert found["times"].shape == (300, 8)


@pytest.mark.long
def test_the_truth_may_be_a_prior_a_posterior_or_a_fit():
    prior, data = {"rate": dist.Gamma(3.0, 2.0)}, PLAN.observe(np.arange(1, 9) / 12)
    for truth, law in (
        (prior, stats.betaprime(8, 3, scale=2)),
        (rel.posterior(EXPONENTIAL, data, prior), stats.betaprime(8, 11, scale=2 + 68 / 12)),
        (rel.mle(EXPONENTIAL, data), stats.gamma(8, scale=68 / 12 / 8)),
    ):
        assert stats.kstest(rel.simulate(EXPONENTIAL, truth, PLAN, total_time, KEY, 4000), law.cdf).pvalue > 0.001


def test_it_can_be_differentiated():
    slope = jax.grad(lambda rate: rel.simulate(EXPONENTIAL, {"rate": rate}, PLAN, total_time, KEY, 4000).mean())(2.0)
    close(slope, -8 / 4, 0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    "plan", [PLAN, plans.ProgressiveTypeII([2, 0, 0, 1, 0, 0, 0, 3])], ids=["Type-II", "progressive"]
)
def test_size_and_power(plan):
    tests = {"exact": rel.Test(is_unit), "bold": rel.Test(is_unit, size=0.2)}
    result = rel.Study(EXPONENTIAL, [UNIT, {"rate": 2.0}], [plan], tests, [], replicates=20_000).run(KEY)
    found = result.tests()
    expected = [stats.gamma.cdf(rate * stats.gamma.ppf(size, 8), 8) for rate in (1, 2) for size in (0.05, 0.2)]
    assert np.all(np.abs(found.power - expected) < 4 * found.power_mcse)
    close(found.power_mcse, np.sqrt(found.power * (1 - found.power) / 19_999))
    close(result.difference("bold", "exact").difference, np.diff(found.power)[::2])
    assert "power" in repr(result) and "power_mcse" in result.to_csv()


@pytest.mark.long
def test_a_critical_value_gives_an_exact_test_under_a_hybrid_plan():
    plan = plans.HybridTypeI(12, 8, 0.9)

    def rate(data):
        return data.failures / total_time(data)

    limit = planning.critical_value(EXPONENTIAL, UNIT, plan, rate, KEY, replicates=40_000)
    life = np.sort(np.random.default_rng(0).exponential(size=(200_000, 12)))
    end = np.minimum(life[:, 7:8], 0.9)
    close(np.mean(np.sum(life <= end, 1) / np.minimum(life, end).sum(1) > limit), 0.05, atol=0.004)
    close(
        planning.critical_value(EXPONENTIAL, UNIT, PLAN, total_time, KEY, side="lower"), stats.gamma.ppf(0.05, 8), 0.02
    )


@pytest.mark.slow
def test_the_fits_that_a_function_asks_for_are_those_of_plain_calls():
    family = families.Family("mine", ["a", "b"], cdf=lambda t, p: 1 / (1 + (t / p["b"]) ** -p["a"]))

    def likelihood_ratio(data):
        return rel.likelihood_ratio_test(rel.mle(family.fix(a=2.0), data), rel.mle(family, data)).p_value

    study = rel.Study(
        family,
        {"a": 3.0, "b": 1.0},
        [PLAN, plans.TypeII(20, 15)],
        {"LR": rel.Test(likelihood_ratio)},
        [],
        replicates=300,
    )
    found = study.run(KEY, keep=True).estimates()
    for cell, index in ((0, 7), (1, 250)):
        data = study.design.cells[cell].data(KEY, np.uint32(index))
        close(found[found.cell == cell].estimate.iloc[index], likelihood_ratio(data), 1e-5)


@pytest.mark.long
def test_a_test_on_the_boundary_is_the_same_when_traced():
    data = plans.TypeI(60, 4.0).sample(KEY, rel.models.Defective(EXPONENTIAL), {"rate": 1.0, "fraction": 0.9})

    def p_value(data):
        return rel.likelihood_ratio_test(
            rel.mle(EXPONENTIAL, data), rel.mle(rel.models.Defective(EXPONENTIAL), data)
        ).p_value

    with quiet():
        close(jax.jit(p_value)(data), p_value(data))


@pytest.mark.long
def test_an_estimator_of_a_target_with_its_own_limits():
    low, high = stats.gamma.ppf([0.95, 0.05], 8)

    def shrunk(data):
        mean = rel.mle(EXPONENTIAL, data).estimate(MEAN)
        return (mean + 1.5) / 2, 8 * mean / low, 8 * mean / high

    estimators = {"shrunk": rel.Estimator(shrunk), "MLE": rel.MaximumLikelihood(), "test": rel.Test(is_unit)}
    result = rel.Study(EXPONENTIAL, UNIT, [PLAN], estimators, [MEAN], 20_000, level=0.9).run(KEY)
    row = result.to_frame().set_index("estimator").loc["shrunk"]
    for name, expected in {"bias": 0.25, "mse": 0.25**2 + 1 / 32, "coverage": 0.9}.items():
        assert abs(row[name] - expected) < 4 * row[f"{name}_mcse"]
    assert list(result.to_frame().estimator) == ["shrunk", "MLE"] and list(result.tests().test) == ["test"]


@pytest.mark.long
def test_a_checkpoint_resumes_and_knows_the_function(tmp_path):
    def study(function, replicates):
        estimators = {
            "test": rel.Test(function),
            "mine": rel.Estimator(lambda data: {"mean life": total_time(data) / 9}),
        }
        return rel.Study(EXPONENTIAL, UNIT, [PLAN], estimators, [MEAN], replicates)

    study(is_unit, 200).run(KEY, checkpoint=tmp_path)
    close(study(is_unit, 400).run(KEY, checkpoint=tmp_path).tests().power, study(is_unit, 400).run(KEY).tests().power)
    with pytest.raises(ValueError, match="function of 'test'"):
        study(lambda data: is_unit(data) ** 1.01, 400).run(KEY, checkpoint=tmp_path)


@pytest.mark.long
def test_a_study_file_of_a_likelihood_ratio_test(tmp_path, capsys):
    lines = [
        'family = "weibull"',
        "truth = { shape = 1.0, scale = 1.0 }",
        'plans = ["Complete(40)"]',
        "replicates = 8000",
    ]
    (path := tmp_path / "power.toml").write_text(
        "\n".join([*lines, "[estimators.LR]", 'null = "exponential"', "size = 0.1"])
    )
    assert run(capsys, "study", path, "--out", tmp_path)[0] == 0
    close(pd.read_csv(tmp_path / "summary.csv").power, 0.1, 0.15)


@pytest.mark.slow
def test_sample_sizes():
    sizes, truth = np.arange(2, 60), {"rate": 2.0}
    needed = sizes[stats.gamma.cdf(2 * stats.gamma.ppf(0.05, sizes), sizes) >= 0.9][0]
    assert (
        abs(planning.sample_size(EXPONENTIAL, truth, plans.Complete, rel.Test(is_unit), KEY, power=0.9).n - needed) <= 1
    )
    mle, z = rel.MaximumLikelihood(), stats.norm.ppf(0.975)
    found = planning.sample_size(EXPONENTIAL, truth, plans.Complete, mle, KEY, width=0.31, target=MEAN)
    assert abs(found.n - (z / np.arcsinh(0.31)) ** 2 - 0.5) <= 1 and found.tried[found.n - 1] > 0.31 >= found.value
    with pytest.raises(ValueError, match="do not reach"):
        planning.sample_size(EXPONENTIAL, truth, plans.Complete, mle, KEY, risk=1e-4, target=MEAN, between=(20, 20))


def test_a_p_value_outside_its_range_has_a_status():
    study = rel.Study(EXPONENTIAL, UNIT, [PLAN], {"wrong": rel.Test(total_time)}, [], replicates=100)
    with pytest.warns(rel.ReliabilityWarning, match=r"outside \[0, 1\]"):
        assert study.run(KEY).tests().causes[0] == "NOT_A_P_VALUE 100"


def test_a_fit_that_fails_gives_its_status():
    with pytest.warns(rel.ReliabilityWarning, match="no finite maximum"):
        found = rel.simulate(
            EXPONENTIAL, UNIT, plans.TypeI(3, 0.2), lambda x: rel.mle(EXPONENTIAL, x).params, KEY, 2000
        )
    close(np.isnan(found["rate"]).mean(), np.exp(-0.6), 0.07)


def study_of(estimator, wanted=(), level=None):
    return rel.Study(HALF_LOGISTIC, {"scale": 1.0}, [plans.TypeI(10, 1.0)], {"x": estimator}, wanted, 100, level)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: study_of(rel.Test(lambda x: jnp.exp(-jnp.mean(x.exact.time)))), "depends on padding"),
        (lambda: rel.simulate(EXPONENTIAL, UNIT, plans.TypeI(10, 1.0), lambda x: x.exact.time.mean(), KEY), "padding"),
        (lambda: rel.simulate(EXPONENTIAL, UNIT, PLAN, lambda x: np.median(x.exact.time), KEY), "jax.numpy"),
        (lambda: rel.simulate(EXPONENTIAL, 1.0, PLAN, total_time, KEY), "truth must be"),
        (lambda: study_of(rel.Test(lambda x: x.failures > 3)), "its p-value"),
        (lambda: study_of(rel.Test(is_unit, size=5)), "between 0 and 1"),
        (lambda: study_of(rel.MaximumLikelihood()), "targets must not be empty"),
        (lambda: study_of(rel.Estimator(total_time), [MEAN], 0.9), r"\(estimate, low, high\)"),
        (lambda: study_of(rel.Estimator(total_time), [MEAN, "scale"]), "a dict from each of 'mean life', 'scale'"),
        (lambda: planning.sample_size(EXPONENTIAL, UNIT, plans.Complete, rel.Test(is_unit), KEY, risk=1), "a power"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("degrees", [1, 2, 3, 8, 41])
def test_the_chi_square_tail(degrees):
    x = np.array([0.0, 1e-9, 0.3, 7.0, 90.0])
    close(_chi_square_tail(jnp.asarray(x), degrees), stats.chi2.sf(x, degrees), 1e-10)
