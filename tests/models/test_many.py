"""Many groups, levels or running units are computed together, and give what they would one by one."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from jaxrel import LifeData, Status, families, future, models, terms
from tests.support import close, quiet

LABELS = [f"lot {k}" for k in range(40)]
TIMES = np.random.default_rng(0).exponential(np.arange(1.0, 41.0), (5, 40))


def test_many_groups():
    data = LifeData.from_times(TIMES.ravel(), group=LABELS * 5)
    fit = rel.mle(models.Groups(dict.fromkeys(LABELS, families.exponential)), data)
    rates = 1 / TIMES.mean(axis=0)
    close([fit.params[f"{label}.rate"] for label in LABELS], rates)
    close([row[2] for row in fit.displayed().rows], rates / np.sqrt(5))


@pytest.mark.long
def test_many_groups_of_which_one_has_no_failure():
    data = LifeData.from_times(TIMES.ravel(), np.arange(200) % 40 != 7, group=LABELS * 5)
    with quiet():
        fit = rel.mle(models.Groups(dict.fromkeys(LABELS, families.exponential)), data)
    assert fit.status == Status.TOO_FEW_LEVELS and "'lot 7'" in repr(fit)
    wanted = np.where(np.arange(40) == 7, np.nan, 1 / TIMES.mean(axis=0))
    np.testing.assert_allclose([fit.params[f"{label}.rate"] for label in LABELS], wanted, rtol=1e-6)


def test_a_factor_of_many_levels():
    data = LifeData.from_times(TIMES.ravel(), covariates={"lot": LABELS * 5})
    fit = rel.mle(models.Regression(families.exponential, rate=terms.Factor("lot")), data)
    close(fit.estimate(rel.targets.mean_life().at(lot=LABELS)), TIMES.mean(axis=0))


def test_too_many_parameters_are_refused():
    labels = list(map(str, range(3000)))
    with pytest.raises(ValueError, match="3,000 free parameters, and the limit is 2,000"):
        rel.mle(
            models.Regression(families.exponential, rate=terms.Factor("lot")),
            LifeData.from_times(np.ones(3000), covariates={"lot": labels}),
        )


def test_a_forecast_for_a_large_fleet():
    """With a known shape the rate's posterior is gamma, and each unit's chance has a closed form."""
    age = np.random.default_rng(0).uniform(1, 10, 20_000)
    failed = np.arange(age.size) < 40
    family, prior = families.weibull_rate.fix(p=2.0), {"theta": dist.Gamma(2.0, 1.0)}
    post = rel.posterior(family, LifeData.from_times(age, failed), prior)
    exposure = (age[~failed] + 3) ** 2 - age[~failed] ** 2
    close(post.predict(future.failures(3.0)).mean, np.sum(1 - (1 + exposure / (1 + age @ age)) ** -42), rtol=1e-5)
