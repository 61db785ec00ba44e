"""A Lomax with a threshold under generalized hybrid censoring: maximum spacing removes most of the MLE's bias."""

import sys

import jax

import jaxrel as rel
from jaxrel import families, models, plans

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
family = families.Family("Lomax", ["a"], cdf=lambda t, p: 1 - (1 + t) ** -p["a"])
tests = [plans.GeneralizedHybridTypeI(n, k=n // 3, r=3 * n // 4, T=5.8) for n in (20, 40)]
estimators = {"MLE": rel.MaximumLikelihood(), "MPS": rel.MaximumSpacing()}
study = rel.Study(
    models.Shifted(family), {"a": 2.0, "threshold": 5.0}, tests, estimators, ["a", "threshold"], replicates
)
print(study.run(jax.random.key(0)).to_latex())
