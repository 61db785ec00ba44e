"""What users write is read at each call: a changed number is seen, and a cell that is run again does not recompile."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel import LifeData, families, losses, plans
from tests.support import KEY, close, compilations

TIMES = np.array([0.2, 0.5, 0.9, 1.4, 2.0])
DATA = LifeData.from_times(TIMES, failed=[1, 1, 1, 1, 0])
GAMMA = {"rate": dist.Gamma(2.0, 1.0)}
K = 1


def own():
    return families.Family("own", ["rate"], log_cumulative_hazard=lambda t, p: p.log("rate") + K * jnp.log(t))


@pytest.fixture
def set_k(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "K", value)


def test_an_edited_constant_is_seen_and_nothing_recompiles(set_k):
    def check(family):
        exposure = np.sum(TIMES**K)
        close(rel.mle(family, DATA).params["rate"], 4 / exposure)
        close(rel.posterior(family, DATA, GAMMA).estimate("rate"), 6 / (1 + exposure))
        return np.asarray(plans.Complete(3).sample(KEY, family, {"rate": 1.0}).exact.time) ** K

    family = own()
    hazards = check(family)
    with compilations() as seen:
        for value, again in ((2, family), (3, own()), (1.5, own())):
            set_k(value)
            close(check(again), hazards)
    assert not seen


def test_a_fit_keeps_the_family_that_it_was_made_with(set_k):
    fit = rel.mle(own(), DATA)
    set_k(2)
    close(fit.estimate(rel.targets.reliability(3.0)), np.exp(-3 * 4 / 5))


def test_a_derivative_in_a_constant_of_a_family():
    def median(k):
        family = families.Family("own", ["rate"], cdf=lambda t, p: -jnp.expm1(-p["rate"] * t**k))
        return rel.mle(family, DATA).estimate(rel.targets.quantile(0.5))

    def exact(k):
        return (np.log(2) * np.sum(TIMES**k) / 4) ** (1 / k)

    close(jax.jit(jax.grad(median))(1.5), (exact(1.50001) - exact(1.49999)) / 2e-5)


def test_every_function_of_a_family_is_read_afresh(set_k):
    def totals(exact, censored):
        exposure = sum(jnp.sum(rows.count * rows.time**K) for rows in (exact, censored))
        return lambda p: (jnp.sum(exact.count * jnp.log(K * exact.time ** (K - 1))), jnp.log(exposure))

    def make():
        return families.Family(
            "own",
            ["scale"],
            log_cumulative_hazard=lambda t, p: K * (jnp.log(t) - p.log("scale")),
            log_mean=lambda p: p.log("scale") + jax.lax.lgamma(1 + 1 / K),
            initial=lambda data: {"scale": K * data.duration},
            exponent=families.Exponent("scale", power=lambda p: -K, totals=totals),
        )

    family = make()
    for value in (2.0, 3.0):
        set_k(value)
        life = (np.sum(TIMES**K) / 4) ** (1 / K) * special.gamma(1 + 1 / K)
        close(rel.mle(family, DATA).estimate(rel.targets.mean_life()), life)
    with compilations() as seen:
        close(rel.mle(make(), DATA).estimate(rel.targets.mean_life()), life)
    assert not seen


def test_integer_literals_and_powers_do_not_recompile():
    def estimate(n):
        return fit.estimate(lambda p: jnp.where(p["rate"] > 0, n, 0) + n * p["rate"] ** n)

    fit = rel.mle(families.exponential, DATA)
    estimate(2)
    with compilations() as seen:
        close([estimate(3), estimate(5)], [3 + 3 * 0.8**3, 5 + 5 * 0.8**5])
    assert not seen


def test_an_edited_derivative_rule_is_seen(set_k):
    @jax.custom_jvp
    def life(rate):
        return 1 / rate

    life.defjvps(lambda tangent, value, _: -K * tangent * value**2)
    fit = rel.mle(families.exponential, DATA)
    for value in (1, 3, 1):
        set_k(value)
        close(fit.standard_error(lambda p: life(p["rate"])), K * 1.25 / 2)


def test_an_edited_constant_inside_a_loop_or_branch_is_seen(set_k):
    fit = rel.mle(families.exponential, DATA)
    for value in (2.0, 2.0 + 1e-9):
        set_k(value)
        found = fit.estimate(lambda p: jax.lax.fori_loop(0, 2, lambda _, x: K * x, p["rate"]))
        close(found, 0.8 * K**2, rtol=1e-13)


def test_an_edited_loss_is_seen_and_does_not_recompile(set_k):
    def make():
        class Moment(losses.Loss):
            def __call__(self, estimate, truth):
                return (estimate**K - truth**K) ** 2

            def log_transform(self, value, log_value):
                return K * log_value

            def inverse(self, log_expectation):
                return jnp.exp(log_expectation / K)

        return Moment()

    post, loss, exact = rel.posterior(families.exponential, DATA, GAMMA), make(), stats.gamma(6, scale=1 / 6)
    close(post.assess("rate", loss)[::3], [1, 1 / 6])
    with compilations() as seen:
        for value, again in ((2, loss), (3, make())):
            set_k(value)
            risk = exact.moment(2 * K) - exact.moment(K) ** 2
            close(post.assess("rate", again)[::3], [exact.moment(K) ** (1 / K), risk], rtol=1e-5)
    assert not seen


def test_a_subclass_of_a_loss_does_not_inherit_its_shortcuts():
    class Harmonic(losses.SquaredError):
        def log_transform(self, value, log_value):
            return -log_value

        def inverse(self, log_expectation):
            return jnp.exp(-log_expectation)

    close(rel.posterior(families.exponential, DATA, GAMMA).estimate(lambda p: p["rate"], Harmonic()), 5 / 6)


@pytest.mark.parametrize(
    ("cdf", "message"),
    [
        (lambda t, p: 1 - np.exp(-t * p["rate"]), "written with jax.numpy"),
        (lambda t, p: p["rat"], "unknown parameter 'rat'"),
    ],
)
def test_a_faulty_family_is_named(cdf, message):
    with pytest.raises(ValueError, match=f"the cdf of own .*{message}"):
        rel.mle(families.Family("own", ["rate"], cdf=cdf), DATA)
