"""A paper's table for every family in the zoo, each as a cold process. The median and the worst are what count."""

import statistics
import subprocess

from experiments.benchmarks.timing import line, note
from experiments.benchmarks.whole_jobs import job
from experiments.zoo.families import ZOO

GOALS = {(2, 1000): (5, 8), (3, 1000): (10, 20), (4, 1000): (None, None), (2, 10_000): (10, None)}
"""By the numbers of parameters and of replicates: the median and the worst, in units of N."""
LONGEST = 60
"""A job is stopped after this many units, and counts as having taken that."""
EVERY = 4
"""The unit is timed again after so many families, since a machine's speed drifts."""


def tables(parameters, replicates):
    """Each family's time in units of N."""
    found, places = {}, [place for place, case in enumerate(ZOO.values()) if len(case.truth) == parameters]
    for count, place in enumerate(places):
        if count % EVERY == 0:
            unit = job("numpy_study").seconds
        name = list(ZOO)[place]
        try:
            run = job("zoo_study", place, replicates, timeout=LONGEST * unit)
        except subprocess.TimeoutExpired:
            found[name] = LONGEST
            note(f"{name}, {replicates:,} replicates: stopped after {LONGEST} N")
        else:
            found[name] = run.seconds / unit
            line(
                f"{name}, {replicates:,} replicates ({run.gigabytes:.1f} GB)",
                "N",
                run.seconds,
                unit,
                None,
                at_most=True,
            )
    return found


def run():
    for (parameters, replicates), goals in GOALS.items():
        found = tables(parameters, replicates)
        worst = max(found, key=found.get)
        figures = {"The median": statistics.median(found.values()), f"The worst, {worst},": found[worst]}
        for (label, ratio), goal in zip(figures.items(), goals, strict=True):
            aim = "" if goal is None else f", against a goal of at most {goal} N"
            note(f"**{label} with {parameters} parameters and {replicates:,} replicates takes {ratio:.1f} N{aim}**")
