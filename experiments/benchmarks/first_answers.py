"""The wait for the first answers in a notebook or from a file, each job a cold process."""

import statistics
import tempfile
from pathlib import Path

import jax
import numpy as np

from experiments.benchmarks.timing import COLD, line, note, once, process
from experiments.benchmarks.whole_jobs import cold_and_cached, in_units, job
from experiments.benchmarks.zoo import EVERY
from experiments.zoo.families import ZOO, family
from experiments.zoo.routes import PLAN


def from_a_file():
    lives = 1000 * np.random.default_rng(0).weibull(2.0, 40)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "lives.csv"
        file.write_text("hours,failed\n" + "".join(f"{min(x, 1200):.0f},{int(x < 1200)}\n" for x in lives))
        command = "-m", "jaxrel", "fit", str(file), "--target", "B10", "--interval", "profile"
        before, taken, after = job("numpy_study"), once(lambda: process(*command, env=COLD))[0], job("numpy_study")
    unit = statistics.mean([before.seconds, after.seconds])
    line("jaxrel fit FILE --target B10 --interval profile, cold", "N", taken, unit, 2, at_most=True)


def failure_times(name):
    """They are simulated here, since the job begins with the data in hand."""
    model = family(name)
    data = PLAN.sample(jax.random.key(0), model, dict(zip(model.free, ZOO[name].truth, strict=True)))
    return data.exact.time[data.exact.count > 0].tolist()


def whole_zoo():
    found = {}
    for place, name in enumerate(ZOO):
        if place % EVERY == 0:
            unit = job("numpy_study").seconds
        run = job("zoo_questions", place, failure_times(name))
        found[name] = run.seconds / unit
        line(f"Fifteen questions of the {name}, cold", "N", run.seconds, unit, None, at_most=True)
    worst = max(found, key=found.get)
    note(f"**The median family takes {statistics.median(found.values()):.1f} N, against a goal of at most 4 N**")
    note(f"**The worst, {worst}, takes {found[worst]:.1f} N**")


def jobs():
    cold_and_cached("Fifteen questions of a typed two-parameter family", "questions", (4, None))
    afternoon, unit = in_units("Nine steps of an analysis with typed families, cold", "afternoon", 7)
    line("The longest of those steps", "N", float(afternoon.last_line), unit, 3, at_most=True)
    from_a_file()
    in_units("A posterior of a partially accelerated Weibull, with an interval, cold", "partially_accelerated", 5)
    cold_and_cached("Eight notebook lines with a Weibull", "first_answer", (None, None))


def run():
    jobs()
    whole_zoo()
