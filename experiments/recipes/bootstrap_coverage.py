"""The inverse Rayleigh with binomial removals: the coverage of four intervals, and a bias correction."""

import sys

import jax
import jax.numpy as jnp

import jaxrel as rel
from jaxrel import families, plans

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
family = families.Family(
    "inverse Rayleigh",
    ["theta"],
    cdf=lambda t, p: jnp.exp(-p["theta"] / t**2),
    quantile=lambda u, p: jnp.sqrt(-p["theta"] / jnp.log(u)),
)
plan, truth = plans.BinomialRemovals(n=20, m=10, p=0.3), {"theta": 2.0}
data = plan.sample(jax.random.key(1), family, truth)
print(rel.mle(family, data), f"p = {plan.estimate_p(data).p:.3f}", sep="\n", file=sys.stderr)
estimators = {kind: rel.MaximumLikelihood(kind) for kind in ("wald", "profile", "bootstrap-t")}
estimators["corrected, BCa"] = rel.MaximumLikelihood("bca", bias_corrected=True)
study = rel.Study(family, truth, [plan], estimators, ["theta"], replicates, level=0.9)
print(study.run(jax.random.key(0)).to_latex())
