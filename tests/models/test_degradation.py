"""Degradation, against SciPy's densities and literal paths."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import families, future, models, plans, targets, terms
from tests.support import KEY, close, quiet

TIMES = {"a": np.array([0.5, 1.0, 2.5]), "b": np.array([1.5, 2.0]), "c": np.array([1.0, 2.0, 3.0, 4.0])}
WEAR = {"a": np.array([0.9, 2.2, 5.1]), "b": np.array([2.4, 3.1]), "c": np.array([2.5, 4.4, 7.2, 9.3])}
ROWS = [(name, t, y) for name in TIMES for t, y in zip([0, *TIMES[name]], [0, *WEAR[name]], strict=True)]
READINGS = rel.Readings.from_values(*zip(*ROWS[::-1], strict=True))
PARAMS = {
    "wiener": {"mu": 2.0, "sigma": 0.5},
    "gamma": {"alpha": 12.0, "rate": 6.0},
    "inverse_gaussian": {"mu": 2.0, "lam": 30.0},
    "linear": {"mu": 2.0, "sigma": 0.3},
}
CASES = [(process, varying) for process in PARAMS for varying in (False, True) if varying or process != "linear"]
Z = np.linspace(-8, 8, 4001)[:, None]


def rise(process, span, z):
    """The wear in this time, for a unit whose standardised effect is z."""
    if process == "gamma":
        return stats.gamma(12 * span, scale=np.exp(-0.25 * z) / 6)
    if process == "inverse_gaussian":
        return stats.invgauss(2 * np.exp(0.25 * z) / (30 * span), scale=30 * span**2)
    return stats.norm((2 + 0.25 * z) * span, 0.5 * np.sqrt(span) if process == "wiener" else 0.3)


def weights(process, varying, unit):
    """For each z, its probability times the unit's likelihood."""
    t, y = (x if process == "linear" else np.diff(x, prepend=0) for x in (TIMES[unit], WEAR[unit]))
    return rise(process, t, Z * varying).pdf(y).prod(axis=1) * stats.norm.pdf(Z[:, 0]) * 0.004


def case(process, varying, threshold=10.0, **options):
    return models.Degradation(process, threshold, varying, **options), PARAMS[process] | {
        "unit.sd": 0.25
    } if varying else PARAMS[process]


def at_truth(model, data, params):
    with quiet():
        return rel.from_draws(model, data, {name: np.full(20, value) for name, value in params.items()})


@pytest.mark.parametrize(("process", "varying"), CASES)
def test_the_likelihood_of_each_unit_whether_wear_rises_or_falls(process, varying):
    (model, params), expected = case(process, varying), [np.log(weights(process, varying, x).sum()) for x in TIMES]
    close(rel.log_likelihood(model, READINGS, params, pointwise=True), expected, atol=1e-7)
    falling = rel.Readings.from_values(*zip(*((name, t, 100 - y) for name, t, y in ROWS), strict=True))
    close(rel.log_likelihood(case(process, varying, 90.0)[0], falling, params), sum(expected), atol=1e-7)


@pytest.mark.parametrize("process", ["wiener", "linear"])
@mp.workdps(50)
def test_the_likelihood_keeps_its_digits_far_from_the_data(process):
    """A posterior's tails are probed there."""
    (model, params), far, expected = case(process, True), 1e9, []
    for unit, times in TIMES.items():
        noise = np.minimum.outer(times, times) if process == "wiener" else np.eye(times.size)
        t = mp.matrix(times)
        covariance, gap = params["sigma"] ** 2 * mp.matrix(noise) + far**2 * t * t.T, mp.matrix(WEAR[unit]) - far * t
        expected.append(-float(mp.log(mp.det(2 * mp.pi * covariance)) + (gap.T * covariance**-1 * gap)[0]) / 2)
    close(rel.log_likelihood(model, READINGS, params | {"mu": far, "unit.sd": far}, pointwise=True), expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("process", "varying"), CASES)
def test_the_life_and_the_remaining_life(process, varying):
    def passed(distance, t):
        if process == "wiener":
            drift, spread = 2 + 0.25 * Z * varying, 0.5 * np.sqrt(t)
            reflected = 8 * drift * distance + stats.norm.logcdf(-(distance + drift * t) / spread)
            return (stats.norm.cdf((drift * t - distance) / spread) + np.exp(reflected))[:, 0]
        return rise(process, t, Z * varying).sf(distance)[:, 0]

    (model, params), own = case(process, varying), weights(process, varying, "a")
    if process == "linear":
        new, left = stats.norm.sf(10 / 4.5, 2, 0.25), own @ (Z[:, 0] > (10 / 5.0 - 2) / 0.25 + 1e-9) + own[2000] / 2
    else:
        new, left = stats.norm.pdf(Z[:, 0]) @ passed(10, 4.5) * 0.004, own @ passed(4.9, 2.5)
    post = at_truth(model, READINGS, params)
    with quiet():
        found = post.draws(targets.cdf(4.5))[0, 0], post.predict(future.remaining_life("a")).cdf(2.5)
    close(found, [new, left / own.sum()], 1e-4)


@pytest.mark.parametrize(("process", "varying"), CASES)
def test_the_simulator_matches_literal_paths(process, varying):
    (model, params), rng = case(process, varying, 90.0, start=100.0), np.random.default_rng(0)
    data, z = plans.Measurements(5000, TIMES["a"]).sample(KEY, model, params), varying * rng.normal(size=(5000, 1))
    spans = TIMES["a"] if process == "linear" else np.diff(TIMES["a"], prepend=0)
    expected = rise(process, spans, z).rvs((5000, 3), random_state=rng)
    expected = expected if process == "linear" else expected.cumsum(axis=1)
    for mix in ([1, 0, 0], [0, 0, 1], [0, -1, 1]):
        assert stats.ks_2samp((100 - data.value) @ np.array(mix), expected @ mix).pvalue > 0.002


def test_a_drift_that_depends_on_a_stress():
    rows = [(name, t, y, 1.0 * (name == "c")) for name, t, y in ROWS]
    *columns, hot = zip(*rows, strict=True)
    model = models.Regression(models.Degradation("wiener", 10.0), mu=terms.Linear("hot"))
    fit = rel.mle(model, rel.Readings.from_values(*columns, covariates={"hot": hot}))
    close(fit.estimate(targets.mean_life().at(hot=[0.0, 1.0])), [10 / (8.2 / 4.5), 10 / (9.3 / 4)])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rel.Readings.from_values("a", [1.0, 1.0], [2.0, 3.0]), "unit 'a' has two readings at time 1"),
        (lambda: rel.mle(case("gamma", False)[0], rel.Readings.from_values(7, [1, 2], [2, 1])), "unit '7' falls"),
        (lambda: rel.mle(case("wiener", False)[0], rel.Readings.from_values(7, [1, 2], [12, 13])), "start near 11"),
        (
            lambda: rel.mle(case("wiener", False, start=0.0)[0], rel.Readings.from_values(7, [1, 2], [12, 13])),
            "already passed",
        ),
        (lambda: rel.mle(case("wiener", False, 5.0)[0], READINGS).predict(future.remaining_life("a")), "at time 2.5"),
        (lambda: rel.mle(case("wiener", False)[0], READINGS).predict(future.remaining_life("z")), "no unit 'z'"),
        (lambda: rel.mle(families.weibull, READINGS), "models.Degradation"),
        (lambda: models.Degradation("linear", 1.0, varying=False), "rates that vary"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
