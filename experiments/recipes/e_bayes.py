"""The Lomax under generalized progressive hybrid censoring: Bayes and E-Bayes estimates under three losses."""

import sys

import jax
import numpyro.distributions as dist

import jaxrel as rel
from jaxrel import families, losses, plans

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
family = families.Family("Lomax", ["a"], cdf=lambda t, p: 1 - (1 + t) ** -p["a"], exponent=families.Exponent("a"))
plan = plans.GeneralizedProgressiveHybrid(removals=[1] * 15, k=8, T=0.6)
chosen = [losses.SquaredError(), losses.DeGroot(), losses.Balanced(losses.Linex(1.0), weight=0.3)]
hyper = {"shape": dist.Beta(2.0, 3.0), "rate": dist.Uniform(0.0, 2.0)}
estimators = {
    "Bayes": rel.Bayes({"a": dist.Gamma(0.4, 1.0)}, chosen),
    "E-Bayes": rel.EBayes(lambda h: {"a": dist.Gamma(h["shape"], h["rate"])}, hyper, chosen),
}
study = rel.Study(family, {"a": 2.0}, [plan], estimators, ["a"], replicates)
print(study.run(jax.random.key(0)).to_latex())
