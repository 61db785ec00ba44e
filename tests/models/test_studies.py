import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel import families, models, plans, targets, terms
from jaxrel._language.study_file import read_study
from tests.support import KEY, close

FILE = """
family = "Regression(exponential, rate=[Power('volts', reference=100)])"
truth = { rate.intercept = 0.0, "rate.volts" = 1.0 }
plans = ["Arms([(TypeII(9, 6), {'volts': 100}), (TypeII(9, 6), {'volts': 200})])"]
targets = ["rate.volts", "mean_life.at(volts=100)", "acceleration_factor({'volts': 200}, {'volts': 100})"]
replicates = 2000
[estimators.MLE]
method = "mle"
"""


def study(term=None, volts=200, use=100, estimator=None, replicates=2000):
    return rel.Study(
        models.Regression(families.exponential, rate=term or terms.Power("volts", reference=100)),
        {"rate.intercept": 0.0, "rate.volts": 1.0},
        [plans.Arms([(plans.TypeII(9, 6), {"volts": v}) for v in (100, volts)])],
        {"MLE": estimator or rel.MaximumLikelihood()},
        ["rate.volts", targets.mean_life().at(volts=use), targets.acceleration_factor({"volts": 200}, {"volts": 100})],
        replicates,
    )


def read(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    return read_study(str(tmp_path / "study.toml")).study


def test_a_study_file_has_the_exact_bias(tmp_path):
    table = read(tmp_path, FILE).run(KEY).to_frame()
    # Each level's mean life is estimated by a gamma variable of shape 6, so their ratio has mean 2 * 6 / 5.
    assert np.all(np.abs(table.bias - [0, 0, 0.4]) < 3.5 * table.bias_mcse)
    close(table.mse[1], 1 / 6, rtol=0.1)
    pd.testing.assert_frame_equal(table, study().run(KEY).to_frame())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Power(", "Powr(", "did you mean 'Power'"),
        ("'volts', ref", "__import__('os'), ref", "unknown name"),
        ("reference=100", "reference=100 if 1 else 2", "only numbers"),
        ('100)])"', '100)]"', "brackets"),
        ("{'volts': 100}), (", "{'amps': 100}), (", "amps is given for some"),
        ("at(volts=100)", "at(volts=100, volts=5)", "twice"),
        ("at(volts=100)", "at(100)", "conditions"),
        ("mean_life.at(volts=100)", "mean_life", "needs the condition 'volts'"),
        ("rate.intercept = 0.0", "rate.intercept = 0.0, rate.volts = 2.0", "twice"),
    ],
)
def test_a_bad_study_file(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, FILE.replace(old, new))


@pytest.mark.slow
def test_a_checkpoint_sees_every_edit(tmp_path):
    def own(limit):
        return terms.Term("volts", lambda x: jnp.log(jnp.minimum(x["volts"], limit) / 100))

    first = study(own(500.0), use=400, replicates=50).run(KEY, checkpoint=tmp_path).to_frame()
    pd.testing.assert_frame_equal(
        first, study(own(500.0), use=400, replicates=50).run(KEY, checkpoint=tmp_path).to_frame()
    )
    for edit in ({"term": own(150.0)}, {"term": own(300.0)}, {"volts": 201}, {"use": 401}):
        with pytest.raises(ValueError, match=r"different study|differs"):
            study(**{"term": own(500.0), "use": 400, "replicates": 50} | edit).run(KEY, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_bayes_study_agrees_with_one_posterior():
    prior = {"rate.intercept": dist.Normal(0.0, 1.0), "rate.volts": dist.Normal(1.0, 0.5)}
    made = study(estimator=rel.Bayes(prior), replicates=20)
    data, found = made.replay(KEY, 3)
    post = rel.posterior(models.Regression(families.exponential, rate=terms.Power("volts", reference=100)), data, prior)
    close(found["MLE", "SquaredError()", "rate.volts"][0], post.estimate("rate.volts"))


@pytest.mark.slow
def test_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    made = study(terms.Term("volts", lambda x: jnp.log(x["volts"] / 100)), replicates=200)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        pd.testing.assert_frame_equal(made.run(KEY, client=client).to_frame(), made.run(KEY).to_frame())
