"""Stresses that change during a test."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel
from jaxrel import LifeData, Steps, families, models, plans, targets, terms
from tests.models.cases import ARRHENIUS, TRUTH, estimates, life, maximum
from tests.support import KEY, close

RISING = Steps([1500.0, 2200.0], [60.0, 80.0, 100.0])
TIMES = np.array([300.0, 1500.0, 1900.0, 2200.0, 2600.0])


def aged(t, changes, laws):
    """Cumulative exposure for one unit, step by step: its log density and its reliability."""
    age, start = 0.0, 0.0
    for change, law, following in zip([*changes, np.inf], laws, [*laws[1:], None], strict=True):
        if t <= change:
            return law.logpdf(age + t - start), law.sf(age + t - start)
        age, start = following.isf(law.sf(age + change - start)), change


def value(model, truth, target):
    target = target.prepared(model)
    return jax.jit(lambda: target.value(model, model.read(truth)))()


def test_two_schedules_on_a_scale_and_a_shape():
    model = models.Regression(
        families.weibull, scale=terms.Arrhenius("celsius", reference=60), shape=terms.Power("volts")
    )
    truth = {"shape.intercept": 0.0, "shape.volts": 1.0, "scale.intercept": 8.5, "scale.celsius": 0.6}
    conditions = {"celsius": RISING, "volts": Steps([1800.0], [2.0, 0.8])}
    schedule = [1500, 1800, 2200], [life(60, 2.0), life(80, 2.0), life(80, 0.8), life(100, 0.8)]
    log_pdf, reliability = np.transpose([aged(t, *schedule) for t in TIMES])
    close(rel.log_likelihood(model, LifeData.from_times(TIMES, covariates=conditions), truth), log_pdf.sum())
    close(value(model, truth, targets.reliability(TIMES).at(**conditions)), reliability)
    close(value(model, truth, targets.quantile(1 - reliability).at(**conditions)), TIMES)
    mean = integrate.quad(lambda t: aged(t, *schedule)[1], 0, 40_000, points=schedule[0], limit=200)[0]
    close(value(model, truth, targets.mean_life().at(**conditions)), mean)


@pytest.mark.slow
def test_a_fit_to_steps_beside_a_constant_stress():
    plan = plans.Arms([(plans.TypeI(60, 2500.0), {"celsius": RISING}), (plans.TypeII(20, 15), {"celsius": 90})])
    data = plan.sample(KEY, ARRHENIUS, TRUTH)
    assert [type(level["celsius"]) for level in data.levels] == [Steps, float]
    stepped, steady = data.at(celsius=RISING), data.at(celsius=90)

    def log_likelihood(shape, *x):
        scales, total = life(np.array([60, 80, 100]), shape, *x).ppf(1 - np.exp(-1)), 0.0
        for (t, count), failed in ((stepped.exact, 1), (stepped.right, 0)):
            exposure = np.clip(t[:, None] - [0, 1500, 2200], 0, [1500, 700, np.inf]) @ (1 / scales)
            log_hazard = np.log(shape * exposure ** (shape - 1) / scales[np.searchsorted([1500, 2200], t)])
            total += count @ (failed * log_hazard - exposure**shape)
        law = life(90, shape, *x)
        return (
            total
            + steady.exact.count @ law.logpdf(steady.exact.time)
            + steady.right.count @ law.logsf(steady.right.time)
        )

    close(estimates(rel.mle(ARRHENIUS, data)), maximum(log_likelihood, [2.0, 8.5, 0.6])[0])


def tampered(t, on, change, shape, scale, factor):
    """The hazard and the cumulative hazard."""
    law, late = stats.weibull_min(shape, scale=scale), t > change
    age = np.where(late, change + factor * (t - change), t) if on == "time" else t
    total = (
        -law.logsf(age) if on == "time" else -law.logsf(t) + late * (factor - 1) * (law.logsf(change) - law.logsf(t))
    )
    return shape / scale * (age / scale) ** (shape - 1) * np.where(late, factor, 1), total


@pytest.mark.parametrize("on", ["time", "hazard"])
def test_acceleration_after_a_change(on):
    model, truth = (
        models.PartiallyAccelerated(families.weibull, 4.0, on),
        {"shape": 1.5, "scale": 9.0, "acceleration": 3.0},
    )
    data = plans.Complete(128).sample(KEY, model, truth)
    t = np.asarray(data.exact.time)
    assert stats.kstest(tampered(t, on, 4.0, *truth.values())[1], "expon").pvalue > 0.01

    def log_likelihood(*x):
        hazard, total = tampered(t, on, 4.0, *x)
        return np.sum(np.log(hazard) - total)

    fit, best = rel.mle(model, data), maximum(log_likelihood, list(truth.values()))[0]
    close(estimates(fit), best)
    close(fit.estimate(targets.mean_life().at(accelerated=0)), stats.weibull_min(best[0], scale=best[1]).mean())
    mean = integrate.quad(lambda t: np.exp(-tampered(t, on, 4.0, *best)[1]), 0, 100, points=[4.0])[0]
    close(fit.estimate(targets.mean_life()), mean)


@pytest.mark.parametrize("on", ["time", "hazard"])
def test_acceleration_of_some_units(on):
    # 30 failures in 60 hours in normal use, and 40 in 20 under stress.
    data = LifeData.from_times(
        [1.0, 3.0, 0.25, 0.5], [1, 0, 1, 0], [30, 10, 40, 20], covariates={"accelerated": [0, 0, 1, 1]}
    )
    fit = rel.mle(models.PartiallyAccelerated(families.exponential, on=on), data)
    close([*estimates(fit), fit.standard_error("acceleration")], [0.5, 4, 4 * (7 / 120) ** 0.5])
    close(fit.estimate(targets.acceleration_factor({"accelerated": 1}, {"accelerated": 0})), 4)


def test_a_tampered_hazard_follows_the_present_stress():
    model = models.Regression(families.weibull, hazard=terms.Linear("x"), under_steps="tampered")
    params, stress = {"shape": 2.0, "scale": 1.0, "hazard.x": np.log(2)}, rel.Steps([0.5, 1.0], [0.0, 2.0, 1.0])
    t, total = np.array([0.4, 0.8, 1.5]), np.array([0.16, 0.25 + 4 * 0.39, 0.25 + 3 + 2 * 1.25])
    data = rel.LifeData.from_times(t, covariates={"x": stress})
    close(rel.log_likelihood(model, data, params), np.sum(np.log(2 * t * [1, 4, 2]) - total))
    quantile = targets.quantile(-np.expm1(-total)).at(x=stress)
    close([quantile.element(i).value(model.traced(), model.read(params)) for i in range(3)], t)
