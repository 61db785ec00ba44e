"""Replicates that shared tables and queues serve get the estimator's own results.

The expected values are closed forms, SciPy's searches and dense grids, and the statuses are those of plain calls.
"""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxrel as rel
from experiments.zoo import sweeps
from experiments.zoo.families import family as zoo_family
from jaxrel import families, losses, methods, models, plans, targets, terms
from jaxrel._inference.table import laying
from jaxrel._studies.program import Estimation
from jaxrel._studies.routes import attempts, kept_tables
from jaxrel._studies.routes.stages import Starting
from tests.support import KEY, close, quiet

LOG_LOGISTIC = families.Family("typed", ["a", "b"], cdf=lambda t, p: 1 / (1 + (t / p["b"]) ** -p["a"]))
RATE = families.Family("typed", ["rate"], cdf=lambda t, p: 1 - jnp.exp(-p["rate"] * t))
TRUTH, PLAN, PRIOR = {"a": 2.5, "b": 1.2}, plans.TypeII(30, 24), dict.fromkeys("ab", dist.Gamma(2.0, 1.0))
VAGUE = dict.fromkeys("ab", dist.Gamma(1e-3, 1e-3))


@pytest.fixture
def plain(monkeypatch):
    """The tasks that a study ran as a plain call would, with the number of replicates in each call."""
    seen, call = [], attempts.Programs.__call__

    def watched(self, task, given):
        if type(task) in (Estimation, Starting):
            seen.append(len(jax.tree.leaves(given)[0]))
        return call(self, task, given)

    monkeypatch.setattr(attempts.Programs, "__call__", watched)
    return seen


def run(study, key=KEY, **options):
    """Each estimate's rows, by estimator, loss and target, and each replicate's data."""
    with quiet():
        frame = study.run(key, keep=True, **options).estimates()
    cell = study.design.cells[0]
    stacked = jax.jit(jax.vmap(lambda index: cell.data(key, index)))(np.arange(study.replicates, dtype=np.uint32))
    stacked = jax.tree.map(np.asarray, stacked)
    tests = [jax.tree.map(lambda leaf, k=k: leaf[k], stacked) for k in range(study.replicates)]
    return [
        rows.reset_index(drop=True) for _, rows in frame.groupby(["estimator", "loss", "target"], sort=False)
    ], tests


def conjugate(tests, shape, rate):
    exposures = [sum(rows.count @ rows.time for rows in (data.exact, data.right)) for data in tests]
    return shape + np.array([data.failures for data in tests]), rate + np.array(exposures)


def log_logistic(data, a, b):
    a, b = np.asarray(a)[..., None], np.asarray(b)[..., None]
    failed, running = (a * np.log(rows.time / b) for rows in (data.exact, data.right))
    density = np.log(a / data.exact.time) + failed - 2 * np.logaddexp(0, failed)
    return density @ data.exact.count - np.logaddexp(0, running) @ data.right.count


def paper(replicates=40):
    bayes = rel.Bayes(PRIOR, [losses.SquaredError(), losses.Linex(1.0)])
    estimators, wanted = {"MLE": rel.MaximumLikelihood(), "Bayes": bayes}, ["a", targets.reliability(0.5)]
    return rel.Study(LOG_LOGISTIC, TRUTH, [PLAN], estimators, wanted, replicates, level=0.95)


def test_a_typed_familys_study_needs_no_plain_method_and_matches_scipy_and_a_grid(plain):
    (mle, _, mean, mean_r, linex, _), tests = run(paper())
    assert not plain and all((rows.status == "OK").all() for rows in (mle, mean, mean_r, linex))
    log_a, log_b = np.linspace(-1.0, 2.5, 2801), np.linspace(-1.6, 2.0, 91)
    a, b = np.meshgrid(np.exp(log_a), np.exp(log_b), indexing="ij")
    for k, data in enumerate(tests[:4]):
        best = optimize.minimize(lambda u, data=data: -log_logistic(data, *np.exp(u)), [1.0, 0.0], tol=1e-9)
        close(mle.estimate[k], np.exp(best.x[0]), rtol=1e-5)
        mass = special.softmax(log_logistic(data, a, b) + 2 * np.log(a * b) - a - b)
        expected = np.sum(mass * a), np.sum(mass / (1 + (0.5 / b) ** a)), -np.log(np.sum(mass * np.exp(-a)))
        close([mean.estimate[k], mean_r.estimate[k], linex.estimate[k]], expected, rtol=1e-6)
        below = np.cumsum(mass.sum(axis=1)) - mass.sum(axis=1) / 2
        close(np.interp(np.log([mean.low[k], mean.high[k]]), log_a, below), [0.025, 0.975], rtol=0, atol=2e-5)


