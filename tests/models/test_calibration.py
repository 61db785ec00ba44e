"""Each model of lots, repairs, wear and systems passes simulation-based calibration, and runs in a stored study."""

import pytest

import jaxrel as rel
from experiments.accelerators.studies import STRUCTURES, prior_of
from jaxrel import targets
from tests.support import KEY, close, quiet


def cases(*often):
    return [
        pytest.param(name, marks=pytest.mark.slow if name in often else pytest.mark.exhaustive) for name in STRUCTURES
    ]


@pytest.mark.parametrize("name", cases("frailty", "wiener"))
def test_calibration(name):
    model, plan = STRUCTURES[name]
    with quiet():
        found = rel.calibration(model, prior_of(model), plan, KEY, replicates=200)
    assert found.ok, found


@pytest.mark.parametrize("name", cases("kijima2"))
def test_a_study_resumes_and_extends(name, tmp_path):
    (model, plan), estimators = STRUCTURES[name], {"MLE": rel.MaximumLikelihood()}
    truth, wanted = (
        {name: float(entry.mean) for name, entry in prior_of(model).items()},
        [model.free[0], targets.cdf(1.0)],
    )
    with quiet():
        *_, resumed, whole = (
            rel.Study(model, truth, [plan], estimators, wanted, count).run(KEY, checkpoint=folder, chunk=32).to_frame()
            for count, folder in ((32, tmp_path), (64, tmp_path), (64, None))
        )
    close(resumed.mse, whole.mse, 1e-9)
    assert whole.failed.max() <= 6 and len(list(tmp_path.glob("*.npz"))) == 2
