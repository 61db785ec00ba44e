"""Timing, and the lines of the report."""

import os
import statistics
import subprocess
import sys
import time
from unittest import mock

import jax

from experiments.benchmarks.jobs import peak_bytes
from jaxrel._compile.host import first_calls

COLD = {"JAX_ENABLE_COMPILATION_CACHE": "0"}
"""For a process that must compile everything, whatever cache the machine has."""


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def _compiled(function):
    """`once`, with every plain call compiled, as it is once it has been repeated."""
    with mock.patch.object(first_calls, "MOST_CALLS", 0):
        return once(function)


def median(function, repeats=7):
    """The median warm time, what the first call took beyond it, and the result."""
    first, result = _compiled(function)
    warm = statistics.median(_compiled(function)[0] for _ in range(repeats))
    return warm, max(first - warm, 0.0), result


def in_turn(functions, repeats=7):
    """Like `median` for several functions, which alternate so that a noisy machine treats them alike."""
    firsts = [_compiled(function) for function in functions]
    rounds = [[_compiled(function)[0] for function in functions] for _ in range(repeats)]
    warm = map(statistics.median, zip(*rounds, strict=True))
    return [(time, max(first - time, 0.0), result) for time, (first, result) in zip(warm, firsts, strict=True)]


def process(*arguments, env=None, timeout=None):
    """Run Python to completion, and return what it printed. Only ``env=COLD`` turns its disk cache off."""
    env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "1"} | (env or {})
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True, check=True, timeout=timeout).stdout


def report_cost(function):
    """For `growth`: print the warm time, and this process's peak memory in KiB."""
    print(median(function, 3)[0], peak_bytes() // 1024)


def growth(work, against, module, size):
    """Run a module that calls `report_cost`, at this size and at ten times it."""
    small, large = (list(map(float, process("-m", module, str(n)).split())) for n in (size, 10 * size))
    line(work, against, large[0], small[0], 12, at_most=True)
    note(f"Its peak memory is {large[1] / small[1]:.2f} times as large, against a goal of at most 12")


def seconds(value):
    scale, unit = next(pair for pair in ((1, "s"), (1e-3, "ms"), (0, "us")) if value >= pair[0])
    return f"{value / (scale or 1e-6):.3g} {unit}"


def line(work, rival, ours, theirs, goal, compiling=None, at_most=False):
    """``goal`` is a speed-up to reach or, with ``at_most``, a cost ratio to stay under."""
    ratio = ours / theirs if at_most else theirs / ours
    met = "" if goal is None else "met" if (ratio <= goal if at_most else ratio >= goal) else "short"
    shown = f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"
    aim = "" if goal is None else f"{'at most ' * at_most}{goal:,g}x, {met}"
    cells = (
        work,
        rival,
        seconds(ours),
        seconds(theirs),
        shown + " as long" * at_most,
        aim,
        seconds(compiling) if compiling else "",
    )
    print("| " + " | ".join(cells) + " |", flush=True)


def note(text):
    print(f"| {text} | | | | | | |", flush=True)
