"""A user's model and plan, written with public names alone, get every estimator."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, methods, models, plans, targets
from tests.support import KEY, close, compilations, quiet

REAL, POSITIVE = (-np.inf, np.inf), (0, np.inf)
DT = np.tile([100.0, 250.0, 400.0], 20)


def wiener(power=0.5):
    """Wear with drift mu, which ends a life when it reaches 10."""

    def first_passage(t, p):
        mu, spread = p["mu"], p["sigma"] * jnp.sqrt(t)
        reflected = 20 * mu / p["sigma"] ** 2 + norm.logcdf(-(10 + mu * t) / spread)
        return norm.cdf((mu * t - 10) / spread) + jnp.exp(reflected)

    def terms(data, p):
        return norm.logpdf(data["dy"], p["mu"] * data["dt"], p["sigma"] * data["dt"] ** power)

    def simulate(key, p):
        return {"dt": DT, "dy": p["mu"] * DT + p["sigma"] * jnp.sqrt(DT) * jax.random.normal(key, DT.shape)}

    model = models.Custom("Wiener", {"mu": REAL, "sigma": POSITIVE}, log_likelihood=terms, cdf=first_passage)
    return model, plans.Custom("sixty steps", simulate)


def marshall_olkin(power=1.0):
    """Shocks of kind 0 or 1 end one mode, and those of kind 2 both. A unit with cause 3 is still running."""

    class Shocks(models.Model):
        name, ranges = "Marshall-Olkin", ["first", "second", "both"]

        def log_likelihood(self, data, p):
            rates = jnp.array([p["first"], p["second"], p["both"]])
            return jnp.append(jnp.log(rates), 0.0)[data["cause"]] - rates.sum() * data["time"] ** power

    class FirstShock(plans.Plan):
        n: int
        end: float

        def simulate(self, key, model, p):
            waits = jax.random.exponential(key, (self.n, 3)) / jnp.array([p["first"], p["second"], p["both"]])
            times = jnp.column_stack([waits, jnp.full(self.n, self.end)])
            return {"time": times.min(axis=1), "cause": times.argmin(axis=1)}

    return Shocks(), FirstShock(120, 40.0)


def middle_censoring(power=1.0):
    """A failure that comes during a unit's random spell out of sight is known only to lie in that spell."""

    def simulate(key, p):
        first, second = jax.random.split(key)
        life = families.weibull.sample(first, p, (60,))
        start, length = 2.0 * jax.random.exponential(second, (2, 60)) ** power
        hidden = (start < life) & (life < start + length)
        return LifeData.from_intervals(jnp.where(hidden, start, life), jnp.where(hidden, start + length, life))

    return families.weibull, plans.Custom("middle censoring", simulate)


def wiener_by_scipy(data, mu, sigma):
    dt, dy = data["dt"], data["dy"]
    return stats.norm.logpdf(dy, mu[..., None] * dt, sigma[..., None] * np.sqrt(dt)).sum(axis=-1)


def shocks_by_scipy(data, *rates):
    counts = np.bincount(data["cause"], minlength=4)
    return sum(count * np.log(rate) - rate * data["time"].sum() for count, rate in zip(counts, rates, strict=False))


def middle_by_scipy(data, shape, scale):
    life = stats.weibull_min(shape[..., None], scale=scale[..., None])
    timed, low, high = (rows.time[rows.count > 0] for rows in (data.exact, data.lower, data.upper))
    return life.logpdf(timed).sum(axis=-1) + np.log(life.sf(low) - life.sf(high) + 1e-300).sum(axis=-1)


class Case:
    """The last parameter is the target, and has the prior Gamma(2, rate)."""

    def __init__(self, define, truth, by_scipy, prior):
        self.define, self.truth, self.name, self.others = define, truth, list(truth)[-1], prior
        self.model, self.plan = define()
        self.by_scipy, self.rate = by_scipy, 2 / truth[self.name]

    @property
    def data(self):
        return jax.tree.map(np.asarray, self.plan.sample(jax.random.key(3), self.model, self.truth))

    def prior(self, rate):
        return self.others | {self.name: dist.Gamma(2.0, rate)}

    def highest(self, last=None):
        """By SciPy, over the logarithms of the parameters, with the last one held if it is given."""
        data, held = self.data, [] if last is None else [np.array(last)]
        found = optimize.minimize(
            lambda u: -self.by_scipy(data, *np.exp(u), *held),
            np.log(list(self.truth.values()))[: len(self.truth) - len(held)],
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-12},
        )
        return np.exp(found.x), -found.fun

    def posterior_moments(self):
        """The target's mean and variance, by a dense grid in the logarithms."""
        grid = np.meshgrid(*(x * np.exp(np.linspace(-1.3, 1.3, 101)) for x in self.highest()[0]), indexing="ij")
        priors = zip(self.prior(self.rate).values(), grid, strict=True)
        logs = self.by_scipy(self.data, *grid) + sum(np.asarray(law.log_prob(x)) + np.log(x) for law, x in priors)
        weights = np.exp(logs - logs.max())
        mean = np.average(grid[-1], weights=weights)
        return mean, np.average((grid[-1] - mean) ** 2, weights=weights)


