"""The wait for whole jobs, each a new process. The unit N is the process that makes a paper's table in NumPy."""

import json
import statistics
import tempfile
from typing import NamedTuple

import numpy as np

from experiments.benchmarks.timing import COLD, line, note, once, process


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    last_line: str


def job(name, *sizes, cache=None, seed=0, timeout=None):
    """Run one of `jobs`. It compiles everything, unless ``cache`` is the folder of an earlier run."""
    env = {"PYTHONHASHSEED": str(seed)} | ({"XDG_CACHE_HOME": cache} if cache else COLD)
    taken, text = once(
        lambda: process("-m", "experiments.benchmarks.jobs", name, *map(str, sizes), env=env, timeout=timeout)
    )
    *_, last, memory = ["", *text.splitlines()]
    return Run(taken, int(memory) / 1e9, last)


def in_units(work, name, goal, **options):
    """The unit is timed just before and after, since a machine's speed drifts."""
    before, run, after = job("numpy_study"), job(name, **options), job("numpy_study")
    unit = statistics.mean([before.seconds, after.seconds])
    line(f"{work} ({run.gigabytes:.1f} GB)", "N", run.seconds, unit, goal, at_most=True)
    return run, unit


def cold_and_cached(work, name, goals):
    with tempfile.TemporaryDirectory() as folder:
        in_units(f"{work}, cold", name, goals[0], cache=folder)
        in_units(f"{work}, from the disk cache", name, goals[1], cache=folder, seed=1)


def run():
    cold_and_cached("A paper's study, 6 plans of 1,000 replicates", "study", (5, 4))
    ours, theirs = job("study", 10_000), job("numpy_study", 10_000)
    # The two draw different samples. These are the Bayes estimates' mean squared errors, each known to about 2%.
    np.testing.assert_allclose(json.loads(ours.last_line), json.loads(theirs.last_line), rtol=0.1)
    line("The same with 10,000 replicates, cold", "NumPy", ours.seconds, theirs.seconds, 0.5, at_most=True)
    usual, larger = (job("larger_samples", times) for times in (1, 10))
    line("The same with ten times the units, cold", "The usual sizes", larger.seconds, usual.seconds, 3, at_most=True)
    in_units("A study of the bootstrap-t, 1,000 replicates of 1,000 resamples, cold", "bootstrap_study", 30)

    few, many, most = (job("many_plans", count) for count in (6, 60, 500))
    line("60 plans of 100 replicates, cold", "6 plans", many.seconds, few.seconds, 2, at_most=True)
    line(f"500 plans ({most.gigabytes:.1f} GB)", "6 plans", most.seconds, few.seconds, None, at_most=True)
    families = job("many_families")
    note(f"One process fitted 300 different families in {families.seconds:.0f} s and {families.gigabytes:.1f} GB")

    in_units("100 groups, fitted and printed, cold", "groups", 8)
    in_units("A factor of 500 levels, fitted and printed, cold", "factor", 8)
    in_units("A Bayesian forecast for a million running units, cold", "forecast", 8)
    in_units("Half-triangle Table 4.1, cold", "half_triangle_table", None)
