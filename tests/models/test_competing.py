import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, models, plans, targets
from tests.models.cases import ARRHENIUS, CELSIUS, LIVES, censored, estimates, maximum
from tests.support import KEY, close

MODEL = models.CompetingRisks({"surge": families.exponential, "wear": families.weibull})
RATES = models.CompetingRisks({"a": families.exponential, "b": families.exponential})
TRUTH = {"surge.rate": 0.1, "wear.shape": 4.0, "wear.scale": 8.0}
RNG = np.random.default_rng(0)
BOTH = np.stack([RNG.exponential(10, 100), 8 * RNG.weibull(4, 100)])
TIME, FAILED = np.minimum(BOTH.min(0), 9.0), BOTH.min(0) < 9
CAUSE = np.where(FAILED & (np.arange(100) % 4 > 0), np.array(["surge", "wear"], object)[BOTH.argmin(0)], None)


def densities(t, rate, shape, scale):
    """Each mode's share of the density, and the reliability."""
    surge, wear = stats.expon(scale=1 / rate), stats.weibull_min(shape, scale=scale)
    return np.array([surge.pdf(t) * wear.sf(t), wear.pdf(t) * surge.sf(t), surge.sf(t) * wear.sf(t)])


def test_known_and_unknown_causes():
    def log_likelihood(*x):
        surge, wear, running = densities(TIME, *x)
        return np.log(np.where(FAILED, surge * (CAUSE != "wear") + wear * (CAUSE != "surge"), running)).sum()

    data = LifeData.from_times(TIME, FAILED, cause=CAUSE)
    fit, (best, peak) = rel.mle(MODEL, data), maximum(log_likelihood, list(TRUTH.values()))
    close([*estimates(fit), fit.log_likelihood, rel.log_likelihood(MODEL, data, fit.params)], [*best, peak, peak])
    exact = [integrate.quad_vec(lambda t: densities(t, *best), 0, end)[0] for end in (6.0, 40.0)]
    close(fit.estimate(targets.incidence("wear", [6.0, np.inf])), [x[1] for x in exact])
    close(fit.estimate(targets.mean_life()), exact[1][2])
    close(densities(fit.estimate(targets.quantile(0.1)), *best)[2], 0.9)
    close(fit.estimate(targets.mean_life().at(cause="surge")), 1 / best[0])
    assert {"surge", "wear"} <= {line.get_label() for line in rel.plots.reliability(fit, np.arange(1.0, 9)).lines}


@pytest.mark.slow
def test_causes_found_at_inspections():
    plan = plans.Inspection(4000, [2.0, 5.0, 8.0])
    data = plan.sample(KEY, MODEL, TRUTH)
    chances = np.array(
        [integrate.quad_vec(lambda t: densities(t, 0.1, 4, 8), *ends)[0][:2] for ends in ((0, 2), (2, 5), (5, 8))]
    )
    counts = np.append(data.left.count, data.lower.count)
    expected = np.append(chances, 1 - chances.sum())
    assert stats.chisquare(np.append(counts, data.suspensions), 4000 * expected).pvalue > 0.01
    close(
        jax.jit(lambda x: rel.log_likelihood(MODEL, x, TRUTH))(data),
        np.append(counts, data.suspensions) @ np.log(expected),
    )


def test_a_plan_records_causes_as_units_would_fail():
    def summary(key):
        data = plans.ProgressiveTypeII((2, 0, 1)).sample(key, MODEL, TRUTH)
        return jnp.append(data.exact.time, data.at(cause="wear").exact.count)

    def literal():
        units, seen = [min((RNG.exponential(10), 0), (8 * RNG.weibull(4), 1)) for _ in range(6)], []
        for quota in (2, 0, 1):
            seen.append(units.pop(units.index(min(units))))
            units = units[quota:]
        return np.transpose(seen).ravel()

    ours, theirs = jax.jit(jax.vmap(summary))(jax.random.split(KEY, 3000)), np.array([literal() for _ in range(3000)])
    assert stats.ttest_ind(np.asarray(ours), theirs).pvalue.min() > 1e-3


@pytest.mark.slow
def test_regressions_inside_match_separate_fits():
    other = 3000 * RNG.weibull(1.2, 90) * np.exp(-0.02 * (CELSIUS - 60))
    time, first, covariates = np.minimum(LIVES, other), other > LIVES, {"celsius": CELSIUS}
    data = LifeData.from_times(time, covariates=covariates, cause=np.where(first, "a", "b"))
    fit = rel.mle(models.CompetingRisks({"a": ARRHENIUS, "b": ARRHENIUS}), data)
    apart = [rel.mle(ARRHENIUS, LifeData.from_times(time, own, covariates=covariates)) for own in (first, ~first)]
    close(estimates(fit), np.ravel(list(map(estimates, apart))))
    b10 = targets.quantile(0.1).at(celsius=40)
    close(fit.interval(b10.at(cause="b")), apart[1].interval(b10))


