"""The generalized exponential under unified hybrid censoring: the MLE, maximum spacing and least squares."""

import sys

import jax
import jax.numpy as jnp

import jaxrel as rel
from jaxrel import families, plans

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
family = families.Family(
    "generalized exponential", ["a", "lam"], cdf=lambda t, p: (1 - jnp.exp(-p["lam"] * t)) ** p["a"]
)
tests = [plans.UnifiedHybrid(n, k=n // 2, r=3 * n // 4, T1=1.5, T2=2.5) for n in (20, 40)]
estimators = {"MLE": rel.MaximumLikelihood(), "MPS": rel.MaximumSpacing(), "WLS": rel.LeastSquares(weighted=True)}
study = rel.Study(family, {"a": 2.0, "lam": 1.0}, tests, estimators, ["a", "lam"], replicates)
print(study.run(jax.random.key(0)).to_latex())
