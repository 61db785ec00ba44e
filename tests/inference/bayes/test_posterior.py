"""Posterior summaries against closed forms and brute force, and results that do not exist."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, Status, datasets, families, losses, methods, priors, targets
from jaxrel._inference.bayes.mcmc import diagnostics
from jaxrel._numerics.log_gamma import log_gamma_draws
from tests.support import BURR, BURR_DATA, BURR_PRIOR, DATA, KEY, KIE_PRIOR, TRIANGLE, close, quiet, triangle_data

DATA_3 = LifeData.from_times([1.0, 2.0, 4.0, 5.0], failed=[1, 1, 1, 0])
GAMMA = {"rate": dist.Gamma(2.0, 3.0)}
EXACT = stats.gamma(5, scale=1 / 15)
NIST = datasets.nist_8413()
FLAT = {"shape": priors.Power(1), "scale": priors.Power(1)}


@pytest.mark.long
def test_every_summary_of_a_gamma_posterior():
    post, x = rel.posterior(families.exponential, DATA_3, GAMMA), np.array([-1, 0.05, 0.3, 0.9])
    close(post.cdf("rate", x), EXACT.cdf(x))
    close(post.pdf("rate", x), EXACT.pdf(x))
    close(post.quantile("rate", [0.001, 0.7]), EXACT.ppf([0.001, 0.7]))
    close(post.predictive_reliability([0.0, 2.0]), [1, (15 / 17) ** 5])
    close(post.log_marginal_likelihood, np.log(9 * special.gamma(5) / 15**5))
    for loss, best in [
        (losses.SquaredError(), 1 / 3),
        (losses.Linex(2.0), 2.5 * np.log(17 / 15)),
        (losses.Entropy(1.0), 4 / 15),
        (losses.Precautionary(), 30**0.5 / 15),
        (losses.Absolute(), EXACT.median()),
    ]:
        result = post.assess("rate", loss)
        parts = [
            EXACT.expect(lambda g, loss=loss, d=best: float(loss(d, g)), lb=a, ub=b) for a, b in ((0, best), (best, 5))
        ]
        close([result.value, result.risk], [best, sum(parts)])
        assert abs(result.value - best) <= result.error + 1e-11


@given(st.floats(0.05, 200), st.floats(1e-3, 1e3), st.integers(-9, 9))
def test_quadrature_places_its_nodes_for_any_prior_and_unit(shape, rate, power):
    unit = 10.0**power
    data = LifeData.from_times([3 * unit], failed=0)
    post = rel.posterior(families.exponential, data, {"rate": dist.Gamma(shape, rate * unit)})
    close(post.estimate("rate"), shape / (rate + 3) / unit)
    close(post.estimate("rate", losses.Linex(1.0)), shape * np.log1p(1 / (rate + 3) / unit), rtol=1e-5)


@pytest.mark.parametrize("nodes", [41, 201])
def test_linex_keeps_its_digits_for_any_size_of_exponent(nodes):
    post = rel.posterior(families.exponential, DATA_3, GAMMA, methods.Quadrature(nodes))
    for a in (1e-200, -1e-30, 1e-16, -1e-9, 1e-3, 2.0, -3.0, 8.0):
        close(post.estimate("rate", losses.Linex(a)), 5 * np.log1p(a / 15) / a, rtol=1e-7)


@pytest.mark.parametrize("method", [methods.Quadrature(), methods.Metropolis()], ids=repr)
def test_linex_of_a_tiny_or_zero_target(method):
    post = rel.posterior(families.exponential, DATA_3, GAMMA, method, KEY)
    close([post.estimate("rate", losses.Linex(a)) for a in (1e-31, -1e-40)], EXACT.mean(), rtol=0.02)
    bounded = rel.posterior(TRIANGLE, triangle_data("ehtd_stopped_at_r"), {"lam": dist.Gamma(3.0, 3.0)}, method, KEY)
    assert [bounded.estimate(targets.reliability(2.0), losses.Linex(a)) for a in (-0.3, 2.0)] == [0, 0]


@pytest.mark.parametrize("t", [1e2, 1e4, 1e8])
def test_a_mean_far_in_a_tail_is_right_or_flagged(t):
    prior = {"p": dist.Uniform(1 - 1e-9, 1 + 1e-9), "theta": dist.Gamma(200.0, 3.0)}
    with quiet():
        found = rel.posterior(families.weibull_rate, DATA_3, prior).assess(targets.reliability(t), losses.Entropy(-0.1))
    if found.status != Status.INACCURATE or t == 1e2:
        close(found.value, (15 / (15 + t / 10)) ** 2030, rtol=1e-5)
        assert found.status == Status.OK


def test_an_hpd_interval_and_mode_at_the_end_of_the_range():
    post = rel.posterior(families.exponential, LifeData.from_times([3.0], failed=0), {"rate": dist.Gamma(0.8, 1.0)})
    close(post.interval("rate", 0.9, "hpd"), [0, stats.gamma.ppf(0.9, 0.8, scale=0.25)])
    assert post.mode("rate") == 0


def test_lognormal_under_its_reference_prior_is_students_t():
    logs = np.log([1.0, 2.0, 4.0, 5.0, 9.0, 3.0])
    post = rel.posterior(families.lognormal, LifeData.from_times(np.exp(logs) / 9), lambda p: -jnp.log(p["sigma"]))
    centre, error = logs.mean() - np.log(9), logs.std(ddof=1) / 6**0.5
    close(post.assess("mu")[::3], [centre, error**2 * 5 / 3], rtol=1e-5)
    close(post.interval("mu"), stats.t.interval(0.95, 5, centre, error), rtol=1e-5)
    z = stats.norm.ppf(0.1)
    close(
        post.interval(targets.quantile(0.1)),
        np.exp(centre + error * stats.nct.ppf([0.025, 0.975], 5, z * 6**0.5)),
        1e-4,
    )
    with pytest.warns(rel.ReliabilityWarning, match="does not exist"):
        assert np.isnan(post.estimate(targets.mean_life()))


def test_weibull_reliability_interval_against_one_dimensional_integrals():
    t = NIST.exact.time[:10] / 500

    def weighted(p, level):
        exposure = (t**p).sum() + 10
        below = 1.0 if level is None else stats.gamma.sf(-np.log(level) * exposure / 0.4**p, 10)
        return p**8 * np.prod(t**p) * (15 / exposure) ** 10 * below

    def cdf(level):
        return integrate.quad(weighted, 0, 15, (level,))[0] / integrate.quad(weighted, 0, 15, (None,))[0]

    low, high = rel.posterior(families.weibull, NIST, FLAT).interval(targets.reliability(200.0))
    close([cdf(float(low)), cdf(float(high))], [0.025, 0.975])


@pytest.mark.parametrize("nodes", [41, 201])
def test_vague_priors_with_few_failures(nodes):
    t, prior = (
        np.array([1100.0, 2900, 3300, 4700, 5200]),
        {"shape": dist.Gamma(1e-3, 1e-3), "scale": dist.Gamma(1e-3, 1e-7)},
    )
    shape, scale = np.geomspace(0.005, 20, 900)[:, None], np.geomspace(100, 1e9, 3000)
    log_density = (
        sum(np.log(shape) + shape * np.log(x / scale) - (x / scale) ** shape for x in t) - 15 * (t[-1] / scale) ** shape
    )
    weight = np.exp(log_density + 1e-3 * (np.log(shape * scale) - shape) - 1e-7 * scale)
    data = rel.plans.TypeII(20, 5).observe(t)
    post = rel.posterior(families.weibull, data, prior, methods.Quadrature(nodes))
    close(post.estimate("shape"), (weight * shape).sum() / weight.sum())


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_finite_mean_is_not_taken_for_an_infinite_one(unit):
    t, shape, scale = NIST.exact.time[:10], np.geomspace(0.02, 12, 400)[:, None], np.geomspace(20, 1e6, 2000)
    log_density = sum(stats.weibull_min.logpdf(x, shape, scale=scale) for x in t) - 10 * (500 / scale) ** shape
    weight = np.exp(log_density - 2 * shape - (np.log(scale) - 6.5) ** 2 / 2) * shape**4
    prior = {"shape": dist.Gamma(4.0, 2.0), "scale": dist.LogNormal(6.5 + np.log(unit), 1.0)}
    post = rel.posterior(families.weibull, rel.plans.TypeI(20, 500 * unit).observe(t * unit), prior)
    close(post.estimate("scale"), unit * (weight * scale).sum() / weight.sum())


def test_a_half_cauchy_prior_on_the_scale_of_inspection_data():
    """At small shapes the integrand is level far beyond where the prior's own formula overflows."""
    edges, counts = np.array([0, 0.5, 1, 1.5, np.inf]), np.array([2, 2, 3, 1])
    shape, scale = np.exp(np.linspace(-9, 4, 400))[:, None], np.exp(3 * np.sinh(np.linspace(-4, 5.3, 1500)))
    with np.errstate(over="ignore"):
        chances = -np.diff(stats.weibull_min.sf(edges[:, None, None], shape, scale=scale), axis=0)
    weights = np.prod(chances ** counts[:, None, None], axis=0) * stats.gamma.pdf(shape, 2) * shape
    weights *= stats.halfcauchy.pdf(scale, scale=2) * scale * np.cosh(np.linspace(-4, 5.3, 1500))
    prior = {"shape": dist.Gamma(2.0, 1.0), "scale": dist.HalfCauchy(2.0)}
    post = rel.posterior(families.weibull, LifeData.from_intervals(edges[:-1], edges[1:], counts), prior)
    close(post.estimate("scale"), np.sum(weights * scale) / np.sum(weights), rtol=1e-5)


