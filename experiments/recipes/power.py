"""A paper on a test: is the life exponential? The likelihood ratio against the total time on test, at equal sizes."""

import sys

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxrel as rel
from jaxrel import families, plans

rel.setup()
replicates = int(sys.argv[1]) if sys.argv[1:] else 10_000
plan, (null_key, study_key) = (
    plans.ProgressiveTypeII([5, 0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 3]),
    jax.random.split(jax.random.key(0)),
)


def likelihood_ratio(data):
    return rel.likelihood_ratio_test(rel.mle(families.exponential, data), rel.mle(families.weibull, data)).p_value


def time_on_test(data):
    """If the life is exponential, the shares of the total time at the earlier failures are uniform."""
    at_risk = jnp.cumsum(plan.removals[::-1] + 1)[::-1]
    totals = jnp.cumsum(at_risk * jnp.diff(data.exact.time, prepend=0.0))
    shares = totals[:-1] / totals[-1]
    return 2 * norm.sf(jnp.abs(shares.mean() - 0.5) * jnp.sqrt(12 * shares.size))


def at_its_true_size(test):
    """Neither p-value is exact, so each test rejects below the one that 5% of exponential samples fall under."""
    size = rel.planning.critical_value(families.exponential, {"rate": 1.0}, plan, test, null_key, side="lower")
    return rel.Test(test, size)


tests = {"likelihood ratio": at_its_true_size(likelihood_ratio), "time on test": at_its_true_size(time_on_test)}
truths = [{"shape": shape, "scale": 1.0} for shape in (0.5, 1.0, 1.5, 2.0)]
print(rel.Study(families.weibull, truths, [plan], tests, [], replicates=replicates).run(study_key).to_latex())