RATE = dist.Gamma(2.0, 100.0)
CASES = {
    "wiener": Case(wiener, {"mu": 0.002, "sigma": 0.013}, wiener_by_scipy, {"mu": dist.Normal(0.0, 0.01)}),
    "shocks": Case(
        marshall_olkin, {"first": 0.02, "second": 0.02, "both": 0.015}, shocks_by_scipy, {"first": RATE, "second": RATE}
    ),
    "middle": Case(middle_censoring, {"shape": 1.5, "scale": 3.0}, middle_by_scipy, {"shape": dist.Gamma(2.0, 1.0)}),
}
SLOW = pytest.mark.slow
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
first_case_quick = pytest.mark.parametrize(
    "case", [pytest.param(case, id=name, marks=() if name == "wiener" else SLOW) for name, case in CASES.items()]
)
WIENER, STEPS, TRUTH = CASES["wiener"].model, CASES["wiener"].plan, CASES["wiener"].truth


@each_case
def test_the_mle_and_a_profile_interval(case):
    fit, (best, highest) = rel.mle(case.model, case.data), case.highest()
    close([*(fit.params[name] for name in case.truth), fit.log_likelihood], [*best, highest])
    deviances = [2 * (highest - case.highest(float(end))[1]) for end in fit.interval(case.name, kind="profile")]
    close(deviances, stats.chi2.ppf(0.95, 1), rtol=1e-5)


@first_case_quick
def test_a_bootstrap(case):
    fit = rel.mle(case.model, case.data)
    found = fit.interval(case.name, 0.9, "bootstrap-t", plan=case.plan, key=KEY)
    if case.name == "sigma":
        # 60 s^2 / sigma^2 is chi-square with 59 degrees of freedom.
        close(found, fit.params["sigma"] * np.sqrt(60 / stats.chi2.ppf([0.95, 0.05], 59)), rtol=0.015)
    else:
        close(found, fit.interval(case.name, 0.9, "profile"), rtol=0.04)


METHODS = [
    (methods.Quadrature(), 1e-5),
    (methods.Importance(), 2e-3),
    (methods.Lindley(), 5e-3),
    (methods.TierneyKadane(), 2e-3),
    (methods.Metropolis(), 0.015),
    (methods.NUTS(500, 200, 2), 0.03),
]


@first_case_quick
@pytest.mark.parametrize(("method", "rtol"), METHODS, ids=lambda value: type(value).__name__)
def test_every_posterior_method(case, method, rtol):
    post = rel.posterior(case.model, case.data, case.prior(case.rate), method, KEY)
    close(post.estimate(case.name), case.posterior_moments()[0], rtol=rtol)


@first_case_quick
def test_a_derivative_in_the_prior(case):
    """The derivative of the posterior mean in a gamma prior's rate is minus the posterior variance."""
    data, method = case.data, methods.Quadrature() if len(case.truth) < 3 else methods.Importance()
    slope = jax.grad(lambda rate: rel.posterior(case.model, data, case.prior(rate), method).estimate(case.name))
    close(slope(case.rate), -case.posterior_moments()[1], rtol=1e-4 if len(case.truth) < 3 else 0.01)


@first_case_quick
def test_a_checkpointed_study_notices_an_edit(case, tmp_path):
    def run(power=None):
        model, plan = case.define(power) if power else case.define()
        study = rel.Study(model, case.truth, [plan], {"MLE": rel.MaximumLikelihood()}, [case.name], 400, level=0.9)
        return study.run(KEY, checkpoint=tmp_path).rows()[0]

    row = run()
    assert abs(row["coverage"] - 0.9) < 0.05 and abs(row["bias"]) < 0.25 * row["mse"] ** 0.5
    assert (row["n"], row["failed"]) == (120 if case.name == "both" else 60, 0)
    assert run()["mse"] == row["mse"]
    with pytest.raises(ValueError, match="differs in the plans" if case.name == "scale" else "the likelihood of 'MLE'"):
        run(1.001 * inspect.signature(case.define).parameters["power"].default)