def test_a_replicate_does_not_depend_on_the_others_or_on_a_table_that_was_kept():
    whole = paper().run(KEY, keep=True).estimates()
    kept_tables.recall.__self__.cache_clear()
    few = paper(9).run(KEY, keep=True, chunk=4).estimates()
    pd.testing.assert_frame_equal(few, whole[whole.replicate < 9].reset_index(drop=True), rtol=1e-11)
    replayed = [value for value, _ in paper().replay(KEY, 31).estimates.values()]
    close(replayed, whole[whole.replicate == 31].estimate, rtol=1e-11)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e6])
def test_every_kind_of_estimate_and_limit_is_the_conjugate_one_in_any_unit_of_time(plain, unit):
    chosen = [losses.Absolute(), losses.DeGroot(), losses.Linex(1e-10 * unit), losses.SquaredLogError()]
    bayes = rel.Bayes({"rate": dist.Gamma(2.0, unit)}, chosen, interval="hpd")
    study = rel.Study(
        RATE, {"rate": 1 / unit}, [plans.HybridTypeI(25, 20, 1.5 * unit)], {"B": bayes}, ["rate"], 40, 0.9
    )
    (median, de_groot, tiny, geometric), tests = run(study)
    shape, rate = conjugate(tests, 2.0, unit)
    law = stats.gamma(shape, scale=1 / rate)
    assert not plain
    close([median.estimate, de_groot.estimate], [law.median(), (shape + 1) / rate], rtol=1e-6)
    close([tiny.estimate, geometric.estimate], [shape / rate, np.exp(special.digamma(shape)) / rate], rtol=1e-6)
    close(law.cdf(median.high) - law.cdf(median.low), 0.9, rtol=1e-6)
    close(law.pdf(median.high), law.pdf(median.low), rtol=1e-4)


@pytest.mark.long
def test_a_mean_that_diverges_far_out_is_left_to_the_quadrature(plain):
    """exp(a rate) has a mean only if the posterior's rate is above a. Just below, the terms turn up very late."""
    bayes = rel.Bayes({"rate": dist.Gamma(2.0, 1.0)}, [losses.Linex(-13.0)])
    (found,), tests = run(rel.Study(RATE, {"rate": 1.0}, [plans.TypeII(20, 15)], {"B": bayes}, ["rate"], 60))
    shape, rate = conjugate(tests, 2.0, 1.0)
    exists = rate > 13
    assert 0 < np.sum(~exists) <= sum(plain) and (found.status[~exists] == "DOES_NOT_EXIST").all()
    assert (found.status[rate > 13.5] == "OK").all()
    answered = found.status == "OK"
    close(found.estimate[answered], (-shape * np.log1p(-13 / np.where(exists, rate, np.inf)) / 13)[answered], rtol=1e-5)


@pytest.mark.long
def test_a_mean_life_that_is_infinite_for_some_parameters_has_no_posterior_mean(plain):
    (mean,), _ = run(rel.Study(LOG_LOGISTIC, TRUTH, [PLAN], {"B": rel.Bayes(PRIOR)}, [targets.mean_life()], 10))
    assert (mean.status == "DOES_NOT_EXIST").all() and not plain


def on_a_grid(log_density, function, first, second):
    """The posterior mean of a function of two parameters, on a grid of their logarithms between these ends."""
    a, b = np.meshgrid(np.exp(np.linspace(*first, 301)), np.exp(np.linspace(*second, 301)))
    return np.sum(special.softmax(log_density(a, b)) * function(a, b))


