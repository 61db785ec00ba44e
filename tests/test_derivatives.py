"""Forward and reverse derivatives, to the second order, against closed forms. Weights of 0 have them too."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel import families, losses, methods, plans, targets
from tests.support import KEY, close, quiet

TIMES = np.array([10.0, 2.0, 3.0])
EXHAUSTIVE = pytest.mark.exhaustive


def agree(function, right, point, rtol=2e-5):
    """``right`` is smooth on both sides of the point, so its differences give the derivatives."""
    step = 2e-3
    values = np.array([right(point + k * step) for k in (-2, -1, 0, 1, 2)])
    first, second = values @ [1, -8, 0, 8, -1] / (12 * step), values @ [-1, 16, -30, 16, -1] / (12 * step**2)
    reverse, forward = jax.jacrev(function), jax.jacfwd(function)
    close([reverse(point), forward(point)], [first] * 2, rtol)
    seconds = [jax.jacfwd(reverse)(point), jax.jacfwd(forward)(point), jax.jacrev(reverse)(point)]
    close(seconds, [second] * 3, 10 * rtol)
    close(seconds[1:], seconds[:-1], 1e-6)
    close(reverse(point), forward(point), 1e-8)


def weighted(weight):
    return rel.LifeData.from_times(TIMES, weight=jnp.array([weight, 1.0, 1.0]))


def profile_limit(failures, exposure):
    def fall(x):
        return failures * (x - 1 - np.log(x)) - stats.chi2(1).ppf(0.95) / 2

    return failures / exposure * optimize.brentq(fall, 1, 20, xtol=1e-14)


CLASSICAL = {
    "estimate": (lambda fit: fit.estimate("rate"), lambda d, total: d / total),
    "curve": (lambda fit: fit.estimate(targets.reliability([1.0, 2.0]))[1], lambda d, total: np.exp(-2 * d / total)),
    "Wald": (lambda fit: fit.interval("rate")[1], lambda d, total: d / total * np.exp(stats.norm.ppf(0.975) / d**0.5)),
    "profile": (lambda fit: fit.interval("rate", kind="profile")[1], profile_limit),
}


@pytest.mark.parametrize(
    "kind",
    [
        "estimate",
        pytest.param("profile", marks=pytest.mark.long),
        *(pytest.param(kind, marks=EXHAUSTIVE) for kind in ("curve", "Wald")),
    ],
)
def test_a_fit_at_a_case_weight_of_zero(kind):
    answer, right = CLASSICAL[kind]
    agree(lambda w: answer(rel.mle(families.exponential, weighted(w))), lambda w: right(2 + w, 5 + 10 * w), 0.0)


@pytest.mark.long
def test_a_weibull_shape_at_a_case_weight_of_zero():
    def right(weight):
        w, x = np.array([weight, 1, 1]), np.log([2.8, 2.0, 3.0])
        return optimize.brentq(lambda k: 1 / k + w @ x / w.sum() - w * x @ np.exp(k * x) / (w @ np.exp(k * x)), 1, 9)

    def shape(weight):
        data = rel.LifeData.from_times([2.8, 2.0, 3.0], weight=jnp.array([weight, 1.0, 1.0]))
        return rel.mle(families.weibull, data).params["shape"]

    agree(shape, right, 0.0)


def shortest_upper(law):
    low = optimize.brentq(lambda p: np.diff(law.pdf(law.ppf([p, p + 0.95])))[0], 1e-9, 0.049, xtol=1e-15)
    return law.ppf(low + 0.95)


BAYESIAN = {
    "mean": (lambda post: post.estimate("rate"), lambda law: law.mean()),
    "LINEX": (
        lambda post: post.estimate("rate", losses.Linex(1.0)),
        lambda law: law.args[0] * np.log1p(law.kwds["scale"]),
    ),
    "median": (lambda post: post.median("rate"), lambda law: law.median()),
    "quantiles": (lambda post: post.quantile("rate", [0.1, 0.8])[1], lambda law: law.ppf(0.8)),
    "limit": (lambda post: post.interval("rate")[1], lambda law: law.ppf(0.975)),
    "HPD": (lambda post: post.interval("rate", kind="hpd")[1], shortest_upper),
    "mode": (lambda post: post.mode("rate"), lambda law: law.mean() - law.kwds["scale"]),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=pytest.mark.long if kind == "limit" else EXHAUSTIVE) for kind in BAYESIAN]
)
def test_a_posterior_at_a_case_weight_of_zero(kind):
    """The prior's rate moves with the weight."""
    answer, right = BAYESIAN[kind]

    def function(x):
        return answer(rel.posterior(families.exponential, weighted(x), {"rate": dist.Gamma(3.0, 1.0 + x)}))

    agree(function, lambda x: right(stats.gamma(5 + x, scale=1 / (6 + 11 * x))), 0.0, rtol=2e-4)


