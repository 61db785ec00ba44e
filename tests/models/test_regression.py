import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, families, models, plans, targets, terms
from tests.models.cases import (
    ARRHENIUS,
    CELSIUS,
    DATA,
    FAILED,
    LIVES,
    PLAN,
    TIME,
    TRUTH,
    censored,
    coldness,
    estimates,
    life,
    maximum,
)
from tests.support import KEY, close, compilations

B10 = targets.quantile(0.1).at(celsius=40)
BEST, PEAK = maximum(lambda *x: censored(life(CELSIUS, *x)), [2.0, 8.5, 0.6])


def by_hand(x):
    z = x[0] * (np.log(TIME) - x[1] - x[2] * coldness(CELSIUS))
    return jnp.sum(FAILED * (jnp.log(x[0]) + z) - jnp.exp(z))


def test_estimates_errors_and_targets():
    fit, use = rel.mle(ARRHENIUS, DATA), life(40, *BEST)
    close([*estimates(fit), fit.log_likelihood], [*BEST, PEAK])
    close(rel.log_likelihood(ARRHENIUS, DATA, TRUTH), censored(life(CELSIUS)))
    hessian = jax.jit(jax.hessian(by_hand))(BEST)
    close(fit.covariance, np.linalg.inv(-hessian), rtol=1e-4)
    close(fit.estimate(B10), use.ppf(0.1))
    close(fit.estimate(targets.mean_life().at(celsius=40)), use.mean())
    close(fit.estimate(targets.hazard(900).at(celsius=40)), use.pdf(900) / use.sf(900))
    close(
        fit.estimate(targets.acceleration_factor({"celsius": 100}, {"celsius": 40})),
        use.mean() / life(100, *BEST).mean(),
    )
    grid = targets.reliability([[500], [900]]).at(celsius=[40, 60, 80])
    close(fit.estimate(grid), life(np.array([40, 60, 80]), *BEST).sf([[500], [900]]))
    assert "scale.celsius" in repr(fit)


def test_the_profile_interval():
    def deviance(b10):
        def at(shape, energy):
            return censored(life(CELSIUS, shape, np.log(b10 / life(40, shape, 0.0, energy).ppf(0.1)), energy))

        return 2 * (PEAK - maximum(at, BEST[[0, 2]])[1])

    close(
        list(map(deviance, rel.mle(ARRHENIUS, DATA).interval(B10, kind="profile"))), stats.chi2.ppf(0.95, 1), rtol=1e-5
    )


@pytest.mark.slow
def test_the_bootstrap_is_close_to_the_profile_and_checks_its_plan():
    fit = rel.mle(ARRHENIUS, DATA)
    close(fit.interval(B10, kind="bootstrap", plan=PLAN, key=KEY), fit.interval(B10, kind="profile"), rtol=0.15)
    other = plans.Arms([(plans.TypeI(n, 5000.0), {"celsius": c}) for n, c in ((40, 60), (20, 80), (30, 100))])
    with pytest.raises(ValueError, match="cannot have produced"):
        fit.interval(B10, kind="bootstrap", plan=other, key=KEY)


def test_every_kind_of_row_and_late_entry():
    kind, entry = np.arange(90) % 4, np.where(np.arange(90) % 8 < 2, LIVES / 3, 0.0)
    lower = np.choose(kind, [LIVES, LIVES * 0.8, 0 * LIVES, LIVES * 0.7])
    upper = np.choose(kind, [LIVES, np.inf + LIVES, LIVES * 1.3, LIVES * 1.2])
    count = 1 + np.arange(90) % 3

    def log_likelihood(*x):
        law = life(CELSIUS, *x)
        return count @ (np.log(np.where(kind == 0, law.pdf(lower), law.sf(lower) - law.sf(upper))) - law.logsf(entry))

    data = LifeData.from_intervals(lower, upper, count, entry=entry, covariates={"celsius": CELSIUS})
    close(estimates(rel.mle(ARRHENIUS, data)), maximum(log_likelihood, BEST)[0])


@given(st.floats(-8, 8), st.floats(-1e5, 1e5), st.floats(-6, 6))
def test_results_do_not_depend_on_units_or_origin(log_unit, origin, log_time_unit):
    def at(celsius):
        return 10**log_unit * (coldness(celsius) + origin)

    data = LifeData.from_times(TIME * 10**log_time_unit, FAILED, covariates={"x": at(CELSIUS)})
    fit = rel.mle(models.Regression(families.weibull, scale=terms.Linear("x")), data)
    found = np.array(fit.interval(targets.quantile(0.1).at(x=at(40.0)))) / 10**log_time_unit
    close(found, rel.mle(ARRHENIUS, DATA).interval(B10))


@pytest.mark.parametrize("origin", [0.0, 300.0])
def test_weibull_hazards_are_the_same_model_as_a_scale(origin):
    data = LifeData.from_times(TIME, FAILED, covariates={"x": coldness(CELSIUS) + origin})
    fit = rel.mle(models.Regression(families.weibull, hazard=terms.Linear("x")), data)
    close([fit.log_likelihood, fit.params["hazard.x"]], [PEAK, -BEST[0] * BEST[2]])
    at = {"x": coldness(40) + origin}
    close(fit.estimate(targets.mean_life().at(**at)), life(40, *BEST).mean())
    close(fit.interval(targets.quantile(0.1).at(**at)), rel.mle(ARRHENIUS, DATA).interval(B10))