def test_joint_posterior_of_lam_and_sigma():
    data = triangle_data("ehtd_stopped_at_T")
    t, (x, w) = data.exact.time[:15, None, None], np.polynomial.legendre.leggauss(300)
    lam, sigma = 2 * (x[:, None] + 1), 0.5 + 0.75 * (x + 1)
    log_density = (np.log(2 * lam * (1 - t / sigma) / sigma) + (lam - 1) * np.log(1 - (1 - t / sigma) ** 2)).sum(axis=0)
    weight = np.exp(log_density - 3 * lam) * lam**2 * (1 - (1 - (1 - 0.5 / sigma) ** 2) ** lam) ** 5 * np.outer(w, w)
    post = rel.posterior(families.ehtd, data, {"lam": dist.Gamma(3.0, 3.0), "sigma": dist.Uniform(0.0, 2.0)})
    close([post.estimate("lam"), post.estimate("sigma")], [(weight * v).sum() / weight.sum() for v in (lam, sigma)])


@pytest.mark.parametrize(
    ("family", "data", "prior"),
    [
        (families.exponential, "no_failures.csv", {"rate": priors.Power(1)}),
        (families.weibull, "no_failures.csv", FLAT),
        (families.weibull, "one_failure.csv", FLAT),
        (families.weibull, "all_tied.csv", FLAT),
        (families.kie, "steep.csv", dict.fromkeys(["a", "b", "lam"], priors.Power(1))),
    ],
)
def test_improper_posteriors(family, data, prior):
    with pytest.warns(rel.ReliabilityWarning, match="improper"):
        post = rel.posterior(family, rel.read(DATA / data), prior)
        assert np.isnan(post.estimate(family.free[0]))
    assert post.status == Status.IMPROPER_POSTERIOR


