"""Mixtures, limited populations and thresholds, whose maxima can be local or on a boundary."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, models, plans, targets
from jaxrel._model.params import Params
from tests.models.cases import censored, estimates, maximum
from tests.support import KEY, close, quiet

PAIR = models.Mixture({"weak": families.weibull, "strong": families.weibull})
LIMITED = models.Defective(families.weibull)
DROP = stats.chi2.ppf(0.95, 1) / 2


def weibull(shape, scale, threshold=0.0):
    return stats.weibull_min(shape, threshold, scale)


def mixed(t, x, curve="pdf"):
    return x[4] * getattr(weibull(*x[:2]), curve)(t) + (1 - x[4]) * getattr(weibull(*x[2:4]), curve)(t)


@pytest.mark.long
def test_a_mixture_is_ordered_and_refuses_a_spike():
    rng = np.random.default_rng(1)
    time = np.concatenate([10 * rng.weibull(4, 70), 2 * rng.weibull(2, 40), [5.0, 5.0, 5.0001]])
    best, peak = maximum(lambda *x: np.log(mixed(time, x)).sum(), [2, 2, 4, 10, 0.35])
    fit = rel.mle(PAIR, LifeData.from_times(time))
    assert fit.status == Status.OK
    close([*estimates(fit), fit.log_likelihood], [*best, peak], rtol=1e-5)
    close(mixed(fit.estimate(targets.quantile([0.01, 0.9])), best, "cdf"), [0.01, 0.9], rtol=1e-5)
    close(
        fit.estimate(targets.mean_life()),
        best[4] * weibull(*best[:2]).mean() + (1 - best[4]) * weibull(*best[2:4]).mean(),
    )
    close(fit.estimate(targets.quantile(0.5).at(part="weak")), weibull(*best[:2]).median(), rtol=1e-5)


@pytest.mark.slow
def test_a_mixture_tells_of_a_rival_maximum():
    # Three like clusters, so either end can be the one that stands alone.
    cluster = stats.norm(0, 0.12).ppf((np.arange(30) + 0.5) / 30)
    time = np.exp(np.concatenate([cluster - 1, cluster, 1.02 * cluster + 1]))
    with pytest.warns(rel.ReliabilityWarning, match="Another maximum"):
        fit = rel.mle(models.Mixture({"a": families.lognormal, "b": families.lognormal}), LifeData.from_times(time))
    assert fit.ok and fit.status == Status.RIVAL_MAXIMUM


@pytest.mark.slow
def test_a_weight_of_1_is_reported():
    model = models.Mixture({"a": families.exponential, "b": families.exponential.fix(rate=50.0)})
    with pytest.warns(rel.ReliabilityWarning, match=r"a\.weight = 1"):
        fit = rel.mle(model, LifeData.from_times([0.7, 1.0, 1.3, 2.0]))
    assert fit.status == Status.ON_BOUNDARY
    close(estimates(fit), [0.8, 1.0])


@pytest.mark.slow
def test_three_parts():
    rng, rates, weights = np.random.default_rng(0), np.array([100.0, 3.0, 0.1]), [0.2, 0.5, 0.3]
    time = rng.exponential(1 / rng.choice(rates, 128, p=weights))

    def log_likelihood(*x):
        return np.log(stats.expon(scale=1 / np.array(x[:3])).pdf(time[:, None]) @ [*x[3:], 1 - sum(x[3:])]).sum()

    fit = rel.mle(models.Mixture(dict.fromkeys("abc", families.exponential)), LifeData.from_times(time))
    close(estimates(fit), maximum(log_likelihood, [*rates, *weights[:2]])[0], rtol=1e-5)


@pytest.mark.slow
def test_a_mixtures_posterior_keeps_its_order():
    time = np.random.default_rng(0).exponential(np.tile([1.0, 30.0], 30))
    model = models.Mixture(dict.fromkeys("ab", families.exponential))
    a, b, w = np.meshgrid(
        np.geomspace(0.05, 20, 120), np.geomspace(0.005, 0.2, 120), np.linspace(0.005, 0.995, 100), sparse=True
    )
    log_weight = sum(np.log(w * a * np.exp(-a * t) + (1 - w) * b * np.exp(-b * t)) for t in time) - a - b
    weight = np.exp(log_weight) * a * b * (a > b)
    prior = {"a.rate": dist.Exponential(1.0), "b.rate": dist.Exponential(1.0), "a.weight": dist.Uniform()}
    post = rel.posterior(model, LifeData.from_times(time), prior, rel.methods.Importance())
    close(
        [post.estimate(name) for name in model.free], [np.sum(weight * x) / weight.sum() for x in (a, b, w)], rtol=5e-3
    )


def test_a_limited_population():
    time = 3 * np.random.default_rng(0).weibull(1.5, 40)

    def log_likelihood(shape, scale, fraction):
        law = weibull(shape, scale)
        return np.log(fraction * law.pdf(time)).sum() + 400 * np.log1p(-fraction * law.cdf(9.0))

    fit = rel.mle(LIMITED, LifeData.from_times([*time, 9.0], [1] * 40 + [0], [1] * 40 + [400]))
    best, peak = maximum(log_likelihood, [1.5, 3.0, 0.1])
    close(estimates(fit), best)
    close(
        [
            peak - maximum(lambda *x, p=p: log_likelihood(*x, p), best[:2])[1]
            for p in np.array(fit.interval("fraction", kind="profile"))
        ],
        DROP,
        rtol=1e-5,
    )
    close(fit.estimate(targets.quantile([0.05, 0.5])), [weibull(*best[:2]).ppf(0.05 / best[2]), np.inf])
    assert fit.estimate(targets.mean_life()) == np.inf
    with pytest.warns(rel.ReliabilityWarning, match="boundary"):
        assert np.isnan(fit.interval(targets.quantile(0.5))).all()


@pytest.mark.slow
def test_a_fraction_of_1_is_reported():
    time, failed = np.array([1.0, 2.0, 3.0, 5.0, 2.5]), np.array([1, 1, 1, 1, 0], bool)
    with pytest.warns(rel.ReliabilityWarning, match="fraction = 1"):
        fit = rel.mle(LIMITED, LifeData.from_times(time, failed))
    best, peak = maximum(lambda *x: censored(weibull(*x), time, failed), [2.0, 3.0])
    assert fit.ok and fit.status == Status.ON_BOUNDARY and "ON_BOUNDARY" in repr(fit)
    with quiet():
        (low, high), mean = np.array(fit.interval("fraction", kind="profile")), fit.estimate(targets.mean_life())
        assert np.isnan(fit.standard_error("fraction"))
    close([*estimates(fit), high, mean], [*best, 1, 1, weibull(*best).mean()])

    def at_low(*x):
        return np.log(low * weibull(*x).pdf(time[:4])).sum() + np.log1p(-low * weibull(*x).cdf(2.5))

    close(peak - maximum(at_low, best)[1], DROP, rtol=1e-5)


@pytest.mark.parametrize(("shape", "regular"), [(1.5, False), (3.5, True)])
def test_a_threshold_has_its_interior_maximum(shape, regular):
    time = weibull(shape, 50, 200).ppf((np.arange(60) + 0.5) / 60)
    fit = rel.mle(families.weibull3, LifeData.from_times(time))
    best = maximum(lambda *x: weibull(*x).logpdf(time).sum(), [shape, 50, 199])[0]
    close(estimates(fit), best, rtol=1e-5)
    close(families.weibull3.cdf([100.0, 230.0], fit.params), weibull(*best).cdf([100.0, 230.0]), rtol=1e-5)
    assert fit.status == Status.OK and ("IRREGULAR" not in repr(fit)) == regular


def test_a_threshold_with_no_interior_maximum():
    time = weibull(0.6, 50, 200).ppf((np.arange(60) + 0.5) / 60)
    with pytest.warns(rel.ReliabilityWarning, match="maximum spacing"):
        assert rel.mle(families.weibull3, LifeData.from_times(time)).status == Status.NO_FINITE_MLE


@pytest.mark.slow
def test_the_shifted_exponential():
    data = plans.TypeII(10, 5).observe([21.0, 22.0, 24.0, 27.0, 30.0])
    fit, total = rel.mle(families.exponential2, data), 1 + 3 + 6 + 6 * 9
    assert fit.status == Status.OK and re.search(r"threshold +21 ", repr(fit))
    close(estimates(fit), [5 / total, 21.0], rtol=1e-9)
    close(fit.interval("threshold", kind="profile"), [21 - total / 10 * np.expm1(DROP / 5), 21.0])
    # With the rate integrated out, the threshold's density is a power of the time on test.
    post = rel.posterior(
        families.exponential2, data, {"rate": dist.Gamma(2.0, 1.0), "threshold": dist.Uniform(0.0, 100.0)}
    )
    law = stats.lomax(6, scale=(total + 1) / 10)
    close(post.estimate("threshold"), 21 - law.expect(ub=21, conditional=True), rtol=1e-5)


@pytest.mark.slow
def test_goodness_of_fit_with_a_threshold_and_with_late_entry():
    rng = np.random.default_rng(0)
    shifted = rel.mle(families.exponential2, LifeData.from_times(5 + rng.exponential(size=50)))
    assert rel.goodness_of_fit(shifted, KEY, resamples=200).p_value > 0.05
    entry = rng.uniform(0.2, 1.0, 100)
    late = LifeData.from_times((entry**4 + rng.exponential(size=100)) ** 0.25, entry=entry)
    right, wrong = (
        rel.goodness_of_fit(rel.mle(x, late), KEY, resamples=200) for x in (families.weibull, families.exponential)
    )
    assert right.p_value > 0.05 > 0.01 > wrong.p_value


@pytest.mark.exhaustive
def test_mixtures_reach_the_maximum_that_scipy_finds_from_the_truth():
    rng, size = np.random.default_rng(0), 1000
    truths = np.column_stack([rng.uniform(*ends, size) for ends in ((0.8, 4), (1, 1), (1.5, 6), (2, 8), (0.15, 0.7))])
    parts = [truths[:, i + 1, None] * rng.weibull(truths[:, i, None], (size, 100)) for i in (0, 2)]
    lives, ends = np.where(rng.uniform(size=(size, 100)) < truths[:, 4:], *parts), 1.2 * truths[:, 3]
    tests = [LifeData.from_times(np.minimum(t, end), t < end) for t, end in zip(lives, ends, strict=True)]
    ours = np.asarray(rel.batch(lambda data: rel.mle(PAIR, data).log_likelihood, width=4)(LifeData.stack(tests)))

    def theirs(t, end, truth):
        def cost(u):
            (shape, scale), weight = np.exp(u[:4]).reshape(2, 2).T[..., None], 1 / (1 + np.exp([[-u[4]], [u[4]]]))
            z = (np.minimum(t, end) / scale) ** shape
            return -np.log(np.sum(weight * np.exp(-z) * np.where(t < end, shape * z / t, 1), axis=0)).sum()

        with np.errstate(all="ignore"):
            found = optimize.minimize(cost, np.log([*truth[:4], truth[4] / (1 - truth[4])]))
        return -found.fun if found.x[[0, 2]].max() < np.log(50) else np.nan

    rival = np.array(list(map(theirs, lives, ends, truths)))
    print(np.mean(ours > rival - 1e-5), np.isnan(rival).mean(), np.isnan(ours).mean(), np.mean(ours > rival + 1e-3))
    assert np.mean((ours > rival - 1e-5)[np.isfinite(rival)]) >= 0.99


@pytest.mark.slow
def test_a_mixture_inside_another_model_keeps_its_order():
    rng, pair = np.random.default_rng(0), models.Mixture(dict.fromkeys("ab", families.exponential))
    time = rng.exponential(np.tile([1.0, 30.0], 40))
    alone = estimates(rel.mle(pair, LifeData.from_times(time)))
    limited = rel.mle(models.Defective(pair), LifeData.from_times([*time, 1e4], [1] * 80 + [0], [1] * 80 + [20]))
    close(estimates(limited), [*alone, 0.8])
    groups = models.Groups({"x": pair})
    swapped = Params(dict(zip(groups.free, [alone[1], alone[0], 1 - alone[2]], strict=True)))
    close([groups.canonical(swapped)[name] for name in groups.free], alone)


def test_parts_with_one_name_and_two_formulas_are_not_interchangeable():
    def family(power):
        return families.Family("mine", ["rate"], cdf=lambda t, p: 1 - jnp.exp(-((p["rate"] * t) ** power)))

    assert models.Mixture({"a": family(1.0), "b": family(1.0)}).interchangeable == [("a", "b")]
    assert not models.Mixture({"a": family(1.0), "b": family(3.0)}).interchangeable
