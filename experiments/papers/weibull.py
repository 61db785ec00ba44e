"""Srivastava, Singh and Kumar (2018): Table 1, by Lindley's approximation as in the paper, and exactly."""

import jax
import numpyro.distributions as dist

import jaxrel as rel
from experiments.papers.report import simulated
from jaxrel import losses

REPLICATES = 500
# (n, r): the mean and MSE of R(2) by maximum likelihood, squared error and precautionary loss.
PUBLISHED = {
    (25, 20): [(0.649642, 1.7239e-5), (0.74576, 4.0544e-5), (0.843621, 2.5522e-6)],
    (50, 30): [(0.713952, 1.63169e-7), (0.750967, 3.67188e-6), (0.852534, 4.2797e-7)],
    (75, 50): [(0.740252, 2.7167e-8), (0.755524, 4.0074e-8), (0.875134, 4.9881e-8)],
    (100, 75): [(0.768581, 7.1028e-6), (0.8482655, 7.0887e-5), (0.923851, 7.6543e-4)],
}


def studies(replicates):
    prior = {"p": dist.Exponential(0.5), "theta": lambda params: dist.Gamma(3.0, 1 / params["p"])}
    both = [losses.SquaredError(), losses.Precautionary()]
    yield rel.Study(
        family=rel.families.weibull_rate,
        truth={"theta": 0.238, "p": 0.227},
        plans=[rel.plans.TypeII(n, r) for n, r in PUBLISHED],
        estimators={
            "MLE": rel.MaximumLikelihood(),
            "Lindley": rel.Bayes(prior, both, rel.methods.Lindley()),
            "exact": rel.Bayes(prior, both),
        },
        targets=[rel.targets.reliability(2)],
        replicates=replicates,
    )


def rows(quick, out):
    (study,) = studies(100 if quick else REPLICATES)
    table = study.run(jax.random.key(2018)).to_frame()
    for cell, ((n, r), (mle, *bayes)) in enumerate(PUBLISHED.items()):
        for (_, result), pair in zip(table[table.cell == cell].iterrows(), [mle, *bayes, *bayes], strict=True):
            for measure, published in zip(("mean", "mse"), pair, strict=True):
                yield simulated(
                    1, f"n={n} r={r} {result.loss}", published, result, measure, REPLICATES, result.estimator
                )
