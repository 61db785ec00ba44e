"""Small studies that cover the papers, and every model, estimator and method. The tests use them too."""

import functools

import jax.numpy as jnp
import numpyro.distributions as dist

import jaxrel as rel
from experiments.papers import PAPERS
from jaxrel import families, future, losses, methods, models, plans, targets, terms

W, E, TRUTH = families.weibull, families.exponential, {"shape": 2.0, "scale": 1.0}
MLE, RATE = {"MLE": rel.MaximumLikelihood()}, {"rate": 1.0}
ARMS = [plans.UnifiedProgressiveHybrid((1,) * 20, 10, 0.5, 2.0), plans.MultiplyTypeII(30, (2, 5, 6, 20))]
ARMS += [plans.BinomialRemovals(30, 20, 0.1), plans.RandomCensoring(30, E, {"rate": 0.3})]
ARMS += [plans.Sequential(30, lambda i, times, running: times[i] < 0.1, lambda times: times[9])]
LIVES = {
    "regression": lambda: (
        models.Regression(W, scale=terms.Arrhenius("celsius", reference=60)),
        {"shape": 2.0, "scale.intercept": 0.0, "scale.celsius": 0.3},
        plans.Arms([(plan, {"celsius": 40 + 10 * i}) for i, plan in enumerate(ARMS)]),
        MLE,
        [targets.quantile(0.1).at(celsius=40)],
    ),
    "steps": lambda: (
        models.Regression(E, rate=terms.Linear("x")),
        {"rate.intercept": -1.0, "rate.x": 1.0},
        plans.Arms([(plans.TypeII(50, 40), {"x": rel.Steps([1.0], [0, 1])})]),
        MLE,
        ["rate.x"],
    ),
    "groups": lambda: (
        models.Groups({"a": E, "b": models.PartiallyAccelerated(E, change=0.5).fix(acceleration=2.0)}),
        {"a.rate": 1.0, "b.rate": 2.0},
        plans.JointProgressive({"a": 20, "b": 20}, (1,) * 20),
        MLE,
        ["a.rate"],
    ),
    "modes": lambda: (
        models.CompetingRisks({"a": E, "b": W}),
        {"a.rate": 0.5, "b.shape": 3.0, "b.scale": 1.0},
        plans.TypeI(60, 1.0),
        MLE,
        [targets.incidence("a", 0.5), future.next_failure()],
    ),
    "mixture": lambda: (
        models.Mixture({"a": E, "b": E}),
        {"a.rate": 30.0, "b.rate": 1.0, "a.weight": 0.4},
        plans.Complete(120),
        MLE,
        ["a.weight"],
    ),
    "defective": lambda: (models.Defective(E), RATE | {"fraction": 0.5}, plans.TypeI(100, 5.0), MLE, ["fraction"]),
    "threshold": lambda: (
        models.Shifted(W),
        TRUTH | {"threshold": 1.0},
        plans.Complete(100),
        {"MPS": rel.MaximumSpacing()},
        ["threshold"],
    ),
    "rivals": lambda: (
        W,
        TRUTH,
        plans.TypeII(40, 30),
        {"WLS": rel.LeastSquares(True), "corrected": rel.MaximumLikelihood(resamples=100, bias_corrected=True)},
        [targets.entropy(), targets.mean_residual_life(0.5), targets.coefficient_of_variation()],
    ),
    "e-bayes": lambda: (
        E,
        RATE,
        plans.TypeII(40, 30),
        {
            "E": rel.EBayes(
                lambda h: {"rate": dist.Gamma(2.0, h["b"])},
                {"b": dist.Uniform(0.0, 3.0)},
                [losses.Balanced(losses.DeGroot(), 0.3)],
                methods.Lindley(),
            )
        },
        ["rate"],
    ),
}

TWO = dict.fromkeys("ab", E)
LOTS, FLEET, WATCH = plans.Lots(plans.TypeI(4, 2.0), 5), plans.Fleet(4, 2.0, 8), plans.Measurements(5, [1.0, 2.0, 4.0])
BOTH = plans.Arms([(plans.TypeI(6, 2.0), {"group": group}) for group in ("a", None)])
STRUCTURES = {
    "frailty": (models.Frailty(E), LOTS),
    "effect": (models.RandomEffect(W.fix(shape=2.0)), LOTS),
    "lognormal effect": (models.RandomEffect(families.lognormal.fix(mu=0.0)), LOTS),
    "minimal": (models.Repairable(W), FLEET),
    "perfect": (models.Repairable(W, "perfect"), FLEET),
    "kijima1": (models.Repairable(W.fix(shape=2.5), "kijima1"), FLEET),
    "kijima2": (models.Repairable(W.fix(shape=2.5), "kijima2"), FLEET),
    "log linear": (models.Repairable("log_linear"), FLEET),
    "frail fleet": (models.Frailty(models.Repairable(E)), FLEET),
    "wiener": (models.Degradation("wiener", 10.0), WATCH),
    "varying wiener": (models.Degradation("wiener", 10.0, True).fix(sigma=0.5), WATCH),
    "gamma": (models.Degradation("gamma", 10.0), plans.Measurements(5, [10.0, 20.0])),
    "varying gamma": (models.Degradation("gamma", 10.0, True).fix(alpha=4.0), WATCH),
    "inverse gaussian": (models.Degradation("inverse_gaussian", 10.0), WATCH),
    "linear": (models.Degradation("linear", 10.0).fix(sigma=0.5), WATCH),
    "system": (models.System(TWO, k=1), BOTH),
    "clayton": (models.DependentRisks(TWO, 0.5), plans.TypeI(12, 2.0)),
}
SPECIAL = {"q": dist.Beta(2.0, 2.0), "gamma0": dist.Normal(0.0, 0.3), "gamma1": dist.Normal(0.0, 0.3)}


