"""python -m experiments.accelerators.samplers [REPLICATES]. Effective draws a second, for many posteriors at once."""

import sys
import time

import jax
import numpy as np
import numpyro.distributions as dist

import jaxrel as rel
from experiments.accelerators.studies import METHODS

FAMILY, TRUTH, PLAN = rel.families.kie, {"a": 1.0, "b": 1.5, "lam": 1.0}, rel.plans.Complete(50)


def sampler(method):
    """From keys to each posterior's smallest effective size, and its status."""
    prior = dict.fromkeys(FAMILY.free, dist.Gamma(2.0, 2.0))

    def one(key):
        for_data, for_draws = jax.random.split(key)
        post = rel.posterior(FAMILY, PLAN.sample(for_data, FAMILY, TRUTH), prior, method, for_draws)
        return jax.numpy.stack(list(post.diagnostics.effective_size.values())).min(), post.status

    return rel.batch(one)


if __name__ == "__main__":
    rel.setup(cache=False)
    keys = jax.random.split(jax.random.key(0), int(sys.argv[1]) if sys.argv[1:] else 16_384)
    print("| Sampler | Replicates a second | Effective draws a second | Share that is OK |\n" + "|---" * 4 + "|")
    for name in ("hmc", "metropolis", "nuts"):
        run = sampler(METHODS[name])
        jax.block_until_ready(run(keys))
        start = time.perf_counter()
        sizes, statuses = jax.device_get(run(keys))
        seconds = time.perf_counter() - start
        rates = (f"{float(f'{x / seconds:.2g}'):,.0f}" for x in (len(keys), np.nansum(sizes)))
        print(f"| {name} | {' | '.join(rates)} | {np.mean(statuses == rel.Status.OK):.1%} |", flush=True)
