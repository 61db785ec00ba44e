"""Weibull regressions: many small accelerated tests, and one large table."""

import json
import statistics
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from experiments.benchmarks import rivals
from experiments.benchmarks.timing import COLD, in_turn, line, note, once, process, seconds
from experiments.benchmarks.weibull import installed

SIZE, UNITS, END, LEVELS = 10_000, 30, 5000.0, np.array([60.0, 80.0, 100.0])
MODEL = rel.models.Regression(rel.families.weibull, scale=rel.terms.Arrhenius("celsius", reference=60))
PLAN = rel.plans.Arms([(rel.plans.TypeI(UNITS, END), {"celsius": level}) for level in LEVELS])
TRUTH = {"shape": 2.0, "scale.intercept": 8.5, "scale.celsius": 0.6}
TERM = 11604.518 * (1 / (LEVELS + 273.15) - 1 / 333.15)

LARGE = """
import json, resource, time
started = time.perf_counter()
import numpy as np
rng = np.random.default_rng(0)
x = rng.normal(size=({rows}, 10)) + np.arange(10)
life = np.exp(x @ np.linspace(-0.3, 0.3, 10)) * rng.weibull(1.7, len(x))
end = np.quantile(life, 0.7)
t, failed, columns = np.minimum(life, end), life < end, {{f"x{{i}}": x[:, i] for i in range(10)}}
{work}
print(json.dumps([time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, found]))
"""
OURS = """
import jaxrel as rel
rel.setup(cache={cache!r})
model = rel.models.Regression(rel.families.weibull, scale=[rel.terms.Linear(name) for name in columns])
fit = rel.mle(model, rel.LifeData.from_times(t, failed, covariates=columns))
found = [float(fit.params["scale.x0"]), float(np.asarray(fit.covariance)[2, 2]) ** 0.5]
"""
LIFELINES = """
import lifelines, pandas as pd
fit = lifelines.WeibullAFTFitter().fit(pd.DataFrame(columns | {"t": t, "failed": failed}), "t", "failed")
found = [fit.params_["lambda_", "x0"], fit.standard_errors_["lambda_", "x0"]]
"""


def estimates(data):
    params = rel.mle(MODEL, data).params
    return jnp.stack([params[name] for name in TRUTH])


def by_surpyval(t):
    import surpyval

    shape_and_scale = surpyval.WeibullAFT.fit(x=t, Z=np.repeat(TERM, UNITS)[:, None], c=1 * (t == END)).params
    return shape_and_scale[1], np.log(shape_and_scale[0]), -shape_and_scale[2]


def by_lifelines(t):
    import lifelines
    import pandas as pd

    frame = pd.DataFrame({"t": t, "failed": t < END, "x": np.repeat(TERM, UNITS)})
    found = lifelines.WeibullAFTFitter().fit(frame, "t", "failed").params_
    return np.exp(found["rho_", "Intercept"]), found["lambda_", "Intercept"], found["lambda_", "x"]


def many():
    data = rel.batch(lambda key: PLAN.sample(key, MODEL, TRUTH))(jax.random.split(jax.random.key(0), SIZE))
    times, fit = np.where(data.exact.count > 0, data.exact.time, END), rel.batch(estimates)

    def by_numpy():
        return rivals.in_blocks(lambda t: rivals.weibull_levels(t.reshape(-1, 3, UNITS), END, TERM), times, 1000)

    (ours, compiling, found), (theirs, _, answer) = in_turn([lambda: fit(data), by_numpy], 15)
    np.testing.assert_allclose(found, answer, rtol=1e-8)
    work, peers = "Weibull-Arrhenius MLE, 10,000 tests of 3 x 30", {}
    line(work, "NumPy Newton, on all cores", ours, theirs, 1, compiling)
    for name, peer in {"surpyval": by_surpyval, "lifelines": by_lifelines}.items():
        if installed(name):
            with warnings.catch_warnings(action="ignore"):
                timings, answers = zip(*(once(lambda t=t, peer=peer: peer(t)) for t in times[:21]), strict=True)
            np.testing.assert_allclose(answers, found[:21], rtol=2e-3)
            peers[name] = np.median(timings)
    if peers:
        best = min(peers, key=peers.get)
        line(work, f"a loop over the faster peer, {best}", ours, SIZE * peers[best], 10_000)
        note("One fit by each peer: " + ", ".join(f"{name} {seconds(value)}" for name, value in peers.items()))


def whole_process(work, rows, repeats, env=COLD):
    runs = [json.loads(process("-c", LARGE.format(work=work, rows=rows), env=env)) for _ in range(repeats)]
    return statistics.median(run[0] for run in runs), *runs[0][1:]


def run():
    many()
    cold, work = OURS.format(cache=False), "100,000 rows and 10 covariates, with standard errors, whole process"
    ours, memory, found = whole_process(cold, 10**5, 3)
    with tempfile.TemporaryDirectory() as folder:
        whole_process(OURS.format(cache=folder), 10**5, 1, {})
        again = whole_process(OURS.format(cache=folder), 10**5, 5, {})[0]
    if installed("lifelines"):
        theirs, _, answer = whole_process(LIFELINES, 10**5, 5)
        np.testing.assert_allclose(found, answer, rtol=1e-3)
        line(f"{work}, cold", "lifelines", ours, theirs, 1)
        line("The same from the disk cache", "lifelines", again, theirs, 1)
    larger, more_memory, _ = whole_process(cold, 10**6, 1)
    line("The same with a million rows", "100,000 rows", larger, ours, 12, at_most=True)
    note(f"Its peak memory is {more_memory / memory:.2f} times that of 100,000 rows (goal: at most 12)")
