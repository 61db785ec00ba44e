import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel import LifeData, Status, Steps, families, models, plans, targets, terms
from tests.models.cases import ARRHENIUS, CELSIUS, DATA, FAILED, PLAN, TIME, TRUTH
from tests.support import KEY, close

GROUPS = models.Groups({"a": families.exponential, "b": families.exponential})


def data(**covariates):
    return LifeData.from_times([1.0, 2.0, 3.0], covariates=covariates)


def fit(term, **covariates):
    return rel.mle(models.Regression(families.weibull, scale=term), data(**covariates))


def ask(target):
    return rel.mle(ARRHENIUS, DATA).estimate(target)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: data(volts=[1, np.nan, 2]), "volts must be finite, but is nan at index 1"),
        (lambda: data(volts=[1, None, 2]), "volts must be finite"),
        (lambda: data(volts=[1, 2]), "volts has shape"),
        (lambda: data(lot=["a", None, "b"]), "lot must not be missing, but is None at index 1"),
        (lambda: data(lot=["a", np.nan, "b"]), "lot must not be missing"),
        (lambda: data(lot=pd.array(["a", pd.NA, "b"], "string")), "lot must not be missing"),
        (lambda: data(day=pd.date_range("2020-01-01", periods=3)), "day"),
        (lambda: data(volts=[1, 2, 3]).at(volts=4), "no unit ran at volts=4"),
        (lambda: fit(terms.Linear("volts"), amps=[1, 2, 3]), "needs the condition 'volts', but only amps"),
        (lambda: fit(terms.Linear("volts")), "needs the condition 'volts'"),
        (lambda: fit(terms.Linear("volts"), volts=["1", "2", "n/a"]), "volts has text such as 'n/a'"),
        (lambda: fit(terms.Power("volts"), volts=[1, 0, 3]), "volts must be positive"),
        (lambda: fit(terms.Power("volts"), volts=Steps([1], [2, -1])), "volts must be positive"),
        (lambda: fit(terms.Arrhenius("celsius"), celsius=[1, -300, 3]), "celsius must be above absolute zero"),
        (lambda: fit(terms.Factor("lot", ["a", "b"]), lot=list("abc")), "unknown level 'c'"),
        (lambda: fit(terms.Term("own", lambda x: jnp.log(x["v"] - 2)), v=[1, 2, 3]), "own is not finite"),
        (lambda: fit(terms.Term("own", lambda x: np.log(x["v"])), v=[1, 2, 3]), "jax.numpy"),
        (lambda: fit(terms.Term("own", lambda x: x["w"]), v=[1, 2, 3]), "needs the condition 'w'"),
        (lambda: fit(terms.Term("own", lambda x: x["v"] - x["v"].mean()), v=[1, 2, 3]), "one unit at a time"),
        (lambda: fit([terms.Linear("v"), terms.Power("v")]), "two coefficients are named scale.v"),
        (lambda: fit("volts"), "a term is one of"),
        (lambda: models.Regression(families.weibull, mu=terms.Linear("v")), "unknown parameter 'mu'"),
        (lambda: models.Groups({"a": families.weibull, "b": families.lognormal}, ["shape"]), "cannot share 'shape'"),
        (lambda: rel.mle(GROUPS, LifeData.from_times([1, 2], group=["a", "c"])), "unknown group 'c'"),
        (lambda: rel.mle(GROUPS, data(v=1)), "needs the condition 'group'"),
        (lambda: rel.mle(models.PartiallyAccelerated(families.weibull), data(accelerated=[0, 1, 2])), "0 or 1"),
        (lambda: ask(targets.quantile(0.1)), "needs the condition 'celsius'"),
        (lambda: ask(targets.quantile(0.1).at(celsius=40, volts=1)), "unknown condition 'volts'"),
        (lambda: ask(targets.quantile(0.1).at(celsius=-400)), "absolute zero"),
        (lambda: ask(targets.stress_strength("a", "b")), "unknown condition 'group'"),
        (lambda: targets.custom(lambda p: p["shape"], "own").at(celsius=40), "takes no conditions"),
        (lambda: Steps([5, 4], [1, 2, 3]), "increasing"),
        (lambda: Steps([5], [1, 2, 3]), "longer by one"),
        (lambda: plans.TypeI(5, 1.0).sample(KEY, ARRHENIUS, TRUTH), "plans.Arms"),
        (lambda: plans.Arms([(plans.Complete(2), {"v": 1}), (plans.Complete(2), {})]), "v is given for some"),
        (lambda: PLAN.observe([[1.0], [2.0], [9000.0]]), "arm 2"),
        (lambda: plans.JointProgressive({"a": 3, "b": 3}, [1, 1]), "do not add up"),
        (lambda: plans.JointProgressive({"a": 1, "b": 2}, [2]).observe([1], ["a"], {"a": [1], "b": [1]}), "of 'a'"),
    ],
)
def test_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def status(model, *columns, **conditions):
    with pytest.warns(rel.ReliabilityWarning):
        found = rel.mle(model, LifeData.from_times(*columns, **conditions))
    assert np.isnan([found.params[name] for name in found.estimated]).all()
    return found.status


def test_too_few_levels():
    for celsius in (60.0, 85.0):
        assert status(ARRHENIUS, TIME, FAILED, covariates={"celsius": celsius}) == Status.TOO_FEW_LEVELS
    assert status(ARRHENIUS, TIME, CELSIUS == 100, covariates={"celsius": CELSIUS}) == Status.TOO_FEW_LEVELS
    assert rel.mle(ARRHENIUS, LifeData.from_times(TIME, CELSIUS == 80, covariates={"celsius": CELSIUS})).ok


@pytest.mark.parametrize(
    ("failed", "group", "rate"), [([1, 1, 0], list("aab"), 2 / 3), ([1, 1, 1], "a", 3 / 6)], ids=["censored", "absent"]
)
def test_a_group_with_no_failure_is_too_few_levels(failed, group, rate):
    with pytest.warns(rel.ReliabilityWarning):
        found = rel.mle(GROUPS, LifeData.from_times([1.0, 2.0, 3.0], failed, group=group))
    assert found.status == Status.TOO_FEW_LEVELS
    assert found.params["a.rate"] == pytest.approx(rate)
    assert np.isnan(found.params["b.rate"])


def test_collinear_terms():
    model = models.Regression(families.weibull, scale=[terms.Linear("c"), terms.Linear("f")])
    assert status(model, TIME, FAILED, covariates={"c": CELSIUS, "f": 1.8 * CELSIUS + 32}) == Status.COLLINEAR_TERMS


def test_a_traced_covariate_out_of_range_gets_a_status():
    found = jax.jit(lambda x: rel.mle(ARRHENIUS, LifeData.from_times(TIME, covariates={"celsius": x})).status)
    assert found(CELSIUS - 350) == Status.INVALID_INPUT


def test_a_family_says_that_it_pools():
    with pytest.warns(rel.ReliabilityWarning, match="pools the data over celsius"):
        close(rel.mle(families.exponential, DATA).params["rate"], FAILED.sum() / TIME.sum())
    with pytest.warns(rel.ReliabilityWarning, match="pool the data over celsius"):
        rel.rank_families(DATA, [families.exponential])
