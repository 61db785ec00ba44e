"""A user's criterion and the density power divergence, against formulas that SciPy minimises."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, families, models, plans, terms
from tests.cli.test_cli import run
from tests.support import KEY, close, quiet

WEIBULL, EXPONENTIAL, ALPHA = families.weibull, families.exponential, 0.4
LIVES = np.sort(np.append(5 * np.random.default_rng(0).weibull(2.0, 28), [60.0, 900.0]))
DATA = LifeData.from_times(LIVES)


def squares(data, params):
    return data.exact.count @ (data.exact.time - 1 / params["rate"]) ** 2


def weibull(x):
    return stats.weibull_min(np.exp(x[0]), scale=np.exp(x[1]))


def agrees(data, divergence, start=(0.7, 1.6), model=WEIBULL):
    best = optimize.minimize(divergence, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-14})
    fit = rel.minimum_divergence(model, data, ALPHA)
    close([np.log(fit.params[x]) if "." not in x else fit.params[x] for x in fit.estimated], best.x, 1e-5)
    return fit


def integral(law, end=np.inf):
    return integrate.quad(lambda t: law.pdf(t) ** (1 + ALPHA), 0, min(end, law.isf(1e-14)), epsabs=1e-12)[0]


def test_least_squares_has_the_mean_and_its_robust_error():
    fit = rel.Criterion(squares).fit(EXPONENTIAL, DATA)
    mean = rel.targets.mean_life()
    close([fit.estimate(mean), fit.standard_error(mean)], [LIVES.mean(), LIVES.std() / 30**0.5])


@pytest.mark.long
def test_a_criterion_in_a_posterior():
    criterion, prior = rel.Criterion(lambda data, params: squares(data, params) / 4e4), {"rate": dist.Gamma(3.0, 60.0)}
    rate = np.linspace(1e-4, 0.6, 200_001)
    weights = stats.gamma.pdf(rate, 3, scale=1 / 60) * np.exp(-np.sum((LIVES[:, None] - 1 / rate) ** 2, 0) / 4e4)
    close(
        rel.posterior(criterion.as_likelihood(EXPONENTIAL, DATA), DATA, prior).estimate("rate"),
        rate @ weights / weights.sum(),
        1e-5,
    )


@pytest.mark.long
def test_a_robust_posterior():
    prior = {"shape": dist.LogNormal(0.0, 1.0), "scale": dist.LogNormal(2.0, 2.0)}
    u, v = np.meshgrid(np.arange(-1.2, 3, 0.01), np.arange(-9, 13, 0.01))
    shape, scale, unit = np.exp(u), np.exp(v), stats.gmean(LIVES)
    power = 1 + ALPHA * (1 - 1 / shape)
    area = (unit * shape / scale) ** ALPHA * special.gamma(power) / (1 + ALPHA) ** power
    gains = sum((unit * stats.weibull_min.pdf(t, shape, scale=scale)) ** ALPHA for t in LIVES)
    weights = special.softmax(gains / ALPHA - 30 * area / (1 + ALPHA) - u**2 / 2 - (v - 2) ** 2 / 8)
    post = rel.posterior(rel.MinimumDivergence(ALPHA).as_likelihood(WEIBULL), DATA, prior)
    close(post.estimate("shape"), np.sum(weights * shape), 1e-3)


@pytest.mark.long
def test_a_complete_sample():
    fit = agrees(DATA, lambda x: integral(weibull(x)) - (1 + 1 / ALPHA) * np.mean(weibull(x).pdf(LIVES) ** ALPHA))
    larger = rel.minimum_divergence(WEIBULL, LifeData.from_times(1e6 * LIVES), ALPHA)
    close([larger.params["shape"], larger.standard_error("shape")], [fit.params["shape"], fit.standard_error("shape")])
    close(rel.minimum_divergence(WEIBULL, DATA, 0).params["shape"], rel.mle(WEIBULL, DATA).params["shape"])


@pytest.mark.long
def test_censored_lives():
    time, failed = np.minimum(LIVES, 7.0), (LIVES < 7) & (np.arange(30) % 5 != 2)
    left = np.cumprod(1 - failed / np.arange(30, 0, -1))

    def divergence(x):
        law = weibull(x)
        beyond = (law.sf(7.0) / 7.0) ** ALPHA
        seen = -np.diff(left, prepend=1.0) @ law.pdf(time) ** ALPHA + left[-1] * beyond
        return integral(law, 7.0) + law.sf(7.0) * beyond - (1 + 1 / ALPHA) * seen

    agrees(LifeData.from_times(time, failed), divergence)


@pytest.mark.long
def test_inspections():
    times, counts = np.array([2.0, 4.0, 5.0, 7.0]), np.array([5, 12, 0, 14, 9])

    def multinomial(x):
        chances = np.diff(np.r_[0, weibull(x).cdf(times), 1])
        return np.sum(chances ** (1 + ALPHA) - (1 + 1 / ALPHA) * counts / 40 * chances**ALPHA)

    agrees(plans.Inspection(40, times).observe(counts[:4]), multinomial)
    failed, load = np.array([2, 9, 7, 18]), np.array([0.0, 0.0, 1.0, 1.0])

    def binomials(x):
        chances = stats.weibull_min.cdf(times, np.exp(x[0]), scale=np.exp(x[1] + x[2] * load))
        both, shares = np.append(chances, 1 - chances), np.append(failed, 20 - failed) / 20
        return np.sum(both ** (1 + ALPHA) - (1 + 1 / ALPHA) * shares * both**ALPHA)

    ends = np.append(0 * times, times), np.append(times, times + np.inf)
    once = LifeData.from_intervals(*ends, np.append(failed, 20 - failed), covariates={"load": np.tile(load, 2)})
    agrees(once, binomials, (0.7, 1.6, 0.0), models.Regression(WEIBULL, scale=terms.Linear("load")))


@pytest.mark.long
def test_each_level_of_a_stress_has_its_own_integral():
    load, life = np.arange(28) % 2, LIVES[:28]

    def divergence(x):
        laws = [weibull([x[0], x[1] + x[2] * level]) for level in (0, 1)]
        return sum(
            integral(law) - (1 + 1 / ALPHA) * np.mean(law.pdf(life[load == i]) ** ALPHA) for i, law in enumerate(laws)
        )

    data = LifeData.from_times(life, covariates={"load": load})
    agrees(data, divergence, (0.7, 1.6, 0.0), models.Regression(WEIBULL, scale=terms.Linear("load")))


@pytest.mark.parametrize(
    "plan",
    [
        pytest.param(plans.TypeI(150, 6.0), marks=pytest.mark.slow),
        pytest.param(plans.ProgressiveTypeII([1] * 100), marks=pytest.mark.exhaustive),
        pytest.param(plans.ProportionalInspection(300, [2.0, 4.0, 6.0], 0.2), marks=pytest.mark.exhaustive),
    ],
    ids=["Type-I", "progressive", "inspection"],
)
def test_the_sandwich_covers(plan):
    study = rel.Study(
        WEIBULL,
        {"shape": 2.0, "scale": 5.0},
        [plan],
        {"x": rel.MinimumDivergence(ALPHA)},
        ["shape", "scale"],
        1500,
        0.9,
    )
    found = study.run(KEY).to_frame()
    assert np.all(np.abs(found.coverage - 0.9) < 3.5 * found.coverage_mcse), found.coverage


@pytest.mark.long
def test_a_criterion_in_a_checkpointed_study(tmp_path):
    def study(function):
        estimators = {"mine": rel.Criterion(function), "MLE": rel.MaximumLikelihood()}
        return rel.Study(EXPONENTIAL, {"rate": 1.0}, [plans.Complete(10)], estimators, ["rate"], 200)

    close(*study(squares).run(KEY, checkpoint=tmp_path).to_frame().mse)
    with pytest.raises(ValueError, match="function of 'mine'"):
        study(lambda data, params: squares(data, params) + params["rate"]).run(KEY, checkpoint=tmp_path)


def test_a_criterion_with_no_minimum():
    with pytest.warns(rel.ReliabilityWarning, match="no minimum"):
        fit = rel.Criterion(lambda data, params: data.failures * jnp.log(params["rate"])).fit(EXPONENTIAL, DATA)
    assert fit.status == rel.Status.NO_MINIMUM


def test_a_criterion_that_passes_over_the_counts_has_no_sandwich():
    unweighed = rel.Criterion(lambda data, params: jnp.mean((data.exact.time - 1 / params["rate"]) ** 2))
    close(1 / (fit := unweighed.fit(EXPONENTIAL, DATA)).params["rate"], LIVES.mean())
    with pytest.raises(ValueError, match="bootstrap"):
        fit.standard_error("rate")
    with quiet(), pytest.raises(ValueError, match="depends on padding"):
        rel.Study(EXPONENTIAL, {"rate": 1.0}, [plans.TypeI(10, 1.0)], {"x": unweighed}, ["rate"], 100)


@pytest.mark.parametrize(
    ("data", "alpha", "words"),
    [
        (DATA, -0.1, "alpha"),
        (LifeData.from_intervals([1, 2], [3, 4]), 0.5, "the same times"),
        (LifeData.from_intervals([1, 2], [1, 4]), 0.5, "all timed, or all inspected"),
        (LifeData.from_times([2, 3], entry=[1, 1]), 0.5, "truncated"),
    ],
)
def test_bad_input(data, alpha, words):
    with pytest.raises(ValueError, match=words):
        rel.minimum_divergence(WEIBULL, data, alpha)


@pytest.mark.slow
def test_estimators_in_a_study_file(tmp_path, capsys):
    lines = ['family = "exponential"', "truth = { rate = 1.0 }", 'plans = ["TypeII(40, 30)"]', 'targets = ["rate"]']
    estimators = {
        "line": 'method = "rank-regression"\ndirection = "y"',
        "robust": 'method = "divergence"\nalpha = 0.3',
        "corrected": 'method = "mle"\nbias_corrected = "cox-snell"',
        "Bayes": 'prior = { rate = "gamma(4, 4)" }\nalpha = 0.3',
    }
    tables = [f"[estimators.{name}]\n{text}" for name, text in estimators.items()]
    for replicates in (200, 400):
        (path := tmp_path / "study.toml").write_text("\n".join([*lines, f"replicates = {replicates}", *tables]))
        assert run(capsys, "study", path, "--out", tmp_path / "out")[0] == 0
    found = pd.read_csv(tmp_path / "out" / "summary.csv")
    close(found["mean"], np.ones(4), 0.07)
    assert list(found.replicates) == [400] * 4 and not found.failed.any()
