"""A table of many plans compiles no more than one plan does, and a long run outlives its programs."""

import io
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel import families, plans
from jaxrel._compile import memory_cache as recent
from jaxrel._compile import programs, progress
from jaxrel._studies import runner, sharing
from tests.support import DATA, KEY, close, compilations

TRUTH = {"shape": 1.5, "scale": 1.0}


def study(tests):
    return rel.Study(families.weibull, TRUTH, tests, {"MLE": rel.MaximumLikelihood()}, ["shape"], 20, level=0.9)


@pytest.mark.long
def test_more_plans_need_no_more_programs_and_change_no_result():
    tests = [plans.ProgressiveTypeII([m] + [0] * (m - 1)) for m in range(40, 4, -1)]
    few = study(tests[::12]).run(KEY).to_frame()
    with compilations() as seen:
        many = study(tests).run(KEY).to_frame()
    assert not seen
    close(many.mse[::12], few.mse, rtol=1e-9)
    close(study(tests[-1:]).run(KEY).to_frame().mse, many.mse[-1:], rtol=1e-9)


def test_plans_keep_only_the_rows_of_suspensions_that_some_plan_needs():
    first, both = [9] + [0] * 19, [4] + [0] * 18 + [5]
    for schemes, rows in ([first], 1), ([first, both], 2), ([first, both, [1] * 20], 20):
        tests = list(map(plans.ProgressiveTypeII, schemes))
        shared = sharing.share(study(tests).design.cells, KEY)
        assert shared[0].layout.sizes[1] == rows
        for plan, own in zip(tests, shared, strict=True):
            data = own.cell.data(KEY, 0)
            assert data.units == plan.n
            close(data.right.count @ data.right.time, plan.removals @ data.exact.time[:20], rtol=1e-12)


@given(st.lists(st.integers(1, 4), max_size=5))
def test_looking_a_cell_ahead_keeps_the_order_of_each_cells_chunks(counts):
    spans = [(cell, start, start + 1) for cell, count in enumerate(counts) for start in range(count)]
    ordered = list(runner._one_cell_ahead(iter(spans)))
    assert sorted(ordered, key=lambda span: span[0]) == spans
    after_several = [cell for cell in range(1, len(counts)) if counts[cell - 1] > 1]
    assert all(ordered.index((cell, 0, 1)) < ordered.index((cell - 1, 1, 2)) for cell in after_several)


def test_a_plan_prints_in_the_papers_shorthand():
    assert "(10, 0*49)" in repr(plans.ProgressiveTypeII([10] + [0] * 49))


def test_the_least_recently_used_programs_are_released(monkeypatch):
    kept = recent._Recent()
    for name in "abc":
        kept.slot(name).program = name
    kept.slot("a")
    usage = iter([10**6, 0])
    monkeypatch.setattr(recent, "maps_in_use", lambda: next(usage))
    kept.make_room()
    assert [kept.slot(name).program for name in "abc"] == ["a", None, None]


def test_a_long_call_shows_the_wait_on_a_terminal_and_wipes_it(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def wait(x):
        while "compiling" not in sys.stderr.getvalue():
            time.sleep(0.01)
        return x + 1

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "DELAY", 0.0)
    assert programs.program(wait)(np.ones(())) == 2
    assert sys.stderr.getvalue().split("\r")[-2].isspace()


def test_a_chunk_is_saved_before_the_next_is_finished(tmp_path, monkeypatch):
    from jaxrel._studies import chunks

    def interrupted(outcomes, keep, tally=chunks.tally):
        if list(tmp_path.glob("*.npz")):
            raise KeyboardInterrupt
        return tally(outcomes, keep)

    monkeypatch.setattr(chunks, "tally", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study([plans.TypeII(10, 5)]).run(KEY, checkpoint=tmp_path, chunk=2)
    assert 1 <= len(list(tmp_path.glob("*.npz"))) <= os.cpu_count() + 1


@pytest.mark.slow
def test_ctrl_c_during_a_compile_ends_the_command_cleanly(tmp_path):
    (file,) = (DATA / "stored_study").glob("*.toml")
    command = [sys.executable, "-c", _ANNOUNCED, "study", str(file), "--out", "results"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        assert run.stdout.readline() == "compiling\n"
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.communicate()[1] and run.returncode == 130


_ANNOUNCED = """
import signal
# A process that was started in the background inherits an order to ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
import threading, jax
from jaxrel._cli.main import run
def started(event, *_, **__):
    if event.endswith("backend_compile_duration") and threading.current_thread() is not threading.main_thread():
        print("compiling", flush=True)
jax.monitoring.register_scalar_listener(started)
jax.config.update("jax_enable_compilation_cache", False)
run()
"""