@pytest.mark.long
def test_an_integrand_that_overflows_where_the_likelihood_does_too_needs_no_plain_method(plain):
    """The entropy loss asks for the mean of 1 / R(t), which is exp((t / b)^a)."""
    bayes, wanted = rel.Bayes(PRIOR, [losses.Entropy(1.0)]), [targets.reliability(0.5)]
    (found,), tests = run(rel.Study(zoo_family("Weibull"), TRUTH, [PLAN], {"B": bayes}, wanted, 20))
    assert not plain
    for data, estimate in zip(tests[:3], found.estimate, strict=False):

        def log_density(a, b, data=data):
            law = stats.weibull_min(a[..., None], scale=b[..., None])
            rows = law.logpdf(data.exact.time) @ data.exact.count + law.logsf(data.right.time) @ data.right.count
            return rows + 2 * np.log(a * b) - a - b

        close(1 / estimate, on_a_grid(log_density, lambda a, b: np.exp((0.5 / b) ** a), (-1, 2.5), (-1, 1.6)), 1e-6)


@pytest.mark.long
def test_a_vague_priors_long_tail_needs_no_plain_method(plain):
    """As b goes to 0 and a follows it, the likelihood falls only as a power of log b."""
    bayes = rel.Bayes(VAGUE)
    study = rel.Study(zoo_family("generalized exponential"), {"a": 2.0, "b": 1.0}, [PLAN], {"B": bayes}, ["a"], 20)
    (found,), tests = run(study)
    assert not plain
    for data, estimate in zip(tests[:3], found.estimate, strict=False):

        def log_density(a, b, data=data):
            law = stats.exponweib(a[..., None], 1.0, scale=1 / b[..., None])
            rows = law.logpdf(data.exact.time) @ data.exact.count + law.logsf(data.right.time) @ data.right.count
            return rows + 1e-3 * (np.log(a * b) - a - b)

        close(estimate, on_a_grid(log_density, lambda a, b: a, (-2.5, 4), (-6, 2)), rtol=1e-5)


def gompertz_marginal(data):
    """Under the vague prior: nodes for log b, their masses, and the shape and rates of a's gamma law given b."""
    z = np.linspace(-11.5, 2.0, 5401)
    log_b = np.sinh(z)
    b = np.exp(log_b)[:, None]
    exposure = sum((rows.time * special.exprel(b * rows.time)) @ rows.count for rows in (data.exact, data.right))
    shape, rate = data.failures + 1e-3, exposure + 1e-3
    heights = b[:, 0] * (data.exact.time @ data.exact.count - 1e-3) + 1e-3 * log_b - shape * np.log(rate)
    return log_b, special.softmax(heights + np.log(np.cosh(z))), shape, rate


@pytest.mark.long
def test_a_plateau_that_holds_most_of_the_mass_needs_no_plain_method(plain):
    """As b goes to 0 a Gompertz becomes an exponential, so the mean of a negative power of b does not exist."""
    bayes = rel.Bayes(VAGUE, [losses.SquaredError(), losses.Entropy(0.1)])
    plan = plans.ProgressiveTypeII([10] + [0] * 9)
    study = rel.Study(zoo_family("Gompertz"), {"a": 0.3, "b": 1.5}, [plan], {"B": bayes}, ["a", "b"], 40, 0.9)
    (mean_a, mean_b, entropy_a, entropy_b), tests = run(study)
    assert not plain and set(entropy_b.status) == {"DOES_NOT_EXIST"} and entropy_b.estimate.isna().all()
    on_plateau = []
    for k, data in enumerate(tests):
        log_b, mass, shape, rate = gompertz_marginal(data)
        expected = mass @ (shape / rate), mass @ np.exp(log_b), (special.poch(shape, -0.1) * mass @ rate**0.1) ** -10
        close([mean_a.estimate[k], mean_b.estimate[k], entropy_a.estimate[k]], expected, rtol=1e-5)
        below = [mass @ special.gammainc(shape, rate * limit) for limit in (mean_a.low[k], mean_a.high[k])]
        close(below, [0.05, 0.95], rtol=0, atol=1e-4)
        if mean_b.high[k] > 0:
            close(np.interp(np.log(mean_b.high[k]), log_b, np.cumsum(mass) - mass / 2), 0.95, rtol=0, atol=1e-4)
        on_plateau.append(mass[log_b < -20].sum())
    assert min(on_plateau) < 0.5 and np.median(on_plateau) > 0.9


