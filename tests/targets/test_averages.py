"""Mean residual life, the coefficient of variation and entropy, against SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel import families, models, targets
from jaxrel.targets._ready import quantity
from tests.support import close

TYPED = families.Family("typed", ["a", "lam"], cdf=lambda t, p: (1 - jnp.exp(-p["lam"] * t)) ** p["a"])
LOMAX = families.Family("lomax", ["a"], cdf=lambda t, p: 1 - (1 + t) ** -p["a"])
MIXED = models.Mixture({"weak": families.weibull, "strong": families.weibull})
PARTS = {"weak.weight": 0.3, "weak.shape": 4.0, "weak.scale": 1.0, "strong.shape": 5.0, "strong.scale": 40.0}


class Mixed(stats.rv_continuous):
    def _pdf(self, t):
        return 0.3 * stats.weibull_min.pdf(t, 4) + 0.7 * stats.weibull_min.pdf(t, 5, scale=40)

    def _munp(self, n):
        return 0.3 * special.gamma(1 + n / 4) + 0.7 * 40**n * special.gamma(1 + n / 5)

    def _cdf(self, t):
        return 0.3 * stats.weibull_min.cdf(t, 4) + 0.7 * stats.weibull_min.cdf(t, 5, scale=40)


def values(model, params, t):
    model = model.traced()
    wanted = targets.mean_residual_life(t), targets.coefficient_of_variation(), targets.entropy()
    return jax.jit(lambda p: jnp.stack([quantity(x, model).value(model.read(p)) for x in wanted]))(params)


@pytest.mark.parametrize(
    ("model", "params", "law"),
    [
        (families.weibull, {"shape": 0.4, "scale": 3e5}, stats.weibull_min(0.4, scale=3e5)),
        (families.weibull, {"shape": 60.0, "scale": 1e-3}, stats.weibull_min(60, scale=1e-3)),
        (families.lognormal, {"mu": 1.0, "sigma": 1.3}, stats.lognorm(1.3, scale=np.e)),
        (families.ehtd, {"lam": 1.0, "sigma": 2.0}, stats.triang(0, scale=2)),
        (TYPED, {"a": 0.7, "lam": 2.0}, stats.exponweib(0.7, 1, scale=0.5)),
        (LOMAX, {"a": 3.5}, stats.lomax(3.5)),
        (
            models.Shifted(families.weibull),
            {"shape": 0.8, "scale": 2.0, "threshold": 5.0},
            stats.weibull_min(0.8, 5, 2),
        ),
        (MIXED, PARTS, Mixed(a=0, b=120)()),
    ],
    ids=lambda case: getattr(case, "name", ""),
)
def test_against_scipy(model, params, law):
    t, ends = law.ppf(0.25), law.ppf([0.25, 0.29, 0.31, 0.5, 0.9, 0.999, 1 - 1e-6, 1 - 1e-11])
    rest = sum(integrate.quad(law.sf, *pair)[0] for pair in itertools.pairwise(ends))
    close(values(model, params, t), [rest / 0.75, law.std() / law.mean(), law.entropy()], rtol=3e-6)


def test_heavy_and_endless_tails():
    found = values(LOMAX, {"a": 1.5}, 2.0)
    close(found[0], 6.0, rtol=1e-5)
    assert found[1] == np.inf and values(LOMAX, {"a": 0.9}, 2.0)[0] == np.inf
    close(values(TYPED, {"a": 1.0, "lam": 1.0}, 30.0)[0], 1.0)
    assert values(models.Defective(families.exponential), {"rate": 1.0, "fraction": 0.9}, 1.0)[0] == np.inf


def test_intervals_and_posteriors_in_closed_form():
    data, prior = rel.LifeData.from_times([1.0, 2.0, 4.0, 5.0]), {"rate": dist.Gamma(2.0, 3.0)}
    fit, post = rel.mle(families.exponential, data), rel.posterior(families.exponential, data, prior)
    close(fit.standard_error(targets.mean_residual_life([0.0, 7.0])), 1.5)
    close(fit.interval(targets.entropy()), 1 + np.log(3) + stats.norm.ppf([0.025, 0.975]) / 2)
    close(post.estimate(targets.mean_residual_life(2.0)), 15 / 5)
    close(post.estimate(targets.entropy()), 1 - special.digamma(6) + np.log(15))


@pytest.mark.long
def test_conditions_and_steps():
    model = models.Regression(families.exponential, rate=rel.terms.Linear("x")).traced()
    params = model.read({"rate.intercept": 0.0, "rate.x": np.log(4.0)})
    close(quantity(targets.entropy().at(x=1.0), model).value(params), 1 - np.log(4))
    stepped = targets.mean_residual_life(1.0).at(x=rel.Steps([2.0], [0.0, 1.0]))
    close(quantity(stepped, model).value(params), 1 - np.exp(-1) + np.exp(-1) / 4)


@pytest.mark.parametrize("shape", [0.45, 0.7, 3.0])
def test_renyi_entropy_and_extropy_of_a_weibull(shape):
    def integral(order):
        power = order - (order - 1) / shape
        return (shape / 2) ** (order - 1) * special.gamma(power) / order**power if power > 0 else np.inf

    family = rel.families.weibull
    wanted = targets.renyi_entropy(0.5), targets.renyi_entropy(1.0), targets.extropy()
    found = jax.jit(lambda p: [target.value(family, family.read(p)) for target in wanted])(
        {"shape": shape, "scale": 2.0}
    )
    close(found, [2 * np.log(integral(0.5)), stats.weibull_min(shape, scale=2).entropy(), -integral(2) / 2])
