"""How cost grows with the sample, the replicates and the file."""

import io

import numpy as np

import jaxrel as rel
from experiments.benchmarks.timing import in_turn, line, median, note, process, seconds
from experiments.benchmarks.weibull import estimates, samples

STUDY = """
import resource, sys, time, jax, jaxrel as rel
def run(replicates):
    estimators = {"MLE": rel.MaximumLikelihood()}
    rel.Study(rel.families.weibull, {"shape": 1.7, "scale": 1}, [rel.plans.TypeII(20, 10)], estimators, ["shape"],
              replicates).run(jax.random.key(0), chunk=5000)
run(100_000)
start = time.perf_counter()
run(int(sys.argv[1]))
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def run():
    costs = []
    for n, size in ((10, 10_000), (100, 10_000), (1000, 2000), (10_000, 200)):
        data, fit = samples(size, rel.plans.TypeII(n, 3 * n // 4)), rel.batch(estimates)
        costs.append(f"n = {n:,}: {seconds(median(lambda data=data, fit=fit: fit(data))[0] / size)}")
    note("One Weibull fit in a batch, " + "; ".join(costs))

    small, large = (
        list(map(float, process("-c", STUDY, str(n), env={"JAX_ENABLE_X64": "1"}).split())) for n in (10**6, 10**7)
    )
    line("A study of 10 million replicates", "1 million", large[0], small[0], 11, at_most=True)
    note(f"Its peak memory is {large[1] / small[1]:.2f} times that of 1 million (goal: at most 1.3)")

    rng = np.random.default_rng(0)
    rows = [f"{t:.6f},{s}" for t, s in zip(1 + 900 * rng.weibull(1.7, 10**6), rng.integers(0, 2, 10**6), strict=True)]
    files = ["\n".join(["time,status", *rows[:size]]).encode() for size in (10**6, 10**5)]
    timings = in_turn(
        [lambda raw=raw: rel.mle(rel.families.weibull, rel.read(io.BytesIO(raw))).params for raw in files], 3
    )
    line("Reading and fitting a million rows", "100,000 rows", timings[0][0], timings[1][0], 12, at_most=True)