def prior_of(model):
    return {name: SPECIAL.get(name, dist.LogNormal(-0.8 * (name in model.spreads), 0.35)) for name in model.free}


REPLICATES = 16_384
METHODS = {
    "quadrature": methods.Quadrature(),
    "importance": methods.Importance(),
    "lindley": methods.Lindley(),
    "tierney-kadane": methods.TierneyKadane(),
    "metropolis": methods.Metropolis(),
    "nuts": methods.NUTS(),
    "hmc": methods.HMC(),
}


def of_paper(name):
    return next(PAPERS[name].studies(REPLICATES))


def of_method(name):
    """The three-parameter Kumaraswamy inverse exponential, from 50 failures."""
    prior, truth = dict.fromkeys(families.kie.free, dist.Gamma(2.0, 2.0)), {"a": 1.0, "b": 1.5, "lam": 1.0}
    estimators = {name: rel.Bayes(prior, method=METHODS[name])}
    return rel.Study(families.kie, truth, [plans.Complete(50)], estimators, ["b"], REPLICATES)


def of_lives(name):
    model, truth, plan, estimators, wanted = LIVES[name]()
    return rel.Study(model, truth, [plan], estimators, wanted, REPLICATES)


def of_structure(name):
    model, plan = STRUCTURES[name]
    truth = {parameter: float(entry.mean) for parameter, entry in prior_of(model).items()}
    return rel.Study(model, truth, [plan], MLE, [model.free[0], targets.cdf(1.0)], REPLICATES)


def weibull_mle():
    return rel.Study(W, TRUTH, [plans.TypeII(100, 75)], MLE, ["shape"], REPLICATES, level=0.95)


def typed():
    """A family with no exponent, which is searched from several starts."""
    family = families.Family("typed", ["a", "b"], cdf=lambda t, p: 1 - jnp.exp(1 - jnp.exp((p["b"] * t) ** p["a"])))
    return rel.Study(family, {"a": 1.3, "b": 0.7}, [plans.TypeII(40, 30)], MLE, ["a"], REPLICATES)


def typed_bayes():
    """A paper's cell: the MLE and Bayes under two losses, of two targets, with intervals. Shared tables serve both."""
    family = families.Family("GIE", ["a", "b"], cdf=lambda t, p: 1 - (1 - jnp.exp(-p["b"] / t)) ** p["a"])
    bayes = rel.Bayes(dict.fromkeys("ab", dist.Gamma(2.0, 1.0)), [losses.SquaredError(), losses.Linex(1.0)])
    plan, wanted = plans.ProgressiveTypeII([10] + [0] * 29), ["a", targets.reliability(0.5)]
    return rel.Study(family, {"a": 2.0, "b": 1.0}, [plan], MLE | {"Bayes": bayes}, wanted, REPLICATES, level=0.95)


def inspection():
    """Some replicates have no maximum, and so search for as long as they may."""
    return rel.Study(families.loglogistic, TRUTH, [plans.Inspection(20, [0.5, 1.0])], MLE, ["shape"], REPLICATES)


def distances():
    estimators = {"CvM": rel.MinimumDistance(), "percentiles": rel.MinimumDistance("percentile")}
    return rel.Study(W, TRUTH, [plans.Complete(40)], estimators, ["shape"], REPLICATES)


FIRST = {"weibull mle": weibull_mle, "typed": typed, "typed bayes": typed_bayes}
STUDIES = (
    FIRST
    | {"inspection": inspection, "distances": distances}
    | {
        f"{name}{ending}": functools.partial(make, name)
        for make, names, ending in (
            (of_paper, PAPERS, " paper"),
            (of_method, METHODS, ""),
            (of_lives, LIVES, ""),
            (of_structure, STRUCTURES, ""),
        )
        for name in names
    }
)
"""By name, functions that make the studies. Each study takes the precision that is set when it is made."""
