"""Systems of parts and dependent modes, against enumeration and the copulas as they are printed."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel
from jaxrel import LifeData, families, models, plans, targets
from tests.support import KEY, close, quiet

RATES = {"a": 0.1, "b": 0.25, "c": 0.4, "d": 0.15, "e": 0.05}
BRIDGE = [["a", "d"], ["b", "e"], ["a", "c", "e"], ["b", "c", "d"]]
PARTS, PARAMS = dict.fromkeys(RATES, families.exponential), {f"{part}.rate": x for part, x in RATES.items()}


def enumerated(works, t, **sure):
    """The chance that the system has failed."""
    chances, total = {part: sure.get(part, -np.expm1(-rate * t)) for part, rate in RATES.items()}, 0.0
    for states in itertools.product([False, True], repeat=5):
        up = set(itertools.compress(RATES, states))
        total += (not works(up)) * np.prod([1 - p if part in up else p for part, p in chances.items()])
    return total


@pytest.mark.parametrize(
    ("structure", "works"),
    [({"paths": BRIDGE}, lambda up: any(set(path) <= up for path in BRIDGE)), ({"k": 3}, lambda up: len(up) >= 3)],
    ids=["bridge", "3 of 5"],
)
def test_a_structure_and_tests_of_both_parts_and_whole(structure, works):
    model, times = models.System(PARTS, **structure), [1e-7, 2.0, 30.0]
    close(model.cdf(np.array(times), PARAMS), [enumerated(works, t) for t in times], 1e-9)
    data = LifeData.from_times([2.0, 3.0, 4.0], [1, 0, 1], group=[None, None, "c"])
    density = (enumerated(works, 2 + 1e-5) - enumerated(works, 2 - 1e-5)) / 2e-5
    close(rel.log_likelihood(model, data, PARAMS), np.log(density * (1 - enumerated(works, 3.0)) * 0.4) - 1.6, 1e-8)
    with quiet():
        post = rel.from_draws(model, data, {name: np.full(20, x) for name, x in PARAMS.items()})
        close(post.draws(targets.importance("c", 2.0))[0, 0], enumerated(works, 2.0, c=1) - enumerated(works, 2.0, c=0))


def test_a_series_of_like_parts_from_tests_of_the_whole():
    model = models.System(dict.fromkeys("ab", families.exponential), k=2, shared=["rate"])
    close(rel.mle(model, LifeData.from_times([1.0, 3.0, 4.0], [1, 1, 0])).params["rate"], 2 / 8 / 2)


COPULAS = {
    "clayton": lambda u, v, tau: (u ** (-(theta := 2 * tau / (1 - tau))) + v**-theta - 1) ** (-1 / theta),
    "gumbel": lambda u, v, tau: np.exp(
        -(((-np.log(u)) ** (1 / (1 - tau)) + (-np.log(v)) ** (1 / (1 - tau))) ** (1 - tau))
    ),
}
MODES = {"a": families.weibull, "b": families.exponential}
TRUTH = {"a.shape": 2.0, "a.scale": 5.0, "b.rate": 0.1}
CAUSES = LifeData.from_intervals([1, 9, 4, 6, 2], [1, 9, 4, np.inf, 3], cause=["a", "b", None, None, "b"])


def printed(copula, tau):
    def joint(x, y):
        return COPULAS[copula](np.exp(-((x / 5) ** 2)), np.exp(-0.1 * y), tau)

    def first(t):
        return (joint(t - 1e-5, t) - joint(t + 1e-5, t)) / 2e-5

    def second(t):
        return (joint(t, t - 1e-5) - joint(t, t + 1e-5)) / 2e-5

    terms = first(1), second(9), first(4) + second(4), joint(6, 6), integrate.quad(second, 2, 3)[0]
    return np.log(terms).sum(), integrate.quad(first, 1e-4, 40)[0]


@pytest.mark.parametrize("copula", COPULAS)
def test_the_likelihood_and_its_slope_at_independence(copula):
    height = jax.jit(
        jax.value_and_grad(lambda tau: rel.log_likelihood(models.DependentRisks(MODES, tau, copula), CAUSES, TRUTH))
    )
    close(height(0.3)[0], printed(copula, 0.3)[0])
    close(height(0.0)[0], rel.log_likelihood(models.CompetingRisks(MODES), CAUSES, TRUTH), 1e-10)
    close(height(0.0)[1], (printed(copula, 2e-3)[0] - printed(copula, -2e-3)[0]) / 4e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("copula", COPULAS)
def test_the_simulator_matches_the_first_of_two_dependent_lives(copula):
    """Marshall and Olkin's (1988) frailty construction, at tau = 1/2."""
    rng, size = np.random.default_rng(0), 20_000
    noise = rng.exponential(size=(2, size))
    if copula == "clayton":
        hazards = np.log1p(noise / rng.gamma(0.5, size=size)) / 2
    else:
        hazards = np.sqrt(noise / stats.levy(scale=0.5).rvs(size, random_state=rng))
    lives = np.array([5 * hazards[0] ** 0.5, 10 * hazards[1]])
    table = plans.Complete(size).sample(KEY, models.DependentRisks(MODES, 0.5, copula), TRUTH).to_frame()
    assert (
        stats.ks_2samp(
            table.time * np.where(table.cause == "a", 1, -1), lives.min(0) * (1 - 2 * lives.argmin(0))
        ).pvalue
        > 0.01
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: models.System(PARTS, [["a", "z"]]), "unknown part 'z'"),
        (lambda: models.System(PARTS, [["a", "b"], ["c", "d"]]), "part 'e' is on no minimal path"),
        (lambda: models.System(PARTS, k=6), "k = 6"),
        (lambda: rel.mle(models.System(PARTS, k=2), LifeData.from_times([1.0], group=["z"])), "unknown part 'z'"),
        (
            lambda: rel.mle(models.Groups(PARTS), LifeData.from_times([1.0, 2.0], group=["a", None])),
            "must not be missing",
        ),
        (lambda: models.DependentRisks(MODES, 1.0), "below 1"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_system_may_have_more_parts_than_python_has_frames():
    parts = dict.fromkeys(map(str, range(1200)), families.exponential)
    assert models.System(parts, k=1200, shared=["rate"]).parameters == ("rate",)
    with pytest.raises(ValueError, match="make subsystems"):
        models.System(parts, k=600, shared=["rate"])
