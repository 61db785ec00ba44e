"""A sweep's lean first pass gives what the full quadrature would, or leaves the replicate to it."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from jaxrel import families, losses, plans
from jaxrel._inference.bayes.quadrature.method import Quadrature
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
