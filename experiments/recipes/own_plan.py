"""The Lindley under a plan and an estimator of one's own: entropy, residual life and variation."""

import sys

import jax
import jax.numpy as jnp

import jaxrel as rel
from jaxrel import families, plans, targets

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
family = families.Family("Lindley", ["k"], cdf=lambda t, p: 1 - (1 + p["k"] * t / (1 + p["k"])) * jnp.exp(-p["k"] * t))
plan = plans.Sequential(
    30,
    withdraw=lambda i, times, running: jnp.where(times[i] < 0.2, running // 10, 0),
    stop=lambda times: jnp.minimum(times[14], times[4] + 1.5),
)


def moments(data):
    """The k whose mean life is the time on test for each failure."""
    mean = (data.exact.count @ data.exact.time + data.right.count @ data.right.time) / data.failures
    return {"k": (1 - mean + jnp.sqrt((mean - 1) ** 2 + 8 * mean)) / (2 * mean)}


wanted = [targets.entropy(), targets.mean_residual_life(1.0), targets.coefficient_of_variation()]
estimators = {"MLE": rel.MaximumLikelihood(), "moments": rel.Estimator(moments)}
study = rel.Study(family, {"k": 1.0}, [plan], estimators, wanted, replicates)
print(study.run(jax.random.key(0)).to_latex())
