"""A stress that changes continuously, against closed forms and SciPy's integrals."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrel as rel
from jaxrel import LifeData, Ramp, Steps, families, models, plans, targets, terms
from tests.cli.test_models import as_json
from tests.support import KEY, close

POWER = models.Regression(families.weibull, scale=terms.Power("kv"))
TRUTH = {"shape": 1.3, "scale.intercept": 12.0, "scale.kv": -2.5}


def law(rate, shape=1.3, intercept=12.0, slope=-2.5):
    """Under a voltage that rises from 0, the life is a Weibull again (Nelson, 1990)."""
    return stats.weibull_min(
        shape * (1 - slope), scale=((1 - slope) * np.exp(intercept) * rate**slope) ** (1 / (1 - slope))
    )


@pytest.mark.long
def test_a_voltage_that_rises_from_zero_at_two_rates():
    rates = np.repeat([0.1, 1.0], 20)
    life = law(rates).rvs(random_state=0)
    data = LifeData.from_times(life, covariates={"kv": [Ramp([1000.0], [0.0, 1000 * rate]) for rate in rates]})
    close(rel.log_likelihood(POWER, data, TRUTH), law(rates).logpdf(life).sum())
    best, fit = optimize.minimize(lambda x: -law(rates, *x).logpdf(life).sum(), [1.3, 12.0, -2.5]), rel.mle(POWER, data)
    close([fit.params[name] for name in TRUTH], best.x, 1e-4)
    close(fit.estimate(targets.quantile(0.1).at(kv=Ramp([500.0], [0.0, 250.0]))), law(0.5, *best.x).ppf(0.1), 1e-4)
    drawn = plans.Arms([(plans.Complete(2000), {"kv": Ramp([1000.0], [0.0, 100.0])})]).sample(KEY, POWER, TRUTH)
    assert stats.kstest(drawn.exact.time, law(0.1).cdf).pvalue > 0.001


@pytest.mark.long
@pytest.mark.parametrize("ageing", ["exposure", "tampered"])
def test_a_ramp_that_holds_beside_steps_and_a_constant(ageing):
    model = models.Regression(families.lognormal, mu=[terms.Linear("heat"), terms.Linear("load")], under_steps=ageing)
    params = {"mu.intercept": 3.0, "mu.heat": -0.3, "mu.load": -0.5, "sigma": 0.7}
    covariates = {"heat": [Ramp([2.0, 5.0], [1.0, 4.0, 2.0])] * 3 + [3.0], "load": Steps([3.0], [0.0, 1.0])}
    times, expected = [1.5, 4.0, 9.0, 6.0], []
    for row, t in enumerate(times):

        def scale(u, row=row):
            return np.exp(3 - 0.3 * (np.interp(u, [0, 2, 5], [1, 4, 2]) if row < 3 else 3) - 0.5 * (u > 3))

        def hazard(u):
            return stats.lognorm.pdf(u, 0.7, scale=scale(u)) / stats.lognorm.sf(u, 0.7, scale=scale(u))

        total = integrate.quad(hazard if ageing == "tampered" else lambda u: 1 / scale(u), 0, t, points=[2, 3, 5])[0]
        expected.append(
            np.log(hazard(t)) - total if ageing == "tampered" else np.log(stats.lognorm.pdf(total, 0.7) / scale(t))
        )
    close(
        rel.log_likelihood(model, LifeData.from_times(times, covariates=covariates), params, pointwise=True), expected
    )


@pytest.mark.long
def test_on_the_command_line(capsys, tmp_path):
    life = law(0.1, 1.0).rvs(30, random_state=1)
    (path := tmp_path / "ramp.csv").write_text("Hours\n" + "\n".join(map(str, life)))
    found = as_json(
        capsys,
        path,
        "--family",
        "exponential",
        "--relation",
        "scale=power(kv)",
        "--ramp",
        "kv=0,1000:100",
        "--report",
        tmp_path / "ramp.html",
    )
    close(found["params"]["rate.kv"] + 1, stats.weibull_min.fit(life, floc=0)[0], 1e-4)


def test_bad_input():
    ramp = Ramp([10.0], [1.0, 5.0])
    with pytest.raises(ValueError, match="only the scale of time"):
        rel.mle(
            models.Regression(families.weibull, shape=terms.Power("kv")),
            LifeData.from_times([1, 2], covariates={"kv": ramp}),
        )
    with pytest.raises(ValueError, match="steep Ramp"):
        LifeData.from_times([1, 2], covariates={"kv": [ramp, Steps([10.0], [1.0, 5.0])]})
    with pytest.raises(ValueError, match="kv"):
        rel.mle(POWER, LifeData.from_times([1, 2], covariates={"kv": Ramp([10.0], [-1.0, 5.0])}))
