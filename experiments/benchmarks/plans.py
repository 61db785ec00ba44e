"""A study under each plan, beside one under progressive Type-II censoring, and the memory of a bootstrap in a study."""

import functools

import jax
import jax.numpy as jnp

import jaxrel as rel
from experiments.benchmarks.timing import in_turn, line, note, process
from jaxrel import families, plans

N, M, REPLICATES = 40, 20, 100_000
R = (1,) * M
PLANS = [
    plans.GeneralizedHybridTypeI(N, 10, M, 0.8),
    plans.GeneralizedHybridTypeII(N, M, 0.7, 0.9),
    plans.UnifiedHybrid(N, 10, M, 0.7, 0.9),
    plans.GeneralizedProgressiveHybrid(R, 10, 1.2),
    plans.GeneralizedProgressiveHybridTypeII(R, 1.0, 1.5),
    plans.UnifiedProgressiveHybrid(R, 10, 1.0, 1.5),
    plans.ImprovedAdaptiveProgressive(R, 0.6, 1.5),
    plans.AdaptiveProgressiveTypeI(R, 1.2),
    plans.BinomialRemovals(N, M, 0.1),
    plans.Sequential(N, lambda i, times, running: times[i] < 0.6, lambda times: jnp.minimum(times[M - 1], 1.5)),
    plans.RandomCensoring(N, families.exponential, {"rate": 0.8}),
    plans.MultiplyTypeII(N, [rank for rank in range(1, 25) if rank not in (5, 6, 12, 18)]),
]
BOOTSTRAP = """
import resource, sys, jax, jaxrel as rel
estimators = {"t": rel.MaximumLikelihood("bootstrap-t", resamples=500)}
rel.Study(rel.families.weibull, {"shape": 1.7, "scale": 1}, [rel.plans.TypeII(20, 10)], estimators, ["shape"],
          int(sys.argv[1]), level=0.9).run(jax.random.key(0))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def runner(plan):
    estimators, targets = {"MLE": rel.MaximumLikelihood()}, ["shape", rel.targets.reliability(0.5)]
    study = rel.Study(families.weibull, {"shape": 1.7, "scale": 1.0}, [plan], estimators, targets, REPLICATES)
    return functools.partial(study.run, jax.random.key(0))


def run():
    (base, *_), *timings = in_turn(list(map(runner, [plans.ProgressiveTypeII(R), *PLANS])), 5)
    for plan, (time, compiling, _) in zip(PLANS, timings, strict=True):
        line(f"A study under {type(plan).__name__}", "ProgressiveTypeII", time, base, 2, compiling, at_most=True)
    small, large = (float(process("-c", BOOTSTRAP, str(n), env={"JAX_ENABLE_X64": "1"})) for n in (1000, 10_000))
    note(
        f"Bootstrap-t in 10,000 replicates takes {large / small:.2f} times the peak memory of 1,000 (goal: at most 1.1)"
    )
