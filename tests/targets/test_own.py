"""Targets that read the model's curves."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, datasets, families, models, targets
from tests.support import close

MISSION = targets.custom(
    lambda p, life: life.reliability(3.0) / life.reliability(2.0), "mission", (0, 1), lifetime=True
)


def test_every_curve():
    def curves(p, life):
        of_time = [life.reliability, life.cdf, life.pdf, life.hazard, life.cumulative_hazard, life.log_pdf]
        return [*(curve(2.0) for curve in of_time), life.quantile(0.1), life.mean(), p["shape"]]

    fit = rel.mle(families.weibull, datasets.carbon_fibres())
    life = stats.weibull_min(fit.params["shape"], scale=fit.params["scale"])
    expected = [life.sf(2), life.cdf(2), life.pdf(2), life.pdf(2) / life.sf(2), -life.logsf(2), life.logpdf(2)]
    close(
        fit.estimate(targets.custom(curves, "curves", lifetime=True)),
        [*expected, life.ppf(0.1), life.mean(), *life.args],
    )


def test_a_posterior_mean():
    post = rel.posterior(families.exponential, LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)})
    close(post.estimate(MISSION), (5 / 6) ** 4)


def test_conditions_come_from_the_target_or_from_the_life():
    model = models.Groups(dict.fromkeys("ab", families.exponential))
    fit = rel.mle(model, LifeData.from_times([1.0, 3.0, 4.0, 6.0], group=list("aabb")))
    close(fit.estimate(MISSION.at(group=["b", "a"])), np.exp([-0.2, -0.5]))
    ratio = targets.custom(
        lambda p, life: life.at(group="b").mean() / life.at(group="a").mean(), "ratio", lifetime=True
    )
    close(fit.estimate(ratio), 2.5)
    with pytest.raises(ValueError, match="needs the condition 'group'"):
        fit.estimate(MISSION)
