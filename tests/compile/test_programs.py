"""Compiler options, the disk cache, and the notice of compiling."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel._compile import programs, progress
from jaxrel._compile.barriers import computed_once
from jaxrel._compile.internals import derivatives
from jaxrel._numerics.special import top
from tests.support import close, compilations, compiling_every_call, needs_a_cpu

SCRIPT = """
import jax, numpyro.distributions as dist, jaxrel as rel
assert not jax.config.jax_enable_x64 and jax.config.jax_compilation_cache_dir is None
rel.setup()
prior = {"shape": dist.Gamma(4, 2), "scale": lambda p: dist.LogNormal(p["shape"], 1)}
post = rel.posterior(rel.families.weibull, rel.datasets.nist_8413(), prior)
print(post.estimate(lambda p: p["shape"] / p["scale"]).dtype)
"""


@pytest.mark.slow
def test_setup_caches_the_same_programs_under_any_hash_seed(tmp_path):
    seen = []
    for seed in "12":
        env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONHASHSEED": seed}
        env.pop("JAX_COMPILATION_CACHE_DIR", None)
        env.pop("JAX_ENABLE_COMPILATION_CACHE", None)
        assert subprocess.check_output([sys.executable, "-c", SCRIPT], env=env, text=True) == "float64\n"
        seen.append(sorted((tmp_path / "jaxrel").rglob("*")))
    assert any(path.parent.name == "jaxrel-programs" for path in seen[0]) and seen[0] == seen[1]
    assert (tmp_path / "jaxrel").stat().st_mode & 0o077 == 0


def test_an_option_that_jaxlib_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(programs, "QUICK", (("xla_no_such_option", True), *programs.QUICK))
    with compiling_every_call():
        assert programs.program(lambda x: 2 * x)(np.float64(3)) == 6


def test_compiling_is_announced_and_then_ended():
    shown = []
    with progress.watching(shown.append):
        jax.jit(lambda x: jax.numpy.cumsum(x) * 1.2345)(np.ones(7))
    assert shown[0] is True and shown[-1] is False


def test_a_barrier_in_a_tiny_loop_compiles():
    loop = jax.jit(lambda x, n: jax.lax.fori_loop(0, n, lambda _, y: computed_once(y * y) + 1, x))
    assert programs.compiled(loop.trace(1.0, 3))(1.0, 3) == 26


def test_threads_that_want_one_program_compile_it_once():
    def double(x):
        time.sleep(0.1)
        return 2 * x

    with compilations() as seen, ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: programs.compiled_for(double, np.ones(3)), range(3)))
    assert len(seen) == 1 and found[0] is found[1] is found[2]


@needs_a_cpu
def test_the_largest_values_are_found_without_sorting():
    def excess(values):
        largest = top(values, 20)
        return largest[:-1] - largest[-1]

    assert " sort(" not in programs.compiled_for(jax.vmap(excess), np.ones((3, 500))).as_text()


def test_a_long_wait_is_counted_aloud_and_then_wiped(monkeypatch, capsys):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr(progress, "DELAY", 0.6)
    seen = []

    def work():
        while not any(seen):
            time.sleep(0.05)
            seen.append(capsys.readouterr().err)
        return 7

    assert progress.shown(work) == 7 and "jaxrel: compiling and computing" in seen[-1]
    assert capsys.readouterr().err.endswith(" \r")


@pytest.mark.parametrize("job", ["batch", "derivative"])
def test_the_wait_for_a_trace_is_counted_too(job, monkeypatch, capsys):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr(progress, "DELAY", 0.0)
    if job == "derivative" and derivatives.known_values([1.0]) is None:
        pytest.skip("JAX itself differentiates the program")
    seen = []

    def wait():
        for _ in range(100):
            time.sleep(0.05)
            seen.append(capsys.readouterr().err)
            if "jaxrel: compiling and computing" in seen[-1]:
                return

    @jax.custom_jvp
    def double(x):
        return 2 * x

    @double.defjvp
    def slowly(x, change):
        if not seen:
            wait()
        return 2 * x[0], 2 * change[0]

    if job == "batch":
        close(rel.batch(jax.grad(double))(np.ones(4)), np.full(4, 2.0))
    else:
        close(jax.grad(programs.program(lambda x: double(x)))(1.0), 2.0)
    assert "jaxrel: compiling and computing" in seen[-1]


def test_a_large_sum_tells_a_function_of_x_from_that_of_its_multiple():
    x = np.linspace(0.1, 0.9, 12_000).reshape(300, 40)
    total = programs.program(lambda x: jnp.sum(jnp.expm1(x) + jnp.expm1(-x) + jnp.log1p(x) + jnp.log1p(x / 2), -1))
    with compiling_every_call():
        found = total(x)
    close(found, np.sum(2 * np.cosh(x) - 2 + np.log((1 + x) * (1 + x / 2)), axis=-1), rtol=1e-12)
