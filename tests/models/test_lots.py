"""Random effects and frailties, against SciPy's integrals and NumPyro's explicit effects."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, future, models, plans, targets
from tests.support import KEY, close, compilations, quiet

WEIBULL, B10 = families.weibull, targets.quantile(0.1)
EFFECT, FRAILTY = models.RandomEffect(WEIBULL), models.Frailty(WEIBULL)
TRUTH = {"shape": 2.0, "scale": 100.0}
RNG, LOT = np.random.default_rng(3), np.repeat(np.arange(6), 8)
LIFE = 100 * np.exp(RNG.normal(0, 0.6, 6))[LOT] * RNG.weibull(2.0, LOT.size)
TIME, FAILED = np.minimum(LIFE, 150.0), LIFE < 150
LOTS = LifeData.from_times(TIME, FAILED, covariates={"lot": LOT})
PRIOR = {"shape": dist.LogNormal(0.5, 0.5), "scale": dist.LogNormal(4.5, 1.0), "lot.sd": dist.HalfNormal(1.0)}
U = np.linspace(-50.0, 8.0, 58_001)
"""Shifts of the log scale, or logarithms of a factor on the hazard."""


def given(params):
    """The Weibull for each value in U, and that value's probability."""
    shape, scale = params["shape"], params["scale"]
    if "lot.sd" in params:
        law, density = stats.weibull_min(shape, scale=scale * np.exp(U)), stats.norm.pdf(U, 0, params["lot.sd"])
    else:
        law, size = stats.weibull_min(shape, scale=scale * np.exp(-U / shape)), 1 / params["lot.variance"]
        density = stats.gamma.pdf(np.exp(U), size, scale=1 / size) * np.exp(U)
    return law, density * (U[1] - U[0])


def weights(params, lot):
    law, prior = given(params)
    rows = zip(TIME[lot == LOT], FAILED[lot == LOT], strict=True)
    return prior * np.prod([law.pdf(t) if failed else law.sf(t) for t, failed in rows], axis=0)


@pytest.fixture(scope="module", params=[EFFECT, FRAILTY], ids=["effect", "frailty"])
def fit(request):
    return rel.mle(request.param, LOTS)


def test_the_fit_is_the_maximum_of_the_integrated_likelihood(fit):
    def height(x):
        return sum(np.log(weights(dict(zip(fit.estimated, np.exp(x), strict=True)), lot).sum()) for lot in range(6))

    x = np.log([fit.params[name] for name in fit.estimated])
    close(fit.log_likelihood, height(x), 1e-9)
    close([height(x + step) - height(x - step) for step in 1e-4 * np.eye(3)], 0, atol=1e-8)


@pytest.mark.parametrize("model", [EFFECT, FRAILTY], ids=["effect", "frailty"])
def test_every_kind_of_censoring_and_late_entry(model):
    lower, upper, entry = [0, 30, 50, 90, 20, 70.0], [40, 60, 50, np.inf, 20, np.inf], [0, 10, 0, 45, 5, 0]
    data = LifeData.from_intervals(lower, upper, [2, 1, 1, 3, 1, 2], entry=entry, covariates={"lot": list("aabbbc")})
    law, prior = given(params := TRUTH | {model.spread: 0.7})
    with np.errstate(all="ignore"):
        rows = [law.pdf(a) if a == b else law.sf(a) - law.sf(b) for a, b in zip(lower, upper, strict=True)]
        rows = np.nan_to_num((np.array(rows) / law.sf(np.c_[entry])) ** np.c_[[2, 1, 1, 3, 1, 2]])
    expected = [np.log(prior @ rows[own].prod(axis=0)) for own in (slice(2), slice(2, 5), slice(5, 6))]
    close(rel.log_likelihood(model, data, params, pointwise=True), expected, atol=1e-6)