@pytest.mark.long
def test_a_plateau_along_a_diagonal_needs_no_plain_method(plain):
    """As a and b go to 0 together, a Marshall-Olkin exponential becomes a log-logistic whose scale is a / b."""
    family, wanted = zoo_family("Marshall-Olkin exponential"), [targets.reliability(0.5)]
    (found,), tests = run(rel.Study(family, {"a": 3.0, "b": 1.5}, [PLAN], {"B": rel.Bayes(VAGUE)}, wanted, 20))
    assert not plain
    z, log_scale = np.meshgrid(np.linspace(-11.0, 1.8, 321), np.linspace(-3.0, 8.0, 221))
    b, scale = np.exp(np.sinh(z)), np.exp(log_scale)

    def log_reliability(t):
        return -np.log1p(t * special.exprel(b * t) / scale)

    for data, estimate in zip(tests[:3], found.estimate, strict=False):
        heights = 1e-3 * (2 * np.sinh(z) + log_scale - b * scale - b) + np.log(np.cosh(z))
        heights += sum(n * (b * t - log_scale + 2 * log_reliability(t)) for t, n in zip(*data.exact, strict=True))
        heights += sum(n * log_reliability(t) for t, n in zip(*data.right, strict=True))
        close(estimate, np.sum(special.softmax(heights) * np.exp(log_reliability(0.5))), rtol=1e-5)


@pytest.mark.long
def test_no_table_answers_for_a_plateau_without_end():
    """Under the prior 1 / (a b), no Gompertz posterior is proper."""
    bayes = rel.Bayes(dict.fromkeys("ab", rel.priors.Power(1.0)))
    (found,), _ = run(rel.Study(zoo_family("Gompertz"), {"a": 0.3, "b": 1.5}, [PLAN], {"B": bayes}, ["a"], 8))
    assert set(found.status) == {"IMPROPER_POSTERIOR"}


@pytest.mark.long
def test_a_sample_must_confirm_that_its_mean_diverges():
    """The mean of rate^-8.5 is finite only with seven failures or more, which few of these tests have."""
    bayes = rel.Bayes({"rate": dist.Gamma(2.0, 1.0)}, [losses.Entropy(8.5)])
    (found,), tests = run(rel.Study(RATE, {"rate": 1.0}, [plans.TypeI(20, 0.2)], {"B": bayes}, ["rate"], 100))
    shape, rate = conjugate(tests, 2.0, 1.0)
    exists = shape > 8.5
    assert 0 < exists.sum() < 15 and (found.status == np.where(exists, "OK", "DOES_NOT_EXIST")).all()
    close(found.estimate[exists], special.poch(shape - 8.5, 8.5)[exists] ** (1 / 8.5) / rate[exists], rtol=1e-5)


@pytest.mark.long
def test_no_table_gives_a_mean_that_diverges_in_a_narrow_range_of_one_parameter(monkeypatch):
    """With R(t) = exp(-b H(t)), the mean of R(t)^-w diverges if w H(t) exceeds the rate of b's posterior for some a."""
    monkeypatch.setattr(attempts.Route, "_plain_attempts", lambda _: iter(()))
    bayes, plan = rel.Bayes(VAGUE, [losses.Entropy(0.5)]), plans.TypeII(25, 20)
    family, wanted = zoo_family("exponentiated Topp-Leone"), [targets.reliability(0.5)]
    (found,), tests = run(
        rel.Study(family, {"a": 2.0, "b": 1.5}, [plan], {"B": bayes}, wanted, 800), jax.random.key(36)
    )
    a = np.exp(np.linspace(0.0, 4.0, 201))[:, None]

    def hazard(t):
        return -np.log1p(-((2 * t - t * t) ** a))

    rates = np.array([sum(hazard(rows.time) @ rows.count for rows in (data.exact, data.right)) for data in tests])
    diverges = (rates + 1e-3 < 0.5 * hazard(0.5).T).any(axis=1)
    assert diverges.sum() >= 2 and "OK" not in set(found.status[diverges]) and np.mean(found.status == "OK") > 0.8


@pytest.mark.slow
def test_a_mean_exists_for_just_the_samples_whose_likelihood_outweighs_its_integrand():
    """In b, 1 / h(0.5) grows as exp(0.6 exp(2^b)). Only a failure before 0.5 makes the likelihood fall faster."""
    family = families.Family("typed", ["b"], cdf=lambda t, p: jnp.exp(0.6 * (1 - jnp.exp(t ** -p["b"]))))
    bayes = rel.Bayes({"b": dist.Gamma(2.0, 1.0)}, [losses.Entropy(1.0)])
    (found,), tests = run(rel.Study(family, {"b": 0.8}, [plans.Complete(4)], {"B": bayes}, [targets.hazard(0.5)], 40))
    first = np.array([data.exact.time.min() for data in tests])
    assert set(found.status[first < 0.48]) == {"OK"} and set(found.status[first > 0.52]) == {"DOES_NOT_EXIST"}


