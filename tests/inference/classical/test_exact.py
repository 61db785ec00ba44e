"""Exact and pivotal intervals, rank regression, and corrections of bias."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betaln
from scipy import special, stats

import jaxrel as rel
from jaxrel import LifeData, families, planning, plans, targets
from tests.cli.test_cli import run
from tests.cli.test_models import as_json
from tests.support import KEY, close, quiet

WEIBULL, EXPONENTIAL, B10 = families.weibull, families.exponential, targets.quantile(0.1)
TRUTH, SIX = {"shape": 2.0, "scale": 5.0}, np.array([16.0, 34, 53, 75, 93, 120])
PROGRESSIVE = plans.ProgressiveTypeII([3, 0, 0, 1, 0, 2])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["exact", "pivotal"])
def test_the_exponential_has_the_chi_square_interval(kind):
    fit, total = rel.mle(EXPONENTIAL, PROGRESSIVE.observe(SIX)), SIX @ (PROGRESSIVE.removals + 1)
    found = fit.interval(targets.mean_life(), 0.9, kind, plan=PROGRESSIVE, key=KEY, resamples=20_000)
    close(found, total / stats.gamma.ppf([0.95, 0.05], 6), 0.02)


@pytest.mark.long
def test_one_inspection_has_clopper_and_pearsons_interval():
    plan = plans.Inspection(20, [3.0])
    found = rel.mle(EXPONENTIAL, plan.observe([2])).interval(
        targets.cdf(3.0), kind="exact", plan=plan, key=KEY, resamples=20_000
    )
    close(found, stats.binomtest(2, 20).proportion_ci(), 0.05)


@pytest.mark.long
def test_a_complete_lognormal_sample_has_students_interval():
    fit, logs = rel.mle(families.lognormal, LifeData.from_times(SIX)), np.log(SIX)
    close(
        fit.interval("mu", kind="pivotal", key=KEY, resamples=40_000),
        stats.t.interval(0.95, 5, logs.mean(), stats.sem(logs)),
        0.01,
    )
    tolerance = stats.nct.ppf([0.975, 0.025], 5, stats.norm.ppf(0.9) * 6**0.5) * stats.sem(logs)
    close(np.log(fit.interval(B10, kind="pivotal", key=KEY, resamples=40_000)), logs.mean() - tolerance, 0.03)


def covers(model, truth, plan, estimator, wanted, replicates):
    with quiet():
        found = rel.Study(model, truth, [plan], {"x": estimator}, wanted, replicates, 0.9).run(KEY).to_frame()
    assert np.all(np.abs(found.coverage - 0.9) < 3.5 * found.coverage_mcse), found.coverage
    assert np.all(found.interval_failed == found.failed)


@pytest.mark.parametrize(
    "plan",
    [
        pytest.param(plans.TypeII(10, 4), marks=pytest.mark.exhaustive),
        pytest.param(PROGRESSIVE, marks=pytest.mark.exhaustive),
        pytest.param(plans.HybridTypeI(12, 6, 0.7), marks=pytest.mark.slow),
        pytest.param(plans.HybridTypeII(10, 3, 0.5), marks=pytest.mark.exhaustive),
    ],
    ids=repr,
)
def test_exact_intervals_hold_their_level(plan):
    covers(EXPONENTIAL, {"rate": 1.0}, plan, rel.MaximumLikelihood("exact", resamples=300), ["rate"], 2000)


@pytest.mark.parametrize(
    ("plan", "estimator"),
    [
        pytest.param(
            plans.TypeII(10, 5), rel.MaximumLikelihood("pivotal", resamples=199), marks=pytest.mark.exhaustive
        ),
        pytest.param(PROGRESSIVE, rel.RankRegression(resamples=199), marks=pytest.mark.slow),
        pytest.param(plans.TypeII(10, 5), rel.CorrectedShape(resamples=199), marks=pytest.mark.exhaustive),
    ],
)
def test_pivotal_intervals_hold_their_level(plan, estimator):
    covers(WEIBULL, TRUTH, plan, estimator, ["shape", B10, targets.reliability(2.0)], 8000)


def test_published_lines():
    """ReliaWiki prints the first slope cut short, as 1.4301. The second line is from the R package weibulltools."""
    shape = rel.rank_regression(WEIBULL, LifeData.from_times(SIX), "y", "exact").params["shape"]
    ranks = special.betaincinv(np.arange(1, 7), np.arange(6, 0, -1), 0.5)
    close([shape, np.floor(1e4 * shape)], [stats.linregress(np.log(SIX), np.log(-np.log1p(-ranks))).slope, 14301])
    fit = rel.rank_regression(
        WEIBULL, LifeData.from_times([315, 386, 487, 509, 512, 613, 660, 725, 753, 811, 848, 872])
    )
    close([fit.params["shape"], fit.params["scale"]], [3.533522, 693.382089], atol=5e-7)


@pytest.mark.parametrize("positions", ["benard", "exact"])
def test_suspensions_and_ties_have_johnsons_ranks(positions):
    time, failed = np.array([5.0, 9, 12, 12, 12, 20, 31, 40, 44]), np.array([0, 1, 1, 1, 0, 1, 0, 1, 0], bool)
    ranks = [0.0]
    for left in np.arange(9, 0, -1)[failed]:
        ranks.append(ranks[-1] + (10 - ranks[-1]) / (1 + left))
    ranks = np.array(ranks[1:])
    shares = (ranks - 0.3) / 9.4 if positions == "benard" else special.betaincinv(ranks, 10 - ranks, 0.5)
    line = stats.linregress(stats.norm.ppf(shares), np.log(time[failed]))
    data = LifeData.from_times([5, 9, 12, 12, 20, 31, 40, 44], [0, 1, 1, 0, 1, 0, 1, 0], [1, 1, 2, 1, 1, 1, 1, 1])
    fit = rel.rank_regression(families.lognormal, data, "x", positions)
    close([fit.params["mu"], fit.params["sigma"], fit.r_squared], [line.intercept, line.slope, line.rvalue**2])
    close(rel.plots.probability(fit).lines[1].get_ydata(), stats.norm.ppf(shares))
    hazards = -np.log1p(-shares)
    close(
        rel.rank_regression(EXPONENTIAL, data, "y", positions).params["rate"],
        time[failed] @ hazards / np.sum(time[failed] ** 2),
    )


@pytest.mark.long
def test_a_typed_family_has_its_own_paper():
    typed = families.Family("mine", ["a", "b"], cdf=lambda t, p: 1 / (1 + p["b"] * t ** -p["a"]))
    line = stats.linregress(np.log(1e6 * SIX), special.logit((np.arange(1, 7) - 0.3) / 6.4))
    fit = rel.rank_regression(typed, LifeData.from_times(1e6 * SIX), "y")
    close([fit.params["a"], np.log(fit.params["b"])], [line.slope, -line.intercept])


@pytest.mark.long
def test_what_has_no_line_has_a_status():
    with quiet():
        assert rel.rank_regression(families.gamma, LifeData.from_times(SIX)).status == rel.Status.NO_PIVOT
        assert rel.rank_regression(WEIBULL, LifeData.from_times([3.0, 3.0])).status == rel.Status.TOO_FEW_FAILURES
        assert rel.corrected_shape(WEIBULL, LifeData.from_times([2.0, 3.0])).status == rel.Status.TOO_FEW_FAILURES
    with pytest.warns(rel.ReliabilityWarning, match="location and scale"):
        assert np.isnan(
            rel.mle(families.gompertz, LifeData.from_times(SIX)).interval(B10, kind="pivotal", key=KEY)
        ).all()


@pytest.mark.long
def test_rank_regression_on_the_command_line(capsys, tmp_path):
    (path := tmp_path / "six.csv").write_text("Hours\n" + "\n".join(map(str, SIX)))
    options = "--family", "weibull", "--estimator", "rry", "--positions", "exact"
    found = as_json(capsys, path, *options, "--report", tmp_path / "six.html")
    close([found["params"]["shape"], found["r_squared"]], [1.4301, 0.9956**2], 1e-4)
    assert found["interval"] == "pivotal" and all(
        row["low"] < row["estimate"] < row["high"] for row in found["estimates"]
    )
    assert "no information matrix" in run(capsys, "fit", path, *options, "--interval", "wald")[2]


@pytest.mark.long
def test_the_corrected_shape_is_nearly_unbiased():
    estimators = {"MLE": rel.MaximumLikelihood(), "Ross": rel.CorrectedShape()}
    found = rel.Study(WEIBULL, TRUTH, [plans.Complete(8), plans.TypeII(20, 8)], estimators, ["shape"], 10_000).run(KEY)
    plain, corrected = found.to_frame().bias.to_numpy().reshape(2, 2).T
    assert np.all(np.abs(corrected) < plain / 5)


@pytest.mark.long
def test_published_biases():
    """From Mazucheli, Menezes and Nadarajah (2017)."""
    frechet = families.Family(
        "Frechet", ["shape", "scale"], cdf=lambda t, p: jnp.exp(-((p["scale"] / t) ** p["shape"]))
    )
    found = planning.bias(frechet, {"shape": 1.769, "scale": 1.8916}, plans.Complete(100))
    close(list(found.values()), [0.024404, 0.007305], atol=1e-6)


@pytest.mark.exhaustive
def test_the_published_bias_of_the_beta_distribution():
    def log_pdf(t, p):
        return (p["a"] - 1) * jnp.log(t) + (p["b"] - 1) * jnp.log1p(-t) - betaln(p["a"], p["b"])

    beta = families.Family("beta", ["a", "b"], log_pdf=log_pdf, upper=1.0)
    close(
        list(planning.bias(beta, {"a": 5.941, "b": 21.2024}, plans.Complete(48)).values()), [0.3582, 1.3315], atol=5e-5
    )


@pytest.mark.long
def test_the_bias_under_censoring():
    truth, mean, chance = {"rate": 2.0}, targets.mean_life(), -np.expm1(-1.0)
    # This one is simulated, with a standard error of 1.1%.
    close(planning.bias(EXPONENTIAL, truth, PROGRESSIVE, KEY)["rate"], 2 / 6, 0.04)
    # The mean life is estimated by a ratio of two sums, whose first-order bias is known.
    found = planning.bias(EXPONENTIAL, truth, plans.TypeI(30, 0.5), targets=[mean])["mean life"]
    close(found, 0.5 * np.exp(-1.0) / (30 * chance**2))
    fit = rel.mle(EXPONENTIAL, (plan := plans.TypeII(10, 6)).observe(SIX))
    close(fit.cox_snell("rate", plan=plan), 5 / (SIX.sum() + 4 * 120))
    with pytest.warns(rel.ReliabilityWarning, match="true bias may be infinite"):
        assert np.isnan(planning.bias(EXPONENTIAL, truth, plans.TypeII(10, 1))["rate"])


@pytest.mark.slow
def test_corrected_estimates_in_a_study():
    estimators = {"MLE": rel.MaximumLikelihood(), "corrected": rel.MaximumLikelihood(bias_corrected="cox-snell")}
    found = rel.Study(WEIBULL, TRUTH, [plans.TypeI(30, 5.0)], estimators, ["shape"], 4000).run(KEY).to_frame()
    assert found.bias[0] > 10 * found.bias_mcse[0] and abs(found.bias[1]) < 3 * found.bias_mcse[1]


@pytest.mark.long
def test_the_best_removals_are_the_best_of_all():
    def outlook(removals):
        """From the density of each failure's cumulative hazard, which is a sum of exponentials."""
        rates, u = np.cumsum(removals[::-1] + 1)[::-1], np.arange(-25, 3.5, 0.02)
        densities = [
            sum(
                np.prod(rates[:i]) / np.prod(np.delete(rates[:i], j) - rates[j]) * np.exp(u - rates[j] * np.exp(u))
                for j in range(i)
            )
            for i in range(1, rates.size + 1)
        ]
        scores, slope = np.stack([1 + u, -2 + 0 * u]), np.array([-np.log(-np.log(0.9)) / 2, 1])
        information = (scores * sum(densities) * 0.02) @ scores.T
        b10 = 5 * (-np.log(0.9)) ** 0.5
        return b10**2 * slope @ np.linalg.solve(information, slope), densities[-1] @ (5 * np.exp(u / 2)) * 0.02

    def cost(variance, duration):
        return variance + 0.01 * duration

    expected = min(cost(*outlook(np.asarray(plan.removals))) for plan in plans.removal_schemes(12, 4))
    found = planning.optimal_removals(WEIBULL, TRUTH, B10, 12, 4, cost)
    close([found.cost, found.variance, found.duration], [expected, *outlook(np.asarray(found.plan.removals))])
    assert planning.optimal_removals(WEIBULL, TRUTH, "scale", 100, 30).plan.n == 100


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.interval("shape", kind="exact", plan=plans.Complete(6), key=KEY), "one free parameter"),
        (lambda fit: fit.r_squared, "for rank_regression"),
        (lambda fit: rel.mps(WEIBULL, fit.data).cox_snell("shape", plan=plans.Complete(6)), "that of the MLE"),
        (lambda fit: rel.rank_regression(families.weibull3, fit.data), "a location and a scale"),
        (lambda fit: rel.rank_regression(WEIBULL, LifeData.from_intervals([1, 2], [2, 3])), "timed exactly"),
        (lambda fit: rel.corrected_shape(families.lognormal, fit.data), "families.weibull"),
        (lambda fit: planning.bias(WEIBULL, TRUTH, PROGRESSIVE), "key"),
        (
            lambda fit: planning.bias(families.weibull3, TRUTH | {"threshold": 1.0}, plans.Complete(9)),
            "end of the support",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call(rel.mle(WEIBULL, LifeData.from_times(SIX)))