@pytest.mark.long
def test_a_new_lot_and_a_tested_one(fit):
    (law, prior), own = given(fit.params), weights(fit.params, 2) / weights(fit.params, 2).sum()
    close(prior @ law.cdf(fit.estimate(B10)), 0.1)
    close(fit.estimate(targets.hazard(80.0)), prior @ law.pdf(80.0) / (prior @ law.sf(80.0)))
    close(fit.estimate(B10.at(lot="2")), own @ law.ppf(0.1))
    table, effects = rel.lot_effects(fit), U if "lot.sd" in fit.params else np.exp(U)
    close(table.loc["2"].iloc[:2], [own @ effects, np.sqrt(own @ effects**2 - (own @ effects) ** 2)])
    assert (table.standard_error > table.conditional_sd).all()
    # The lot's own effect is not known, whatever the parameters.
    assert np.log(np.divide(*fit.interval(B10.at(lot=2))[::-1])) > 3.9 * np.sqrt(
        np.cov(np.log(law.ppf(0.1)), aweights=own, bias=True)
    )


@pytest.mark.slow
def test_predictions_share_each_effect(fit):
    law, prior = given(fit.params)
    close(fit.predict(future.order_statistic(1, 5)).cdf(40.0), 1 - prior @ law.sf(40.0) ** 5, atol=1e-3)
    own = [weights(fit.params, lot) / weights(fit.params, lot).sum() for lot in range(6)]
    close(fit.predict(future.order_statistic(1, 5).at(lot=2)).cdf(40.0), 1 - own[2] @ law.sf(40.0) ** 5, atol=1e-3)
    running, survival = np.bincount(LOT, ~FAILED), np.exp(law.logsf(170.0) - law.logsf(150.0))
    none = np.prod([w @ survival**n for w, n in zip(own, running, strict=True)])
    close(fit.predict(future.failures(20.0)).cdf(0), none, 0.03)


def test_the_test_of_no_spread_has_half_its_mass_at_zero(fit):
    pooled = rel.mle(WEIBULL, LifeData.from_times(TIME, FAILED))
    test = rel.likelihood_ratio_test(fit, pooled)
    close(test.p_value, stats.chi2.sf(2 * (fit.log_likelihood - pooled.log_likelihood), 1) / 2)