@pytest.mark.long
def test_a_loss_that_needs_a_positive_target_fails_only_its_own_estimates(plain):
    family = families.Family("typed", {"x": (-np.inf, np.inf)}, cdf=lambda t, p: 1 - jnp.exp(-t * jnp.exp(p["x"])))
    bayes = rel.Bayes({"x": dist.Normal(0.0, 1.0)}, [losses.Entropy(1.0), losses.SquaredError()])
    (entropy, mean), tests = run(rel.Study(family, {"x": 0.1}, [PLAN], {"B": bayes}, ["x"], 10))
    assert not plain and set(entropy.status) == {"OUT_OF_RANGE"} and entropy.estimate.isna().all()
    x, (failures, exposure) = np.linspace(-4.0, 4.0, 401), conjugate(tests, 0.0, 0.0)
    mass = special.softmax(np.outer(failures, x) - np.outer(exposure, np.exp(x)) - x**2 / 2, axis=1)
    close(mean.estimate, mass @ x, rtol=0, atol=1e-6)


def test_a_sample_that_the_cells_tables_fail_gets_one_of_its_own(plain, monkeypatch):
    """With no margin, the knots end where the pilot's times do."""
    expected = paper(300).run(jax.random.key(5), keep=True).estimates()
    own, alone = [], laying.Layer.own
    monkeypatch.setattr(laying, "_MARGINS", (1e-9,))
    monkeypatch.setattr(laying.Layer, "wider", lambda *_: None)
    monkeypatch.setattr(laying.Layer, "own", lambda *given: own.append(1) or alone(*given))
    monkeypatch.setattr(kept_tables, "recall", lambda name, pilot, lay: lay())
    found = paper(300).run(jax.random.key(5), keep=True).estimates()
    assert own and not plain and found.status.equals(expected.status)
    close(found[["estimate", "low", "high"]], expected[["estimate", "low", "high"]], rtol=2e-5)


@pytest.mark.long
def test_samples_with_no_maximum_have_a_plain_calls_status():
    """A Lomax has none if the sample is less spread than an exponential one would be."""
    lomax = zoo_family("Lomax")
    study = rel.Study(lomax, {"a": 3.0, "b": 1.0}, [PLAN], {"MLE": rel.MaximumLikelihood()}, ["a"], 30)
    (found,), tests = run(study)
    with quiet():
        fits = [rel.mle(lomax, data) for data in tests]
    assert found.status.tolist() == [fit.status.name for fit in fits] and 3 < sum(found.status == "NO_FINITE_MLE") < 27
    close(found.estimate.dropna(), [fit.params["a"] for fit in fits if fit.ok], rtol=1e-7)


@pytest.mark.long
def test_two_maxima_and_two_modes_have_a_plain_calls_cautions():
    """The rate is one of two values that are nearly alike, so the data can hardly tell which sign x has."""
    ranges = {"x": (-np.inf, np.inf)}
    family = families.Family(
        "two", ranges, log_reliability=lambda t, p: -t * (p["x"] ** 2 + 0.01 * jnp.tanh(p["x"]) + 0.02)
    )
    prior = {"x": dist.Normal(0.0, 2.0)}
    estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes(prior)}
    (mle, bayes), tests = run(rel.Study(family, {"x": 1.0}, [plans.Complete(12)], estimators, ["x"], 6))
    with quiet():
        fits = [rel.mle(family, data) for data in tests]
        posts = [rel.posterior(family, data, prior).assess("x") for data in tests]
    assert mle.status.tolist() == [fit.status.name for fit in fits]
    assert bayes.status.tolist() == [post.status.name for post in posts] and "OK" not in bayes.status.tolist()


