"""Every kind of public object gives the same numbers in a new process."""

import json
import pickle
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammainc

import jaxrel as rel
from jaxrel import LifeData, families, future, losses, methods, models, plans, priors, targets, terms
from tests.support import KEY, close, quiet

WEIBULL, B10, TRUTH = families.weibull, targets.quantile(0.1), {"shape": 2.0, "scale": 1.0}
PLAN = plans.TypeII(10, 7)
DATA = PLAN.observe([0.2, 0.35, 0.5, 0.6, 0.8, 0.9, 1.2])
LOADED = LifeData.from_times(
    [1.0, 2.0, 4.0, 0.5, 0.7, 1.5], covariates={"load": [1, 1, 1, 2, 2, 2], "lot": list("ababab")}
)
PRIOR = {"shape": dist.Gamma(4.0, 2.0), "scale": dist.Weibull(1.5, 2.0)}
CHILD = """
import pickle, sys, warnings
import jax, numpy as np
import jaxrel as rel
rel.setup(cache=False)
warnings.simplefilter("ignore")
cases = pickle.load(sys.stdin.buffer)
found = {name: pickle.loads(question)(pickle.loads(thing)) for name, (thing, question) in cases.items()}
pickle.dump(jax.tree.map(np.asarray, found), sys.stdout.buffer)
"""


