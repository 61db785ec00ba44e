"""One conformance suite for every family, against its textbook cdf in mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import families, plans, targets
from tests.support import HALF_LOGISTIC, KEY, close

CASES = {
    "weibull": ({"shape": 1.7, "scale": 3.0}, lambda t: 1 - mp.exp(-((t / 3) ** 1.7)), stats.weibull_min(1.7, scale=3)),
    "weibull_rate": ({"theta": 0.25, "p": 0.5}, lambda t: 1 - mp.exp(-(t**0.5) / 4), stats.weibull_min(0.5, scale=16)),
    "exponential": ({"rate": 0.5}, lambda t: 1 - mp.exp(-t / 2), stats.expon(scale=2)),
    "rayleigh": ({"scale": 2.0}, lambda t: 1 - mp.exp(-(t**2) / 8), stats.rayleigh(scale=2)),
    "burr12": ({"c": 2.0, "k": 3.0}, lambda t: 1 - (1 + t**2) ** -3, stats.burr12(2, 3)),
    "loglogistic": ({"shape": 2.5, "scale": 3.0}, lambda t: 1 / (1 + (t / 3) ** -2.5), stats.fisk(2.5, scale=3)),
    "lomax": ({"shape": 2.5, "scale": 3.0}, lambda t: 1 - (1 + t / 3) ** -2.5, stats.lomax(2.5, scale=3)),
    "lognormal": (
        {"mu": -0.5, "sigma": 0.75},
        lambda t: mp.ncdf(mp.log(t), -0.5, 0.75),
        stats.lognorm(0.75, scale=np.exp(-0.5)),
    ),
    "gamma": (
        {"shape": 2.5, "scale": 3.0},
        lambda t: mp.gammainc(2.5, 0, t / 3, regularized=True),
        stats.gamma(2.5, scale=3),
    ),
    "gompertz": (
        {"shape": 0.25, "scale": 3.0},
        lambda t: 1 - mp.exp(-mp.expm1(t / 3) / 4),
        stats.gompertz(0.25, scale=3),
    ),
    "inverse_exponential": ({"lam": 2.0}, lambda t: mp.exp(-2 / t), stats.invweibull(1, scale=2)),
    "inverse_weibull": (
        {"shape": 2.5, "scale": 3.0},
        lambda t: mp.exp(-((t / 3) ** -2.5)),
        stats.invweibull(2.5, scale=3),
    ),
    "exponentiated_weibull": (
        {"shape": 1.5, "scale": 3.0, "power": 2.5},
        lambda t: (1 - mp.exp(-((t / 3) ** 1.5))) ** 2.5,
        stats.exponweib(2.5, 1.5, scale=3),
    ),
    "ehtd": ({"lam": 0.75, "sigma": 2.0}, lambda t: (1 - (1 - t / 2) ** 2) ** 0.75, None),
    "kie": ({"a": 1.5, "b": 2.5, "lam": 2.0}, lambda t: 1 - (1 - mp.exp(-3 / t)) ** 2.5, None),
    "kumaraswamy_inverse_rayleigh": (
        {"a": 1.5, "b": 2.5, "lam": 2.0},
        lambda t: 1 - (1 - mp.exp(-3 / t**2)) ** 2.5,
        None,
    ),
    "birnbaum_saunders": (
        {"shape": 0.5, "scale": 3.0},
        lambda t: mp.ncdf(2 * (mp.sqrt(t / 3) - mp.sqrt(3 / t))),
        stats.fatiguelife(0.5, scale=3),
    ),
    "inverse_gaussian": (
        {"mean": 2.0, "shape": 4.0},
        lambda t: mp.ncdf((t - 2) / mp.sqrt(t)) + mp.exp(4) * mp.ncdf(-(t + 2) / mp.sqrt(t)),
        stats.invgauss(0.5, scale=4),
    ),
    "generalized_gamma": (
        {"mu": 0.0, "sigma": 0.25, "q": 0.5},
        lambda t: mp.gammainc(4, 0, 4 * t**2, regularized=True),
        stats.gengamma(4, 2, scale=0.5),
    ),
}
LEVELS = np.array([1e-60, 1e-12, 1e-3, 0.3, 0.7, 0.999, 1 - 1e-12])
every_family = pytest.mark.parametrize("name", CASES)


def test_every_family_has_a_case():
    shifted = {"weibull3", "exponential2"}  # in tests/models
    elsewhere = "spline", "piecewise_exponential", "normal", "logistic", "smallest_extreme_value"
    assert set(CASES) | shifted == set(families.__all__) - {"Family", "RealLineFamily", "Exponent", *elsewhere}


@every_family
def test_curves_match_mpmath_far_into_both_tails(name):
    family, (params, cdf, _) = getattr(families, name), CASES[name]

    @jax.jit
    def curves(params):
        t = family.quantile(LEVELS, params)
        t = jnp.append(t, 2 - 1e-9 if name == "ehtd" else 1.5 * t[-1])
        return t, [getattr(family, f"log_{kind}")(t, params) for kind in ("cdf", "reliability", "pdf", "hazard")]

    times, actual = curves(params)
    with mp.workdps(250):
        points = [mp.mpf(float(t)) for t in times]
        f, density = [cdf(t) for t in points], [mp.diff(cdf, t, h=t * mp.mpf(10) ** -60) for t in points]
        columns = f, [1 - x for x in f], density, [d / (1 - x) for d, x in zip(density, f, strict=True)]
        expected = [[float(mp.log(x)) for x in column] for column in columns]
    close(actual[:2], expected[:2], rtol=1e-10)
    close(actual[2:], expected[2:], rtol=1e-10, atol=1e-11)
    close(np.exp(expected[0][:-1]), LEVELS, rtol=1e-8)
    close(expected[1][:-1], np.log1p(-LEVELS), rtol=1e-8)


@every_family
def test_samples_mean_life_and_scipy_mapping(name):
    family, (params, cdf, frozen) = getattr(families, name), CASES[name]
    mean = targets.mean_life().value
    draws, life = jax.jit(lambda p: (family.sample(KEY, p, (1000,)), mean(family, family.read(p))))(params)
    assert stats.kstest(draws, np.vectorize(lambda t: float(cdf(mp.mpf(t))))).pvalue > 1e-3
    if frozen is not None:
        close(frozen.cdf(draws[:5]), [float(cdf(mp.mpf(float(t)))) for t in draws[:5]], rtol=1e-9)
    ends = [0, 1, 2] if name == "ehtd" else [0, 1, 10, 100] + [mp.inf] * (name != "gompertz")
    close(life, np.inf if name == "inverse_exponential" else float(mp.quad(lambda t: 1 - cdf(t), ends)))


@every_family
def test_gradients_are_finite_at_padding_and_in_the_tails(name):
    family, params = getattr(families, name), CASES[name][0]

    def log_likelihood(values):
        t = jax.lax.stop_gradient(family.quantile(LEVELS, values))
        lower = jnp.concatenate([t, t, 0 * t, t[:-1], jnp.array([jnp.nan, 0.0])])
        upper = jnp.concatenate([t, t + jnp.inf, t, t[1:], jnp.array([jnp.inf, 0.0])])
        count = jnp.ones(lower.size).at[-2:].set(0)
        return rel.log_likelihood(family, rel.LifeData.from_intervals(lower, upper, count), values)

    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(params)
    assert np.isfinite([value, *gradient.values()]).all()


def test_a_family_from_a_cdf_alone_gets_the_rest():
    t, params, expected = np.array([0.01, 1.0, 9.0]), {"scale": 2.0}, stats.halflogistic(scale=2)
    close(HALF_LOGISTIC.pdf(t, params), expected.pdf(t))
    close(HALF_LOGISTIC.hazard(t, params), expected.pdf(t) / expected.sf(t))
    close(HALF_LOGISTIC.quantile(expected.cdf(t), params), t)
    fit = rel.mle(HALF_LOGISTIC, plans.Complete(3).observe(t))
    close(fit.params["scale"], stats.halflogistic.fit(t, floc=0)[1], rtol=1e-5)
    close(fit.estimate(targets.mean_life()), fit.params["scale"] * np.log(4))


def test_curves_outside_the_support():
    params = {"lam": 0.5, "sigma": 2.0}
    assert families.ehtd.cdf(np.array([-1.0, 0.0, 2.0, 3.0]), params).tolist() == [0, 0, 1, 1]
    assert families.ehtd.pdf(np.array([-1.0, 3.0]), params).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: families.weibull.fix(shap=1.0), "cannot fix 'shap'"),
        (lambda: families.weibull.fix(shape=-1.0), "shape must lie in"),
        (lambda: families.weibull.pdf(1.0, {"shape": 1.0}), "no value is given for scale"),
        (lambda: families.Family("empty", ["a"]), "needs one of cdf"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
