"""Priors keep their true range, or are refused. The expected values are SciPy's integrals."""

import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import integrate, optimize, special, stats

import jaxrel as rel
from jaxrel import LifeData, Status, families, losses, methods, priors
from tests.support import KEY, close, compilations, quiet

DATA = LifeData.from_times([0.2, 0.5, 0.9, 1.4, 2.0], failed=[1, 1, 1, 1, 0])
INF = np.inf


def integral(pdf, breaks, function=lambda rate: 1.0, upto=INF):
    """Of function x prior x the exponential likelihood of DATA."""
    edges = sorted({0.0, min(upto, 80.0), *(x for x in (*breaks, 1.0, 5.0) if 0 < x < min(upto, 80.0))})
    pieces = (
        integrate.quad(lambda r: function(r) * pdf(r) * r**4 * np.exp(-5 * r), a, b, epsabs=0, epsrel=1e-10, limit=200)
        for a, b in itertools.pairwise(edges)
    )
    return sum(value for value, _ in pieces)


def mean(pdf, breaks):
    return integral(pdf, breaks, lambda rate: rate) / integral(pdf, breaks)


def solve(prior, method=None):
    return rel.posterior(families.exponential, DATA, {"rate": prior}, method, KEY)


def mixture(weights, *parts):
    return dist.MixtureGeneral(dist.Categorical(probs=np.array(weights)), list(parts), support=constraints.real)


def between(frozen, low, high):
    return lambda x: frozen.pdf(x) * (low < x < high) / (frozen.cdf(high) - frozen.cdf(low)), [low, high]


def scipy(frozen, *corners):
    return frozen.pdf, [*frozen.support(), *corners]


def relaxed_bernoulli(x):
    return stats.logistic.pdf(special.logit(x), 0.25, 0.5) / (x * (1 - x)) if 0 < x < 1 else 0.0


