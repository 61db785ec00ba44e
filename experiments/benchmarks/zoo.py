"""A paper's table for every family in the zoo, each as a cold process. The median and the worst are what count."""

import statistics
import subprocess

from experiments.benchmarks.timing import line, note
from experiments.benchmarks.whole_jobs import job
from experiments.zoo.families import ZOO

GOALS = {
    (2, 1000, "informative"): (5, 8),
    (3, 1000, "informative"): (10, 20),
    (4, 1000, "informative"): (None, None),
    (2, 10_000, "informative"): (10, None),
    (2, 1000, "vague"): (None, None),
}
"""By the numbers of parameters and of replicates, and the prior: the median and the worst, in units of N."""
PRIORS = {"informative": [2.0, 1.0], "vague": [0.001, 0.001]}
"""The shape and the rate of each parameter's gamma prior."""
LONGEST = 60
"""A job is stopped after this many units, and counts as having taken that."""
EVERY = 4
"""The unit is timed again after so many families, since a machine's speed drifts."""


def tables(parameters, replicates, prior):
    """Each family's time in units of N."""
    found, places = {}, [place for place, case in enumerate(ZOO.values()) if len(case.truth) == parameters]
    for count, place in enumerate(places):
        if count % EVERY == 0:
            unit = job("numpy_study").seconds
        name = list(ZOO)[place]
        try:
            run = job("zoo_study", place, replicates, PRIORS[prior], timeout=LONGEST * unit)
        except subprocess.TimeoutExpired:
            found[name] = LONGEST
            note(f"{name}, {replicates:,} replicates, {prior} prior: stopped after {LONGEST} N")
        else:
            found[name] = run.seconds / unit
            line(
                f"{name}, {replicates:,} replicates, {prior} prior ({run.gigabytes:.1f} GB)",
                "N",
                run.seconds,
                unit,
                None,
                at_most=True,
            )
    return found


def run():
    for (parameters, replicates, prior), goals in GOALS.items():
        found = tables(parameters, replicates, prior)
        kind = f"{parameters} parameters, {replicates:,} replicates and the {prior} prior"
        worst = max(found, key=found.get)
        figures = {"The median": statistics.median(found.values()), f"The worst, {worst},": found[worst]}
        for (label, ratio), goal in zip(figures.items(), goals, strict=True):
            aim = "" if goal is None else f", against a goal of at most {goal} N"
            note(f"**{label} with {kind} takes {ratio:.1f} N{aim}**")
