"""A paper on a robust estimator: the density power divergence beside the MLE, when some units fail far too early."""

import sys

import jax
import jax.numpy as jnp

import jaxrel as rel
from jaxrel import families, plans, targets

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 2000


def contaminated(share):
    """The truth is still the Weibull, but this share of the lives is recorded as a fiftieth of what it was."""

    def simulate(key, params):
        first, second = jax.random.split(key)
        life = families.weibull.sample(first, params, (60,)) / jnp.where(
            jax.random.bernoulli(second, share, (60,)), 50, 1
        )
        return rel.LifeData.from_times(jnp.minimum(life, 1.3), life < 1.3)

    return plans.Custom(f"{share:.0%} outliers", simulate)


tests = [contaminated(share) for share in (0.0, 0.05, 0.1)]
estimators = {"MLE": rel.MaximumLikelihood()} | {
    f"alpha {alpha}": rel.MinimumDivergence(alpha) for alpha in (0.25, 0.5)
}
wanted = ["shape", targets.quantile(0.1)]
study = rel.Study(families.weibull, {"shape": 3.0, "scale": 1.0}, tests, estimators, wanted, replicates, level=0.95)
print(study.run(jax.random.key(0)).to_latex())