def polya_gamma(x):
    odd = 2 * np.arange(40) + 1
    return (
        np.sum((-1) ** (odd // 2) * odd * np.exp(-(odd**2) / (8 * x))) / (2 * np.pi * x**3) ** 0.5
        if 0.004 < x < 2.5
        else 0.0
    )


GAMMA, NORMAL = stats.gamma(3, scale=0.5), stats.norm(1, 0.7)
BARE = {
    "AsymmetricLaplace": ((1.0, 0.5, 1.5), scipy(stats.laplace_asymmetric(1.5, 1, 0.5), 1)),
    "AsymmetricLaplaceQuantile": ((1.2, 0.3, 0.2), scipy(stats.laplace_asymmetric(0.5, 1.2, 0.75), 1.2)),
    "Beta": ((2.0, 3.0), scipy(stats.beta(2, 3))),
    "BetaProportion": ((0.6, 5.0), scipy(stats.beta(3, 2))),
    "Cauchy": ((1.0, 0.7), scipy(stats.cauchy(1, 0.7))),
    "Chi2": ((3.0,), scipy(stats.chi2(3))),
    "Dagum": ((2.0, 3.0, 1.5), scipy(stats.burr(3, 2, scale=1.5))),
    "DoublyTruncatedPowerLaw": ((-2.5, 0.7, 3.0), scipy(stats.truncpareto(1.5, 3 / 0.7, scale=0.7))),
    "Exponential": ((0.8,), scipy(stats.expon(scale=1.25))),
    "Gamma": ((3.0, 2.0), scipy(GAMMA)),
    "Gompertz": ((0.5, 0.8), scipy(stats.gompertz(0.5, scale=1.25))),
    "Gumbel": ((1.0, 0.7), scipy(stats.gumbel_r(1, 0.7))),
    "HalfCauchy": ((1.5,), scipy(stats.halfcauchy(scale=1.5))),
    "HalfNormal": ((1.5,), scipy(stats.halfnorm(scale=1.5))),
    "ImproperUniform": ((constraints.interval(0.6, 2), (), ()), (lambda x: 1.0 * (0.6 < x < 2), [0.6, 2])),
    "InverseGamma": ((3.0, 2.0), scipy(stats.invgamma(3, scale=2))),
    "Kumaraswamy": ((2.0, 3.0), (lambda x: 6 * x * (1 - x * x) ** 2 * (0 < x < 1), [0, 1])),
    "Laplace": ((0.9, 0.5), scipy(stats.laplace(0.9, 0.5), 0.9)),
    "LeftTruncatedDistribution": ((dist.Normal(1.0, 0.7), 0.8), between(NORMAL, 0.8, INF)),
    "LeftTruncatedGamma": ((dist.Gamma(3.0, 2.0), 0.8), between(GAMMA, 0.8, INF)),
    "Levy": ((0.4, 0.7), scipy(stats.levy(0.4, 0.7))),
    "LogNormal": ((0.2, 0.6), scipy(stats.lognorm(0.6, scale=np.exp(0.2)))),
    "LogUniform": ((0.7, 3.0), scipy(stats.loguniform(0.7, 3))),
    "Logistic": ((1.0, 0.7), scipy(stats.logistic(1, 0.7))),
    "LowerTruncatedPowerLaw": ((-2.5, 0.7), scipy(stats.pareto(1.5, scale=0.7))),
    "Normal": ((1.0, 0.7), scipy(NORMAL)),
    "Pareto": ((0.7, 2.0), scipy(stats.pareto(2, scale=0.7))),
    "RelaxedBernoulliLogits": ((2.0, 0.5), (relaxed_bernoulli, [0, 1])),
    "RightTruncatedDistribution": ((dist.Normal(1.0, 0.7), 1.2), between(NORMAL, -INF, 1.2)),
    "RightTruncatedGamma": ((dist.Gamma(3.0, 2.0), 1.2), between(GAMMA, 0, 1.2)),
    "SoftLaplace": ((1.0, 0.7), scipy(stats.hypsecant(1, 0.7))),
    "StudentT": ((4.0, 1.0, 0.7), scipy(stats.t(4, 1, 0.7))),
    "TruncatedPolyaGamma": ((), (polya_gamma, [0.004, 2.5])),
    "TwoSidedTruncatedDistribution": ((dist.Normal(1.0, 0.7), 0.8, 1.6), between(NORMAL, 0.8, 1.6)),
    "TwoSidedTruncatedGamma": ((dist.Gamma(3.0, 2.0), 0.8, 1.6), between(GAMMA, 0.8, 1.6)),
    "Uniform": ((-0.5, 1.3), scipy(stats.uniform(-0.5, 1.8))),
    "VonMises": ((1.0, 2.0), (lambda x: stats.vonmises.pdf(x, 2, 1) * (abs(x) < np.pi), [-np.pi, np.pi])),
    "Weibull": ((1.5, 2.0), scipy(stats.weibull_min(2, scale=1.5))),
}
TRUNCATABLE = ["Cauchy", "Gamma", "Laplace", "Logistic", "Normal", "SoftLaplace", "StudentT"]


def wrap(wrapper, d, pdf, breaks):
    """The wrapped distribution, its density, and where that is not smooth."""
    match wrapper:
        case "bare" | "masked true":
            return d if wrapper == "bare" else d.mask(True), pdf, breaks
        case "truncated":
            kind = dist.TwoSidedTruncatedGamma if isinstance(d, dist.Gamma) else dist.TruncatedDistribution
            return kind(d, low=0.6, high=1.7), lambda x: pdf(x) * (0.6 < x < 1.7), [*breaks, 0.6, 1.7]
        case "transformed":
            moved = dist.TransformedDistribution(d, transforms.AffineTransform(0.5, 1.5))
            return moved, lambda x: pdf((x - 0.5) / 1.5), [0.5 + 1.5 * x for x in breaks]
        case "folded":
            folded = dist.FoldedDistribution(dist.TransformedDistribution(d, transforms.AffineTransform(1.1, -2.0)))
            return folded, lambda x: pdf((1.1 - x) / 2) + pdf((1.1 + x) / 2), [abs(1.1 - 2 * x) for x in breaks]
        case "mixed":
            both = mixture([0.7, 0.3], d, dist.Uniform(1.0, 2.0))
            return both, lambda x: 0.7 * pdf(x) + 0.3 * (1 < x < 2), [*breaks, 1, 2]
    ends = breaks[:2] if d.__class__ is not dist.TruncatedPolyaGamma else [0, 2.5]
    return d.mask(False), lambda x: 1.0 * (ends[0] < x < ends[1]), ends


WRAPPERS = ["bare", "transformed", "folded", "mixed", "masked false", "masked true"]
QUICK = {
    ("Pareto", "transformed"),
    ("Beta", "folded"),
    ("Gamma", "mixed"),
    ("Levy", "masked false"),
    ("Laplace", "truncated"),
}


def crossing():
    """The slow run takes every distribution under one wrapper, in turn."""
    for (i, name), (j, wrapper) in itertools.product(enumerate(BARE), enumerate([*WRAPPERS, "truncated"])):
        if wrapper != "truncated" or name in TRUNCATABLE:
            mark = pytest.mark.slow if i % len(WRAPPERS) == j else pytest.mark.exhaustive
            yield pytest.param(name, wrapper, marks=() if (name, wrapper) in QUICK else mark)


@pytest.mark.parametrize(("name", "wrapper"), list(crossing()))
def test_every_distribution_under_every_wrapper(name, wrapper):
    arguments, reference = BARE[name]
    prior, pdf, breaks = wrap(wrapper, getattr(dist, name)(*arguments), *reference)
    with np.errstate(all="ignore"):
        close(solve(prior).estimate("rate"), mean(pdf, breaks), rtol=1e-5)


def test_the_table_has_every_scalar_continuous_distribution():
    def scalar_and_continuous(kind):
        support = inspect.getattr_static(kind, "support")
        declared = getattr(support, "_is_discrete", False) is True or getattr(support, "_event_dim", 0) not in (
            0,
            NotImplemented,
        )
        plain = isinstance(support, constraints.Constraint) and not isinstance(support, constraints._Dependent)
        return not (support.is_discrete or support.event_dim) if plain else not declared

    kinds = {name: getattr(dist, name) for name in dist.__all__}
    found = {
        n
        for n, k in kinds.items()
        if inspect.isclass(k) and issubclass(k, dist.Distribution) and scalar_and_continuous(k)
    }
    wrappers = "Distribution Expanded Folded Independent Masked MixtureGeneral MixtureSameFamily Transformed"
    atoms = "Censored Delta Hurdle Unit ZeroInflated"
    vectors = "EulerMaruyama GaussianCopula ZeroSumNormal"
    words = f"{wrappers} {atoms} {vectors}".split()
    assert not {
        name for name in found - BARE.keys() if not any(word in name for word in words[1:]) and name != words[0]
    }


STEPS = mixture([0.1, 0.9], dist.Uniform(0.0, 3.0), dist.Uniform(1.0, 2.0))
BOUNDED = {
    "improper": (dist.ImproperUniform(constraints.interval(1, 3), (), ()), 1.3947),
    "shifted": (dist.TransformedDistribution(dist.Exponential(1.0), transforms.AffineTransform(1, 1)), 1.3029),
    "exp": (dist.TransformedDistribution(dist.Uniform(0, 1), transforms.ExpTransform()), 1.3256),
    "steps": (dist.MixtureGeneral(STEPS.mixing_distribution, STEPS.component_distributions), 1.3069),
    "infinite end": (dist.TruncatedNormal(2, 1, low=1, high=INF), 1.44062),
    "scaled": (dist.TransformedDistribution(dist.Beta(2, 2), transforms.AffineTransform(1, 2)), 1.56220),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_a_prior_keeps_its_bounds(name):
    prior, expected = BOUNDED[name]
    close(solve(prior).estimate("rate"), expected, atol=6e-5)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=pytest.mark.slow if name == "steps" or i % 4 == j else pytest.mark.exhaustive)
        for i, name in enumerate(BOUNDED)
        for j, method in enumerate([methods.Lindley(), methods.TierneyKadane(), methods.Metropolis(), methods.NUTS()])
    ],
    ids=str,
)
def test_other_methods_are_right_or_give_the_cause(name, method):
    prior, expected = BOUNDED[name]
    with quiet():
        value, status, error, _ = solve(prior, method).assess("rate")
    if method.random:
        assert abs(value - expected) < 4 * error < 0.1 * expected
    elif name == "scaled" and isinstance(method, methods.TierneyKadane):
        close(value, laplace(5) / laplace(4))
    else:
        assert status == (Status.SPLIT_PRIOR if name == "steps" else Status.BOUNDARY_MODE) and np.isnan(value)


