"""Every estimator and kind of interval inside a study."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel import families, losses, plans, targets
from jaxrel._cli.main import main
from tests.support import KEY, close, quiet

TRUTH = {"shape": 1.5, "scale": 2.0}


def exposure(data):
    return data.exact.count @ data.exact.time + data.right.count @ data.right.time


def exponential_study(plan, estimators, replicates=200, **options):
    return rel.Study(families.exponential, {"rate": 2.0}, [plan], estimators, ["rate"], replicates, **options)


@pytest.mark.slow
def test_a_replicate_is_the_plain_call():
    plan, hyper = plans.UnifiedProgressiveHybrid((2, 0, 3, 1, 4), 3, 0.2, 0.5), {"b": dist.Uniform(0.0, 30.0)}
    loss, own = losses.Balanced(losses.DeGroot(), 0.4), rel.Estimator(lambda data: {"rate": 3 / exposure(data)})

    def prior(h):
        return {"rate": dist.Gamma(2.0, h["b"])}

    estimators = {
        "mps": rel.MaximumSpacing(),
        "wls": rel.LeastSquares(True),
        "own": own,
        "e": rel.EBayes(prior, hyper, [loss]),
    }
    data, found = exponential_study(plan, estimators).replay(KEY, 3)
    fits = rel.mps(families.exponential, data), rel.least_squares(families.exponential, data, True)
    expected = [*(fit.params["rate"] for fit in fits), 3 / exposure(data)]
    expected.append(rel.e_bayes(families.exponential, data, prior, hyper, "rate", loss).value)
    close([value for value, _ in found.values()], expected, rtol=1e-5)


def test_an_estimator_that_gives_nan_is_counted():
    def patchy(data):
        return {"rate": jnp.where(exposure(data) > 2.5, jnp.nan, 5 / exposure(data))}

    study = exponential_study(plans.TypeII(10, 5), {"own": rel.Estimator(patchy), "MLE": rel.MaximumLikelihood()})
    with pytest.warns(rel.ReliabilityWarning, match="left out"):
        result = study.run(KEY, keep=True)
    plain = result.estimates().query("estimator == 'MLE'").estimate
    assert list(result.to_frame().failed) == [np.sum(plain < 2), 0] and 50 < np.sum(plain < 2) < 150
    with pytest.raises(ValueError, match="depends on padding"):
        exponential_study(
            plans.TypeI(10, 0.5), {"own": rel.Estimator(lambda data: {"rate": 1 / data.exact.time.mean()})}
        )


def test_bias_correction_and_bca_coverage():
    corrected = rel.MaximumLikelihood("bca", resamples=400, bias_corrected=True)
    with quiet():
        (row,) = exponential_study(plans.TypeII(20, 10), {"c": corrected}, 1500, level=0.8).run(KEY).rows()
    assert abs(row["mean"] - 2 * 10 / 9 * (2 - 10 / 9)) < 3 * row["mean_mcse"]
    assert abs(row["coverage"] - 0.8) < 3 * row["coverage_mcse"] and row["interval_failed"] == 0
    with pytest.raises(ValueError, match="needs 1000 resamples"):
        exponential_study(plans.TypeII(20, 10), {"c": corrected}, level=0.99)


@pytest.mark.slow
def test_bootstrap_t_of_a_weibull_quantile_is_exact():
    estimators = {"t": rel.MaximumLikelihood("bootstrap-t", resamples=199), "wald": rel.MaximumLikelihood()}
    plan = plans.ProgressiveTypeII((3, 0, 2, 0, 0, 4))
    study = rel.Study(families.weibull, TRUTH, [plan], estimators, [targets.quantile([0.1, 0.9])], 6000, 0.9)
    table = study.run(KEY).to_frame()
    print(table[["estimator", "target", "coverage", "coverage_mcse"]])
    assert np.all(abs(table.coverage - 0.9)[:2] < 3 * table.coverage_mcse[:2]) and table.coverage[3] < 0.8


def test_a_checkpoint_knows_rules_and_estimators_by_what_they_do(tmp_path):
    def run(change=0.3, factor=4.0, **options):
        plan = plans.Sequential(12, lambda i, times, left: (times[i] < change) * (left > 3), lambda times: times[4])
        own = rel.Estimator(lambda data: {"rate": factor / exposure(data)}, **options)
        return exponential_study(plan, {"own": own}).run(KEY, checkpoint=tmp_path).to_frame()

    first = run()
    pd.testing.assert_frame_equal(run(), first)
    assert abs(first.bias[0]) < 3 * first.bias_mcse[0]
    for edit, part in (
        ({"change": 0.31}, "plans"),
        ({"factor": 4.001}, "function of 'own'"),
        ({"bias_corrected": True}, "estimators"),
    ):
        with pytest.raises(ValueError, match=f"differs in .*{part}"):
            run(**edit)


STUDY = """
family = "exponential"
truth = { rate = 2.0 }
plans = ["RandomCensoring(12, exponential(rate=0.2))"]
targets = ["rate"]
replicates = 20
[estimators]
MPS = { method = "mps", ties = "share" }
WLS = { method = "wls" }
E = { prior = { rate = "gamma(2, 3 * b)" }, hyper = { b = "beta(2, 1)" }, losses = ["balanced(linex(1), 0.3)"] }
"""


@pytest.mark.long
def test_a_study_file_gives_the_same_as_python(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    assert main(["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
    loss = losses.Balanced(losses.Linex(1.0), 0.3)
    bayes = rel.EBayes(lambda h: {"rate": dist.Gamma(2.0, 3 * h["b"])}, {"b": dist.Beta(2.0, 1.0)}, [loss])
    estimators = {"MPS": rel.MaximumSpacing(ties="share"), "WLS": rel.LeastSquares(True), "E": bayes}
    study = exponential_study(plans.RandomCensoring(12, families.exponential.fix(rate=0.2)), estimators, 20)
    close(pd.read_csv(tmp_path / "out/summary.csv")["mean"], study.run(jax.random.key(0)).to_frame()["mean"])
