import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, Status, datasets, families, plans, targets
from tests.support import (
    BURR,
    BURR_DATA,
    DATA,
    KEY,
    TRIANGLE,
    VALUES,
    WEIBULL_DATA,
    close,
    compilations,
    quiet,
    target,
    triangle_data,
)

NIST = datasets.nist_8413()
NIST_TIMES = NIST.exact.time[:10]


def check(fit, expected):
    for name, value in expected.items():
        close(fit.log_likelihood if name == "log_likelihood" else fit.estimate(target(name)), value)


def test_burr12():
    check(rel.mle(BURR, BURR_DATA), VALUES["burr12_progressive"]["mle"])
    close(rel.burr12_bounds(BURR_DATA, 2.0), VALUES["burr12_progressive"]["mle_bounds"], rtol=1e-8)


@pytest.mark.parametrize("name", ["ehtd_stopped_at_r", "ehtd_stopped_at_T", "ehtd_heavy_censoring"])
def test_half_triangle(name):
    close(rel.mle(TRIANGLE, triangle_data(name)).params["lam"], VALUES[name]["mle_lam"])


def test_weibull_in_both_parameterisations():
    expected = dict(VALUES["weibull_type2"]["mle"])
    close(rel.mle(families.weibull, WEIBULL_DATA).params["scale"], expected.pop("scale"))
    check(rel.mle(families.weibull_rate, WEIBULL_DATA), expected)


@pytest.mark.parametrize("data", ["carbon_fibres", "glass_fibres"])
@pytest.mark.parametrize("name", ["kie", "kumaraswamy_inverse_rayleigh", "inverse_exponential"])
def test_kie_family(name, data):
    check(
        rel.mle(getattr(families, name).identified(), getattr(datasets, data)()), VALUES[f"kie_{data}"][f"{name}_mle"]
    )


def test_kie_says_what_is_not_identified():
    with pytest.warns(rel.ReliabilityWarning, match="a and lam are not identified"):
        fit = rel.mle(families.kie, datasets.carbon_fibres())
    close([fit.params["a"], fit.params["lam"]], np.sqrt(6.197634775))
    close(fit.aic, 4 + 2 * 151.2410408)
    low, high = fit.interval("b")
    assert 0 < low < 9.06 < high < 20
    with pytest.warns(rel.ReliabilityWarning, match="only the product"):
        assert np.isnan(fit.interval("a")).all()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("nist_8413", (1.720797, 606.52756, -75.13462)),
        ("insulating_fluid_34kv_progressive", (0.9743234, 9.2254243, -25.65032)),
        ("one_failure.csv", (0.63313888, 53899.383, -10.044492)),
        ("almost_all_censored.csv", (0.20578824, 4.1710735e14, -263.39821)),
        ("steep.csv", (1896.4424, 1001.1374, -8.0317987)),
        ("tiny_units.csv", (1.7207973, 6.0652756e-7, 132.09804)),
        ("wide_intervals.csv", (0.588367, 163.1795, -6.6217556)),
    ],
)
def test_known_weibull_answers(source, expected):
    fit = rel.mle(families.weibull, rel.read(DATA / source) if "." in source else getattr(datasets, source)())
    close([fit.params["shape"], fit.params["scale"], fit.log_likelihood], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["only_failure_is_last", "no_failures", "all_tied"])
@pytest.mark.parametrize("family", [families.weibull, families.lognormal])
def test_no_finite_mle_is_never_a_number(family, name):
    with pytest.warns(rel.ReliabilityWarning, match="no finite maximum"):
        fit = rel.mle(family, rel.read(DATA / f"{name}.csv"))
    assert fit.status == Status.NO_FINITE_MLE and not fit.ok
    assert np.isnan([*fit.params.values(), fit.log_likelihood, fit.aic]).all()


def test_the_profiled_path_agrees_with_the_generic_one():
    generic = families.Family(
        "plain", ["shape", "scale"], log_reliability=lambda t, p: -((t / p["scale"]) ** p["shape"])
    )
    fast, slow = rel.mle(families.weibull, NIST), rel.mle(generic, NIST)
    close(list(fast.params.values()), list(slow.params.values()), rtol=1e-9)
    close(fast.covariance, slow.covariance, rtol=1e-8)


def test_exponential_closed_forms_with_truncation():
    data = LifeData.from_times([3.0, 5.0, 9.0, 4.0], failed=[1, 1, 0, 1], entry=[1.0, 0.0, 2.0, 3.5])
    fit, rate, z = rel.mle(families.exponential, data), 3 / 14.5, stats.norm.ppf(0.95)
    close([fit.params["rate"], fit.standard_error("rate"), fit.covariance[0, 0]], [rate, rate / 3**0.5, rate**2 / 3])
    ends = rate * np.exp(np.array([-z, z]) / 3**0.5)
    close(fit.interval("rate", 0.9), ends)
    close(fit.interval(targets.reliability(2.0), 0.9), np.exp(-2 * ends[::-1]))
    deviance = -2 * (3 * np.log(rate) - 3)
    close([fit.aic, fit.aicc, fit.bic], [deviance + 2, deviance + 4, deviance + np.log(4)])


