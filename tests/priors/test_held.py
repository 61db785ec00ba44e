"""Priors as people hold them, against closed forms and dense grids."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, losses, models, plans, priors, sensitivity, targets
from jaxrel._language import nested
from tests.grids import COUNT, FAILED, NAMES, TIME, grid
from tests.support import KEY, close, quiet

EXPONENTIAL, DATA = families.exponential, LifeData.from_times(TIME, FAILED, COUNT)
FAILURES, TOTAL = COUNT @ FAILED, COUNT @ TIME
B10 = targets.quantile(0.1)


def test_a_prior_on_b10_of_the_exponential_is_conjugate():
    # B10 = c / rate, so an inverse gamma on it is a gamma on the rate.
    c = -np.log(0.9)
    post = rel.posterior(EXPONENTIAL, DATA, {"rate": priors.On(B10, dist.InverseGamma(3.0, 2.0))})
    close(post.estimate("rate"), (3 + FAILURES) / (2 / c + TOTAL))
    plain = rel.posterior(EXPONENTIAL, DATA, {"rate": dist.Gamma(3.0, 2 / c)})
    close(post.log_marginal_likelihood, plain.log_marginal_likelihood)


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_prior_on_a_reliability(name):
    case, place = grid(name), {"Weibull": "scale", "regression": "rate.intercept"}[name]
    post = rel.posterior(case.model, case.data, case.prior | {place: priors.On(case.target, dist.Beta(6.0, 3.0))})
    # With H = -log R, the slope of R is R H times the shape in the log scale, and R H in the intercept.
    with np.errstate(all="ignore"):
        slope = -case.values * np.log(case.values) * case.points.get("shape", 1.0)
        log_prior = np.nan_to_num(stats.beta(6, 3).logpdf(case.values) + np.log(slope), nan=-np.inf)
    extra = log_prior + np.log(0.015 if name == "Weibull" else 0.01) - case.log_priors[place]
    close(post.estimate(case.target), case.mean(extra=extra), 1e-5)
    close(post.log_marginal_likelihood, case.log_evidence(extra), 1e-5)


@pytest.mark.long
def test_a_prior_that_bounds_a_reliability():
    case = grid("Weibull")
    post = rel.posterior(case.model, DATA, case.prior | {"scale": priors.On(case.target, dist.Uniform(0.7, 0.9))})

    r, shape = np.linspace(0.7, 0.9, 201), np.linspace(0.05, 9, 401)
    law = stats.weibull_min(shape[:, None], scale=(-np.log(r[:, None, None])) ** (-1 / shape[:, None]))
    likelihood = np.exp(np.where(FAILED, law.logpdf(TIME), law.logsf(TIME)) @ COUNT)
    by_r = integrate.simpson(likelihood * stats.gamma.pdf(shape, 4, scale=0.5))
    close(post.estimate(case.target), integrate.simpson(by_r * r) / integrate.simpson(by_r), 1e-5)


@pytest.mark.parametrize(
    ("target", "problem"),
    [(targets.mean_life(), "not monotone in shape"), (B10, "cannot move .* over its whole range")],
)
def test_a_target_that_cannot_take_the_place_is_refused(target, problem):
    prior = {"shape": priors.On(target, dist.LogNormal(0.0, 1.0)), "scale": dist.LogNormal(0.0, 1.0)}
    with pytest.raises(ValueError, match=problem):
        rel.posterior(families.weibull, DATA, prior)


def test_jeffreys_prior_depends_on_the_plan():
    plan = plans.TypeI(6, 1.0)
    post = rel.posterior(EXPONENTIAL, plan.observe([0.2, 0.7]), priors.Jeffreys(plan))

    def moment(k):
        return integrate.quad(lambda x: x ** (k + 1) * np.exp(-4.9 * x) * np.sqrt(-np.expm1(-x)), 0, np.inf)[0]

    close(post.estimate("rate"), moment(1) / moment(0), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("plan", [plans.TypeII(12, 8), plans.ProgressiveTypeII([2, 0, 0, 0, 0, 0, 0, 2])], ids=repr)
def test_jeffreys_prior_of_a_weibull_is_one_over_the_scale(plan):
    data, mission = plan.observe(np.sort(TIME)[:8]), targets.reliability(1.0)
    known = rel.posterior(families.weibull, data, {"shape": priors.Flat(), "scale": priors.Power(1)})
    close(rel.posterior(families.weibull, data, priors.Jeffreys(plan)).estimate(mission), known.estimate(mission), 1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_a_power_prior(name):
    case = grid(name)
    prior = priors.Earlier(case.data, 0.4, case.prior)
    post, extra = rel.posterior(case.model, case.data, prior), 0.4 * case.log_likelihood
    close(post.estimate(case.target), case.mean(extra=extra), 1e-5)
    constant = case.log_evidence(extra - case.log_likelihood)
    close(post.log_marginal_likelihood, case.log_evidence(extra) - constant, 1e-5)


def test_the_power_and_a_targets_prior_have_hyperparameters():
    prior = priors.Earlier(LifeData.from_times([2.0, 4.0]), 0.5, {"rate": dist.Gamma(2.0, 1.0)})
    table = sensitivity.table(EXPONENTIAL, DATA, prior).set_index("hyperparameter")
    shape, rate = 3 + FAILURES, 4 + TOTAL
    close(table.derivative["power"], 2 / rate - 6 * shape / rate**2, 1e-5)
    prior = {"rate": priors.On(targets.hazard(1.0), dist.Gamma(2.0, 1.0))}
    close(sensitivity.table(EXPONENTIAL, DATA, prior).derivative[0], 1 / (1 + TOTAL), 1e-5)


def test_a_joint_function_beside_bounds():
    prior = priors.Joint(lambda p: -p["rate"], {"rate": dist.Uniform(0.7, 2.0)})
    law = stats.gamma(FAILURES + 1, scale=1 / (TOTAL + 1))
    close(rel.posterior(EXPONENTIAL, DATA, prior).estimate("rate"), law.expect(lb=0.7, ub=2.0, conditional=True), 1e-5)


@pytest.mark.parametrize("bounds", [(1.0, np.inf), (3.0, np.inf), (0.5, 1.5), (1.9, 9.0)])
def test_a_narrowed_range(bounds):
    def cost(x):
        law = stats.weibull_min(x[0], scale=x[1])
        return -np.where(FAILED, law.logpdf(TIME), law.logsf(TIME)) @ COUNT

    best = optimize.minimize(cost, [bounds[0], 1.5], bounds=[bounds, (0.1, 9)], tol=1e-13)
    with quiet():
        fit = rel.mle(models.Narrowed(families.weibull, shape=bounds), DATA)
    close([fit.params["shape"], fit.params["scale"]], best.x, 1e-5)
    assert fit.status == (Status.ON_BOUNDARY if best.x[0] in bounds else Status.OK)


def test_a_narrowed_acceleration_cuts_the_prior_and_holds_in_a_study():
    model = models.Narrowed(
        models.PartiallyAccelerated(EXPONENTIAL.fix(rate=1.0), change=0.5), acceleration=(1, np.inf)
    )
    late, exposure = COUNT @ (FAILED & (TIME > 0.5)), COUNT @ np.maximum(TIME - 0.5, 0)
    law = stats.gamma(late + 2, scale=1 / (exposure + 1))
    post = rel.posterior(model, DATA, {"acceleration": dist.Gamma(2.0, 1.0)})
    close(post.estimate("acceleration"), law.expect(lb=1.0, conditional=True), 1e-5)
    estimators = {"MLE": rel.MaximumLikelihood()}
    with quiet():
        study = rel.Study(model, {"acceleration": 1.1}, [plans.Complete(10)], estimators, ["acceleration"], 100)
        assert study.run(KEY, keep=True).estimates().estimate.min() == 1.0
    with pytest.raises(ValueError, match="outermost"):
        models.Defective(model)


@pytest.mark.parametrize("a", [0.0, 1e-12, 1e-6, 0.5])
def test_linex_is_smooth_through_zero(a):
    post = rel.posterior(EXPONENTIAL, DATA, {"rate": dist.Gamma(2.0, 3.0)})
    shape, rate = 2 + FAILURES, 3 + TOTAL

    def estimate(a):
        return post.estimate("rate", losses.Linex(a))

    # The estimate is shape log(1 + a / rate) / a, whose series this is.
    series = np.polynomial.Polynomial([shape * (-1) ** k / (k + 1) / rate ** (k + 1) for k in range(12)])
    close(estimate(a), series(a))
    close(jax.grad(estimate)(a), series.deriv()(a), 1e-5)
    if a in (0.0, 0.5):
        close(jax.hessian(estimate)(a), series.deriv(2)(a), 1e-5)
        close(jax.vmap(estimate)(jnp.array([-a, a])), series(np.array([-a, a])))


def test_study_files_name_them():
    assert repr(nested.entry("On(B10, lognormal(5, 0.5))").target) == "quantile(0.1)"
    assert nested.jeffreys("Jeffreys(TypeII(20, 10))").plan == plans.TypeII(20, 10)
    assert nested.model("Narrowed(weibull, shape=[1, 5])").ranges["shape"] == (1, 5)


@pytest.mark.long
def test_they_work_in_a_checkpointed_study(tmp_path):
    plan = plans.TypeII(10, 6)

    def run(power):
        estimators = {
            "flat in the log": rel.Bayes({"rate": priors.Power(1)}),
            "Jeffreys": rel.Bayes(priors.Jeffreys(plan), [losses.Linex(0.0)]),
            "pooled": rel.Bayes({"rate": dist.Gamma(2.0 + FAILURES, 3.0 + TOTAL)}),
            "earlier": rel.Bayes(priors.Earlier(DATA, power, {"rate": priors.On("rate", dist.Gamma(2.0, 3.0))})),
        }
        return rel.Study(EXPONENTIAL, {"rate": 1.0}, [plan], estimators, ["rate"], 200).run(KEY, checkpoint=tmp_path)

    mse = run(1.0).to_frame().mse.to_numpy()
    close(mse[1::2], mse[::2], 1e-5)
    with pytest.raises(ValueError, match="prior"):
        run(0.5)
