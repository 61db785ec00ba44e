"""Families whose values may be negative, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, families, future, models, plans, priors, targets
from tests.cli.test_cli import run
from tests.cli.test_models import as_json
from tests.support import KEY, close

NORMAL, B10, RANGES = families.normal, targets.quantile(0.1), {"mu": (-np.inf, np.inf), "sigma": (0, np.inf)}
TYPED = families.RealLineFamily("Gumbel", RANGES, cdf=lambda t, p: jnp.exp(-jnp.exp((p["mu"] - t) / p["sigma"])))
CASES = [
    (NORMAL, stats.norm),
    (families.smallest_extreme_value, stats.gumbel_l),
    (families.logistic, stats.logistic),
    (TYPED, stats.gumbel_r),
]
VALUES, FAILED = np.array([-3.1, -1.2, 0.0, 0.0, 0.4, -0.5, 1.7, 2.2, 4.0]), np.array([1, 1, 1, 0, 1, 0, 1, 1, 0], bool)
DATA, TRUTH = LifeData.from_times(VALUES, FAILED, signed=True), {"mu": 0.5, "sigma": 2.0}


@pytest.mark.long
@pytest.mark.parametrize(("family", "law"), CASES)
def test_curves_fits_and_targets(family, law):
    def terms(mu, sigma):
        return np.where(FAILED, law.logpdf(VALUES, mu, sigma), law.logsf(VALUES, mu, sigma))

    close([family.pdf(VALUES, TRUTH), family.cdf(VALUES, TRUTH)], [law.pdf(VALUES, 0.5, 2), law.cdf(VALUES, 0.5, 2)])
    close(family.quantile([1e-6, 0.3, 0.999], TRUTH), law.ppf([1e-6, 0.3, 0.999], 0.5, 2))
    close(rel.log_likelihood(family, DATA, TRUTH), terms(0.5, 2).sum())
    best = optimize.minimize(lambda x: -terms(*x).sum(), [0.0, 2.0], jac="3-point", tol=1e-9).x
    for unit in (1.0, 1e-8, 1e8):
        fit = rel.mle(family, LifeData.from_times(unit * VALUES, FAILED, signed=True))
        found = [fit.estimate(x) / unit for x in ("mu", "sigma", B10, targets.mean_life())]
        close(found, [*best, law.ppf(0.1, *best), law.mean(*best)], 1e-5)
        close(fit.estimate(targets.reliability(0.0)), law.sf(0, *best), 1e-5)


@pytest.mark.long
def test_a_complete_normal_sample_has_the_textbook_answers():
    data, deviation = LifeData.from_times(VALUES, signed=True), VALUES.std()
    low, high = rel.mle(NORMAL, data).interval(B10)
    z = stats.norm.ppf(0.1)
    close(
        [(low + high) / 2, (high - low) / 2],
        [VALUES.mean() + z * deviation, 1.959964 * deviation * ((1 + z**2 / 2) / 9) ** 0.5],
    )
    post = rel.posterior(NORMAL, data, {"mu": priors.Flat(), "sigma": priors.Power(1)})
    close(post.interval(targets.quantile(0.5)), stats.t.interval(0.95, 8, VALUES.mean(), stats.sem(VALUES)), 1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "plan",
    [
        plans.TypeII(30, 8),
        plans.TypeI(30, 1.0),
        plans.ProgressiveHybrid([1] * 15, 1.0),
        plans.Inspection(60, [0.5, 2.0]),
    ],
    ids=lambda plan: type(plan).__name__,
)
def test_simulated_tests_keep_their_negative_values(plan):
    """Then the score has a mean of 0."""

    def score(data):
        return jax.grad(lambda params: rel.log_likelihood(NORMAL, data, params))(TRUTH)

    for found in rel.simulate(NORMAL, TRUTH, plan, score, KEY, 4000).values():
        assert abs(found.mean()) < 4 * stats.sem(found)


@pytest.mark.slow
def test_a_study_file(tmp_path, capsys):
    lines = ['family = "normal"', "truth = { mu = -1.0, sigma = 2.0 }", 'plans = ["Complete(8)"]', "replicates = 4000"]
    (path := tmp_path / "normal.toml").write_text(
        "\n".join([*lines, 'targets = ["quantile(0.5)"]', "[estimators.MLE]", 'method = "mle"'])
    )
    for _ in range(2):
        assert run(capsys, "study", path, "--out", tmp_path / "out")[0] == 0
    row = pd.read_csv(tmp_path / "out" / "summary.csv").iloc[0]
    close([row["mean"], row["mse"]], [-1.0, 0.5], 0.08)


@pytest.mark.long
def test_on_the_command_line(capsys):
    times = rel.datasets.glass_fibres().exact.time[:63]
    close(list(as_json(capsys, "glass_fibres", "--family", "normal")["params"].values()), [times.mean(), times.std()])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: LifeData.from_times([-1.0, 2.0]), "must not be negative"),
        (lambda: rel.mle(families.weibull, DATA), "negative"),
        (lambda: rel.kaplan_meier(DATA), "negative"),
        (lambda: models.Mixture({"a": NORMAL, "b": NORMAL}), "on the real line"),
        (lambda: rel.mle(NORMAL, DATA).estimate(targets.mean_residual_life(1.0)), "positive lives"),
        (lambda: rel.mle(NORMAL, DATA).predict(future.order_statistic(1, 5)), "positive lives"),
        (lambda: rel.planning.replacement(rel.mle(NORMAL, DATA), 1.0, 5.0), "positive lives"),
        (
            lambda: families.RealLineFamily("falls", RANGES, cdf=lambda t, p: jax.nn.sigmoid(p["mu"] - t)),
            "does not rise",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
