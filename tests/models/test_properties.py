"""What holds for every model of a continuous life, in any unit of time and under any names."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxrel as rel
from jaxrel import families, models, targets, terms
from jaxrel.families import Family
from tests.support import close, quiet

WEIBULL = families.weibull
TWO = {"a": WEIBULL, "b": WEIBULL}
SHARES = np.array([1e-3, 0.1, 0.5, 0.9, 0.999])
LONG, EXHAUSTIVE = pytest.mark.long, pytest.mark.exhaustive


def one(k, unit):
    return {"shape": k, "scale": unit}


def two(k, unit):
    return {"a.shape": k, "a.scale": unit, "b.shape": 2 * k, "b.scale": 3 * unit}


def mean_life(model, params):
    model = model.traced()
    return _mean_life(targets.mean_life().prepared(model), model, params)


_mean_life = jax.jit(lambda target, model, params: target.value(model, model.read(params)))


def case(name, model, params, *marks, **conditions):
    return pytest.param(model, params, conditions, id=name, marks=marks)


def check(model, params_in, conditions):
    """Quantiles invert the cdf, the mean is the integral of R, and both follow the unit of time."""
    model = model.traced()
    life = model.resolved(found := targets.mean_life().at(**conditions).conditions).under(found)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    hazards = np.exp(np.arange(-24.0, 3.3, 0.25))

    @jax.jit
    def answers(values):
        params = model.read(values)
        ends = jnp.append(0.0, life.time_at(jnp.append(-np.log1p(-SHARES), hazards), params))
        quantiles, ends = ends[1 : 1 + SHARES.size], jnp.delete(ends, np.arange(1, 1 + SHARES.size))
        widths = jnp.diff(ends)[:, None]
        times = ends[:-1, None] + widths * (nodes + 1) / 2
        integral = jnp.sum(widths * weights / 2 * life.curve_anywhere("reliability", times, params))
        mean = jnp.exp(life.curves.log_mean(params))
        return quantiles, jnp.exp(life.curve("log_cdf", quantiles, params)), mean, integral

    @given(st.floats(1.0, 4.0), st.sampled_from([1e-6, 1e6]))
    def holds(k, unit):
        quantiles, cdf, mean, integral = answers(params_in(k, unit))
        plain_quantiles, _, plain_mean, _ = answers(params_in(k, 1.0))
        close(cdf, SHARES, rtol=1e-6)
        close(mean, integral, rtol=1e-5)
        close([*quantiles, mean], [*(unit * plain_quantiles), unit * plain_mean], rtol=1e-6)

    holds()


@pytest.mark.parametrize(
    ("model", "params_in", "conditions"),
    [
        case("threshold", models.Shifted(WEIBULL), lambda k, u: one(k, u) | {"threshold": 5 * u}),
        case("mixture", models.Mixture(TWO), lambda k, u: two(k, u) | {"a.weight": 0.3}),
        case("competing", models.CompetingRisks(TWO), two, LONG),
        case("dependent", models.DependentRisks(TWO, tau=0.4), two, EXHAUSTIVE),
        case("system", models.System(TWO, k=1), two, EXHAUSTIVE),
        case("groups", models.Groups(TWO), two, EXHAUSTIVE, group="b"),
        case("frailty", models.Frailty(WEIBULL), lambda k, u: one(k, u) | {"lot.variance": 0.2}, EXHAUSTIVE),
        case("scale effect", models.RandomEffect(WEIBULL), lambda k, u: one(k, u) | {"lot.sd": 0.5}, EXHAUSTIVE),
        case(
            "hazard effect",
            models.RandomEffect(WEIBULL, on="hazard"),
            lambda k, u: one(k, u) | {"lot.sd": 0.5},
            EXHAUSTIVE,
        ),
        case(
            "partially accelerated",
            models.PartiallyAccelerated(WEIBULL),
            lambda k, u: one(k, u) | {"acceleration": 3.0},
            LONG,
            accelerated=1,
        ),
        case("repairable", models.Repairable(WEIBULL, "kijima2"), lambda k, u: one(k, u) | {"q": 0.5}, LONG),
        case("Wiener", models.Degradation("wiener", 10.0), lambda k, u: {"mu": k / u, "sigma": u**-0.5}, EXHAUSTIVE),
        case("gamma wear", models.Degradation("gamma", 10.0), lambda k, u: {"alpha": k / u, "rate": 2.0}, EXHAUSTIVE),
        case(
            "inverse Gaussian wear",
            models.Degradation("inverse_gaussian", 10.0),
            lambda k, u: {"mu": k / u, "lam": 2 / u**2},
            EXHAUSTIVE,
        ),
        case(
            "regression",
            models.Regression(WEIBULL, scale=terms.Linear("load")),
            lambda k, u: {"shape": k, "scale.intercept": np.log(u), "scale.load": -0.3},
            EXHAUSTIVE,
            load=2.0,
        ),
    ],
)
def test_every_model(model, params_in, conditions):
    check(model, params_in, conditions)


@given(st.floats(1.0, 4.0), st.sampled_from([1e-6, 1.0, 1e6]))
def test_a_defective_life_has_quantiles_only_below_its_fraction(k, unit):
    model, params = models.Defective(WEIBULL), one(k, unit) | {"fraction": 0.7}
    quantiles = model.quantile(SHARES, params)
    close(quantiles, [*(unit * (-np.log1p(-SHARES[:3] / 0.7)) ** (1 / k)), np.inf, np.inf])
    close(model.cdf(quantiles[:3], params), SHARES[:3])
    assert mean_life(model, params) == np.inf


@given(st.floats(0.7, 4.0), st.floats(0.5, 30.0))
def test_a_discrete_life_has_the_least_quantile_and_the_sum_of_r_for_its_mean(k, scale):
    """Its time is a count, which has no unit to change."""
    model, params = models.Discrete(WEIBULL), one(k, scale)
    quantiles = np.asarray(model.quantile(SHARES, params))
    assert np.all((model.cdf(quantiles, params) >= SHARES) & (model.cdf(quantiles - 1, params) < SHARES))
    close(mean_life(model, params), np.sum(model.reliability(np.arange(5000.0), params)), rtol=1e-5)


@given(st.floats(1.0, 4.0), st.sampled_from([1e-6, 1.0, 1e6]))
@LONG
def test_a_life_whose_stress_is_raised(k, unit):
    model, params = models.PartiallyAccelerated(WEIBULL, 0.7 * unit), one(k, unit) | {"acceleration": 3.0}
    usual, mean, later = (-np.log1p(-SHARES)) ** (1 / k), special.gamma(1 + 1 / k), special.gammaincc(1 / k, 0.7**k)
    close(quantiles := model.quantile(SHARES, params), unit * np.minimum(usual, 0.7 + (usual - 0.7) / 3))
    close(model.cdf(quantiles, params), SHARES)
    close(mean_life(model, params), unit * mean * (1 - later + later / 3))


def test_a_mean_that_the_nodes_cannot_resolve_is_not_given():
    """A tenth of the units last 1,000 times as long, and almost exactly so."""

    def cdf(t, p):
        return 0.9 * -jnp.expm1(-((t / p["s"]) ** 2)) + 0.1 * -jnp.expm1(-((t / (1000 * p["s"])) ** p["k"]))

    family = Family("two kinds", ["s", "k"], cdf=cdf)
    close(mean_life(family, {"s": 1.0, "k": 1.0}), 0.9 * special.gamma(1.5) + 100)
    with quiet():
        assert np.isnan(mean_life(family, {"s": 1.0, "k": 40.0}))


BASES = {
    "Weibull": lambda z, k: 1 - jnp.exp(-(z**k)),
    "log-logistic": lambda z, k: z ** (3 * k) / (1 + z ** (3 * k)),
    "Frechet": lambda z, k: jnp.exp(-(z ** (-3 * k))),
    "Pareto with an end": lambda z, k: 1 - (1 - z / k) ** k,
}
GENERATORS = {
    "as it is": lambda g, c: g,
    "exponentiated": lambda g, c: g ** (2 + c),
    "Marshall-Olkin": lambda g, c: g / (1 - c * (1 - g)),
    "transmuted": lambda g, c: (1 + c) * g - c * g**2,
    "with a factor that changes sign": lambda g, c: (1 + (2 * g - 1) ** 3) / 4 + g / 2,
}


def typed(base, generator, has_threshold, order):
    def cdf(t, p):
        z = (t - p["m"] if has_threshold else t) / p["s"]
        return GENERATORS[generator](BASES[base](z, p["k"]), p["c"])

    ranges = {"k": (0, np.inf), "s": (0, np.inf), "c": (-1, 1), "m": (0, np.inf)}
    return Family("typed", {name: ranges[name] for name in order}, cdf=cdf)


@pytest.mark.parametrize(
    ("base", "generator", "has_threshold", "order"),
    [
        pytest.param(*choice, "".join(np.random.default_rng(place).permutation([*"kscm"])), marks=marks)
        for place, choice in enumerate(itertools.product(BASES, GENERATORS, (False, True)))
        # Before a threshold, this one's formula still has a value, and is refused.
        if choice[0] != "Pareto with an end" or not choice[2] or choice[1] == "exponentiated"
        for marks in [LONG if place % 11 == 9 else EXHAUSTIVE]
    ],
)
def test_typed_formulas(base, generator, has_threshold, order):
    family = typed(base, generator, has_threshold, order)
    check(family, lambda k, unit: {"k": k, "s": unit, "c": (k - 2.4) / 2, "m": 3 * unit}, {})
    z, params = np.array([0.3, 0.9, 1.5]), {"k": 2.0, "s": 7.0, "c": -0.4, "m": 20.0}
    close(family.cdf(7 * z + 20 * has_threshold, params), GENERATORS[generator](BASES[base](z, 2.0), -0.4), 1e-9, 1e-15)


@functools.cache
def fitted_to_lots(labels):
    rng = np.random.default_rng(0)
    times = rng.weibull(3, (4, 6)) * np.exp(rng.normal(0, 0.7, (4, 1)))
    data = rel.LifeData.from_times(times.ravel(), covariates={"lot": [x for x in labels for _ in range(6)]})
    fit = rel.mle(models.Frailty(WEIBULL), data)
    return [*fit.params.values(), fit.estimate(targets.quantile(0.1).at(lot=labels[1]))]


@EXHAUSTIVE
@pytest.mark.parametrize(
    "labels",
    [(9, 3, 7, 1), ("d", "b", "a", "c"), tuple(202401001 + np.arange(4)), tuple(10**18 + i for i in range(1, 5))],
)
def test_renaming_lots_changes_nothing(labels):
    close(fitted_to_lots(labels), fitted_to_lots((1, 2, 3, 4)), rtol=1e-7)


@functools.cache
def fitted_to_systems(labels):
    rng, names = np.random.default_rng(0), [x for x in labels for _ in range(8)]
    ages = np.cumsum(rng.exponential(size=(4, 8)), axis=1) ** 0.6 * np.exp(rng.normal(0, 0.7, (4, 1)))
    repairs = rel.Repairs.from_events(names, ages.ravel(), np.tile(np.arange(8) < 7, 4))
    readings = rel.Readings.from_values(names, np.tile(np.arange(1.0, 9.0), 4), ages.ravel())
    fits = rel.mle(models.Frailty(models.Repairable(WEIBULL)), repairs), rel.mle(WEAR, readings)
    return [value for fit in fits for value in fit.params.values()]


WEAR = models.Degradation("wiener", 10.0, varying=True)


@pytest.mark.parametrize(
    "labels",
    [pytest.param(tuple(10**18 + i for i in (4, 2, 3, 1)), marks=LONG), pytest.param(tuple("dbac"), marks=EXHAUSTIVE)],
)
def test_renaming_systems_and_units_changes_nothing(labels):
    close(fitted_to_systems(labels), fitted_to_systems((1, 2, 3, 4)), rtol=1e-7)