def asked_elsewhere(cases, dumps):
    """Each case is an object, and a question to ask of it."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    try:
        sent = {name: (dumps(thing), cloudpickle.dumps(question)) for name, (thing, question) in cases.items()}
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[__name__])
    done = subprocess.run([sys.executable, "-c", CHILD], input=pickle.dumps(sent), capture_output=True)
    assert not done.returncode, done.stderr.decode()[-3000:]
    for name, theirs in pickle.loads(done.stdout).items():
        thing, question = cases[name]
        for ours, found in zip(jax.tree.leaves(question(thing)), jax.tree.leaves(theirs), strict=True):
            np.testing.assert_allclose(found, ours, rtol=1e-7, err_msg=name)


def b10(result):
    return result.estimate(B10), result.interval(B10)


def fitted(model):
    return rel.mle(model, DATA).log_likelihood


def power(study):
    return study.run(jax.random.key(0)).to_frame().mse.to_numpy()


@pytest.mark.slow
def test_built_in_objects_need_only_pickle():
    fit, post = rel.mle(WEIBULL, DATA), rel.posterior(WEIBULL, DATA, PRIOR)
    study = rel.Study(WEIBULL, TRUTH, [PLAN], {"MLE": rel.MaximumLikelihood()}, [B10], 50)
    regression = models.Regression(WEIBULL, scale=terms.Power("load"))
    readings = rel.Readings.from_values(list("aaabbb"), [1, 2, 3] * 2, [1.1, 2.3, 2.9, 0.8, 1.9, 3.3])
    repairs = rel.Repairs.from_events(list("aaabb"), [4, 9, 11, 7, 15])
    with quiet():
        cases = {
            "family": (WEIBULL, lambda family: (fitted(family), family == rel.families.weibull)),
            "spline": (families.spline([0.2, 0.6, 1.2]), fitted),
            "real line": (families.normal, fitted),
            "model": (models.Defective(WEIBULL), lambda model: model.cdf(1.0, TRUTH | {"fraction": 0.7})),
            "data": (DATA, lambda data: rel.mle(rel.families.weibull, data).params),
            "plan": (PLAN, lambda plan: plan.sample(jax.random.key(0), rel.families.weibull, TRUTH).exact.time),
            "prior": (
                PRIOR | {"scale": priors.Power(1)},
                lambda own: b10(rel.posterior(rel.families.weibull, DATA, own)),
            ),
            "target, loss and method": (
                (B10, losses.Linex(1.0), methods.Lindley()),
                lambda own: rel.posterior(rel.families.weibull, DATA, PRIOR, own[2]).estimate(*own[:2]),
            ),
            "fit": (fit, b10),
            "rival": (rel.rank_regression(WEIBULL, DATA), lambda line: line.r_squared),
            "regression": (rel.mle(regression, LOADED), lambda own: own.interval(B10.at(load=0.5))),
            "lots": (rel.mle(models.Frailty(WEIBULL), LOADED), lambda own: own.estimate(B10)),
            "wear": (rel.mle(models.Degradation("wiener", 5.0), readings), b10),
            "repairs": (rel.mle(models.Repairable(WEIBULL), repairs), b10),
            "posterior": (post, b10),
            "draws": (rel.posterior(WEIBULL, DATA, PRIOR, methods.Metropolis(), KEY), b10),
            "prediction": (post.predict(future.failures(0.3)), lambda own: own.mean),
            "ranking": (rel.rank_families(DATA, [WEIBULL, families.lognormal]), lambda own: b10(own.best)),
            "check": (rel.check(fit), lambda own: own.to_frame().p_value.to_numpy()),
            "estimate": (rel.turnbull(DATA), lambda own: own.reliability(0.7)),
            "study": (study, power),
            "result": (study.run(KEY, keep=True), lambda own: own.estimates().estimate.to_numpy()),
        }
        asked_elsewhere(cases, pickle.dumps)


@pytest.mark.slow
def test_your_own_functions_need_cloudpickle():
    typed = families.Family("mine", ["a", "b"], cdf=lambda t, p: gammainc(p["a"], (t / p["b"]) ** 1.5))
    custom = models.Custom("counts", ["rate"], lambda data, p: data["n"] * jnp.log(p["rate"]) - p["rate"])
    conditional = PRIOR | {"scale": lambda p: dist.Gamma(2.0, p["shape"])}
    criterion = rel.Criterion(lambda data, p: data.exact.count @ (data.exact.time - 1 / p["rate"]) ** 2)
    estimators = {"mine": rel.Estimator(lambda data: data.duration)}
    cases = {
        "family": (typed, fitted),
        "fit": (rel.mle(typed, DATA), b10),
        "model": (rel.mle(custom, {"n": np.array([3.0, 5.0])}), lambda fit: fit.interval("rate")),
        "posterior": (rel.posterior(WEIBULL, DATA, conditional), b10),
        "criterion": (criterion.fit(families.exponential, DATA), b10),
        "study": (rel.Study(WEIBULL, TRUTH, [PLAN], estimators, [B10], 50), power),
    }
    asked_elsewhere(cases, cloudpickle.dumps)


def test_a_fit_keeps_the_formula_that_it_was_made_with():
    settings = {"power": 2.0, "link": jnp.tanh}
    family = families.Family(
        "mine", ["scale"], cdf=lambda t, p: settings["link"]((t / p["scale"]) ** settings["power"])
    )
    fit = rel.mle(family, DATA)
    settings["power"] = 3.0
    close(cloudpickle.loads(cloudpickle.dumps(fit)).estimate(B10), fit.params["scale"] * np.arctanh(0.1) ** 0.5)
    settings["link"] = lambda x: x / (1 + x)
    with pytest.raises(pickle.PicklingError, match="has changed since"):
        cloudpickle.dumps(fit)


def test_results_as_plain_dicts():
    fit, post = (
        rel.mle(families.exponential, DATA),
        rel.posterior(families.exponential, DATA, {"rate": dist.Gamma(2.0, 1.0)}),
    )
    found = [json.loads(json.dumps(result.to_dict(), allow_nan=False)) for result in (fit, post)]
    close([found[0]["params"]["rate"], found[1]["estimates"][0]["mean"]], [7 / 8.15, 9 / 9.15], 1e-5)
    assert [own["status"] for own in found] == ["OK", "OK"] == [str(fit.status), f"{post.status}"]
    with quiet():
        none = rel.mle(families.exponential, LifeData.from_times([1.0], [0])).to_dict()
    assert (none["status"], none["params"], none["estimates"]) == ("NO_FINITE_MLE", {"rate": None}, [])


def test_a_finished_study_is_read_from_its_folder(tmp_path):
    def study(replicates):
        estimators = {"MLE": rel.MaximumLikelihood()}
        return rel.Study(families.exponential, [{"rate": 1.0}, {"rate": 2.0}], [PLAN], estimators, ["rate"], replicates)

    with pytest.raises(ValueError, match="no checkpoint"):
        rel.read_checkpoint(tmp_path)
    for replicates in (100, 250, 130):
        result = study(replicates).run(KEY, checkpoint=tmp_path, chunk=50)
        assert repr(rel.read_checkpoint(tmp_path)) == repr(result)
    (tmp_path / "cell1_50_100.npz").write_bytes(b"damaged")
    with pytest.raises(ValueError, match="lost a chunk of cell 1"):
        rel.read_checkpoint(tmp_path)


def test_data_and_families_show_as_tables():
    data = LifeData.from_times(np.arange(1.0, 101.0), covariates={"<b>": ["<i>"] * 100})
    assert (
        "&lt;i&gt;" in data._repr_html_() and "<i>" not in data._repr_html_() and data._repr_html_().count("<tr") < 15
    )
    assert all(text in WEIBULL.fix(shape=2.5)._repr_html_() for text in ("weibull", "scale", "2.5"))