def test_the_life_that_a_model_implies():
    fit = rel.mle(WIENER, CASES["wiener"].data)
    mean, shape = 10 / float(fit.params["mu"]), (10 / float(fit.params["sigma"])) ** 2
    life = stats.invgauss(mean / shape, scale=shape)
    close(fit.estimate(targets.reliability([4000.0, 5000.0])), life.sf([4000.0, 5000.0]))
    close([fit.estimate(targets.quantile(0.1)), fit.estimate(targets.mean_life())], [life.ppf(0.1), mean])
    assert "Wiener(mu, sigma) by maximum likelihood: 60 rows" in repr(fit)
    close(fit.bic, 2 * np.log(60) - 2 * fit.log_likelihood)


@pytest.mark.parametrize("unit", [1e-7, -1.0, 1e9])
def test_starting_values_are_found_in_any_unit(unit):
    data = CASES["wiener"].data
    fit = rel.mle(WIENER, data | {"dy": unit * data["dy"]})
    mu = data["dy"].sum() / DT.sum()
    sigma = np.sqrt(np.mean((data["dy"] - mu * DT) ** 2 / DT))
    close([fit.params["mu"], fit.params["sigma"]], [unit * mu, abs(unit) * sigma])


def poisson(data, p):
    return data["count"] * jnp.log(p["rate"]) - p["rate"] * data["hours"]


POISSON, COUNTS = models.Custom("Poisson", ["rate"], poisson), {"count": [3, 5, 0], "hours": [10.0, 20.0, 10.0]}


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda x: {k: pd.Series(v) for k, v in x.items()}])
def test_data_come_as_lists_series_or_a_frame(form):
    close(rel.mle(POISSON, form(COUNTS)).params["rate"], 0.2)


def test_an_edit_is_seen_and_a_new_number_does_not_recompile():
    def fitted(factor):
        model = models.Custom("Poisson", ["rate"], lambda data, p: poisson(data, {"rate": factor * p["rate"]}))
        return rel.mle(model, COUNTS).params["rate"]

    close(fitted(2.0), 0.1)
    with compilations() as seen:
        close(fitted(4.0), 0.05)
    assert not seen
    close(jax.grad(fitted)(2.0), -0.05)


def test_under_jit_and_vmap():
    counts = np.array([[3.0, 5.0, 0.0], [1.0, 1.0, 2.0], [1.0, np.nan, 2.0]])
    fits = jax.jit(jax.vmap(lambda count: rel.mle(POISSON, COUNTS | {"count": count})))(counts)
    close(fits.params["rate"][:2], [0.2, 0.1])
    assert fits.status[2] == Status.INVALID_INPUT
    with quiet():
        close(fits.standard_error("rate")[:2], np.sqrt([8, 4]) / 40)
    close(fits.bic[:2], np.log(3) - 2 * fits.log_likelihood[:2])


def test_a_subclass_with_its_own_constructor_starts_and_hints():
    class Background(models.Model):
        name, ranges, hints = "background", ("rate", "extra"), models.Hints(boundary_parameters=["extra"])

        def __init__(self, exposed):
            self.exposed = np.array(exposed)

        def log_likelihood(self, data, p):
            return poisson(data, {"rate": p["rate"] + self.exposed * p["extra"]})

        def initial(self, data):
            return {"rate": data["count"].sum() / data["hours"].sum(), "extra": 0.1}

    close(list(rel.mle(Background([1, 0, 0]), COUNTS).params.values()), [0.3 - 5 / 30, 5 / 30])
    close(rel.mle(Background([1, 0, 0]).fix(rate=0.1), COUNTS).params["extra"], 0.2)
    with pytest.warns(rel.ReliabilityWarning):
        fit = rel.mle(Background([0, 0, 1]), COUNTS)
    assert fit.status == Status.ON_BOUNDARY and fit.params["extra"] == 0
    assert Background([1, 0, 0]) == Background([1, 0, 0]) != Background([0, 0, 1])


def test_a_likelihood_of_life_data_takes_a_built_in_plan():
    def terms(data, p):
        return rel.log_likelihood(families.exponential, data, {"rate": 1 / p["mean"]})

    model = models.Custom("mean life", ["mean"], terms, reliability=lambda t, p: jnp.exp(-t / p["mean"]))
    plan = plans.TypeII(20, 10)
    fit = rel.mle(model, plan.observe(np.arange(1.0, 11.0)))
    close(fit.params["mean"], 15.5)
    assert "10 failures, 10 suspensions" in repr(fit)
    found = fit.interval("mean", 0.8, "bootstrap-t", plan=plan, key=KEY)
    close(found, 310 / stats.chi2.ppf([0.9, 0.1], 20), rtol=0.04)


