import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, losses, methods, models, targets, terms
from tests.models.cases import CELSIUS, FAILED, TIME, coldness
from tests.support import KEY, close

MODEL = models.Regression(families.weibull, scale=terms.Arrhenius("celsius"))
DATA = LifeData.from_times(TIME, FAILED, covariates={"celsius": CELSIUS})
PRIOR = {
    "shape": dist.Gamma(2.0, 1.0),
    "scale.intercept": dist.Normal(-10.0, 8.0),
    "scale.celsius": dist.Normal(0.7, 0.1),
}
B10 = targets.quantile(0.1).at(celsius=40)
OFFSET = 11604.518 / 333.15


def by_grid(energy_prior, rows=slice(None), shapes=None, energies=(0.3, 0.9)):
    """The posterior's weights, the activation energy and B10 on a dense grid, and the log evidence."""
    axes = (
        np.linspace(1.0, 3.4, 49) if shapes is None else np.array(shapes),
        np.linspace(7.2, 9.9, 136),
        np.linspace(*energies, 121),
    )
    shape, intercept, energy = np.meshgrid(*axes, indexing="ij", sparse=True)
    z = np.log(TIME[rows]) - energy[..., None] * coldness(CELSIUS[rows])
    failures = FAILED[rows].sum()
    log_weight = failures * (np.log(shape) - shape * intercept) + shape * (z @ FAILED[rows])
    log_weight -= np.exp(shape[..., None] * z).sum(-1) * np.exp(-shape * intercept) + np.log(TIME[rows]) @ FAILED[rows]
    log_weight += stats.norm(-10, 8).logpdf(intercept - OFFSET * energy) + energy_prior.logpdf(energy)
    weight = np.exp(log_weight + stats.gamma(2).logpdf(shape))
    b10 = np.exp(intercept + energy * coldness(40)) * (-np.log(0.9)) ** (1 / shape)
    return weight / weight.sum(), energy, b10, np.log(weight.sum() * 0.05 * 0.02 * 0.005)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        (methods.Quadrature(), 1e-5),
        (methods.Importance(), 1e-3),
        pytest.param(methods.Lindley(), 0.02, marks=pytest.mark.slow),
        pytest.param(methods.TierneyKadane(), 1e-3, marks=pytest.mark.slow),
        pytest.param(methods.Metropolis(), 0.01, marks=pytest.mark.slow),
        pytest.param(methods.NUTS(), 0.015, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_method_on_raw_terms(method, rtol):
    weight, energy, b10, evidence = by_grid(stats.norm(0.7, 0.1))
    post = rel.posterior(MODEL, DATA, PRIOR, method, KEY)
    close([post.estimate("scale.celsius"), post.estimate(B10)], [np.sum(weight * x) for x in (energy, b10)], rtol=rtol)
    close(post.estimate(B10, losses.Entropy(-2.0)), np.sum(weight * b10**2) ** 0.5, rtol=rtol)
    close(post.log_marginal_likelihood, evidence, rtol=0, atol=max(10 * rtol, 0.05 * (not method.has_quantiles)))


@pytest.mark.slow
def test_a_positive_prior_on_the_slope_and_its_gradient():
    known, prior = MODEL.fix(shape=2.0), {"scale.intercept": PRIOR["scale.intercept"]}

    def ours(rate):
        return rel.posterior(known, DATA, prior | {"scale.celsius": dist.Gamma(20.0, rate)}).estimate(B10)

    weight, energy, b10, _ = by_grid(stats.gamma(20, scale=1 / 30), shapes=[2.0])
    mean = np.sum(weight * b10)
    close(jax.jit(jax.value_and_grad(ours))(30.0), [mean, -np.sum(weight * (b10 - mean) * energy)], rtol=1e-5)


@pytest.mark.slow
def test_a_prior_makes_up_for_one_level():
    prior = {"scale.intercept": PRIOR["scale.intercept"], "scale.celsius": dist.Normal(0.6, 0.03)}
    post = rel.posterior(MODEL.fix(shape=2.0), DATA.at(celsius=80), prior)
    weight, _, b10, _ = by_grid(stats.norm(0.6, 0.03), CELSIUS == 80, [2.0])
    close(post.estimate(B10), np.sum(weight * b10), rtol=1e-5)


@pytest.mark.slow
def test_sensitivity_and_elicitation():
    known, prior = MODEL.fix(shape=2.0), {name: PRIOR[name] for name in MODEL.free[1:]}
    weight, energy, b10, _ = by_grid(stats.norm(0.7, 0.1), shapes=[2.0])
    table = rel.sensitivity.table(known, DATA, prior, [B10]).set_index("hyperparameter")
    close(
        table.derivative["scale.celsius.loc"], np.sum(weight * (b10 - np.sum(weight * b10)) * energy) / 0.01, rtol=1e-4
    )
    factor = targets.acceleration_factor({"celsius": 60}, {"celsius": 40})
    statement = rel.sensitivity.Statement(factor, 3.0, 6.0, 0.9)
    found = rel.sensitivity.elicit(known, [statement], prior, ["scale.celsius.loc", "scale.celsius.scale"])
    close(found.hyper["scale.celsius.loc"], np.log(18) / 2 / coldness(40), rtol=1e-2)


@pytest.mark.slow
def test_the_variance_of_a_slope_that_presses_on_its_priors_limit():
    prior = {"scale.intercept": PRIOR["scale.intercept"], "scale.celsius": dist.Uniform(0.62, 1.2)}
    weight, energy, *_ = by_grid(stats.uniform(0, 1), shapes=[2.0], energies=(0.62 + 0.15 / 242, 0.77 - 0.15 / 242))
    variance = np.sum(weight * (energy - np.sum(weight * energy)) ** 2)
    close(rel.posterior(MODEL.fix(shape=2.0), DATA, prior).assess("scale.celsius").risk, variance, rtol=5e-3)