def laplace(power):
    """Laplace's method for the integral of rate^power exp(-5 rate) under the scaled beta prior."""
    x = optimize.brentq(lambda x: power / x - 5 + 1 / (x - 1) - 1 / (3 - x), 1.001, 2.999)
    return x**power * np.exp(-5 * x) * (x - 1) * (3 - x) / (power / x**2 + (x - 1) ** -2 + (3 - x) ** -2) ** 0.5


@pytest.mark.long
def test_every_summary_under_a_prior_with_jumps():
    def pdf(x):
        return 0.1 / 3 * (x < 3) + 0.9 * (1 < x < 2)

    post, breaks = solve(STEPS), [1, 2, 3]
    total = integral(pdf, breaks)

    def quantile(p):
        return optimize.brentq(lambda x: integral(pdf, breaks, upto=x) / total - p, 0.01, 3, xtol=1e-12)

    close(post.log_marginal_likelihood, np.log(total))
    close(post.interval("rate"), [quantile(0.025), quantile(0.975)], rtol=1e-5)
    close(post.interval("rate", 0.8, "hpd"), [1, quantile(0.8 + integral(pdf, breaks, upto=1) / total)], rtol=1e-3)
    close(
        post.estimate("rate", losses.Linex(2.0)), -np.log(integral(pdf, breaks, lambda x: np.exp(-2 * x)) / total) / 2
    )


