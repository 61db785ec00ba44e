import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, models, terms
from tests.models.cases import ARRHENIUS, CELSIUS, DATA, FAILED, PLAN, TIME, censored, estimates, life, maximum
from tests.support import KEY, close, quiet

LEVELS = models.Regression(families.weibull, scale=terms.Factor("celsius"), shape=terms.Factor("celsius"))


@pytest.mark.slow
def test_is_there_one_shape_and_one_line():
    def alone(rows):
        return maximum(lambda *x: censored(life(60, *x), TIME[rows], FAILED[rows]), [2.0, 7.0])[1]

    statistic = 2 * (
        sum(alone(c == CELSIUS) for c in (60, 80, 100))
        - maximum(lambda *x: censored(life(CELSIUS, *x)), [2, 8, 0.6])[1]
    )
    small, large = rel.mle(ARRHENIUS, DATA), rel.mle(LEVELS, DATA)
    close(rel.likelihood_ratio_test(large, small), [statistic, 3, stats.chi2.sf(statistic, 3)])
    ranking = rel.rank_families(DATA, [families.weibull, LEVELS, ARRHENIUS])
    assert [row["parameters"] for row in ranking.rows] == [3, 6, 2]


@pytest.mark.slow
def test_fits_that_cannot_be_compared():
    fit, pooled = rel.mle(ARRHENIUS, DATA), LifeData.from_times(TIME, FAILED)
    assert rel.likelihood_ratio_test(rel.mle(families.weibull, pooled), fit).p_value < 1e-10
    with pytest.warns(rel.ReliabilityWarning, match="does not seem to be a case of"):
        rel.likelihood_ratio_test(rel.mle(families.loglogistic, pooled), fit)
    with pytest.raises(ValueError, match="different data"):
        rel.likelihood_ratio_test(rel.mle(families.weibull, LifeData.from_times(2 * TIME, FAILED)), fit)
    with pytest.raises(ValueError, match="neither is nested"):
        rel.likelihood_ratio_test(fit, fit)


def test_residuals():
    fit = rel.mle(ARRHENIUS, DATA)
    found, hazards = rel.residuals(fit), -life(CELSIUS, *estimates(fit)).logsf(TIME)
    close(found.exact.time[found.exact.count > 0], hazards[FAILED])
    close(found.at(celsius=60).right.time[0], hazards[~FAILED][0])


@pytest.mark.slow
def test_goodness_of_fit_tells_a_wrong_model():
    assert rel.goodness_of_fit(rel.mle(ARRHENIUS, DATA), KEY, PLAN, 200).p_value > 0.05
    assert rel.goodness_of_fit(rel.mle(ARRHENIUS.fix(shape=1.0), DATA), KEY, PLAN, 200).p_value < 0.01


def test_plots():
    fit = rel.mle(ARRHENIUS, DATA)
    lines = {line.get_label(): line.get_data() for line in rel.plots.probability(fit, use={"celsius": 40}).lines}
    for name, celsius in {"celsius=60": 60, "celsius=100": 100, "use: celsius=40": 40}.items():
        t, y = (x[np.abs(lines[name][1]) < 3] for x in lines[name])
        close(y, np.log(-life(celsius, *estimates(fit)).logsf(t)))
    stress, b10 = rel.plots.life_stress(fit, "celsius", use=40).lines[0].get_data()
    close([stress[0], *b10], [40, *life(stress, *estimates(fit)).ppf(0.1)])
    assert sum(len(line.get_xdata()) for line in rel.plots.residuals(fit).lines[:3]) == FAILED.sum()
    assert len(rel.plots.reliability(fit, at={"celsius": 60}).lines) == 2
    assert len(rel.plots.overview(fit).axes) == 2
    plt.close("all")


def test_labels_stay_text():
    names = ["$x^$", "_<b>"]
    fit = rel.mle(
        models.Groups(dict.fromkeys(names, families.exponential)), LifeData.from_times([1, 2, 3, 4], group=names * 2)
    )
    with quiet():
        ax = rel.plots.probability(fit)
    ax.figure.canvas.draw()
    assert len(ax.get_legend().texts) == 2 and "<b>." not in fit._repr_html_()
    plt.close("all")


@pytest.mark.long
def test_a_likelihood_ratio_cannot_count_the_parts_of_a_mixture():
    def cdf(t, p):
        return 1 - p["w"] * jnp.exp(-p["a"] * t) - (1 - p["w"]) * jnp.exp(-p["b"] * t)

    rng = np.random.default_rng(0)
    data = rel.LifeData.from_times(rng.exponential(np.repeat([1.0, 8.0], 50)))
    mixture = models.Mixture({"weak": families.exponential, "strong": families.exponential})
    typed = families.Family("two rates", {"w": (0, 1), "a": (0, np.inf), "b": (0, np.inf)}, cdf=cdf)
    one = rel.mle(families.exponential, data)
    with pytest.raises(ValueError, match="not identified"):
        rel.likelihood_ratio_test(one, rel.mle(mixture, data))
    with pytest.warns(rel.ReliabilityWarning, match="no chi-square distribution"):
        rel.likelihood_ratio_test(one, rel.mle(typed, data))