def test_several_samples_are_one_pytree():
    def both(data, p):
        rates = p["rate"], p["rate"] * p["factor"]
        return sum(rel.log_likelihood(families.exponential, x, {"rate": r}) for x, r in zip(data, rates, strict=True))

    data = LifeData.from_times([1.0, 3.0], [1, 0], [30, 10]), LifeData.from_times([0.25, 0.5], [1, 0], [40, 20])
    fit = rel.mle(models.Custom("two samples", ["rate", "factor"], both), data)
    close([fit.params["rate"], fit.params["factor"], fit.standard_error("factor")], [0.5, 4, 4 * (7 / 120) ** 0.5])
    close(fit.bic, 2 * np.log(100) - 2 * fit.log_likelihood)


@SLOW
def test_the_other_tools_take_it():
    case, prior = CASES["wiener"], {"rate": dist.Gamma(2.0, 10.0)}
    close(rel.planning.information(WIENER, TRUTH, STEPS, KEY)[0, 0], DT.sum() / TRUTH["sigma"] ** 2)
    close(rel.sensitivity.table(POISSON, COUNTS, prior).derivative, [1 / 50, -10 / 50**2], rtol=1e-5)
    hyper = {"b": dist.Uniform(0.0, 40.0)}
    found = rel.e_bayes(POISSON, COUNTS, lambda h: {"rate": dist.Gamma(2.0, h["b"])}, hyper, "rate")
    close(found.value, np.log(2) / 4)
    assert (
        rel.plots.prior_and_posterior(rel.posterior(POISSON, COUNTS, prior), "rate").get_lines()[1].get_label()
        == "prior"
    )

    def moments(data):
        mu = data["dy"].sum() / data["dt"].sum()
        return {"mu": mu, "sigma": jnp.sqrt(jnp.mean((data["dy"] - mu * data["dt"]) ** 2 / data["dt"]))}

    estimators = {"MLE": rel.MaximumLikelihood(), "own": rel.Estimator(moments), "Bayes": rel.Bayes(case.prior(150.0))}
    study = rel.Study(WIENER, TRUTH, [STEPS], estimators, ["mu", targets.reliability(4500.0)], 200)
    table = study.run(KEY).to_frame()
    close(table.mse[:2], table.mse[2:4])
    close(table.mse[4], table.mse[0], rtol=0.01)
    assert study.replay(KEY, 7).data["dy"].shape == (60,)


def likelihood(function, **options):
    return lambda: rel.mle(models.Custom("mine", ["rate"], function, **options), COUNTS)


def simulator(function, model=POISSON):
    estimators = {"MLE": rel.MaximumLikelihood()}
    return lambda: rel.Study(model, {"rate": 1.0}, [plans.Custom("mine", function)], estimators, ["rate"], 10)


def survivors(key, p):
    lives = jax.random.exponential(key, (5,))
    return {"count": lives[lives > 1], "hours": 1.0}


