"""Maximum spacing, least squares and a user's estimator, against SciPy and formulas typed from their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, families, models, plans, targets
from tests.support import KEY, close

RNG = np.random.default_rng(3)
X = np.sort(50 * RNG.weibull(1.7, 25))
TIED = np.ceil(X / 8) * 8
REMOVALS = np.array([2, 0, 0, 3, 0, 1, 0, 0, 0, 4])
TYPED = families.Family("typed", ["shape", "scale"], cdf=lambda t, p: 1 - jnp.exp(-((t / p["scale"]) ** p["shape"])))


def best(objective, start=(1.5, 50.0)):
    def loss(u):
        return -objective(stats.weibull_min(np.exp(u[0]), np.exp(u[2]) if len(u) > 2 else 0, np.exp(u[1])))

    with np.errstate(all="ignore"):
        return np.exp(
            optimize.minimize(loss, np.log(start), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}).x
        )


def estimates(fit):
    return [fit.params[name] for name in fit.estimated]


def log_spacings(law, x):
    gaps = np.diff(law.cdf(x), prepend=0, append=1)
    return np.log(np.where(np.diff(x, prepend=0, append=np.inf) == 0, law.pdf(np.append(x, 1)), gaps)).sum()


@pytest.mark.parametrize(("x", "ties"), [(X, "density"), (TIED, "share")])
def test_spacing_matches_scipy(x, ties):
    theirs = best(lambda law: -stats.weibull_min._penalized_nlpsf(law.args, x))
    for family in (families.weibull, TYPED):
        close(estimates(rel.mps(family, LifeData.from_times(RNG.permutation(x)), ties)), theirs)


def test_spacing_with_ties_counts_and_censoring():
    theirs = best(lambda law: log_spacings(law, TIED))
    values, counts = np.unique(TIED, return_counts=True)
    for data in (LifeData.from_times(TIED), LifeData.from_times(values, count=counts)):
        close(estimates(rel.mps(families.weibull, data)), theirs)
    fit = rel.mps(families.weibull, plans.ProgressiveTypeII(REMOVALS, 2).observe(X[2:12]))
    close(
        estimates(fit),
        best(lambda law: log_spacings(law, X[2:12]) + REMOVALS @ law.logsf(X[2:12]) + 2 * law.logcdf(X[2])),
    )
    close(fit.log_likelihood, rel.log_likelihood(families.weibull, fit.data, fit.params))
    assert "by maximum spacing" in repr(fit)


def test_spacing_rescues_a_threshold():
    x, model = np.sort(20 + 50 * RNG.weibull(0.6, 25)), models.Shifted(families.weibull)
    with pytest.warns(rel.ReliabilityWarning, match="jaxrel.mps"):
        rel.mle(model, LifeData.from_times(x))
    theirs = best(lambda law: np.nan_to_num(log_spacings(law, x), nan=-np.inf), (0.6, 50, 19))
    close(estimates(rel.mps(model, LifeData.from_times(x))), theirs, rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares(weighted):
    i, n = np.arange(1, 26), 25
    w = (n + 1) ** 2 * (n + 2) / (i * (n - i + 1)) if weighted else 1.0
    values, counts = np.unique(TIED, return_counts=True)
    for x, data in ((X, LifeData.from_times(X[::-1])), (TIED, LifeData.from_times(values, count=counts))):
        theirs = best(lambda law, x=x: -np.sum(w * (law.cdf(x) - i / (n + 1)) ** 2))
        close(estimates(rel.least_squares(families.weibull, data, weighted)), theirs)
    ranks = np.array([2, 3, 7, 8, 15, 20])
    theirs = best(lambda law: -np.sum((w * (law.cdf(X) - i / (n + 1)) ** 2)[ranks - 1]))
    close(
        estimates(rel.least_squares(families.weibull, plans.MultiplyTypeII(n, ranks).observe(X[ranks - 1]), weighted)),
        theirs,
    )

    risk = np.cumsum(REMOVALS[::-1] + 1)[::-1]
    mean = np.cumprod(risk / (risk + 1))
    variance = np.cumprod(risk / (risk + 2)) - mean**2 if weighted else 1.0
    fit = rel.least_squares(families.weibull, plans.ProgressiveTypeII(REMOVALS).observe(X[:10]), weighted)
    close(estimates(fit), best(lambda law: -np.sum((law.sf(X[:10]) - mean) ** 2 / variance)))


@pytest.mark.parametrize("method", [rel.mps, rel.least_squares])
def test_groups_are_ranked_apart_and_a_batch_agrees(method):
    group, failed = np.arange(25) % 2, np.arange(25) % 5 != 4
    both = method(
        models.Groups({"0": families.weibull, "1": families.weibull}), LifeData.from_times(X, failed, group=group)
    )
    alone = [LifeData.from_times(X[group == g], failed[group == g]) for g in (0, 1)]
    close(estimates(both), np.ravel([estimates(method(families.weibull, data)) for data in alone]))
    batch = jax.vmap(lambda data: jnp.stack(estimates(method(families.weibull, data))))(LifeData.stack(alone))
    close(batch.ravel(), estimates(both))


def test_spacing_with_causes():
    cause = np.where(np.arange(25) % 3, "a", "b")
    model = models.CompetingRisks({"a": families.exponential, "b": families.exponential})
    total = rel.mps(families.exponential, LifeData.from_times(X)).params["rate"]
    close(estimates(rel.mps(model, LifeData.from_times(X, cause=cause))), total * np.array([16, 9]) / 25)


def naive(data):
    return {"rate": 1 / jnp.mean(data.exact.time)}


def test_an_own_estimator_sees_no_padding_and_gets_the_bootstrap():
    fit = rel.Estimator(naive).fit(families.exponential, LifeData.from_times(X))
    close(fit.estimate(targets.mean_life()), X.mean())
    ends = fit.interval(targets.mean_life(), 0.9, "bootstrap", plan=plans.Complete(25), key=KEY, resamples=4000)
    close(ends, stats.gamma.ppf([0.05, 0.95], 25, scale=X.mean() / 25), rtol=0.025)
    plan = plans.TypeI(25, 60.0)
    with pytest.raises(ValueError, match="naive depends on padding"):
        rel.Estimator(naive).fit(families.exponential, plan.observe(X[X < 60])).bias_corrected(
            "rate", plan=plan, key=KEY
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: rel.least_squares(families.weibull, data).interval("shape"), "kind 'bootstrap' or 'bca'"),
        (lambda data: rel.mps(families.weibull, LifeData.from_times(X, entry=X / 2)), "entered late"),
        (lambda data: rel.mps(families.weibull, LifeData.from_intervals([1, 2], [2, 3])), "timed exactly"),
        (
            lambda data: rel.least_squares(families.weibull, LifeData.from_intervals([1, 2, 5], [3, 2, 5])),
            "rank of each",
        ),
        (lambda data: rel.Estimator(naive).fit(families.weibull, data), "unknown parameter 'rate'"),
        (lambda data: rel.Estimator(lambda _: {"shape": 1.0}).fit(families.weibull, data), "no value for scale"),
        (lambda data: rel.Estimator(lambda _: 1.0).fit(families.weibull, data), "must return a dict"),
        (
            lambda data: rel.Estimator(lambda d: {"rate": np.sort(d.exact.time)[0]}).fit(families.exponential, data),
            "jax.numpy",
        ),
        (lambda data: rel.likelihood_ratio_test(*[rel.mps(families.weibull, data)] * 2), "not by maximum spacing"),
        (
            lambda data: rel.mps(
                models.Regression(families.weibull, scale=rel.terms.Linear("x")),
                LifeData.from_times(X, covariates={"x": RNG.random(25)}),
            ),
            "within each set of conditions",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(LifeData.from_times(X))


def test_bootstraps_of_an_exponential_reach_their_exact_values():
    plan, r = plans.TypeII(25, 10), 10
    fit, total = rel.mle(families.exponential, plan.observe(X[:r])), X[:r].sum() + 15 * X[r - 1]
    replay = {"plan": plan, "key": KEY, "resamples": 100_000}
    exact = stats.gamma.ppf([0.05, 0.95], r) / total
    for kind in ("bootstrap-t", "bca"):
        close(fit.interval("rate", 0.9, kind, **replay), exact, rtol=0.012)
    close(fit.bias_corrected("rate", **replay), r / total * (2 - r / (r - 1)), rtol=0.005)