@pytest.mark.long
def test_narrow_components_far_apart():
    locs = np.array([0.3, 1.9])
    prior = dist.MixtureSameFamily(dist.Categorical(probs=np.array([0.5, 0.5])), dist.Normal(locs, 0.01))
    expected = mean(lambda x: stats.norm.pdf(x, locs, 0.01).sum(), [0.25, 0.35, 1.85, 1.95])
    close(solve(prior).estimate("rate"), expected)
    with pytest.warns(rel.ReliabilityWarning, match="separate part"):
        assert solve(prior, methods.Metropolis(jumps=False)).status == Status.SPLIT_PRIOR


@pytest.mark.long
def test_derivatives_in_a_bound_and_in_a_jump():
    def priors_at(x):
        shifted = dist.TransformedDistribution(dist.Exponential(1.0), transforms.AffineTransform(x, x))
        return mixture([0.5, 0.5], shifted, dist.Uniform(0.2, 2 * x))

    def exact(x):
        return mean(lambda r: stats.expon.pdf(r, x, x) + stats.uniform.pdf(r, 0.2, 2 * x - 0.2), [0.2, x, 2 * x])

    value, slope = jax.jit(jax.value_and_grad(lambda x: solve(priors_at(x), methods.Quadrature(61)).estimate("rate")))(
        0.7
    )
    close([value, slope], [exact(0.7), (exact(0.7001) - exact(0.6999)) / 2e-4], rtol=1e-5)


@pytest.mark.long
def test_a_conditional_prior_keeps_bounds_that_move():
    def scale_prior(params):
        return dist.TransformedDistribution(dist.Exponential(1.0), transforms.AffineTransform(params["shape"], 1.0))

    post = rel.posterior(families.weibull, DATA, {"shape": dist.Gamma(4.0, 3.0), "scale": scale_prior})
    nodes, weights = np.polynomial.legendre.leggauss(150)
    shape, excess = 3.5 * (nodes[:, None] + 1), 15 * (nodes + 1)
    model = stats.weibull_min(shape, scale=shape + excess)
    mass = np.prod([model.pdf(t) for t in (0.2, 0.5, 0.9, 1.4)], axis=0) * model.sf(2) * np.outer(weights, weights)
    mass *= stats.gamma.pdf(shape, 4, scale=1 / 3) * np.exp(-excess)
    close(post.estimate("scale"), np.sum(mass * (shape + excess)) / mass.sum(), rtol=1e-5)


@pytest.mark.long
def test_a_function_that_is_minus_infinity_outside_a_range_is_right_or_flagged():
    with quiet():
        found = rel.posterior(families.exponential, DATA, lambda p: jnp.where(p["rate"] > 1, 0.0, -INF)).assess("rate")
    assert found.status in (Status.INACCURATE, Status.NOT_CONVERGED) and np.isnan(found.value)


