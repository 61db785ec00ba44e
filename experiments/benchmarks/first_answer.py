"""The wait for a first answer in a new process, against that process's own import of JAX and NumPyro."""

import statistics
import tempfile
from pathlib import Path

from experiments.benchmarks.timing import COLD, line, process

SCRIPT = """
import time
started = time.perf_counter()
import jax
import numpyro.distributions as dist
unit = time.perf_counter() - started
import jaxrel as rel
from jaxrel import families, losses, targets
rel.setup(cache={cache!r})
{work}
print(time.perf_counter() - started, unit)
"""
ANALYSIS = """
data = rel.LifeData.from_times([410, 780, 1020, 1200], failed=[1, 1, 1, 0], count=[1, 1, 2, 8])
fit = rel.mle(families.{family}, data)
str(fit), fit.interval({first}, kind="profile"), fit.interval({second})
post = rel.posterior(families.{family}, data, {prior})
str(post), post.estimate({second}, losses.Linex(5)), post.interval({first}, kind="hpd")
str(rel.mle(families.{other}, data)), str(rel.mle(families.{family}, rel.datasets.carbon_fibres()))
"""
ANALYSES = {
    "Eight notebook lines, Weibull": ANALYSIS.format(
        family="weibull",
        other="lognormal",
        prior='{"shape": dist.Gamma(4, 2), "scale": dist.LogNormal(7, 1)}',
        first="targets.quantile(0.1)",
        second="targets.reliability(500.0)",
    ),
    "The same with a log-logistic, other priors and targets": ANALYSIS.format(
        family="loglogistic",
        other="gompertz",
        prior='{"shape": dist.Uniform(0.5, 8), "scale": dist.TruncatedNormal(1500, 900, low=0)}',
        first="targets.quantile(0.5)",
        second="targets.hazard(500.0)",
    ),
}
TABLE = "from experiments.benchmarks import half_triangle as h; h.study().run(h.KEY)"


def timed(work, cache, seeds):
    """The median whole time and import time, over processes with these hash seeds."""
    script, off = SCRIPT.format(work=work, cache=cache), {} if cache else COLD
    runs = [process("-c", script, env={"PYTHONHASHSEED": str(seed), **off}).split() for seed in seeds]
    return [statistics.median(map(float, column)) for column in zip(*runs, strict=True)]


def run():
    for name, work in ANALYSES.items():
        line(f"{name}, cold", "its import", *timed(work, False, range(3)), 7, at_most=True)
        with tempfile.TemporaryDirectory() as folder:
            timed(work, folder, [0])
            programs = set(Path(folder).rglob("*"))
            times = timed(work, folder, [1, 2, 3])
            assert programs == set(Path(folder).rglob("*")), "a program changed with the hash seed"
        line(f"{name}, from the disk cache", "its import", *times, 3.5, at_most=True)
    line("Half-triangle Table 4.1, whole cold process", "its import", *timed(TABLE, False, range(3)), 4, at_most=True)