@pytest.mark.slow
def test_a_shared_shape():
    model = models.CompetingRisks({"surge": families.weibull, "wear": families.weibull}, ["shape"])
    cause = np.where(FAILED, np.array(["surge", "wear"], object)[BOTH.argmin(0)], None)

    def log_likelihood(shape, *scales):
        return sum(
            censored(stats.weibull_min(shape, scale=x), TIME, cause == k)
            for k, x in zip(model.labels, scales, strict=True)
        )

    close(
        estimates(rel.mle(model, LifeData.from_times(TIME, FAILED, cause=cause))),
        maximum(log_likelihood, [1.5, 9, 9])[0],
    )


@pytest.mark.slow
def test_a_mode_with_no_failure_is_named_and_a_prior_serves_it():
    data = LifeData.from_times([1.0, 2.0, 4.0], [1, 1, 0], cause=["a", "a", None])
    with pytest.warns(rel.ReliabilityWarning, match="no failure has the cause 'b'"):
        fit = rel.mle(RATES, data)
    assert fit.status == Status.TOO_FEW_LEVELS and "cause 'b'" in repr(fit)
    post = rel.posterior(RATES, data, dict.fromkeys(RATES.free, dist.Gamma(2.0, 1.0)))
    close([post.estimate("b.rate"), post.estimate(targets.incidence("b", np.inf))], [2 / 8, 2 / 6], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LifeData.from_times([1, 2], [1, 0], cause=["a", "b"]), "index 1 is still running"),
        (lambda: rel.mle(RATES, LifeData.from_times([1, 2], cause=["a", "c"])), "unknown cause 'c'"),
        (lambda: targets.incidence("c", 1.0).prepared(RATES), "unknown cause 'c'"),
        (lambda: targets.incidence("a", 1.0).prepared(families.weibull), "needs models.CompetingRisks"),
        (lambda: models.Defective(RATES), "outermost"),
        (lambda: models.Groups({"x": RATES}), "outermost"),
    ],
)
def test_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_fit_to_inspections_with_known_and_unknown_causes():
    data = LifeData.from_intervals(
        [0, 0, 1, 1, 2], [1, 1, 2, 2, np.inf], [6, 2, 3, 4, 9], cause=["a", "b", "a", None, None]
    )
    total = maximum(lambda rate: 15 * np.log(-np.expm1(-rate)) - 25 * rate, [0.5])[0][0]
    close(estimates(rel.mle(RATES, data)), [total * 9 / 11, total * 2 / 11])


def test_a_ranking_warns_if_only_some_models_explain_the_causes(recwarn):
    data = LifeData.from_times(TIME, FAILED, cause=CAUSE)
    rel.rank_families(data, [MODEL])
    rel.rank_families(data, [families.exponential])
    rel.rank_families(LifeData.from_times(TIME, FAILED), [MODEL, families.exponential])
    assert not [w for w in recwarn if "explain the causes" in str(w.message)]
    with pytest.warns(rel.ReliabilityWarning, match="only some of these models explain the causes"):
        assert len(rel.rank_families(data, [MODEL, families.exponential]).fits) == 2


def test_the_incidence_of_a_mode_beside_a_typed_cdf():
    wear = families.Family("wear", ["rate"], cdf=lambda t, p: 1 - jnp.exp(-((p["rate"] * t) ** 3)))
    typed, known = (models.CompetingRisks({"a": families.exponential, "b": x}) for x in (wear, families.weibull))
    data = rel.LifeData.from_times([0.3, 0.9, 1.2, 1.4, 2.0], cause=list("ababb"))
    fits, wanted = (rel.mle(typed, data), rel.mle(known.fix(**{"b.shape": 3.0}), data)), targets.incidence("a", 1.0)
    close(*([fit.estimate(wanted), fit.standard_error(wanted)] for fit in fits))


def test_a_set_of_causes_adds_the_hazards_of_its_modes():
    model, rates = models.CompetingRisks(dict.fromkeys("abc", families.exponential)), np.array([0.2, 0.5, 0.3])
    params = {f"{label}.rate": rate for label, rate in zip("abc", rates, strict=True)}
    timed = LifeData.from_times([1.0, 2.0, 3.0, 4.0], cause=[("a", "b"), "c", None, {"b", "c"}])
    close(rel.log_likelihood(model, timed, params), np.log(0.7 * 0.3 * 0.8) - 10)
    untimed = LifeData.from_intervals([0.0, 1.0], [1.0, 2.0], cause=[("a", "c"), ("a", "b")])
    close(rel.log_likelihood(model, untimed, params), np.log(0.5 * 0.7 * (1 - np.exp(-1)) * (np.exp(-1) - np.exp(-2))))
    with pytest.raises(ValueError, match="empty"):
        LifeData.from_times([1.0, 2.0], cause=["a", ()])
    with pytest.raises(ValueError, match="'d'"):
        rel.mle(model, LifeData.from_times([1.0, 2.0], cause=["a", ("a", "d")]))