@pytest.mark.long
def test_a_table_answers_for_two_close_modes_with_a_plain_calls_caution(plain):
    """The rate is least where x is 0, so x has a mode on each side, and the valley between them is shallow."""
    family = families.Family(
        "two", {"x": (-np.inf, np.inf)}, log_reliability=lambda t, p: -t * (0.6 + 0.4 * jnp.hypot(0.3, p["x"]))
    )
    prior = {"x": dist.Normal(0.2, 2.0)}
    study = rel.Study(family, {"x": 0.5}, [plans.Complete(30)], {"Bayes": rel.Bayes(prior)}, ["x"], 12)
    (found,), tests = run(study)
    assert not plain and {"OK", "SECOND_MODE"} == set(found.status)
    with quiet():
        assert found.status.tolist() == [rel.posterior(family, data, prior).status.name for data in tests]
    x, (failures, exposure) = np.linspace(-14.0, 14.0, 2801), conjugate(tests, 0.0, 0.0)
    rate = 0.6 + 0.4 * np.hypot(0.3, x)
    mass = special.softmax(np.outer(failures, np.log(rate)) - np.outer(exposure, rate) - (x - 0.2) ** 2 / 8, axis=1)
    close(found.estimate, mass @ x, rtol=0, atol=1e-6)


def by_group(data, name, value):
    chosen = [data.conditions[kind][name] for kind in ("exact", "right")]
    masks = [column.equal(value) if name == "group" else column == value for column in chosen]
    blocks = list(zip((data.exact, data.right), masks, strict=True))
    return data.exact.count @ masks[0], sum((rows.count * mask) @ rows.time for rows, mask in blocks)


@pytest.mark.long
def test_groups_under_different_plans(plain):
    model, prior = models.Groups({"x": RATE, "y": RATE}), dict.fromkeys(["x.rate", "y.rate"], dist.Gamma(2.0, 1.0))
    plan = plans.Arms([(plans.TypeI(20, 1.0), {"group": "x"}), (plans.ProgressiveTypeII([1] * 10), {"group": "y"})])
    study = rel.Study(model, {"x.rate": 1.0, "y.rate": 2.0}, [plan], {"B": rel.Bayes(prior)}, list(prior), 20, 0.9)
    found, tests = run(study)
    assert not plain
    for rows, group in zip(found, "xy", strict=True):
        failures, exposure = np.transpose([by_group(data, "group", group) for data in tests])
        law = stats.gamma(2 + failures, scale=1 / (1 + exposure))
        close([rows.estimate, rows.low], [law.mean(), law.ppf(0.05)], rtol=2e-5)


@pytest.mark.long
def test_competing_modes(plain):
    model, prior = (
        models.CompetingRisks({"x": RATE, "y": RATE}),
        dict.fromkeys(["x.rate", "y.rate"], dist.Gamma(2.0, 1.0)),
    )
    study = rel.Study(model, {"x.rate": 1.0, "y.rate": 2.0}, [PLAN], {"B": rel.Bayes(prior)}, ["x.rate"], 20)
    (found,), tests = run(study)
    failures = np.array([data.exact.count @ data.conditions["exact"]["cause"].equal("x") for data in tests])
    assert not plain
    close(found.estimate, (2 + failures) / conjugate(tests, 0.0, 1.0)[1], rtol=1e-6)


@pytest.mark.long
def test_a_step_in_stress_is_the_end_of_a_piece(plain):
    model = models.Regression(families.exponential, rate=terms.Linear("x"))
    plan = plans.Arms([(plans.TypeII(40, 32), {"x": rel.Steps([0.5], [0, 1])})])
    prior = {"rate.intercept": dist.Normal(0.0, 1.0), "rate.x": dist.Normal(0.0, 1.0)}
    truth = {"rate.intercept": -0.5, "rate.x": 1.0}
    (found,), tests = run(rel.Study(model, truth, [plan], {"B": rel.Bayes(prior)}, ["rate.x"], 10, 0.9))
    first, slope = np.meshgrid(*[np.linspace(-4, 4, 161)] * 2)
    assert not plain
    for data, estimate in zip(tests, found.estimate, strict=True):
        time, units = (np.concatenate(pair) for pair in zip(data.exact, data.right, strict=True))
        late = data.exact.count @ (data.exact.time > 0.5)
        exposure = np.exp(first) * (units @ np.minimum(time, 0.5) + np.exp(slope) * (units @ np.maximum(time - 0.5, 0)))
        mass = special.softmax(32 * first + late * slope - exposure - (first**2 + slope**2) / 2)
        close(estimate, np.sum(mass * slope), rtol=1e-5)


