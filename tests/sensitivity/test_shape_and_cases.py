"""Contamination, influence, cases and cross-validation, against dense grids and closed forms."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, families, methods, models, plots, priors, sensitivity, targets
from tests.grids import COUNT, FAILED, NAMES, TIME, grid
from tests.support import KEY, KIE_PRIOR, close, quiet

EXPONENTIAL, GAMMA = families.exponential, {"rate": dist.Gamma(2.0, 3.0)}
DATA, FAILURES, TOTAL = grid("exponential").data, COUNT @ FAILED, COUNT @ TIME


def gamma_evidence(failures, total, shape=2.0, rate=3.0):
    after = special.gammaln(shape + failures) - (shape + failures) * np.log(rate + total)
    return after + shape * np.log(rate) - special.gammaln(shape)


@pytest.mark.parametrize("name", NAMES)
def test_contamination(name):
    case, epsilon = grid(name), np.array([0.0, 0.1, 0.5])
    found = sensitivity.contamination(*case[:4], epsilon)
    with np.errstate(divide="ignore"):
        shares = special.expit(special.logit(epsilon)[:, None] + case.log_likelihood.ravel() - case.log_evidence())
    means = case.mean() + shares * (case.values.ravel() - case.mean())
    close([found.low, found.high], [means.min(axis=1), means.max(axis=1)], 2e-4)
    assert len(plots.sensitivity(found).lines) == 3


def test_contamination_within_some_priors_and_without_bound():
    others = [(1.0, 5.0), (9.0, 3.0)]
    found = sensitivity.contamination(
        EXPONENTIAL, DATA, GAMMA, "rate", 0.3, within=[{"rate": dist.Gamma(*pair)} for pair in others]
    )
    masses = [0.3 * np.exp(gamma_evidence(FAILURES, TOTAL, *pair)) for pair in others]
    own, mean = 0.7 * np.exp(gamma_evidence(FAILURES, TOTAL)), (2 + FAILURES) / (3 + TOTAL)
    pairs = zip(masses, others, strict=True)
    close(found[:2], [(own * mean + m * (a + FAILURES) / (b + TOTAL)) / (own + m) for m, (a, b) in pairs])
    survivors = LifeData.from_times([5.0], failed=[0])
    assert sensitivity.contamination(EXPONENTIAL, survivors, GAMMA, targets.mean_life(), 0.01).high == np.inf
    # Under a shape below 1 / failures, B10 grows faster with the scale than the likelihood falls.
    low, high, estimate, *_ = sensitivity.contamination(*grid("Weibull")[:3], targets.quantile(0.1), 0.05)
    assert 0 < low < estimate and high == np.inf
    close(sensitivity.contamination(EXPONENTIAL, DATA, GAMMA, targets.cdf(1.0), 1.0)[:2], [0, 1], atol=1e-6)


def test_bad_input():
    with pytest.raises(ValueError, match="epsilon is a share"):
        sensitivity.contamination(EXPONENTIAL, DATA, GAMMA, "rate", 1.5)
    improper = {"rate": priors.Power(1)}
    with pytest.raises(ValueError, match="proper prior"):
        sensitivity.contamination(EXPONENTIAL, DATA, improper, "rate", 0.1)
    with pytest.raises(ValueError, match="proper prior"):
        sensitivity.influence(EXPONENTIAL, DATA, improper, "rate")
    posts = {"a": rel.posterior(EXPONENTIAL, DATA, improper)}
    with pytest.raises(ValueError, match="proper prior"):
        sensitivity.compare(posts)
    with pytest.raises(ValueError, match="other data"):
        sensitivity.compare(posts | {"b": rel.posterior(EXPONENTIAL, LifeData.from_times([1.0]), GAMMA)})
    with pytest.raises(ValueError, match="expectations only"):
        rel.posterior(EXPONENTIAL, DATA, GAMMA, methods.Lindley()).loo()


@pytest.mark.parametrize("name", NAMES)
def test_influence(name):
    case = grid(name)
    for parameter, points in case.points.items():
        places = (points.size * np.array([0.4, 0.55])).astype(int)
        found = sensitivity.influence(*case[:4], at={parameter: points.ravel()[places]})
        expected = []
        for value in points.ravel()[places]:
            extra = np.where(points == value, -case.log_priors[parameter], -np.inf)
            factor = np.exp(case.log_evidence(extra) - case.log_evidence())
            expected.append(factor * (case.mean(extra=extra) - case.mean()))
        close(found.influence, expected, 1e-4)
    assert len(plots.sensitivity(found).lines) == 2


@pytest.mark.parametrize("name", NAMES)
def test_cases_and_cross_validation(name):
    case = grid(name)
    post, terms = rel.posterior(*case[:3]), np.moveaxis(case.terms, -1, 0)
    found = sensitivity.cases(post, [case.target])
    close(found.without, [case.mean(extra=-term) for term in terms], 1e-5)
    close(found.slope, [case.mean(term * (case.values - case.mean())) for term in terms], 1e-4)
    plots.sensitivity(found)
    loo = np.array([case.log_evidence() - case.log_evidence(-term) for term in terms])
    close(post.loo().pointwise, loo, 1e-5)
    close(post.loo()[:2], [loo @ COUNT, np.sqrt(COUNT.sum()) * np.repeat(loo, COUNT.astype(int)).std(ddof=1)], 1e-5)
    means, squares, fitted = np.array([[case.mean(f) for f in (term, term**2, np.exp(term))] for term in terms]).T
    with quiet():
        close(post.waic().elpd, (np.log(fitted) - squares + means**2) @ COUNT, 1e-5)
    centre = {parameter: case.mean(points) for parameter, points in case.points.items()}
    close(post.dic().dic, -4 * means @ COUNT + 2 * rel.log_likelihood(case.model, case.data, centre), 1e-5)


@pytest.mark.parametrize("method", [methods.Quadrature(), methods.Importance(), methods.Metropolis()], ids=repr)
def test_loo_has_a_closed_form_even_for_an_outlier(method):
    time = np.append(TIME[:6], 60.0)
    post = rel.posterior(EXPONENTIAL, LifeData.from_times(time), GAMMA, method, KEY)
    expected = gamma_evidence(7, time.sum()) - gamma_evidence(6, time.sum() - time)
    close(post.loo().pointwise, expected, 1e-2 if method.random else 1e-4)


def test_a_unit_without_which_the_posterior_is_improper():
    post = rel.posterior(EXPONENTIAL, LifeData.from_times([1.0, 3.0], [1, 0]), {"rate": priors.Power(1)})
    with pytest.warns(rel.ReliabilityWarning, match="improper"):
        terms = post.loo().pointwise
    assert np.isnan(terms[0])
    close(terms[1], -np.log(4.0), 1e-5)


def test_loo_where_the_data_bound_a_parameter():
    model, time = models.Shifted(EXPONENTIAL.fix(rate=1.0)), np.array([1.0, 2.0, 2.5])
    post = rel.posterior(model, LifeData.from_times(time), {"threshold": dist.Uniform(0.0, 5.0)})

    def evidence(time):
        return np.log(np.expm1(time.size * time.min()) / time.size) - time.sum()

    close(post.loo().pointwise, [evidence(time) - evidence(np.delete(time, row)) for row in range(3)], 1e-5)


def test_cases_of_a_fit():
    found = sensitivity.cases(rel.mle(EXPONENTIAL, DATA))
    close(found.without, (FAILURES - FAILED) / (TOTAL - TIME))
    close(found.slope, FAILED / TOTAL - FAILURES * TIME / TOTAL**2)
    fit = rel.mle(families.weibull, DATA)

    def shape(count):
        def score(k):
            return (
                1 / k
                + (count * FAILED) @ np.log(TIME) / (count @ FAILED)
                - np.average(np.log(TIME), 0, count * TIME**k)
            )

        return optimize.brentq(score, 0.1, 20, xtol=1e-14)

    found = sensitivity.cases(fit, ["shape"])
    close(found.without, [shape(COUNT - unit) for unit in np.eye(10)])
    close(found.slope, [(shape(COUNT + step) - shape(COUNT - step)) / 2e-5 for step in 1e-5 * np.eye(10)], 1e-5)


def test_a_whole_system_is_left_out():
    data = rel.Repairs.from_events(list("aaabbc"), [2.0, 5.0, 10.0, 1.0, 4.0, 6.0], repaired=[1, 1, 0, 1, 0, 0])
    model, repairs, watched = models.Repairable(EXPONENTIAL), np.array([2, 1, 0]), np.array([10.0, 4.0, 6.0])
    close(sensitivity.cases(rel.mle(model, data)).without, (3 - repairs) / (20 - watched))
    expected = gamma_evidence(3, 20.0) - gamma_evidence(3 - repairs, 20 - watched)
    close(rel.posterior(model, data, GAMMA).loo().pointwise, expected, 1e-5)


def test_a_table_with_bayes_factors():
    pairs = {"near": (2.0, 3.0), "far": (30.0, 3.0)}
    posts = {label: rel.posterior(EXPONENTIAL, DATA, {"rate": dist.Gamma(*pair)}) for label, pair in pairs.items()}
    with quiet():
        table = sensitivity.compare(dict(reversed(posts.items())))
    assert list(table.index) == ["near", "far"]
    near, far = (gamma_evidence(FAILURES, TOTAL, *pair) for pair in pairs.values())
    close(table.bayes_factor, [1.0, np.exp(far - near)], 1e-5)
    close(table.difference, table.elpd_loo - table.elpd_loo.iloc[0], atol=1e-9)


@pytest.mark.parametrize("method", [methods.Quadrature(), methods.Importance(), methods.NUTS()], ids=repr)
def test_arviz_gets_the_log_prior_and_the_energy(method):
    arviz = pytest.importorskip("arviz")
    found = rel.posterior(EXPONENTIAL, DATA, GAMMA, method, KEY).to_arviz()
    rates = found.posterior["rate"].to_numpy()
    close(rates.mean(), (2 + FAILURES) / (3 + TOTAL), 0.03)
    close(found.log_prior["rate"].to_numpy(), stats.gamma.logpdf(rates, 2.0, scale=1 / 3))
    if method.random:
        bfmi = arviz.bfmi(found)
        assert np.all(np.asarray(bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"]) > 0.5)
    if hasattr(arviz, "psense_summary"):
        ours = sensitivity.power_scaling(EXPONENTIAL, DATA, GAMMA).iloc[0]
        theirs = arviz.psense_summary(found).iloc[0]
        close([theirs.prior, theirs.likelihood], [ours.prior, ours.likelihood], atol=0.02)


@pytest.mark.long
def test_a_samplers_derivative_has_a_caution_or_an_error():
    def mean(rate):
        return rel.posterior(EXPONENTIAL, DATA, {"rate": dist.Gamma(2.0, rate)}, methods.Metropolis(), KEY).estimate(
            "rate"
        )

    with pytest.warns(rel.ReliabilityWarning, match="Monte Carlo error"):
        jax.grad(mean)(3.0)
    found = sensitivity.derivatives(
        EXPONENTIAL, DATA, GAMMA, lambda post: post.estimate("rate"), methods.Metropolis(), KEY
    )
    shape, rate = 2 + FAILURES, 3 + TOTAL
    assert np.all(np.abs(found.gradient - [1 / rate, -shape / rate**2]) < 4 * found.gradient_mcse)
    hessian = np.array([[0, -1 / rate**2], [-1 / rate**2, 2 * shape / rate**3]])
    assert np.all(np.abs(found.hessian - hessian) < 4 * found.hessian_mcse)
    assert np.all(found.gradient_mcse < 0.1 * np.abs(found.gradient))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [methods.Metropolis(), methods.NUTS()], ids=repr)
def test_the_kies_samplers_agree_with_quadrature_within_their_errors(method):
    data, mission = rel.datasets.carbon_fibres(), targets.reliability(1.0)

    def prior(hyper):
        return KIE_PRIOR | {"lam": dist.Gamma(hyper["shape"], hyper["rate"])}

    def question(post):
        return jax.numpy.stack([post.estimate(mission), post.quantile(mission, 0.1)])

    exact, found = (
        sensitivity.derivatives(families.kie, data, prior, question, own, KEY, hyper={"shape": 3.0, "rate": 1.0})
        for own in (methods.Quadrature(), method)
    )
    assert np.all(np.abs(found.gradient - exact.gradient) < 4 * found.gradient_mcse)
    assert np.all(np.abs(found.hessian - exact.hessian) < 4 * found.hessian_mcse)
    exact, found = (rel.posterior(families.kie, data, KIE_PRIOR, own, KEY) for own in (methods.Quadrature(), method))
    close(found.loo().pointwise, exact.loo().pointwise, atol=0.1)