@pytest.mark.parametrize(("factor", "mean"), [(1.0, np.pi / 2), (0.75, special.beta(0.5, 0.25) / 2), (0.4, np.inf)])
def test_the_mean_under_proportional_hazards_sees_a_heavy_tail(factor, mean):
    model = models.Regression(families.loglogistic, hazard=terms.Linear("x"))
    target = targets.mean_life().at(x=np.log(factor)).prepared(model)
    close(target.value(model, model.read({"shape": 2.0, "scale": 1.0, "hazard.x": 1.0})), mean)


@pytest.mark.slow
def test_a_cdf_from_a_paper_with_terms_on_two_parameters():
    own = rel.families.Family(
        "own", {"a": (0, 5), "lam": (0, np.inf)}, cdf=lambda t, p: (1 - jnp.exp(-p["lam"] * t)) ** p["a"]
    )
    lot = np.tile(["old", "new"], 45)
    data = LifeData.from_times(TIME, FAILED, covariates={"celsius": CELSIUS, "lot": lot})
    fit = rel.mle(models.Regression(own, a=terms.Factor("lot"), lam=terms.Power("celsius", reference=60)), data)
    assert fit.estimated == ("a.intercept", "a.lot[old]", "lam.intercept", "lam.celsius")

    def law(a, old, lam, power, celsius=CELSIUS, lot=lot):
        return stats.exponweib(
            5 * special.expit(a + old * (lot == "old")), 1, scale=np.exp(-lam) * (celsius / 60) ** -power
        )

    best, peak = maximum(lambda *x: censored(law(*x)), [0.0, 0.0, -8.0, 4.0])
    close([*estimates(fit), fit.log_likelihood], [*best, peak], rtol=1e-5)
    close(fit.estimate(B10.at(lot="old")), law(*best, 40, "old").ppf(0.1), rtol=1e-5)


def test_many_terms_give_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 8)) * 10.0 ** np.arange(-4, 4) + 50
    design = np.column_stack([np.ones(120), x])
    log_t = (x - 50) @ 10.0 ** -np.arange(-4, 4) + rng.normal(size=120)
    data = LifeData.from_times(np.exp(log_t), covariates={f"x{i}": x[:, i] for i in range(8)})
    fit = rel.mle(models.Regression(families.lognormal, mu=[terms.Linear(f"x{i}") for i in range(8)]), data)
    inverse = np.linalg.pinv(design)
    sigma = np.std(log_t - design @ inverse @ log_t)
    close(estimates(fit), [*inverse @ log_t, sigma], rtol=1e-5)
    close(np.diag(fit.covariance)[:-1], sigma**2 * np.sum(inverse**2, axis=1), rtol=1e-5)


def test_an_edited_term_is_seen_and_does_not_recompile():
    def fit(unit):
        term = terms.Term("own", lambda x: unit * 11604.518 / (x["celsius"] + 273.15), reference={"celsius": 60})
        return estimates(rel.mle(models.Regression(families.weibull, scale=term), DATA))

    close(fit(1.0), BEST)
    with compilations() as seen:
        close(fit(2.0), BEST / [1, 1, 2])
    assert not seen


def test_a_fixed_coefficient_allows_one_level():
    hot = CELSIUS == 100
    fit = rel.mle(ARRHENIUS.fix(**{"scale.celsius": 0.6}), DATA.at(celsius=100))
    close(estimates(fit), maximum(lambda *x: censored(life(100, *x), TIME[hot], FAILED[hot]), BEST[:2])[0])


@pytest.mark.slow
def test_stacked_data_and_gradients_in_a_covariate():
    def energy(celsius):
        return rel.mle(ARRHENIUS, LifeData.from_times(TIME, FAILED, covariates={"celsius": celsius})).params[
            "scale.celsius"
        ]

    hot = 1.0 * (CELSIUS == 100)
    close(
        jax.jit(jax.grad(energy))(CELSIUS) @ hot, (energy(CELSIUS + 1e-3 * hot) - energy(CELSIUS - 1e-3 * hot)) / 2e-3
    )
    later = LifeData.from_times(LIVES[30:], covariates={"celsius": CELSIUS[30:]})
    fits = jax.jit(jax.vmap(lambda data: rel.mle(ARRHENIUS, data)))(LifeData.stack([DATA, later]))
    other = maximum(lambda *x: censored(life(CELSIUS[30:], *x), LIVES[30:], True), BEST)[0]
    close(fits.estimate(B10), [life(40, *x).ppf(0.1) for x in (BEST, other)])


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        data = LifeData.from_times(TIME.astype(np.float32), FAILED, covariates={"celsius": CELSIUS})
        fit = rel.mle(models.Regression(families.weibull, scale=terms.Arrhenius("celsius")), data)
        close(fit.estimate(B10), life(40, *BEST).ppf(0.1), rtol=1e-3)


@pytest.mark.slow
def test_a_product_of_parameters_stays_one_parameter():
    model = models.Regression(families.kie, b=terms.Linear("celsius", reference=60))
    assert model.identified().free == ("s", "b.intercept", "b.celsius")

    def log_likelihood(log_s, intercept, slope):
        s, b = np.exp(log_s), np.exp(intercept + slope * (CELSIUS - 60))
        log_g = np.log1p(-np.exp(-s / TIME))
        return np.sum(b * log_g + FAILED * (np.log(b * s / TIME**2) - s / TIME - log_g))

    with pytest.warns(rel.ReliabilityWarning, match="not identified"):
        fit = rel.mle(model, DATA)
    close(
        fit.log_likelihood,
        -optimize.minimize(lambda x: -log_likelihood(*x), [7.0, 0.0, 0.05], method="Nelder-Mead").fun,
    )
