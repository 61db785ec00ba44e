"""Answers that exist are kept, and a doubt reaches the user, inside JAX's transformations too."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, future, methods, models, plans, targets, terms
from tests.support import DATA, KEY, close, quiet

WEIBULL, B10 = families.weibull, targets.quantile(0.1)
SMALL = LifeData.from_times([410, 780, 1020, 1200], [1, 1, 1, 0], [1, 1, 2, 8])
PRIOR = {"shape": dist.Gamma(4.0, 2.0), "scale": dist.LogNormal(7.0, 1.0)}
AARSET = [0.1, 0.2, 1, 1, 1, 1, 1, 2, 3, 6, 7, 11, 12, 18, 18, 18, 18, 18, 21, 32, 36, 40, 45, 46, 47, 50, 55, 60, 63]
AARSET += [63, 67, 67, 67, 67, 72, 75, 79, 82, 82, 83, 84, 84, 84, 85, 85, 85, 85, 85, 86, 86]
"""Fifty devices' lives (Aarset 1987)."""


def test_a_profile_interval_with_one_infinite_limit():
    fit = rel.mle(models.Defective(WEIBULL), rel.read(DATA / "weak_fraction.csv"))
    close(fit.interval(B10, kind="profile"), [56.9219, np.inf], rtol=1e-5)


def test_a_very_far_limit_is_not_infinite():
    times, counts = np.array([100.0, 500.0, 1000.0]), np.array([1, 1, 50])
    fit = rel.mle(WEIBULL, LifeData.from_times(times, [1, 1, 0], counts))

    def excess(log_scale):
        def minus(log_shape):
            law = stats.weibull_min(np.exp(log_shape), scale=np.exp(log_scale))
            return -law.logpdf(times[:2]).sum() - 50 * law.logsf(1000)

        best = optimize.minimize_scalar(minus, bounds=(-5, 2), options={"xatol": 1e-9})
        return best.fun + fit.log_likelihood - stats.chi2.ppf(0.95, 1) / 2

    close(fit.interval(lambda p: p["scale"], kind="profile")[1], np.exp(optimize.brentq(excess, 20, 60)), rtol=1e-4)


@pytest.mark.long
def test_a_profile_that_comes_back_has_a_caution():
    def cdf(t, p):
        base = 1 - jnp.exp(-((t / p["s"]) ** p["k"]))
        return (1 + p["lam"]) * base - p["lam"] * base**2

    family = families.Family("transmuted", {"k": (0, np.inf), "s": (0, np.inf), "lam": (-1, 1)}, cdf=cdf)
    with quiet():
        fit = rel.mle(family, LifeData.from_times(AARSET))
        assert rel.with_status(fit.interval)("lam", kind="profile")[1] == Status.RIVAL_MAXIMUM


@pytest.mark.long
def test_a_group_with_no_failure_leaves_the_others_their_results():
    data = rel.read(DATA / "supplier_no_failures.csv", group="Supplier")
    with pytest.warns(rel.ReliabilityWarning, match="no failure in group 'B'"):
        fit = rel.mle(models.Groups({"A": WEIBULL, "B": WEIBULL}, shared=["shape"]), data)
    with quiet():
        alone = rel.mle(WEIBULL, data.at(group="A"))
        estimates, status = rel.with_status(fit.estimate)(B10.at(group=["A", "B"]))
    close(estimates[0], 445.650, rtol=1e-5)
    assert np.isnan(estimates[1]) and status.tolist() == [Status.OK, Status.TOO_FEW_LEVELS]
    for kind in ("wald", "profile"):
        close(fit.interval(B10.at(group="A"), kind=kind), alone.interval(B10, kind=kind))
    close(fit.interval(B10.at(group="B"), kind="profile"), [708.521, np.inf], rtol=1e-5)
    assert "1392.39" in repr(fit)


@pytest.mark.parametrize(("name", "highest"), [("a", -111.2934), ("b", -100.4645)])
def test_steep_binned_data_have_a_threshold_of_0(name, highest):
    with quiet():
        fit = rel.mle(families.weibull3, rel.read(DATA / f"binned_strength_{name}.csv"))
    assert fit.status == Status.ON_BOUNDARY and fit.params["threshold"] == 0
    close(fit.log_likelihood, highest)


def test_a_status_leaves_jit_and_vmap():
    def limits(level):
        return rel.with_status(rel.mle(WEIBULL, SMALL).interval)(B10, level)

    (low, _), status = jax.jit(jax.vmap(limits))(np.array([0.9, 1.5]))
    assert status.tolist() == [Status.OK, Status.INVALID_INPUT] and np.isnan(low).tolist() == [False, True]
    post = rel.posterior(WEIBULL, SMALL, PRIOR, methods.Metropolis(), KEY)
    assert jax.jit(rel.with_status(lambda post: post.quantile("shape", 1e-5)))(post)[1] == Status.TOO_FEW_DRAWS
    with pytest.raises(ValueError, match="put with_status inside it"):
        rel.with_status(jax.jit(lambda data: rel.mle(WEIBULL, data).params))(SMALL)


