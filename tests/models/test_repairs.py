"""Repairable systems, against closed forms and literal event-by-event histories."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel import LifeData, families, future, models, plans, targets, terms
from tests.support import KEY, close, quiet

WEIBULL, TRUTH = families.weibull, {"shape": 2.0, "scale": 10.0}
LAW = stats.weibull_min(2.0, scale=10.0)
HISTORIES = {"a": [4.0, 9.0, 11.0, 19.0], "b": [7.0, 15.0], "c": []}
ENDS = {"a": 19.0, "b": 22.0, "c": 6.0}
ROWS = [(name, t, 1) for name, own in HISTORIES.items() for t in own] + [("c", 6.0, 0), ("b", 22.0, 0)]
FLEET = rel.Repairs.from_events(*zip(*ROWS[::-1], strict=True))
KINDS = ["minimal", "perfect", "kijima1", "kijima2"]


def truth(repair):
    return TRUTH | ({"q": 0.4} if "kijima" in repair else {})


def after(repair, age, gap):
    return {"minimal": age + gap, "perfect": 0 * age, "kijima1": age + 0.4 * gap, "kijima2": 0.4 * (age + gap)}[repair]


def literal_counts(repair, end, size, factor=1.0, age=0.0, ran=0.0):
    """Repairs by ``end``, with each life drawn by SciPy given survival to the virtual age."""
    rng, age, ran, clock, counts = np.random.default_rng(0), np.full(size, age), np.full(size, ran), np.zeros(size), 0
    while (clock < end).any():
        survival = np.maximum(LAW.sf(age + ran) * rng.uniform(size=size) ** (1 / factor), 1e-300)
        gap = np.where(clock < end, LAW.isf(survival) - age - ran, 0.0)
        counts, clock = counts + (clock + gap < end), clock + gap
        age, ran = after(repair, age, ran + gap), 0 * ran
    return counts


@pytest.mark.parametrize("repair", KINDS)
def test_the_likelihood_of_each_system(repair):
    expected = []
    for name, times in HISTORIES.items():
        age, total = 0.0, 0.0
        for gap in np.diff(times, prepend=0.0):
            age, total = after(repair, age, gap), total + LAW.logpdf(age + gap) - LAW.logsf(age)
        expected.append(total + LAW.logsf(age + ENDS[name] - max(times, default=0)) - LAW.logsf(age))
    close(rel.log_likelihood(models.Repairable(WEIBULL, repair), FLEET, truth(repair), pointwise=True), expected, 1e-10)


def test_the_power_law_has_closed_forms():
    times = np.array([5.0, 40, 43, 175, 389, 712, 747, 795, 1299, 1478])
    data, rate = rel.Repairs.from_events(1, [*times, 1500], [1] * 10 + [0]), np.log(1500 / times).sum()
    fit = rel.mle(models.Repairable(WEIBULL), data)
    close([fit.params["shape"], fit.standard_error("shape")], [10 / rate, 10**0.5 / rate])
    close(fit.estimate(targets.mean_repairs([0.0, 1500.0])), [0, 10])
    mean, coming = 10 * (4 / 3) ** (10 / rate) - 10, fit.predict(future.repairs(500.0))
    close(
        [coming.mean, coming.cdf(1), *coming.interval()],
        [mean, stats.poisson.cdf(1, mean), *stats.poisson.interval(0.95, mean)],
    )
    post = rel.posterior(
        models.Repairable(families.weibull_rate), data, dict.fromkeys(["theta", "p"], rel.priors.Power(1))
    )
    close(post.interval("p", 0.9), stats.gamma.interval(0.9, 10, scale=1 / rate), 1e-5)
    close(rel.trend_test(data, "mil-hdbk-189")[:2], [2 * rate, 2 * stats.chi2.sf(2 * rate, 20)])
    close(rel.trend_test(data).statistic, (times.mean() / 1500 - 0.5) * 120**0.5)


@pytest.mark.parametrize("slope", [-0.3, 0.0, 0.02])
def test_the_log_linear_process(slope):
    times, params = np.concatenate(list(HISTORIES.values())), {"gamma0": -1.0, "gamma1": slope}
    exposure = sum(integrate.quad(lambda t: np.exp(slope * t - 1), 0, end)[0] for end in ENDS.values())
    close(
        rel.log_likelihood(models.Repairable("log_linear"), FLEET, params), np.sum(slope * times - 1) - exposure, 1e-10
    )


def test_a_frailty_and_a_covariate():
    load = {"a": 2.0, "b": 1.0, "c": 0.0}
    data = rel.Repairs.from_events(*zip(*ROWS, strict=True), covariates={"load": [load[row[0]] for row in ROWS]})
    model, expected = models.Frailty(models.Regression(models.Repairable(WEIBULL), hazard=terms.Linear("load"))), 0.0
    for name, times in HISTORIES.items():
        factor, count = np.exp(0.3 * load[name]), len(times)
        expected += np.sum(np.log(factor * LAW.pdf(times) / LAW.sf(times))) + special.gammaln(2 + count) + 2 * np.log(2)
        expected -= (2 + count) * np.log(2 - factor * LAW.logsf(ENDS[name]))
    close(rel.log_likelihood(model, data, TRUTH | {"hazard.load": 0.3, "system.variance": 0.5}), expected, 1e-10)


@pytest.mark.parametrize("repair", [*KINDS, "frailty"])
def test_the_simulator_and_the_mean_count_match_literal_histories(repair):
    size, kind = 20_000, "kijima2" if repair == "frailty" else repair
    model, params, factor = models.Repairable(WEIBULL, kind), truth(kind), 1.0
    if repair == "frailty":
        model, params = models.Frailty(model), params | {"system.variance": 0.3}
        factor = np.random.default_rng(1).gamma(1 / 0.3, 0.3, size)
    expected, data = literal_counts(kind, 22.0, size, factor), plans.Fleet(size, 22.0, 40).sample(KEY, model, params)
    counts = np.reshape(data.repaired, (size, -1)).sum(axis=1)
    assert stats.ks_2samp(counts, expected).pvalue > 0.01
    draws = {name: np.full(20, value) for name, value in params.items()}
    with quiet():
        close(rel.from_draws(model, FLEET, draws).draws(targets.mean_repairs(22.0))[0, 0], expected.mean(), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("repair", ["perfect", "kijima2"])
def test_a_forecast_goes_on_from_each_virtual_age(repair):
    model = models.Repairable(WEIBULL, repair).fix(**{name: x for name, x in truth(repair).items() if name != "scale"})
    data = rel.Repairs.from_events("b", [7.0, 15.0, 22.0], [1, 1, 0])
    with quiet():
        found = rel.from_draws(model, data, {"scale": np.full(20, 10.0)}).predict(future.repairs(12.0))
        expected = literal_counts(repair, 12.0, 40_000, age=after(repair, after(repair, 0.0, 7.0), 8.0), ran=7.0)
        close([found.mean, found.cdf(1)], [expected.mean(), np.mean(expected <= 1)], atol=0.05)


@given(st.lists(st.tuples(st.lists(st.integers(1, 9), max_size=4), st.integers(0, 3)), min_size=2, max_size=5))
def test_the_mean_cumulative_function_follows_its_definition(systems):
    ends = [max(times, default=1) + extra for times, extra in systems]
    rows = [(i, t, 1) for i, (own, _) in enumerate(systems) for t in own] + [(i, t, 0) for i, t in enumerate(ends)]
    table = rel.mean_cumulative(rel.Repairs.from_events(*zip(*rows, strict=True)))
    watched, repairs = (
        np.c_[ends] >= table.time.to_numpy(),
        np.array([[own.count(t) for t in table.time] for own, _ in systems]),
    )
    rates = repairs.sum(axis=0) / watched.sum(axis=0)
    close(table["mean"], np.cumsum(rates))
    close(
        table.standard_error**2,
        np.sum(np.cumsum(watched * (repairs - rates) / watched.sum(axis=0), axis=1) ** 2, 0),
        atol=1e-12,
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rel.Repairs.from_events("a", [5.0, 3.0], [1, 0]), "system 'a' has a repair at 5, after the end"),
        (lambda: rel.Repairs.from_events("a", [1.0, 3.0], covariates={"x": [1, 2]}), "x changes within system 'a'"),
        (lambda: rel.mle(WEIBULL, FLEET), "models.Repairable"),
        (lambda: rel.mle(models.Repairable(WEIBULL), LifeData.from_times([1.0])), "LifeData go with a family"),
        (lambda: plans.TypeI(5, 1.0).sample(KEY, models.Repairable(WEIBULL), TRUTH), "plans.Fleet"),
        (lambda: rel.mle(models.Repairable(WEIBULL, "perfect"), rel.Repairs.from_events(1, [2.0, 2.0])), "two repairs"),
        (lambda: rel.mle(m := models.Repairable(WEIBULL), plans.Fleet(1, 1e3).sample(KEY, m, TRUTH)), "room"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