def test_profile_interval_matches_a_scipy_search():
    def profile(life):
        def cost(shape):
            model = stats.weibull_min(shape, scale=life / (-np.log(0.9)) ** (1 / shape))
            return -model.logpdf(NIST_TIMES).sum() - 10 * model.logsf(500)

        return optimize.minimize_scalar(cost, bounds=(0.2, 8), method="bounded", options={"xatol": 1e-9}).fun

    floor = 75.13462 + stats.chi2.ppf(0.95, 1) / 2
    expected = [optimize.brentq(lambda life: profile(life) - floor, *ends) for ends in ((10, 160), (170, 400))]
    close(rel.mle(families.weibull, NIST).interval(targets.quantile(0.1), kind="profile"), expected, rtol=1e-5)


def test_bootstrap_replays_the_plan():
    plan = plans.TypeII(20, 5)
    fit = rel.mle(families.exponential, plan.observe([1.0, 2.0, 3.0, 4.0, 5.0]))
    # Under Type-II censoring, 2 r rate / MLE is chi-square with 2 r degrees of freedom.
    expected = 10 * fit.params["rate"] / stats.chi2.ppf([0.95, 0.05], 10)
    close(fit.interval("rate", 0.9, "bootstrap", plan=plan, key=KEY, resamples=20_000), expected, rtol=0.03)
    with pytest.warns(rel.ReliabilityWarning, match="too few draws"):
        assert np.isnan(fit.interval("rate", 0.99999, "bootstrap", plan=plan, key=KEY, resamples=20_000)).all()
    with pytest.raises(ValueError, match="cannot have produced"):
        fit.interval("rate", kind="bootstrap", plan=plans.TypeII(21, 5), key=KEY)


def test_one_bad_replicate_does_not_stop_a_batch():
    times = jnp.array([[1.0, 2.0, 4.0], [3.0, 3.0, 3.0], [1.0, -2.0, 4.0]])
    fits = rel.batch(lambda t: rel.mle(families.weibull, LifeData.from_times(t)), width=2)(times)
    assert fits.status.tolist() == [Status.OK, Status.NO_FINITE_MLE, Status.INVALID_INPUT]
    with quiet():
        shapes = fits.estimate("shape")
    close(shapes[0], stats.weibull_min.fit([1.0, 2.0, 4.0], floc=0)[0], rtol=1e-4)
    assert np.isnan(shapes[1:]).all()


@given(st.integers(1, 130))
def test_batch_equals_vmap(size):
    x = np.arange(2.0 * size).reshape(size, 2)
    np.testing.assert_array_equal(rel.batch(lambda row: row[0] * row[1], width=7)(x), x[:, 0] * x[:, 1])


def test_a_batch_compiles_once_for_each_shape_and_precision():
    doubled, x = rel.batch(lambda x: 2.0 * x), np.arange(10.0)
    doubled(x)
    with compilations() as seen:
        close(doubled(x + 1), 2 * x + 2)
    assert not seen
    close(doubled(x[:6]), 2 * x[:6])
    with jax.enable_x64(False):
        assert doubled(x).dtype == np.float32


def test_a_batch_follows_settings_that_change_between_calls():
    keys, draw = jax.random.split(KEY, 6), rel.batch(lambda key: jax.random.uniform(key, (3,)))
    for setting in (True, False, True):
        with jax.threefry_partitionable(setting):
            close(draw(keys), [jax.random.uniform(key, (3,)) for key in keys])


@pytest.mark.parametrize("r", [3, 20, 75, 100])
def test_the_weibull_search_starts_close_to_the_maximum(r):
    z = np.log(np.sort(np.random.default_rng(r).weibull(1.7, 100))[:r])
    all_z = np.append(z, np.full(100 - r, z[-1]))
    shape = optimize.brentq(lambda p: 1 / p + z.mean() - special.softmax(p * all_z) @ all_z, 0.1, 100)
    start = jax.jit(families.weibull.functions["initial"].function)(plans.TypeII(100, r).observe(np.exp(z)))
    close(start["shape"], shape, rtol=5e-6)