def test_a_prediction_leaves_jit_and_vmap():
    def predict(scale):
        data = LifeData.from_times(scale * jnp.array([1.0, 2.0, 3.0]))
        return rel.mle(families.exponential, data).predict(future.order_statistic(1, 4))

    close(jax.jit(predict)(1.0).median, np.log(2) / 2)
    close(jax.vmap(predict)(np.array([1.0, 3.0])).interval(0.5)[1], np.log(4) / 2 * np.array([1.0, 3.0]))


def test_failed_intervals_in_a_study_are_reported_with_their_cause():
    estimators = {"MLE": rel.MaximumLikelihood()}
    truth, plan = {"rate": 1.0, "fraction": 0.9}, plans.TypeI(15, 2.0)
    study = rel.Study(models.Defective(families.exponential), truth, [plan], estimators, ["fraction"], 40, level=0.9)
    with pytest.warns(rel.ReliabilityWarning) as told:
        table = study.run(KEY).to_frame()
    missing = table.interval_failed[0]
    assert missing > 0 and f"interval BOUNDARY_MODE {missing}" in table.causes[0]
    assert any(f"{missing} intervals are missing" in str(warning.message) for warning in told)


def test_a_prior_that_is_cut_off_is_rescaled():
    post = rel.posterior(families.exponential, LifeData.from_times([1.0, 2.0]), {"rate": dist.Normal(0.2, 1.0)})
    exact = stats.truncnorm(-0.2, np.inf, 0.2).expect(lambda rate: rate**2 * np.exp(-3 * rate))
    close(post.log_marginal_likelihood, np.log(exact))


@pytest.mark.parametrize(
    "setting", [lambda: jax.debug_nans(True), lambda: jax.numpy_rank_promotion("raise")], ids=["nans", "rank"]
)
def test_a_strict_setting_of_jax_stops_nothing(setting):
    def analysis():
        post, fit = rel.posterior(WEIBULL, SMALL, PRIOR), rel.mle(WEIBULL, SMALL)
        curve = targets.reliability([100.0, 500.0])
        return [repr(post), repr(fit), post.assess(curve), post.interval(curve), fit.interval(curve, kind="profile")]

    usual = analysis()
    with setting():
        np.testing.assert_equal(jax.device_get(analysis()), jax.device_get(usual))


@pytest.mark.long
def test_a_covariate_may_be_named_part():
    def fit(name, wrap, term):
        data = LifeData.from_times([1, 2, 3, 4, 6, 9, 90], [1] * 6 + [0], covariates={name: [1, 1, 1, 2, 2, 2, 1]})
        found = rel.mle(wrap(models.Regression(families.exponential, rate=term(name))), data)
        return found.log_likelihood, found.estimate(B10.at(**{name: 2}))

    for wrap, term in ((lambda model: model, terms.Linear), (models.Defective, terms.Factor)):
        close(fit("part", wrap, term), fit("x", wrap, term))
    mixture = models.Mixture({"a": families.exponential, "b": families.exponential})
    data, params = (
        LifeData.from_times([1.0, 2.0], covariates={"part": ["a", "P7"]}),
        {"a.rate": 1, "b.rate": 1, "a.weight": 0.5},
    )
    with pytest.warns(rel.ReliabilityWarning, match="pools the data over part"):
        close(rel.log_likelihood(mixture, data, params), -3.0)


@pytest.mark.slow
def test_the_profile_of_a_lognormals_residual_life():
    """The target is largest and least, by SciPy, on the likelihood's contour."""
    x = np.log([0.3, 0.5, 0.7, 0.9, 1.1, 1.4, 2.0, 2.6])
    fit = rel.mle(families.lognormal, LifeData.from_times(np.exp(x)))

    def residual(p):
        return np.exp(p[0] + p[1] ** 2 / 2) * stats.norm.cdf(p[0] / p[1] + p[1]) / stats.norm.cdf(p[0] / p[1]) - 1

    floor = stats.norm.logpdf(x, x.mean(), x.std()).sum() - stats.chi2.ppf(0.95, 1) / 2
    contour = {"type": "ineq", "fun": lambda p: stats.norm.logpdf(x, *p).sum() - floor}
    search = {"constraints": contour, "bounds": [(-1, 1), (0.3, 2)], "tol": 1e-12}
    ends = [side * optimize.minimize(lambda p, s=side: s * residual(p), [0.0, 0.7], **search).fun for side in (1, -1)]
    close(fit.interval(targets.mean_residual_life(1.0), kind="profile"), ends, rtol=1e-4)
