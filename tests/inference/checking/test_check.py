"""`check` objects to each kind of misfit, its advice mends it, and it seldom objects to a true model."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, models, plans, terms
from tests.support import DATA, KEY, close, quiet

WEIBULL, FIELD = families.weibull, DATA / "field"
LOAD = np.repeat([0.0, 1.0, 2.0], 30)
LOADED = models.Regression(WEIBULL, scale=terms.Linear("load"))
TIMES = np.arange(1.0, 9.0)
AARSET = [0.1, 0.2, *[1] * 5, 2, 3, 6, 7, 11, 12, *[18] * 5, 21, 32, 36, 40, 45, 46, 47, 50, 55, 60, 63, 63]
AARSET += [*[67] * 4, 72, 75, 79, 82, 82, 83, *[84] * 3, *[85] * 5, 86, 86]
"""The lives of 50 devices, from Aarset (1987)."""


def objections(model, data):
    with quiet():
        return {row["check"]: row["advice"] for row in rel.check(rel.mle(model, data)).rows if not row["ok"]}


def test_a_bathtub_is_no_weibull():
    found = rel.check(rel.mle(WEIBULL, LifeData.from_times(AARSET)))
    assert not found.ok and "FAILED" in repr(found) and list(found.to_frame().check) == ["family"]


def test_a_wald_limit_that_the_likelihood_does_not_have():
    data = rel.read(FIELD / "returns_only_right_truncated.csv")
    assert objections(WEIBULL, data) == {"limits": "Use kind='profile'."}


@pytest.mark.long
def test_stresses():
    noise = np.random.default_rng(0).exponential(size=90)

    def lives(times):
        return LifeData.from_times(times, covariates={"load": LOAD})

    assert not objections(LOADED, lives(np.exp(-LOAD) * noise**0.5))
    assert "relation" in objections(LOADED, lives(np.exp(-(LOAD**2)) * noise**0.5))
    widening = lives(np.exp(-LOAD) * noise ** (0.25 * 2**LOAD))
    assert "Give shape a relation" in objections(LOADED, widening)["common shape"]
    assert not objections(models.Regression(WEIBULL, scale=terms.Linear("load"), shape=terms.Linear("load")), widening)


def test_the_relation_is_tested_against_a_free_scale_at_each_level():
    times = np.exp(-LOAD - 0.3 * (LOAD == 1)) * np.random.default_rng(1).exponential(size=90)
    fit = rel.mle(
        models.Regression(families.exponential, rate=terms.Linear("load")),
        LifeData.from_times(times, covariates={"load": LOAD}),
    )
    free = -30 * np.sum(np.log(times.reshape(3, 30).mean(1)) + 1)
    # The second factor is Bartlett's correction.
    expected = stats.chi2.sf(2 * (free - fit.log_likelihood) * 86.5 / 90, 1)
    close(rel.check(fit).to_frame().set_index("check").p_value["relation"], expected, 1e-4)


@pytest.mark.long
def test_repairs():
    rng, minimal = np.random.default_rng(3), models.Repairable(WEIBULL)

    def fleet(counts, ages):
        system = np.append(np.repeat(np.arange(20), counts), np.arange(20))
        return rel.Repairs.from_events(system, np.append(ages, np.ones(20)), np.arange(system.size) < counts.sum())

    counts = rng.poisson(8 * rng.exponential(size=20))
    unequal = fleet(counts, rng.random(counts.sum()))
    assert objections(minimal, unequal) == {"systems differ": "Use models.Frailty."}
    assert not objections(models.Frailty(minimal), unequal)
    counts = rng.poisson(8, 20)
    assert list(objections(minimal, fleet(counts, rng.beta(4, 4, counts.sum())))) == ["curve"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "check", "advice", "mended"),
    [
        ("wear_square_root", "curve", "time='power'", {"time": "power"}),
        ("wear_units_differ", "units differ", "varying=True", {"varying": True}),
    ],
)
def test_wear(name, check, advice, mended):
    data = rel.read(FIELD / f"{name}.csv", system="Unit", value="Drift")
    assert advice in objections(models.Degradation("wiener", 10.0), data)[check]
    assert check not in objections(models.Degradation("wiener", 10.0, **mended), data)


@pytest.mark.long
def test_errors_of_measurement():
    model = models.Degradation("wiener", 30.0, errors=True)
    data = plans.Measurements(20, TIMES).sample(KEY, model, {"mu": 2.0, "sigma": 0.3, "error.sd": 0.6})
    assert "errors=True" in objections(models.Degradation("wiener", 30.0), data)["errors"]
    assert not objections(model, data)


def test_a_prior_in_the_wrong_units():
    data = LifeData.from_times(np.random.default_rng(4).exponential(100, 20))
    for mean, ok in ((0.01, True), (0.0001, False)):
        post = rel.posterior(families.exponential, data, {"rate": dist.Gamma(20.0, 20 / mean)})
        assert [row["ok"] for row in rel.check(post).rows if row["check"] == "prior"] == [ok]


def test_what_cannot_be_checked_is_told():
    assert "too few" in rel.check(rel.mle(WEIBULL, LifeData.from_times([1.0, 2.0, 4.0]))).notes[0]
    with pytest.raises(ValueError, match="one fit or posterior"):
        rel.check(WEIBULL)
    with quiet(), pytest.raises(ValueError, match="succeeded"):
        rel.check(rel.mle(WEIBULL, LifeData.from_times([1.0, 2.0], [0, 0])))


def wear(process, params, **options):
    return models.Degradation(process, 15.0, **options), plans.Measurements(12, TIMES), params


def stressed(key, *_):
    life = np.exp(-LOAD[::2]) * np.asarray(jax.random.exponential(key, (45,))) ** 0.5
    return LifeData.from_times(np.minimum(life, 1.0), life < 1, covariates={"load": LOAD[::2]})


LIFE = {"shape": 2.0, "scale": 1.0}
TRUE_MODELS = {
    "few lives": (WEIBULL, plans.TypeII(10, 10), LIFE),
    "censored": (families.lognormal, plans.TypeI(100, 0.6), {"mu": 0.0, "sigma": 1.0}),
    "inspected": (WEIBULL, plans.Inspection(60, [0.3, 0.6, 0.9, 1.2, 1.5]), LIFE),
    "stressed": (LOADED, None, None),
    "repairs": (models.Repairable(WEIBULL), plans.Fleet(8, 2.0, 24), LIFE),
    "renewals": (models.Repairable(WEIBULL, "perfect"), plans.Fleet(8, 4.0, 24), LIFE),
    "frail systems": (
        models.Frailty(models.Repairable(WEIBULL)),
        plans.Fleet(12, 2.0, 60),
        LIFE | {"system.variance": 0.4},
    ),
    "wiener": wear("wiener", {"mu": 1.7, "sigma": 0.5}),
    "varying": wear("wiener", {"mu": 1.7, "sigma": 0.5, "unit.sd": 0.3}, varying=True),
    "gamma": wear("gamma", {"alpha": 8.0, "rate": 2.0, "power": 0.6}, time="power"),
    "path": wear("path", {"rate": 0.2, "limit": 18.0, "sigma": 0.3, "unit.sd": 0.25}, path="saturating"),
}


def objected(name, samples):
    model, plan, params = TRUE_MODELS[name]
    with quiet():
        fits = [
            rel.mle(model, (plan.sample if plan else stressed)(key, model, params))
            for key in jax.random.split(KEY, samples)
        ]
    return np.mean([not rel.check(fit).ok for fit in fits if fit.usable])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["repairs", "wiener"])
def test_a_true_model_is_seldom_objected_to(name):
    assert objected(name, 100) <= 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", TRUE_MODELS)
def test_at_most_one_in_twenty_samples_from_a_true_model_is_objected_to(name):
    print(name, share := objected(name, 1000))
    assert share <= 0.05