@given(st.floats(0.2, 30), st.integers(-8, 8), st.integers(2, 20))
def test_weibull_fits_solve_the_score_equations(shape, power, r):
    z = np.log(np.sort(np.random.default_rng(r).weibull(shape, 20))[:r])
    all_z = np.append(z, np.full(20 - r, z[-1])) - z[-1]
    p = optimize.brentq(lambda p: 1 / p + z.mean() - z[-1] - special.softmax(p * all_z) @ all_z, 1e-3, 1e5, xtol=1e-15)
    z += power * np.log(10)
    log_scale = z[-1] + (special.logsumexp(p * all_z) - np.log(r)) / p
    fit = rel.mle(families.weibull, plans.TypeII(20, r).observe(np.exp(z)))
    close([fit.params["shape"], fit.params["scale"]], [p, np.exp(log_scale)], rtol=1e-9)
    close(fit.log_likelihood, np.sum(np.log(p) + p * (z - log_scale) - z) - r, rtol=1e-10, atol=1e-10)


def test_second_derivatives_pass_through_the_profiled_parameter():
    def outputs(unit):
        fit = rel.mle(families.weibull, LifeData.from_times(unit * NIST_TIMES))
        return jnp.stack([jnp.log(fit.params["scale"]), fit.log_likelihood])

    # In another unit they change by log(unit) and by -10 log(unit).
    close(jax.jit(jax.jacfwd(jax.jacrev(outputs)))(2.0), [-1 / 4, 10 / 4])


def test_batch_under_other_transformations():
    def total(factor):
        return rel.batch(lambda x: factor * x, width=2)(np.arange(5.0)).sum()

    assert jax.grad(total)(2.0) == 10 and jax.jit(total)(2.0) == 20
    close(jax.vmap(total)(np.array([1.0, 3.0])), [10, 30])

    # One that has already run must not hand its compiled program to a transformation.
    squares, x = rel.batch(lambda x: x * x, width=2), np.arange(5.0)
    assert squares(x).sum() == jax.jit(lambda: squares(x).sum())() == 30
    close(jax.grad(lambda y: squares(y).sum())(x), 2 * x)


def test_derivative_in_the_times_and_nan_for_a_failed_fit():
    slope = jax.jit(jax.grad(lambda t: rel.mle(families.weibull, LifeData.from_times(t)).params["scale"]))
    times = np.array([1.0, 2.0, 4.0])
    # The scale is homogeneous of degree 1 in the times.
    close(slope(times) @ times, stats.weibull_min.fit(times, floc=0)[2], rtol=1e-4)
    assert np.isnan(slope(np.full(3, 2.0))).all()


def test_zero_failure_bound():
    data, family = LifeData.from_times([100.0, 300.0], failed=0, count=[5, 2]), families.weibull.fix(shape=2)
    close(rel.zero_failure_bound(family, data, targets.reliability(50), 0.9), 0.1 ** (50**2 / (5e4 + 18e4)))
    with pytest.raises(ValueError, match="fix every parameter but scale"):
        rel.zero_failure_bound(families.weibull, data, targets.reliability(50))


def test_a_time_beyond_a_known_sigma():
    with pytest.raises(ValueError, match="beyond sigma = 1"):
        rel.mle(TRIANGLE, LifeData.from_times([0.5, 1.2]))


@st.composite
def life_tests(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(5, 25))
    failed = np.append([True] * 3, rng.random(size - 3) < 0.6)
    return rng.weibull(draw(st.floats(0.4, 8)), size), failed, rng.integers(1, 4, size), rng


@pytest.mark.parametrize("name", ["weibull", "lognormal", "loglogistic", "inverse_weibull", "gamma", "rayleigh"])
@given(test=life_tests(), power=st.sampled_from([-9, 9]) | st.integers(-9, 9))
def test_a_fit_ignores_order_grouping_and_unit(name, test, power):
    (time, failed, count, rng), unit = test, 10.0**power
    order = rng.permutation(np.repeat(np.arange(time.size), count))
    order = order[failed[order]]
    expanded = np.append(time[order], time[~failed]), np.arange(order.size + (~failed).sum()) < order.size
    family = getattr(families, name)
    grouped = rel.mle(family, LifeData.from_times(time, failed, count))
    shuffled = rel.mle(
        family, LifeData.from_times(expanded[0] * unit, expanded[1], np.append(order * 0 + 1, count[~failed]))
    )
    for parameter, value in grouped.params.items():
        expected = {"scale": value * unit, "mu": value + np.log(unit)}.get(parameter, value)
        close(shuffled.params[parameter], expected, rtol=1e-7, atol=1e-8 * (parameter == "mu"))


@given(test=life_tests())
def test_reliability_bands_stay_in_range(test):
    fit, t = rel.mle(families.weibull, LifeData.from_times(*test[:3])), np.array([0, 1e-9, 0.1, 1, 3, 1e3])
    (low, high), value = fit.interval(targets.reliability(t)), fit.estimate(targets.reliability(t))
    assert np.all((low >= 0) & (low <= value + 1e-15) & (value <= high + 1e-15) & (high <= 1))
