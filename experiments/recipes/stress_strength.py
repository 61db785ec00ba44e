"""Two inverse exponential samples under multiply Type-II censoring: the reliability of a 2-of-3 system."""

import sys

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxrel as rel
from jaxrel import families, losses, methods, models, plans, targets

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
family = families.Family(
    "inverse exponential",
    ["lam"],
    cdf=lambda t, p: jnp.exp(-p["lam"] / t),
    quantile=lambda u, p: -p["lam"] / jnp.log(u),
)
model, truth = models.Groups({"strength": family, "stress": family}), {"strength.lam": 3.0, "stress.lam": 1.0}
arm = plans.MultiplyTypeII(20, ranks=[2, 3, 4, 7, 8, 9, 10, 13, 14, 15])
plan = plans.Arms([(arm, {"group": label}) for label in ("strength", "stress")])
chosen = [losses.WeightedSquaredError(), losses.SquaredLogError()]
bayes = rel.Bayes(dict.fromkeys(truth, dist.Gamma(2.0, 1.0)), chosen, methods.Lindley())
wanted = [targets.stress_strength("strength", "stress", s=2, k=3)]
study = rel.Study(model, truth, {"both": plan}, {"MLE": rel.MaximumLikelihood(), "Lindley": bayes}, wanted, replicates)
print(study.run(jax.random.key(0)).to_latex())
