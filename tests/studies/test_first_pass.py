"""A sweep's lean first pass gives what the full methods would, or leaves the replicate to them."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import jaxrel as rel
from jaxrel import families, losses, plans
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.classical import optimum
from tests.support import KEY, close, quiet

LOSSES = [losses.SquaredError(), losses.Linex(1e-12), losses.Linex(-3.0), losses.Entropy(2.5)]


def run(plan, shape):
    """The estimates, and each replicate's posterior shape and rate."""
    estimators = {"Bayes": rel.Bayes({"rate": dist.Gamma(shape, 1.0)}, LOSSES)}
    study = rel.Study(families.exponential, {"rate": 1.0}, [plan], estimators, ["rate"], 40)
    with quiet():
        found = study.run(KEY, keep=True).estimates()
        tests = [study.replay(KEY, index).data for index in range(40)]
    exposures = [sum(rows.count @ rows.time for rows in (data.exact, data.right)) for data in tests]
    return found, shape + np.array([data.failures for data in tests]), 1 + np.array(exposures)


def test_easy_replicates_never_reach_the_full_quadrature(monkeypatch):
    monkeypatch.setattr(Quadrature, "solve", lambda *_: pytest.fail("the full quadrature was traced"))
    found, shape, rate = run(plans.TypeII(30, 25), 2.0)
    mean, tiny, steep, _ = found.estimate.to_numpy().reshape(4, -1)
    close([mean, tiny, steep], [shape / rate, shape / rate, -shape * np.log1p(-3 / rate) / 3], rtol=1e-8)


@pytest.mark.slow
def test_hard_replicates_are_diagnosed():
    found, shape, rate = run(plans.TypeI(3, 1.0), 0.3)
    missing = (found.status == "DOES_NOT_EXIST").to_numpy().reshape(4, -1)
    assert (missing[2] == (rate <= 3)).all() and (missing[3] == (shape <= 2.5)).all()
    assert 0 < missing[2].sum() < 40 and 0 < missing[3].sum() < 40
    close(found.estimate[:40], shape / rate, rtol=1e-5)


def lone_mle(family, truth, plan):
    """The estimates, and each replicate's data."""
    study = rel.Study(family, truth, [plan], {"MLE": rel.MaximumLikelihood()}, list(truth), 30)
    with quiet():
        return study.run(KEY, keep=True).estimates(), [study.replay(KEY, index).data for index in range(30)]


def test_clear_maxima_never_reach_the_full_search(monkeypatch):
    def score(shape, data):
        exposure = sum(rows.count @ (rows.time**shape * np.log(rows.time)) for rows in (data.exact, data.right))
        return data.exact.count @ (1 / shape + np.log(data.exact.time)) - exposure

    monkeypatch.setattr(optimum, "maximise", lambda *_, **__: pytest.fail("the full search was traced"))
    found, tests = lone_mle(families.weibull.fix(scale=1.0), {"shape": 2.0}, plans.TypeI(6, 0.5))
    failed = np.array([data.failures > 0 for data in tests])
    assert 0 < failed.sum() < 30 and (found.status == np.where(failed, "OK", "NO_FINITE_MLE")).all()
    expected = [optimize.brentq(score, 0.01, 100, (data,), xtol=1e-14) for data in tests if data.failures]
    close(found.estimate[failed], expected, rtol=1e-10)


@pytest.mark.long
def test_an_asymptote_is_left_to_the_full_search():
    """With every unit found failed at the one inspection, the likelihood rises for ever."""
    found, tests = lone_mle(families.exponential, {"rate": 1.0}, plans.Inspection(3, [1.0]))
    share = np.array([data.failures / 3 for data in tests])
    inside = (share > 0) & (share < 1)
    assert (share == 1).any() and (found.status[share == 1] == "ALL_LEFT_CENSORED").all()
    close(found.estimate[inside], -np.log1p(-share[inside]), rtol=1e-10)


@pytest.mark.long
def test_a_long_sweep_whose_chunks_are_not_whole_blocks_counts_each_replicate_once():
    """With r failures, the MLE of a rate of 1 is r over a gamma variable of shape r."""
    estimators = {"MLE": rel.MaximumLikelihood()}
    study = rel.Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.TypeII(12, 9)], estimators, ["rate"], 100_003)
    result = study.run(KEY, keep=True, chunk=6173)
    found, (row,) = result.estimates().estimate, result.rows()
    assert len(found) == found.nunique() == 100_003 and abs(row["bias"] - 1 / 8) < 4 * row["bias_mcse"]
    close(found.iloc[-1], next(iter(study.replay(KEY, 100_002).estimates.values()))[0], rtol=1e-10)