def test_lots_that_are_alike_and_a_single_lot(fit):
    model, times = EFFECT if "lot.sd" in fit.params else FRAILTY, np.tile([20.0, 50, 70, 110, 150], 12)
    pooled = rel.mle(WEIBULL, LifeData.from_times(times, times < 150))
    with quiet(), compilations() as seen:
        alike, single = (
            rel.mle(model, LifeData.from_times(times, times < 150, covariates={"lot": np.arange(60) // size}))
            for size in (5, 60)
        )
    assert (alike.status, single.status, alike.params[model.spread]) == (Status.ON_BOUNDARY, Status.TOO_FEW_LOTS, 0)
    close(alike.log_likelihood, pooled.log_likelihood, 1e-9)
    assert len(seen) <= 2, "other numbers of lots share the fit's program"


@pytest.mark.slow
def test_what_the_data_cannot_tell():
    single = LifeData.from_times(TIME, FAILED, covariates={"lot": np.arange(LOT.size)})
    with quiet():
        assert rel.mle(models.RandomEffect(families.lognormal), single).status == Status.TOO_FEW_LOTS
        post = rel.posterior(FRAILTY.fix(**TRUTH), LOTS, {"lot.variance": rel.priors.Power(1)})
    assert post.status == Status.IMPROPER_POSTERIOR


@pytest.mark.parametrize("model", [EFFECT, FRAILTY], ids=["effect", "frailty"])
def test_a_plan_gives_a_lot_one_effect(model):
    law, prior = given(params := TRUTH | {model.spread: 0.7})
    data = plans.Lots(plans.Complete(2), 20_000).sample(KEY, model, params)
    early = np.reshape(data.exact.time, (-1, 2)) < 80
    close([early.mean(), early.all(axis=1).mean()], [prior @ law.cdf(80), prior @ law.cdf(80) ** 2], atol=0.011)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rel.mle(EFFECT, LifeData.from_times([1.0, 2.0])), "needs the lot of each unit"),
        (lambda: models.RandomEffect(WEIBULL, on="sclae"), "unknown parameter 'sclae'"),
        (lambda: models.Defective(FRAILTY), "Frailty must be the outermost"),
        (lambda: rel.mps(EFFECT, LOTS), "needs independent units"),
        (lambda: plans.Complete(5).sample(KEY, EFFECT, TRUTH | {"lot.sd": 1.0}), "plans.Lots"),
        (lambda: rel.mle(EFFECT, LOTS).estimate(B10.at(lot="9")), "no unit came from lot '9'"),
        (lambda: rel.mle(EFFECT, LOTS).interval(B10.at(lot=1), kind="profile"), "Wald interval, or a posterior"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_the_posterior_is_that_of_explicit_effects():
    import numpyro
    from numpyro.infer import MCMC, NUTS

    def explicit():
        shape, scale, sd = (numpyro.sample(name, entry) for name, entry in PRIOR.items())
        scales = scale * jnp.exp(sd * numpyro.sample("z", dist.Normal().expand([6])))
        law = dist.Weibull(scales[LOT], shape)
        numpyro.factor("data", jnp.where(FAILED, law.log_prob(TIME), -((TIME / scales[LOT]) ** shape)).sum())
        numpyro.deterministic("b10", scales[2] * (-np.log(0.9)) ** (1 / shape))

    chain = MCMC(NUTS(explicit, target_accept_prob=0.95), num_warmup=500, num_samples=6000, progress_bar=False)
    chain.run(KEY)
    draws, post = chain.get_samples(), rel.posterior(EFFECT, LOTS, PRIOR)
    for name, target in {"shape": "shape", "lot.sd": "lot.sd", "b10": B10.at(lot=2)}.items():
        error = draws[name].std() / numpyro.diagnostics.effective_sample_size(np.asarray(draws[name])[None]) ** 0.5
        close(post.estimate(target), draws[name].mean(), atol=4 * error)
    close(post.interval(B10.at(lot=2), 0.8), np.quantile(draws["b10"], [0.1, 0.9]), 0.03)
    close(rel.lot_effects(post).effect, (draws["z"] * draws["lot.sd"][:, None]).mean(0), atol=0.04)


def test_a_new_lot_where_lots_differ_far_more_than_units():
    z, params = np.linspace(-12, 12, 240_001), {"shape": 40.0, "scale": 1000.0, "lot.sd": 1.0}
    times = models.RandomEffect(families.weibull, on="scale").quantile(np.array([0.93, 0.99]), params)
    hazards = np.exp(np.minimum(40 * (np.log(times / 1000)[:, None] - z), 50))
    close(np.exp(-hazards) @ stats.norm.pdf(z) * 1e-4, [0.07, 0.01], rtol=1e-5)


def test_a_new_lots_median_is_not_the_typical_lots():
    """Its search starts at the typical lot's median, where rounding must not decide which tail is integrated."""
    model = models.RandomEffect(families.weibull).traced()

    @jax.jit
    def quantiles(shape, scale):
        params = model.read({"shape": shape, "scale": scale, "lot.sd": 0.5})
        return model.under({}).time_at(np.append(np.log(2), np.exp(np.arange(-24.0, 4.3, 0.25))), params)

    effects, weights = np.polynomial.hermite_e.hermegauss(120)
    for shape in np.arange(1.0, 4.0, 1 / 16):
        median = float(quantiles(shape, 1e6)[0]) / 1e6
        close(weights @ np.exp(-((median / np.exp(0.5 * effects)) ** shape)) / weights.sum(), 0.5)


def test_lots_that_differ_in_shape_have_no_mean_life():
    """The mean of Gamma(1 + 1 / shape) over a lognormal shape is infinite."""
    model = models.RandomEffect(families.weibull, on="shape").traced()
    mean = jax.jit(
        lambda sd: targets.mean_life().at().value(model, model.read({"shape": 3.0, "scale": 1.0, "lot.sd": sd}))
    )
    assert mean(1.0) == mean(0.05) == np.inf
    close(mean(0.0), stats.weibull_min(3).mean())


def test_two_outermost_models_do_not_advise_each_other():
    for outer, inner in ((models.Frailty, models.Discrete), (models.Discrete, models.Frailty)):
        with pytest.raises(ValueError, match="cannot be combined"):
            outer(inner(families.weibull))