@pytest.mark.parametrize("method", [methods.Metropolis(), methods.TierneyKadane()], ids=repr)
def test_other_methods_see_an_improper_posterior(method):
    with pytest.warns(rel.ReliabilityWarning, match="improper"):
        post = rel.posterior(TRIANGLE, LifeData.from_times([0.1], 0, 5), {"lam": priors.Power(1)}, method, KEY)
    assert post.status == Status.IMPROPER_POSTERIOR


def test_expectations_on_either_side_of_existence():
    post = rel.posterior(families.exponential, DATA_3, GAMMA)
    close(post.estimate("rate", losses.Linex(-14.0)), 5 * np.log(15) / 14)
    close(post.estimate("rate", losses.Entropy(4.5)), (special.gamma(0.5) / 24) ** (-1 / 4.5) / 15)
    for loss in (losses.Linex(-15.0), losses.Linex(-15.1), losses.Entropy(5.0), losses.Entropy(6.0)):
        with pytest.warns(rel.ReliabilityWarning, match="does not exist"):
            assert np.isnan(post.estimate("rate", loss))


def test_the_mean_life_of_a_heavy_tail_does_not_exist():
    with pytest.warns(rel.ReliabilityWarning, match="does not exist"):
        assert np.isnan(rel.posterior(BURR, BURR_DATA, BURR_PRIOR).estimate(targets.mean_life()))


def test_a_coarse_rule_under_jit_says_so():
    def status(data):
        return rel.posterior(families.exponential, data, {"rate": dist.Gamma(0.05, 1.0)}, methods.Quadrature(11))

    assert jax.jit(lambda data: status(data).assess("rate").status)(LifeData.from_times([3.0], 0)) == Status.INACCURATE