@pytest.mark.long
def test_inspections_need_no_knots(plain):
    bayes = rel.Bayes({"rate": dist.Gamma(2.0, 1.0)})
    (found,), tests = run(
        rel.Study(RATE, {"rate": 1.0}, [plans.Inspection(30, [0.4, 0.9, 1.5])], {"B": bayes}, ["rate"], 10)
    )
    rate = np.exp(np.linspace(-4, 3, 701))[:, None]
    assert not plain
    for data, estimate in zip(tests, found.estimate, strict=True):
        between = np.log(np.exp(-rate * data.lower.time) - np.exp(-rate * data.upper.time)) @ data.lower.count
        ends = np.log(-np.expm1(-rate * data.left.time)) @ data.left.count - rate * data.right.time @ data.right.count
        close(estimate, special.softmax(between + ends + np.ravel(2 * np.log(rate) - rate)) @ rate.ravel(), rtol=1e-6)


@pytest.mark.long
def test_a_drawn_truth_and_e_bayes(plain):
    prior = {"rate": dist.Gamma(2.0, 1.0)}
    e_bayes = rel.EBayes(lambda h: {"rate": dist.Gamma(2.0, h["b"])}, {"b": dist.Uniform(0.0, 1.0)})
    (bayes, averaged), tests = run(rel.Study(RATE, prior, [PLAN], {"B": rel.Bayes(prior), "E": e_bayes}, ["rate"], 40))
    shape, exposure = conjugate(tests, 2.0, 0.0)
    assert not plain
    close([bayes.estimate, averaged.estimate], [shape / (1 + exposure), shape * np.log1p(1 / exposure)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [methods.Lindley(), pytest.param(methods.TierneyKadane(), marks=pytest.mark.exhaustive)]
)
def test_an_expansion_takes_its_diagnosis_from_a_table(plain, method):
    (found,), tests = run(rel.Study(LOG_LOGISTIC, TRUTH, [PLAN], {"B": rel.Bayes(PRIOR, method=method)}, ["a"], 4))
    assert not plain
    close(found.estimate, [rel.posterior(LOG_LOGISTIC, data, PRIOR, method).estimate("a") for data in tests], rtol=1e-8)


@pytest.mark.slow
def test_a_bootstraps_resamples_share_a_table_and_give_a_plain_calls_limits():
    estimator = rel.MaximumLikelihood("bootstrap-t", resamples=200)
    study = rel.Study(LOG_LOGISTIC, TRUTH, [PLAN], {"MLE": estimator}, ["a"], 3, level=0.9)
    (found,), tests = run(study)
    cell = study.design.cells[0]
    for index, data in enumerate(tests):
        key = cell.estimations()[0].key(cell.simulation(KEY)(np.uint32(index)))
        limits = rel.mle(LOG_LOGISTIC, data).interval("a", 0.9, "bootstrap-t", plan=PLAN, key=key, resamples=200)
        close([found.low[index], found.high[index]], limits, rtol=1e-7)


@pytest.mark.slow
def test_nearly_all_resamples_of_a_steep_family_start_from_their_table(plain):
    plan, estimator = plans.ProgressiveTypeII([12] + [0] * 23), rel.MaximumLikelihood("bootstrap-t", resamples=200)
    study = rel.Study(zoo_family("power Lindley"), {"a": 1.5, "b": 1.0}, [plan], {"MLE": estimator}, ["a"], 10, 0.95)
    assert study.run(jax.random.key(0)).rows()[0]["failed"] == 0 and sum(plain) < 0.02 * 10 * 200


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["power Lindley", "alpha-power exponential", "Kumaraswamy", "modified Weibull"])
def test_the_zoos_sweeps_agree_with_the_plain_methods(name):
    assert all(found.same.all() for found in sweeps.agreement(name, 60).values())


def test_a_finished_cells_table_is_freed_without_the_collector(monkeypatch):
    tables, usual = [], laying.Layer.usual

    def watched(self, pilot):
        laid = usual(self, pilot)
        tables.append(weakref.ref(laid.table.terms))
        return laid

    monkeypatch.setattr(laying.Layer, "usual", watched)
    monkeypatch.setattr(kept_tables, "recall", lambda name, pilot, lay: lay())
    truths = [{"rate": rate} for rate in (1.0, 2.0, 3.0, 4.0, 5.0)]
    study = rel.Study(RATE, truths, [PLAN], {"Bayes": rel.Bayes({"rate": dist.Gamma(2.0, 1.0)})}, ["rate"], 8)
    gc.disable()
    try:
        study.run(KEY)
        assert len(tables) == 5 and sum(table() is not None for table in tables) <= 3
    finally:
        gc.enable()
