"""Formulas with a threshold, an end that moves, a sign that changes, two modes or mass below 0, against SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import Status, plans, targets
from jaxrel.families import Family
from tests.support import KEY, close, quiet

REAL, POSITIVE = (-math.inf, math.inf), (0, math.inf)
SHARES = np.array([1e-4, 0.1, 0.5, 0.9, 0.9999])


def shifted(t, p):
    return (t - p["m"]) / p["s"]


def fatigue(t, p):
    return norm.cdf((jnp.sqrt(shifted(t, p)) - jnp.sqrt(p["s"] / (t - p["m"]))) / p["k"])


def u_quadratic(t, p):
    return 4 / p["s"] ** 3 * ((t - p["s"] / 2) ** 3 + (p["s"] / 2) ** 3)


def weibull_density(t, k, s):
    return k / s * (t / s) ** (k - 1) * jnp.exp(-((t / s) ** k))


def weibull3(k, s, m):
    return stats.weibull_min(k, m, s)


WEIBULL3 = Family("Weibull", ["k", "s", "m"], cdf=lambda t, p: 1 - jnp.exp(-(shifted(t, p) ** p["k"])))
PARETO = Family("Pareto", {"k": REAL, "s": POSITIVE}, cdf=lambda t, p: 1 - (1 + p["k"] * t / p["s"]) ** (-1 / p["k"]))
SHAPES, SIGNED = st.floats(1.2, 6), st.floats(-0.45, -0.1) | st.floats(0.1, 0.45)
CASES = {
    "Weibull": (WEIBULL3, weibull3, SHAPES),
    "Weibull, by its cumulative hazard": (
        Family("Weibull", ["m", "s", "k"], log_cumulative_hazard=lambda t, p: p["k"] * jnp.log(shifted(t, p))),
        weibull3,
        SHAPES,
    ),
    "Weibull, by its density": (
        Family("Weibull", ["s", "m", "k"], pdf=lambda t, p: weibull_density(t - p["m"], p["k"], p["s"])),
        weibull3,
        SHAPES,
    ),
    "Frechet": (
        Family("Frechet", ["s", "k", "m"], cdf=lambda t, p: jnp.exp(-((p["s"] / (t - p["m"])) ** p["k"]))),
        lambda k, s, m: stats.invweibull(k, m, s),
        st.floats(2, 6),
    ),
    "Birnbaum-Saunders": (
        Family("fatigue", ["m", "k", "s"], cdf=fatigue),
        lambda k, s, m: stats.fatiguelife(k, m, s),
        st.floats(0.2, 2),
    ),
    "generalized Pareto": (PARETO, lambda k, s, m: stats.genpareto(k, 0, s), SIGNED),
    "generalized extreme value": (
        Family(
            "extreme value",
            {"m": REAL, "k": REAL, "s": POSITIVE},
            cdf=lambda t, p: jnp.exp(-((1 + p["k"] * shifted(t, p)) ** (-1 / p["k"]))),
        ),
        lambda k, s, m: stats.genextreme(-k, m, s),
        SIGNED,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_support_that_moves(name):
    family, law, shapes = CASES[name]

    @jax.jit
    def answers(times, params):
        mean = targets.mean_life().value(family.traced(), family.read(params))
        return family.quantile(SHARES, params), family.reliability(times, params), family.pdf(times, params), mean

    @given(shapes, st.floats(8, 30), st.sampled_from([1e-6, 1.0, 1e6]))
    def check(k, threshold, unit):
        params = {"k": k, "s": unit, "m": threshold * unit}
        right = law(**params)
        low, high = right.support()
        outside = [0.5 * low if low > 0 else 0.01 * unit, 1.5 * high if high < np.inf else right.isf(1e-9)]
        times = np.append(right.ppf(SHARES), outside)
        quantiles, reliability, density, mean = answers(times, {x: params[x] for x in family.parameters})
        close(quantiles, right.ppf(SHARES), rtol=1e-7)
        close(reliability, right.sf(times), rtol=1e-6)
        close(density * unit, right.pdf(times) * unit, rtol=1e-6, atol=1e-12)
        close(mean, right.mean(), rtol=1e-6)

    check()


def test_a_unit_may_be_suspended_before_the_threshold():
    times = stats.weibull_min(2.5, 500, 200).rvs(80, random_state=1)
    right = optimize.minimize(
        lambda x: -weibull3(*x).logpdf(times).sum(), [2.5, 200, 480], method="Nelder-Mead", options={"xatol": 1e-7}
    )
    fit = rel.mle(WEIBULL3, rel.LifeData.from_times([*times, 100.0], failed=[1] * 80 + [0]))
    close([fit.params[name] for name in "ksm"], right.x, rtol=1e-5)
    close(fit.estimate(targets.quantile(0.1)), weibull3(*right.x).ppf(0.1))
    assert 500 < fit.interval(targets.quantile(0.1))[0] < weibull3(*right.x).ppf(0.1)


def test_a_fit_whose_support_ends():
    times = stats.genpareto(-0.3, scale=0.02).rvs(100, random_state=2)
    right = optimize.minimize(
        lambda x: -stats.genpareto(x[0], 0, x[1]).logpdf(times).sum(), [-0.1, 0.02], method="Nelder-Mead", tol=1e-10
    )
    fit = rel.mle(PARETO, rel.LifeData.from_times(times))
    close([fit.params["k"], fit.params["s"]], right.x, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "right"),
    [
        ("cdf", u_quadratic, lambda x: 4 * ((x - 0.5) ** 3 + 0.125)),
        ("reliability", lambda t, p: (1 + (1 - 2 * t / p["s"]) ** 5) / 2, lambda x: (1 + (2 * x - 1) ** 5) / 2),
        ("cdf", lambda t, p: 1 - (1 - t / p["s"]) ** 2, lambda x: x * (2 - x)),
    ],
)
def test_a_factor_may_change_its_sign(name, formula, right):
    family, shares = Family("polynomial", ["s"], upper="s", **{name: formula}), np.array([0.01, 0.3, 0.6, 0.75, 0.99])
    close(family.cdf(4 * shares, {"s": 4.0}), right(shares), rtol=1e-12)
    close(family.quantile(right(shares), {"s": 4.0}), 4 * shares, rtol=1e-8)


def test_a_density_with_two_modes():
    def pdf(t, p):
        return (weibull_density(t, p["k1"], p["s1"]) + weibull_density(t, p["k2"], p["s2"])) / 2

    family, times = Family("two modes", ["k1", "s1", "k2", "s2"], pdf=pdf), np.array([0.01, 1.3, 20.0, 99.0, 110.0])
    parts = stats.weibull_min(8, scale=1), stats.weibull_min(40, scale=100)
    params = {"k1": 8.0, "s1": 1.0, "k2": 40.0, "s2": 100.0}
    close(family.reliability(times, params), sum(part.sf(times) for part in parts) / 2, rtol=1e-8)
    close(family.cdf(times, params), sum(part.cdf(times) for part in parts) / 2, rtol=1e-8)


def test_a_formula_that_cannot_be_read_has_a_right_quantile_or_none():
    def cdf(t, p):
        z = shifted(t, p)
        return jnp.where(z < 1, jnp.sqrt(z) / 2, 1 - jnp.exp(1 - z) / 2)

    family, params = Family("branches", ["s", "m"], cdf=cdf).traced(), {"s": 200.0, "m": 500.0}
    close(family.quantile(0.25, params), 550)
    assert np.isnan(targets.mean_life().value(family, family.read(params)))


NORMAL = Family("normal", {"m": REAL, "s": POSITIVE}, cdf=lambda t, p: norm.cdf(shifted(t, p)))


def spread(p):
    return targets.custom(lambda _, life: life.quantile(0.9) - life.quantile(p), "spread", lifetime=True)


def test_mass_below_zero_is_flagged_where_it_matters():
    times = np.array([30.0, 49, 82, 90, 96, 125, 151, 172, 199, 236])
    fit, right = rel.mle(NORMAL, rel.LifeData.from_times(times)), stats.norm(times.mean(), times.std())
    close([fit.estimate(targets.quantile(0.5)), fit.estimate(targets.reliability(50.0))], [123, right.sf(50)])
    close(fit.estimate(spread(0.5)), right.ppf(0.9) - 123)
    with quiet():
        assert rel.with_status(fit.estimate)(targets.quantile(0.01))[1] == Status.BELOW_ZERO
    study = {"estimators": {"MLE": rel.MaximumLikelihood()}, "targets": ["m"], "replicates": 10}
    for call in (
        lambda: fit.estimate(targets.mean_life()),
        lambda: fit.summary([targets.mean_life()]),
        lambda: fit.estimate(spread(0.01)),
        lambda: fit.predict(rel.future.order_statistic(1, 10)),
        lambda: NORMAL.quantile(0.01, fit.params),
        lambda: NORMAL.sample(KEY, fit.params),
        lambda: plans.Complete(5).sample(KEY, NORMAL, fit.params),
        lambda: rel.Study(NORMAL, fit.params, [plans.Complete(5)], **study),
    ):
        with pytest.warns(rel.ReliabilityWarning, match="lives below 0"):
            call()
    close(rel.mle(NORMAL, rel.LifeData.from_times(times + 1000)).estimate(targets.mean_life()), 1123)


@pytest.mark.exhaustive
def test_a_tested_lots_mass_below_zero_is_flagged():
    rng = np.random.default_rng(0)
    times = np.abs(rng.normal([[40.0], [300], [350], [400]], 40.0, (4, 8)))
    data = rel.LifeData.from_times(times.ravel(), covariates={"lot": np.repeat([1, 2, 3, 4], 8)})
    fit = rel.mle(rel.models.RandomEffect(NORMAL, on="m"), data)
    assert 300 < fit.estimate(targets.quantile(0.01).at(lot=4)) < 400
    with pytest.warns(rel.ReliabilityWarning, match="lives below 0"):
        fit.estimate(targets.quantile(0.01).at(lot=1))


@pytest.mark.long
def test_a_posterior_flags_mass_below_zero():
    data = rel.LifeData.from_times([30.0, 90.0, 151.0, 236.0])
    post = rel.posterior(NORMAL.fix(s=60.0), data, {"m": dist.Normal(100.0, 50.0)})
    close(post.estimate("m"), (100 / 50**2 + 507 / 60**2) / (1 / 50**2 + 4 / 60**2))
    with pytest.warns(rel.ReliabilityWarning, match="lives below 0"):
        post.median(targets.quantile(0.05))