SIZES = iter(range(1, 100))
REFUSALS = [
    (
        likelihood(lambda data, p: poisson(data, p)[:, None] + data["count"]),
        "a term for each unit, but it has shape (3, 3)",
    ),
    (likelihood(lambda data, p: (p["rate"], p["rate"])), "must be one number, or a vector"),
    (likelihood(lambda data, p: None), "but it is None"),
    (likelihood(lambda data, p: data["count"] > p["rate"]), "its type is bool"),
    (likelihood(lambda data, p: np.log(p["rate"])), "must be written with jax.numpy"),
    (likelihood(lambda data, p: p["speed"]), "unknown parameter 'speed'"),
    (likelihood(poisson, initial={}), "starting values of mine lack rate"),
    (likelihood(poisson, life=families.weibull), "the life of mine has the unknown parameter 'shape'"),
    (lambda: rel.mle(POISSON, COUNTS | {"hours": [1.0, np.nan, 2.0]}), "data['hours'] is NaN at index 1"),
    (lambda: rel.mle(POISSON, COUNTS | {"lot": ["a", "b", "c"]}), "data['lot'] must be an array of numbers"),
    (lambda: rel.mle(POISSON, None), "at least one number"),
    (lambda: rel.mle(models.Model(), COUNTS), "needs an attribute such as name"),
    (lambda: rel.mle(POISSON, COUNTS).estimate(targets.reliability(1.0)), "as cdf=, reliability= or life="),
    (lambda: rel.mle(POISSON, COUNTS).predict(rel.future.order_statistic(1, 2)), "needs a lifetime distribution"),
    (lambda: rel.mle(POISSON, COUNTS).interval("rate", kind="bca", plan=plans.Complete(3), key=KEY), "plans.Custom"),
    (
        lambda: rel.mle(WIENER, {"dt": DT[:9], "dy": DT[:9] ** 0.3}).bias_corrected("mu", plan=STEPS, key=KEY),
        "cannot have",
    ),
    (lambda: rel.mps(POISSON, COUNTS), "Poisson has a likelihood of its own"),
    (lambda: rel.residuals(rel.mle(POISSON, COUNTS)), "Poisson has a likelihood of its own"),
    (lambda: models.Groups({"a": POISSON}), "Poisson has a likelihood of its own"),
    (lambda: plans.Arms([(STEPS, {"celsius": 60})]), "cannot be an arm"),
    (lambda: plans.Plan().sample(KEY, families.exponential, {"rate": 1.0}), "needs a method simulate"),
    (simulator(survivors), "same fixed shapes"),
    (simulator(lambda key, p: {"count": jnp.ones(jax.random.poisson(key, 5.0))}), "same fixed shapes"),
    (simulator(lambda key, p: {"count": jnp.ones(9)[: jax.random.poisson(key, 5.0)]}), "same fixed shapes"),
    (simulator(lambda key, p: {"count": jnp.ones(next(SIZES))}), "same fixed shapes"),
    (simulator(lambda key, p: {"count": np.ones(3) * next(SIZES)}), "Take every random number from the key"),
    (simulator(lambda key, p: COUNTS, families.exponential), "data must be LifeData"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=range(len(REFUSALS)))
def test_bad_input_says_what_was_expected(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()


def test_a_likelihood_with_no_value_has_a_status_of_its_own():
    model = models.Custom("mine", ["rate"], lambda data, p: jnp.log(-p["rate"] * data["hours"]))
    with pytest.warns(rel.ReliabilityWarning, match="no finite value at any point"):
        assert rel.mle(model, COUNTS).status == Status.NO_VALID_START
    plan = plans.Custom("fixed", lambda key, p: COUNTS)
    with pytest.warns(rel.ReliabilityWarning, match="7 estimates are left out"):
        result = rel.Study(model, {"rate": 1.0}, [plan], {"MLE": rel.MaximumLikelihood()}, ["rate"], 7).run(KEY)
    assert result.rows()[0]["causes"] == "NO_VALID_START 7"


def test_float32():
    data = CASES["wiener"].data
    mu = data["dy"].sum() / DT.sum()
    with jax.enable_x64(False):
        close(rel.mle(WIENER, data).params["mu"], mu, rtol=1e-4)


def test_a_model_that_changed_since_its_fit_is_not_bootstrapped():
    factor = [1.0]

    def terms(data, p):
        return rel.log_likelihood(families.exponential, data, {"rate": factor[0] * p["rate"]})

    model, plan = models.Custom("scaled", ["rate"], terms, life=families.exponential), plans.Complete(3)
    fit, factor[0] = rel.mle(model, plan.observe([1.0, 2.0, 3.0])), 2.0
    with pytest.raises(ValueError, match="changed since it was fitted"):
        fit.interval("rate", kind="bootstrap", plan=plan, key=KEY)


def test_a_plan_of_life_data_may_set_covariates_and_late_entry():
    x = np.tile([0.0, 1.0], 30)

    def simulate(key, p):
        wait = jax.random.exponential(key, x.shape) / jnp.exp(p["rate.intercept"] + p["rate.x"] * x)
        return LifeData.from_times(5.0 + wait, entry=5.0, covariates={"x": x})

    model, truth = (
        models.Regression(families.exponential, rate=rel.terms.Linear("x")),
        {"rate.intercept": 0, "rate.x": 1},
    )
    study = rel.Study(
        model, truth, [plans.Custom("late", simulate)], {"MLE": rel.MaximumLikelihood()}, ["rate.x"], 2000
    )
    (row,) = study.run(KEY).rows()
    # The estimate is a difference of the logarithms of two gamma variables with shape 30.
    assert abs(row["mse"] - 2 * special.polygamma(1, 30)) < 3 * row["mse_mcse"] and row["n"] == 60
