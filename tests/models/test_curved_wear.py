"""Wear on a power of time, along a curve, with errors, and in destructive tests, against SciPy's densities."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import future, models, plans, targets, terms
from tests.models.test_degradation import CASES, READINGS, ROWS, TIMES, WEAR, at_truth, case
from tests.support import KEY, close, quiet

Z, STEP = np.linspace(-8, 8, 16001, retstep=True)
PATH = {"rate": 0.2, "limit": 15.0, "sigma": 0.6, "unit.sd": 0.25}
SATURATING = models.Degradation("path", 10.0, path="saturating")


def value(target, model, params):
    with quiet():
        return at_truth(model, READINGS, params).draws(target)[0, 0]


@pytest.mark.long
@pytest.mark.parametrize(("process", "varying"), CASES)
def test_a_power_of_time_is_the_same_process_on_another_clock(process, varying):
    (straight, params), curved = case(process, varying), case(process, varying, time="power")[0]
    squared = rel.Readings.from_values(*zip(*((unit, t**2, y) for unit, t, y in ROWS), strict=True))
    close(rel.log_likelihood(curved, squared, params | {"power": 0.5}), rel.log_likelihood(straight, READINGS, params))
    close(value(targets.cdf(20.25), curved, params | {"power": 0.5}), value(targets.cdf(4.5), straight, params))


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("read_when_new", [False, True])
def test_a_wiener_process_with_errors_is_multivariate_normal(varying, read_when_new):
    model, params = case("wiener", varying, errors=True, start=0.0)
    data, expected = rel.Readings.from_values(*zip(*(x for x in ROWS if read_when_new or x[1]), strict=True)), []
    for unit, t in TIMES.items():
        # The error of a reading at time 0 is in every later change from it.
        noise = 0.2**2 * (np.eye(t.size) + read_when_new)
        covariance = 0.5**2 * np.minimum.outer(t, t) + varying * 0.25**2 * np.outer(t, t) + noise
        expected.append(stats.multivariate_normal(2 * t, covariance).logpdf(WEAR[unit]))
    close(rel.log_likelihood(model, data, params | {"error.sd": 0.2}, pointwise=True), expected)


def saturated(t):
    return -15 * np.expm1(-0.2 * np.exp(0.25 * Z[:, None]) * t)


def weights(unit):
    return stats.norm(saturated(TIMES[unit]), 0.6).pdf(WEAR[unit]).prod(axis=1) * stats.norm.pdf(Z) * STEP


def test_a_path_that_is_named_or_typed():
    typed = models.Degradation(
        "path", 10.0, path=lambda t, p: 40 + p["limit"] * (1 - jnp.exp(-p["rate"] * t)), parameters=["rate", "limit"]
    )
    life = stats.lognorm(0.25, scale=np.log(3) / 0.2)
    for model in (SATURATING, typed):
        close(rel.log_likelihood(model, READINGS, PATH, pointwise=True), [np.log(weights(x).sum()) for x in TIMES])
        close([value(x, model, PATH) for x in (targets.cdf(4.0), targets.quantile(0.1))], [life.cdf(4), life.ppf(0.1)])


@pytest.mark.long
def test_the_remaining_life_along_a_path():
    failure = np.log(3) / (0.2 * np.exp(0.25 * Z))
    expected = weights("a") @ ((failure > 2.5) & (failure < 6.0)) / (weights("a") @ (failure > 2.5))
    with quiet():
        close(at_truth(SATURATING, READINGS, PATH).predict(future.remaining_life("a")).cdf(3.5), expected, atol=1e-3)


@pytest.mark.slow
def test_a_path_whose_rate_depends_on_a_stress_has_the_maximum_that_scipy_finds():
    rng, t, load = np.random.default_rng(1), np.arange(1.0, 9.0), np.repeat([0.0, 1.0, 2.0], 5)
    rates = np.exp(-2.5 + 0.7 * load + rng.normal(0, 0.3, 15))
    values = 2 * np.expm1(-rates[:, None] * t) + rng.normal(0, 0.05, (15, 8))
    columns = np.repeat(np.arange(15), 8), np.tile(t, 15), values.ravel()
    data = rel.Readings.from_values(*columns, covariates={"load": np.repeat(load, 8)})
    model = models.Regression(models.Degradation("path", -1.0, path="saturating"), rate=terms.Linear("load"))

    def loss(x, z=Z[::10, None, None]):
        paths = np.exp(x[2]) * np.expm1(-np.exp(x[0] + x[1] * load[:, None] + np.exp(x[4]) * z) * t)
        logs = stats.norm.logpdf(values, paths, np.exp(x[3])).sum(-1) + stats.norm.logpdf(z[..., 0])
        return -special.logsumexp(logs, 0, b=10 * STEP).sum()

    best, fit = optimize.minimize(loss, [-2.5, 0.7, 0.7, -3.0, -1.2]), rel.mle(model, data)
    close(fit.log_likelihood, -best.fun)
    b10 = -np.log1p(-np.exp(-best.x[2])) / np.exp(best.x[0] - best.x[1] + np.exp(best.x[4]) * stats.norm.ppf(0.9))
    close(fit.estimate(targets.quantile(0.1).at(load=-1.0)), b10, 1e-4)


def test_a_destructive_test_is_least_squares():
    rng, t = np.random.default_rng(2), np.repeat([0.0, 2.0, 4.0, 8.0], 6)
    strength = 50 - 1.5 * t + rng.normal(0, 2, 24)
    fit = rel.mle(models.Degradation("destructive", 30.0), rel.Readings.from_values(np.arange(24), t, strength))
    (slope, start), (squares,), *_ = np.polyfit(t, strength, 1, full=True)
    close([fit.params[x] for x in ("start", "mu", "sigma")], [start, -slope, np.sqrt(squares / 24)])
    close(fit.estimate(targets.cdf(12.0)), stats.norm.cdf(30, start + slope * 12, np.sqrt(squares / 24)), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "params", "draw"),
    [
        (SATURATING, PATH, lambda z, e: -15 * np.expm1(-0.8 * np.exp(0.25 * z)) + 0.6 * e),
        (
            models.Degradation("wiener", 10.0, time="power", errors=True),
            {"mu": 2.0, "sigma": 0.5, "error.sd": 0.7, "power": 0.5},
            # The change since time 0 holds the errors of two readings.
            lambda z, e: 4 + np.sqrt(2) * (0.5 * z + 0.7 * e),
        ),
    ],
)
def test_the_simulator_matches_literal_readings(model, params, draw):
    data = plans.Measurements(4000, [1.0, 4.0]).sample(KEY, model, params).to_frame()
    literal = draw(*np.random.default_rng(0).normal(size=(2, 20000)))
    assert stats.ks_2samp(data.value[data.time == 4.0], literal).pvalue > 0.001


def test_wear_that_does_not_start_at_zero_is_refused_until_its_start_is_settled():
    t = np.tile([500.0, 1000.0, 1500.0], 3)
    data = rel.Readings.from_values(np.repeat(list("abc"), 3), t, 100 + t / 500 + np.sin(np.arange(9)) / 20)
    with pytest.raises(ValueError, match=r"start near (100|99\.9).*start=.*since_first_reading"):
        rel.mle(models.Degradation("wiener", 110.0), data)
    close(rel.mle(models.Degradation("wiener", 110.0, start=100.0), data).params["mu"], 0.002, 0.02)
    close(rel.mle(models.Degradation("wiener", 110.0), data.since_first_reading()).params["mu"], 0.002, 0.02)


@pytest.mark.parametrize(
    ("process", "options", "words"),
    [
        ("gamma", {"errors": True}, "for a Wiener process"),
        ("path", {}, "needs path="),
        ("wiener", {"path": "saturating"}, "no other process"),
        ("path", {"path": "saturating", "time": "power"}, "its own curve"),
        ("path", {"path": "logistic"}, "saturating"),
        ("path", {"path": lambda t, p: p["a"] * t, "parameters": ["a"]}, "parameter 'rate'"),
        ("path", {"path": lambda t, p: t / p["rate"]}, "as the parameter 'rate' grows"),
        ("path", {"path": "saturating", "initial": {"limit": -1.0}}, "out of range"),
        ("destructive", {"varying": True}, "one reading"),
        ("wiener", {"time": "log"}, "power"),
    ],
)
def test_bad_input(process, options, words):
    with pytest.raises(ValueError, match=words):
        models.Degradation(process, 10.0, **options)