class Undeclared(dist.Distribution):
    support = constraints.dependent

    def log_prob(self, value):
        return -value


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Undeclared(), "range of the prior on rate cannot be found"),
        (dist.TransformedDistribution(dist.Normal(), transforms.PowerTransform(2.0)), "outside its domain"),
        (dist.Delta(1.0), "point mass"),
        (mixture([0.5, 0.5], dist.Gamma(1.0), dist.Delta(1.0)), "point mass"),
        (dist.Poisson(1.0), "must be continuous"),
        (dist.TransformedDistribution(dist.Gamma(1.0), transforms.AffineTransform(0, -1)), "gives no weight"),
    ],
)
def test_a_range_is_never_guessed(prior, message):
    with pytest.raises(ValueError, match=message):
        solve(prior)


def test_new_hyperparameters_and_bounds_do_not_recompile():
    solve(dist.TruncatedNormal(2.0, 1.0, low=1.0)).estimate("rate")
    with compilations() as seen:
        close(solve(dist.TruncatedNormal(1.0, 0.7, low=0.8)).estimate("rate"), mean(*between(NORMAL, 0.8, INF)))
    assert not seen


@pytest.mark.long
def test_flat_spans_a_real_parameter_and_power_says_that_it_does_not():
    family, logs = families.lognormal.fix(sigma=1.0), np.log([0.2, 0.5, 0.9, 1.4])
    data = LifeData.from_times(np.exp(logs))
    for flat in (priors.Flat(), dist.Normal().mask(False)):
        post = rel.posterior(family, data, {"mu": flat})
        close(post.estimate("mu"), logs.mean())
        with pytest.warns(rel.ReliabilityWarning, match="only up to a constant"):
            assert np.isfinite(post.log_marginal_likelihood)
    with pytest.warns(rel.ReliabilityWarning, match=r"keeps mu above 0.*priors\.Flat"):
        post = rel.posterior(family, data, {"mu": priors.Power(0)})
    close(post.estimate("mu"), stats.truncnorm.mean(-2 * logs.mean(), INF, logs.mean(), 0.5))


OWN_WEIBULL = families.Family("own", ["shape", "scale"], log_reliability=lambda t, p: -((t / p["scale"]) ** p["shape"]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "method"),
    [
        (families.weibull, None),
        *(pytest.param(f, None, marks=pytest.mark.slow) for f in (families.loglogistic, OWN_WEIBULL)),
        *(
            pytest.param(families.weibull, method, marks=pytest.mark.slow)
            for method in (methods.Lindley(), methods.TierneyKadane(), methods.Metropolis(), methods.NUTS(50, 50, 1))
        ),
    ],
    ids=str,
)
def test_a_flat_scale_is_improper_wherever_the_shape_can_be_small(family, method):
    """With d failures the likelihood falls like scale^(-d shape), which has no integral for a shape below 1 / d."""
    for times in ([1.0, 2.0], [300.0, 700.0], np.linspace(1, 2, 12)):
        data = LifeData.from_times([*times, 2 * times[-1]], failed=[1] * len(times) + [0])
        with pytest.warns(rel.ReliabilityWarning, match="improper"):
            post = rel.posterior(family, data, {"shape": dist.Gamma(2.0, 1.0), "scale": priors.Power(0)}, method, KEY)
        assert post.status == Status.IMPROPER_POSTERIOR


@pytest.mark.long
def test_a_flat_scale_is_proper_where_the_shape_cannot_be_small():
    t, prior = np.array([1.0, 2.0]), {"shape": dist.Uniform(0.8, 3.0), "scale": priors.Flat()}

    def weight(k):
        return k * np.prod(t ** (k - 1)) * special.gamma(2 - 1 / k) * np.sum(t**k) ** (1 / k - 2)

    expected = integrate.quad(lambda k: k * weight(k), 0.8, 3)[0] / integrate.quad(weight, 0.8, 3)[0]
    close(rel.posterior(families.weibull, LifeData.from_times(t), prior).estimate("shape"), expected, rtol=1e-5)
