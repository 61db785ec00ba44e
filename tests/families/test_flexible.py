"""Splines and piecewise constant hazards."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, families, plans, targets
from jaxrel._language import nested
from tests.support import KEY, close

RNG = np.random.default_rng(0)
LIFE = 3000 * RNG.weibull(np.where(np.arange(150) % 2, 0.9, 3.0))
TIME, FAILED = np.minimum(LIFE, 4000), LIFE < 4000
DATA, KNOTS = LifeData.from_times(TIME, FAILED), np.quantile(TIME[FAILED], [0, 0.5, 1])
LAWS = {"hazard": stats.gumbel_l, "odds": stats.logistic, "normal": stats.norm}


def basis(t, power=3):
    """As Royston and Parmar print it, or with power 2 a third of its slope."""
    x, (first, knot, last) = np.log(t), np.log(KNOTS)
    share = (last - knot) / (last - first)
    return sum(weight * np.maximum(x - k, 0) ** power for weight, k in ((1, knot), (-share, first), (share - 1, last)))


@pytest.mark.long
@pytest.mark.parametrize("scale", LAWS)
def test_a_spline_has_the_maximum_that_scipy_finds(scale):
    def curve(t, g):
        return g[0] + g[1] * (np.log(t) - 7) + g[2] * basis(t) / 100

    def loss(g):
        slope = np.maximum(g[1] + 3 * g[2] * basis(TIME, 2) / 100, 1e-300) / TIME
        return -np.sum(
            np.where(FAILED, LAWS[scale].logpdf(curve(TIME, g)) + np.log(slope), LAWS[scale].logsf(curve(TIME, g)))
        )

    best, fit = optimize.minimize(loss, [-1.0, 1.0, 0.0], jac="3-point"), rel.mle(families.spline(KNOTS, scale), DATA)
    close([fit.log_likelihood, fit.params["gamma1"]], [-best.fun, best.x[1]], 1e-5)
    close(
        LAWS[scale].cdf(curve(np.asarray(fit.estimate(targets.quantile([0.01, 0.5, 0.99]))), best.x)),
        [0.01, 0.5, 0.99],
        1e-4,
    )


def test_two_knots_give_the_weibull():
    close(rel.mle(families.spline([10, 1000]), DATA).log_likelihood, rel.mle(families.weibull, DATA).log_likelihood)


@pytest.mark.long
def test_a_hazard_that_would_go_negative():
    family = families.spline([1, 2, 4, 8, 16])
    with pytest.raises(ValueError, match="negative"):
        plans.Complete(5).sample(KEY, families.spline([1, 4, 16]), {"gamma0": 0.0, "gamma1": 0.1, "gamma2": 1.0})
    with pytest.warns(rel.ReliabilityWarning, match="hazard that goes negative"):
        assert not rel.mle(family, LifeData.from_times(np.append(np.linspace(1, 1.5, 30), np.linspace(14, 16, 30)))).ok


@pytest.mark.long
def test_each_piece_has_its_failures_over_its_time_at_risk():
    ends = np.array([0, 500, 2500, np.inf])
    failures, exposure = (
        np.histogram(TIME[FAILED], ends)[0],
        np.clip(TIME[:, None] - ends[:-1], 0, np.diff(ends)).sum(0),
    )
    family, rates = nested.model("piecewise_exponential([500, 2500])"), failures / exposure
    fit = rel.mle(family, DATA)
    close([fit.params[name] for name in family.free], rates)

    def reliability(t):
        return np.exp(-np.clip(t - ends[:-1], 0, np.diff(ends)) @ rates)

    close(fit.estimate(targets.mean_life()), integrate.quad(reliability, 0, 1e5, points=ends[1:3])[0])
    close([reliability(fit.estimate(targets.quantile(p))) for p in (0.05, 0.5, 0.9)], [0.95, 0.5, 0.1])
    params = dict(zip(family.free, rates, strict=True))
    information = rel.planning.information(family, params, plans.Complete(1))
    close(np.diag(information), -np.diff([*map(reliability, ends[:3]), 0]) / rates**2)
    post = rel.posterior(family.fix(rate1=rates[0]), DATA, dict.fromkeys(family.free[1:], dist.Gamma(2.0, 1e3)))
    close(post.estimate("rate3"), (2 + failures[2]) / (1e3 + exposure[2]), 1e-5)


@pytest.mark.slow
def test_a_spline_in_a_checkpointed_study(tmp_path):
    def study(knots):
        estimators = {"spline": rel.MaximumLikelihood(family=nested.model(f"spline({knots}, 'odds')"))}
        return rel.Study(
            families.loglogistic,
            dict.fromkeys(families.loglogistic.free, 2.0),
            [plans.Complete(100)],
            estimators,
            [targets.cdf(3.0)],
            300,
        )

    row = study([0.5, 2, 8]).run(KEY, checkpoint=tmp_path).to_frame().iloc[0]
    close(row["mean"], special.expit(2 * np.log(1.5)), atol=4 * row.bias_mcse)
    with pytest.raises(ValueError, match="estimators"):
        study([0.5, 2.0000001, 8]).run(KEY, checkpoint=tmp_path)


@pytest.mark.parametrize("knots", [[5], [-2.3, 0.1, 1.9], [3, 2], [1, 1, 2]])
def test_bad_knots(knots):
    with pytest.raises(ValueError, match="times, positive and increasing"):
        families.spline(knots)