def contaminated(share, method):
    weights = dist.Categorical(probs=jnp.array([1 - share, share]))
    prior = {"rate": dist.MixtureGeneral(weights, [dist.Gamma(8.0, 4.0), dist.Gamma(2.0, 2.0)])}
    return rel.posterior(families.exponential, rel.LifeData.from_times([1.0, 2.0, 3.0]), prior, method)


def contaminated_mean(share):
    a, b = np.array([8.0, 2.0]), np.array([4.0, 2.0])
    masses = np.array([1 - share, share]) * b**a * special.poch(a, 3) / (b + 6) ** (a + 3)
    return masses @ ((a + 3) / (b + 6)) / masses.sum()


@pytest.mark.long
def test_a_posterior_at_a_mixture_weight_of_zero():
    agree(lambda x: contaminated(x, methods.Quadrature()).estimate("rate"), contaminated_mean, 0.0)


@EXHAUSTIVE
def test_importance_sampling_at_a_mixture_weight_of_zero():
    agree(lambda x: contaminated(x, methods.Importance()).estimate("rate"), contaminated_mean, 0.0, rtol=2e-3)


def many_weighted(x):
    """Enough failures for an expansion. There are 40 + x of them in a time of 100 + 10 x."""
    return rel.LifeData.from_times(TIMES, weight=jnp.array([x, 20.0, 20.0]))


def lindley(x):
    rate, failures = (40 + x) / (100 + 10 * x), 40 + x
    return rate + (2 - (1 + x) * rate) * rate / failures + rate / failures


def tierney_kadane(x):
    power, exposure = 42 + x, 101 + 11 * x
    return (power + 1) / exposure * (1 + 1 / power) ** (power + 0.5) / np.e


@EXHAUSTIVE
@pytest.mark.parametrize(("method", "right"), [(methods.Lindley(), lindley), (methods.TierneyKadane(), tierney_kadane)])
def test_an_expansion_at_a_case_weight_of_zero(method, right):
    def function(x):
        return rel.posterior(families.exponential, many_weighted(x), {"rate": dist.Gamma(3.0, 1.0 + x)}, method)

    agree(lambda x: function(x).estimate("rate"), right, 0.0)


@EXHAUSTIVE
@pytest.mark.parametrize("kind", ["mean", "limit"])
@pytest.mark.parametrize(
    ("method", "rtol"), [(methods.Importance(), 5e-3), (methods.Metropolis(50_000), 0.03), (methods.NUTS(25_000), 0.05)]
)
def test_draws_at_a_case_weight_of_zero(method, rtol, kind):
    """The tolerances are those of Monte Carlo error. Forward and reverse derivatives still agree to rounding."""
    answer, right = BAYESIAN[kind]

    def function(x):
        prior = {"rate": dist.Gamma(3.0, 1.0 + x)}
        return answer(rel.posterior(families.exponential, weighted(x), prior, method, KEY))

    agree(function, lambda x: right(stats.gamma(5 + x, scale=1 / (6 + 11 * x))), 0.0, rtol)


@EXHAUSTIVE
@pytest.mark.parametrize("kind", ["bootstrap", "bootstrap-t", "bca"])
def test_a_bootstrap_limit_in_a_failure_time(kind):
    """With the key fixed, an exponential rate's limit is a constant over the total time."""

    def limit(x):
        fit = rel.mle(families.exponential, plans.Complete(6).observe(jnp.array([1.0, 2, 3, 4, 5, 6 + x])))
        return fit.interval("rate", 0.8, kind, plan=plans.Complete(6), key=KEY, resamples=500)[1]

    with quiet():
        constant = 21 * float(limit(0.0))
        agree(limit, (lambda x: float(limit(x))) if kind == "bca" else lambda x: constant / (21 + x), 0.0)


@jax.custom_vjp
def exp_in_reverse_mode(x):
    return jnp.exp(x)


exp_in_reverse_mode.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, weight: (value * weight,))


@pytest.mark.parametrize("exp", [exp_in_reverse_mode, jax.jit(exp_in_reverse_mode)])
def test_a_likelihood_that_has_only_a_reverse_mode_is_fitted(exp):
    y, ranges = np.array([0.3, 1.1, 0.7, 2.0, 1.4]), dict.fromkeys(["mu", "log_sd"], (-np.inf, np.inf))
    model = rel.models.Custom(
        "normal", ranges, log_likelihood=lambda y, p: -p["log_sd"] - ((y - p["mu"]) / exp(p["log_sd"])) ** 2 / 2
    )
    fit = rel.mle(model, y)
    close([fit.params["mu"], fit.params["log_sd"]], [y.mean(), np.log(y.std())])
    close(np.diag(fit.covariance), [y.var() / 5, 1 / 10])
