"""Two failure modes under random censoring: a mode's incidence, and the failures of the next period."""

import sys

import jax
import jax.numpy as jnp

import jaxrel as rel
from jaxrel import families, future, models, plans, targets

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
wear = families.Family("cubic wear", ["rate"], cdf=lambda t, p: 1 - jnp.exp(-((p["rate"] * t) ** 3)))
model = models.CompetingRisks({"shock": families.exponential, "wear": wear})
plan = plans.RandomCensoring(60, families.exponential, {"rate": 0.4})
wanted = ["wear.rate", targets.incidence("shock", 1.0), future.failures(within=0.5)]
study = rel.Study(
    model, {"shock.rate": 0.3, "wear.rate": 0.8}, [plan], {"MLE": rel.MaximumLikelihood()}, wanted, replicates
)
print(study.run(jax.random.key(0)).to_latex())