def test_breakdowns_of_the_expansions():
    with quiet():
        strong = rel.posterior(families.exponential, DATA_3, {"rate": dist.Gamma(2.0, 100.0)}, methods.Lindley())
        outside = rel.posterior(families.exponential, DATA_3, {"rate": dist.Uniform(1.0, 2.0)}, methods.Lindley())
        edge = rel.posterior(families.exponential, DATA_3, {"rate": dist.Uniform(1.0, 2.0)}, methods.TierneyKadane())
        assert strong.assess("rate").status == Status.OUT_OF_RANGE
    assert outside.status == edge.status == Status.BOUNDARY_MODE
    with pytest.raises(ValueError, match="expectations only"):
        strong.median("rate")


def test_tierney_kadane_on_a_target_of_either_sign():
    post = rel.posterior(families.exponential, DATA_3, GAMMA, methods.TierneyKadane())
    # Stirling's series for the digamma function, which is what Laplace's method gives here.
    close(post.estimate(lambda params: jnp.log(params["rate"])), np.log(4 / 15) + 1 / 8)


@pytest.mark.long
def test_lindley_on_kie_uses_the_induced_prior_on_s():
    def induced(params):
        u = np.linspace(-6, 6, 400)
        log_s = jnp.log(params["s"])
        return 2 * log_s + jax.nn.logsumexp(-u - np.exp(u) - jnp.exp(log_s - u)) + KIE_PRIOR["b"].log_prob(params["b"])

    direct, reduced = (
        rel.posterior(families.kie, datasets.carbon_fibres(), p, methods.Lindley()) for p in (KIE_PRIOR, induced)
    )
    close(direct.estimate("b"), reduced.estimate("b"))
    with pytest.warns(rel.ReliabilityWarning, match="only the product"):
        assert np.isnan(direct.estimate("a"))


@pytest.mark.long
def test_sampler_evidence_export_and_poor_mixing():
    post = rel.posterior(families.exponential, DATA_3, GAMMA, methods.Metropolis(gibbs=False), KEY)
    close(post.log_marginal_likelihood, np.log(9 * special.gamma(5) / 15**5), atol=0.01)
    close(post.cdf("rate", 0.3), EXACT.cdf(0.3), atol=0.04)
    assert 0.35 < post.diagnostics.acceptance < 0.55
    assert "R-hat" in repr(post) and "<table>" in post._repr_html_()
    with pytest.warns(rel.ReliabilityWarning, match="mixed poorly"):
        rel.posterior(families.exponential, DATA_3, GAMMA, methods.Metropolis(20, 0, gibbs=False), KEY)
    with pytest.warns(rel.ReliabilityWarning, match="so heavy a tail"):
        assert np.isnan(post.estimate("rate", losses.Entropy(4.9)))
    pytest.importorskip("arviz")
    close(post.to_arviz().posterior["rate"].mean(), post.estimate("rate"))


def test_a_sampler_gives_no_result_beyond_its_draws():
    post = rel.posterior(families.exponential, DATA_3, GAMMA, methods.Metropolis(gibbs=False), KEY)
    with pytest.warns(rel.ReliabilityWarning, match="too few draws"):
        found = post.quantile("rate", [1e-6, 0.01, 0.9995, 0.9999])
    assert np.isnan(found).tolist() == [True, False, False, True]
    close(found[1:3], EXACT.ppf([0.01, 0.9995]), rtol=0.15)
    for kind in ("equal-tailed", "hpd"):
        with pytest.warns(rel.ReliabilityWarning, match="too few draws"):
            assert np.isnan(post.interval("rate", 0.9999, kind)).all()
    with quiet():
        means = post.assess(targets.reliability([20.0, 300.0, 1e4]))
    assert means.status.tolist() == [Status.OK, Status.TOO_FEW_DRAWS, Status.TOO_FEW_DRAWS]
    close(means.value[0], (15 / 35) ** 5, rtol=0.1)


def test_diagnostics_match_numpyro():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    for index in range(1, 2000):
        draws[:, index] += 0.7 * draws[:, index - 1]
    close(jax.jit(diagnostics.split_r_hat)(draws), numpyro.diagnostics.split_gelman_rubin(draws))
    close(jax.jit(diagnostics.effective_size)(draws), numpyro.diagnostics.effective_sample_size(draws.reshape(8, -1)))


