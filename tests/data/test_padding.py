"""Padding rows, which traced and stacked data carry for every kind of row, must change nothing."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, families
from tests.support import close

# Four exact rows, two right-censored, two left-censored and five intervals. The last ends far beyond the rest.
LOWER = np.array([0.3, 0.55, 0.62, 0.9, 0.4, 0.8, 0.0, 0.0, 0.1, 0.3, 0.35, 0.5, 0.7])
UPPER = np.array([0.3, 0.55, 0.62, 0.9, np.inf, np.inf, 0.25, 0.5, 0.3, 0.5, 0.6, 0.7, 3.0])
KINDS = np.array(list("EEEERRLLIIIII"))
COUNTS = np.array([np.isin(KINDS, list(kinds)) for kinds in ("I", "LI", "RI", "EI", "ERLI")], dtype=float)
CDFS = {
    "weibull": lambda t, shape, scale: -np.expm1(-((t / scale) ** shape)),
    "kie": lambda t, s, b: 1 - (-np.expm1(-s / t)) ** b,
    "ehtd": lambda t, lam, sigma: (1 - np.maximum(1 - t / sigma, 0) ** 2) ** lam,
}


def log_likelihood(cdf, count, *params):
    with np.errstate(all="ignore"):
        density = (cdf(LOWER + 1e-6, *params) - cdf(LOWER - 1e-6, *params)) / 2e-6
        terms = np.log(np.where(KINDS == "E", density, cdf(UPPER, *params) - cdf(LOWER, *params)))
    return terms[..., count > 0].sum(axis=-1)


@pytest.mark.long
@pytest.mark.parametrize("name", CDFS)
def test_a_fit_to_any_mix_of_rows(name):
    family = getattr(families, name).identified()
    fit = jax.vmap(lambda count: rel.mle(family, LifeData.from_intervals(LOWER + 0 * count, UPPER, count)))
    for count, found in zip(COUNTS, fit(COUNTS).log_likelihood, strict=True):
        best = optimize.minimize(
            lambda x, count=count: -log_likelihood(CDFS[name], count, *np.exp(x)), [0.5, 0.5], method="Nelder-Mead"
        )
        close(found, -best.fun, rtol=1e-6)


@pytest.mark.long
def test_posteriors_of_stacked_tests_with_different_kinds_of_row():
    tests = LifeData.stack([LifeData.from_intervals(LOWER, UPPER, count) for count in COUNTS])
    family, prior = families.weibull.fix(scale=0.6), {"shape": dist.Gamma(4.0, 2.0)}
    found = jax.vmap(lambda data: rel.posterior(family, data, prior).estimate("shape"))(tests)
    shape = np.linspace(0.001, 15, 3000)
    for count, mean in zip(COUNTS, found, strict=True):
        weights = np.exp(log_likelihood(CDFS["weibull"], count, shape[:, None], 0.6)) * stats.gamma.pdf(
            shape, 4, 0, 0.5
        )
        close(mean, np.average(shape, weights=weights))


@pytest.mark.slow
def test_a_bounded_support_when_no_unit_is_known_to_have_reached_any_time():
    def posterior(count):
        data = LifeData.from_intervals(LOWER + 0 * count, UPPER, count)
        return rel.posterior(families.ehtd, data, dict.fromkeys(["lam", "sigma"], dist.Gamma(6.0, 4.0)))

    count, grid = 1.0 * (KINDS == "L"), np.linspace(0.01, 8, 800)
    likelihood = np.exp(log_likelihood(CDFS["ehtd"], count, grid[:, None, None], grid[:, None]))
    prior = stats.gamma.pdf(grid, 6, 0, 0.25)
    close(jax.jit(posterior)(count).estimate("sigma"), np.average(grid, weights=prior @ likelihood * prior), rtol=1e-5)