@pytest.mark.parametrize("shape", [0.2, 1.0, 30.0])
def test_gamma_draws(shape):
    assert stats.kstest(jax.jit(log_gamma_draws)(KEY, np.full(20_000, shape)), stats.loggamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("jumps", [False, True])
def test_a_step_of_the_kernel_keeps_its_target(jumps):
    """Exact draws from a skewed density, off the jumps' centre, must still follow it after some moves."""
    kernel = methods.RandomWalk(lambda z: jnp.sum(jnp.exp(z) - 2 * z), jumps=jumps)

    def moved(key, z):
        state = kernel.init(key, 0, z, (), {})
        return jax.lax.fori_loop(0, 12, lambda _, state: kernel.sample(state, (), {}), state).z

    start = np.log(np.random.default_rng(0).gamma(2, size=(40_000, 2)))
    end = jax.jit(jax.vmap(moved))(jax.random.split(KEY, len(start)), start)
    assert np.mean(end != start) > 0.8 and stats.kstest(end.ravel(), stats.loggamma(2).cdf).pvalue > 1e-3


def test_jumps_give_more_effective_draws():
    sizes = [
        rel.posterior(
            BURR, BURR_DATA, BURR_PRIOR, methods.Metropolis(gibbs=False, jumps=jumps), KEY
        ).diagnostics.effective_size["k"]
        for jumps in (False, True)
    ]
    assert sizes[1] > 2 * sizes[0]


@pytest.mark.parametrize("chains", [1, 3])
def test_the_kernel_inside_numpyro(chains):
    kernel, options = methods.RandomWalk(lambda z: jnp.sum((z - 1) ** 2) / 2), {"chain_method": "vectorized"}
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=500, num_samples=8000, num_chains=chains, progress_bar=False, **options
    )
    mcmc.run(KEY, init_params=jnp.zeros((chains, 2)).squeeze())
    close([mcmc.get_samples().mean(), mcmc.get_samples().std()], [1, 1], atol=0.1)
    assert len(np.unique(mcmc.get_samples(group_by_chain=True)[:, -1, 0])) == chains


def test_a_family_inside_numpyro():
    def model():
        rate = numpyro.sample("rate", GAMMA["rate"])
        numpyro.factor("data", rel.log_likelihood(families.exponential, DATA_3, {"rate": rate}))

    density = jax.jit(lambda rate: numpyro.infer.util.log_density(model, (), {}, {"rate": rate})[0])
    close(density(0.5) - density(0.2), EXACT.logpdf(0.5) - EXACT.logpdf(0.2))


def test_compare_methods():
    table = rel.compare_methods(BURR, BURR_DATA, BURR_PRIOR, methods=[methods.Lindley(), methods.Metropolis()])
    assert table.method.tolist() == ["Quadrature()", "Lindley()", "Metropolis()"]
    close(table.distance[:2], [0, 3.009773628 - 2.8952351])
    assert abs(table.distance[2]) < 4 * table.error[2]


def test_a_users_own_loss():
    class Relative(losses.Loss):
        def __call__(self, estimate, truth):
            return (estimate - truth) ** 2 / truth

        def log_transform(self, value, log_value):
            return -log_value

        def inverse(self, log_expectation):
            return jnp.exp(-log_expectation)

    best = optimize.minimize_scalar(lambda d: EXACT.expect(lambda g: (d - g) ** 2 / g))
    close(rel.posterior(families.exponential, DATA_3, GAMMA).assess("rate", Relative())[::3], [best.x, best.fun], 1e-5)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ({"k": dist.Gamma(1.0, 1.0), "z": dist.Gamma(1.0, 1.0)}, {}, "unknown parameter 'z'"),
        ({}, {}, "no prior on k"),
        ({**BURR_PRIOR, "c": dist.Gamma(1.0, 1.0)}, {}, "c, which is fixed"),
        ({"k": stats.gamma(1)}, {}, "NumPyro distribution"),
        ({"k": dist.Gamma(0.0, 1.0, validate_args=False)}, {}, "priors.Power"),
        (BURR_PRIOR, {"method": methods.NUTS()}, "needs one random key"),
        (BURR_PRIOR, {"method": "nuts"}, "one of jaxrel.methods"),
    ],
)
def test_bad_input(prior, options, message):
    with pytest.raises(ValueError, match=message):
        rel.posterior(BURR, BURR_DATA, prior, **options)
