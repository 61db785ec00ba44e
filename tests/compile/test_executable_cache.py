"""Programs on disk: found without tracing, and never in place of a different one."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxrel as rel
from jaxrel import families
from jaxrel._compile import executable_cache
from jaxrel._compile.host import first_calls
from jaxrel._compile.signature import NamelessError, Signature
from tests.support import needs_a_cpu

pytestmark = needs_a_cpu
TIMES = np.array([1.0, 2.0, 5.0])


@pytest.fixture(params=[10, 0], ids=["on the host", "compiled"])
def folder(tmp_path, request, monkeypatch):
    monkeypatch.setattr(first_calls, "MOST_CALLS", request.param)
    enabled = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", True)
    rel.setup(cache=tmp_path)
    jax.clear_caches()
    yield tmp_path / "jaxrel-programs"
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_enable_compilation_cache", enabled)
    compilation_cache.reset_cache()


def afresh(compute):
    """The result with nothing in memory, and whether the search was traced for it."""
    traced = []

    def note(event, _, fun_name="", **__):
        traced.append(event.endswith("jaxpr_trace_duration") and "maximum" in fun_name)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        return float(compute()), any(traced)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def rate(times=TIMES, family=families.exponential):
    return lambda: rel.mle(family, rel.LifeData.from_times(times)).params["rate"]


def test_a_second_run_traces_nothing_and_takes_new_data(folder):
    assert afresh(rate()) == (pytest.approx(3 / 8), True)
    assert afresh(rate(2 * TIMES)) == (pytest.approx(3 / 16), False)
    with jax.enable_x64(False):
        assert afresh(rate()) == (pytest.approx(3 / 8), True)


PRIORS = """
import sys, jax, numpyro.distributions as dist, jaxrel as rel
from jaxrel._compile import executable_cache
from jaxrel._compile.host import first_calls
rel.setup(cache=sys.argv[1])
first_calls.MOST_CALLS = int(sys.argv[2])
stored, write = [], executable_cache.Entry.write
executable_cache.Entry.write = lambda *given: stored.append(given[0]) or write(*given)
kinds = {
    "gamma": dist.Gamma(2.0, 1.0), "beta": dist.Beta(2.0, 3.0), "inverse": dist.InverseGamma(3.0, 1.0),
    "student": dist.FoldedDistribution(dist.StudentT(4.0)), "lognormal": dist.LogNormal(0.0, 1.0),
    "truncated": dist.TruncatedNormal(1.0, 1.0, low=0.0), "uniform": dist.Uniform(0.0, 3.0),
    "power": rel.priors.Power(1), "flat": rel.priors.Flat(),
}
data = rel.LifeData.from_times([1.0, 2.0, 5.0])
priors = [{"rate": kinds[x]} for x in sys.argv[3:]]
means = [float(rel.posterior(rel.families.exponential, data, prior).estimate("rate")) for prior in priors]
print(len(stored), *means)
"""


@pytest.mark.parametrize(
    "kinds",
    [
        ["gamma", "beta"],
        pytest.param(
            ["gamma", "inverse", "student", "lognormal", "truncated", "uniform", "power", "flat"],
            marks=pytest.mark.exhaustive,
        ),
    ],
)
@pytest.mark.parametrize("on_host", ["0", "10"])
def test_a_second_process_compiles_no_posterior_again(tmp_path, kinds, on_host):
    """From jax 0.12, the gamma function in a prior is a call out of the program."""
    command, env = [sys.executable, "-c", PRIORS, str(tmp_path), on_host, *kinds], {"JAX_ENABLE_COMPILATION_CACHE": "1"}
    first, second = (subprocess.check_output(command, env=os.environ | env, text=True).split() for _ in range(2))
    assert int(first[0]) >= len(kinds) and second == ["0", *first[1:]] and float(second[1]) == pytest.approx(5 / 9)


def test_a_damaged_or_deleted_file_is_built_again(folder):
    afresh(rate())
    for damage in (lambda path: path.write_bytes(path.read_bytes()[:-9]), os.remove):
        for path in folder.iterdir():
            damage(path)
        assert afresh(rate()) == (pytest.approx(3 / 8), True)
        assert afresh(rate()) == (pytest.approx(3 / 8), False)


def test_only_programs_unused_for_a_month_are_removed(folder):
    afresh(rate())
    used, unused, foreign = set(folder.iterdir()), folder / (64 * "a"), folder / "notes"
    for path in (unused, foreign, *used):
        path.touch()
        os.utime(path, (0, 0))
    afresh(rate())
    afresh(rate(family=families.Family("own", ["rate"], log_reliability=lambda t, p: -p["rate"] * t)))
    assert not unused.exists() and {foreign, *used} < set(folder.iterdir())


def test_a_changed_source_finds_nothing_old(folder, monkeypatch):
    afresh(rate())
    monkeypatch.setattr(executable_cache, "SOURCE", "edited")
    assert afresh(rate()) == (pytest.approx(3 / 8), True)


def test_an_edited_formula_gets_its_own_answer(folder):
    def typed(transform):
        return families.Family("own", ["rate"], log_reliability=lambda t, p: -p["rate"] * transform(t))

    assert afresh(rate(family=typed(lambda t: 2 * t))) == (pytest.approx(3 / 16), True)
    assert afresh(rate(family=typed(lambda t: 4 * t))) == (pytest.approx(3 / 32), False)
    assert afresh(rate(family=typed(jnp.sinh))) == (pytest.approx(3 / np.sinh(TIMES).sum()), True)
    assert afresh(rate(family=typed(jnp.expm1))) == (pytest.approx(3 / np.expm1(TIMES).sum()), True)


def test_a_users_own_code_has_no_signature():
    class Own(rel.losses.Linex):
        pass

    unread = families.Family("own", ["rate"], cdf=lambda t, p: t)
    for item in (Own(1.0), unread):
        with pytest.raises(NamelessError):
            Signature(jax.tree.structure(item))


def test_every_built_in_function_has_a_signature_of_its_own():
    built_in = [getattr(families, name) for name in families.__all__]
    codes = {code.function for f in built_in if isinstance(f, families.Family) for code in f.functions.values()}
    digests = {}
    for function in codes:
        twin = digests.setdefault(Signature(function).digest, function)
        assert twin.__code__ == function.__code__
    times = [f.functions["log_time"].function for f in (families.weibull, families.rayleigh, families.exponential)]
    assert len({Signature(function).digest for function in times}) == 3


STUDY = """
import jax, numpyro.distributions as dist, jaxrel as rel
rel.setup(cache={folder!r})
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, fun_name="", **k: seen.append(fun_name))
prior = {{"rate": dist.TruncatedNormal(1, 2, low=0.1)}}
post = rel.posterior(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]), prior)
estimators = {{"MLE": rel.MaximumLikelihood()}}
study = rel.Study(post.family, {{"rate": 1.0}}, [rel.plans.TypeII(9, 5)], estimators, ["rate"], 99)
print(repr(post), study.run(jax.random.key(0)).to_frame().mse[0])
print(any("cached" in name or "solve" in name or "replicates" in name for name in seen))
"""


@pytest.mark.slow
def test_another_process_prints_the_same_without_tracing(tmp_path):
    def run(seed):
        env = os.environ | {"PYTHONHASHSEED": seed, "JAX_ENABLE_COMPILATION_CACHE": "1"}
        script = STUDY.format(folder=str(tmp_path))
        return subprocess.check_output([sys.executable, "-c", script], env=env, text=True).splitlines()

    first, second = run("1"), run("2")
    assert first[:-1] == second[:-1] and (first[-1], second[-1]) == ("True", "False")


@pytest.mark.long
def test_a_program_that_calls_lapack_runs_in_a_new_process(tmp_path):
    script = f"""
import jax.numpy as jnp, numpy as np, jaxrel as rel
from jaxrel._compile import signature, programs
rel.setup(cache={str(tmp_path)!r})
signature.Signature._code = lambda *_: "inverse"
programs.first_calls.MOST_CALLS = 0
print(programs.program(lambda x: jnp.linalg.inv(x))(4 * np.eye(2)).tolist())
"""
    env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "1"}
    for _ in range(2):
        assert subprocess.check_output([sys.executable, "-c", script], env=env) == b"[[0.25, 0.0], [0.0, 0.25]]\n"
        assert len(list((tmp_path / "jaxrel-programs").iterdir())) == 1


def test_an_edited_rule_on_a_librarys_function_is_seen(folder):
    def error(slope):
        share = jax.custom_jvp(jax.scipy.special.betainc)
        share.defjvp(lambda x, moves: (share(*x), slope * moves[0]))
        return rel.mle(families.exponential, rel.LifeData.from_times(TIMES)).standard_error(
            lambda p: share(p["rate"], 2.0, 0.5)
        )

    np.testing.assert_allclose([afresh(lambda k=k: error(k))[0] for k in (1.0, 3.0)], np.array([1, 3]) * 3**0.5 / 8)


def test_files_that_a_full_disk_cut_short_are_written_again(folder, recwarn):
    def compute():
        return jax.jit(lambda x: x * 2)(1.0)

    afresh(compute)
    files = {path: path.read_bytes() for path in folder.parent.glob("*-cache")}
    for keep in (0, 40):
        for path, content in files.items():
            path.write_bytes(content[:keep])
        rel.setup(cache=folder.parent)
        assert afresh(compute)[0] == 2 and files and all(path.stat().st_size > 40 for path in files)
    assert not recwarn.list


def test_a_stored_programs_results_can_enter_a_new_one(folder):
    def fit():
        return rel.mle(families.exponential, rel.LifeData.from_times(TIMES))

    fit()
    jax.clear_caches()
    low, high = fit().interval("rate", kind="profile")
    deviances = [2 * (8 * rate - 3 - 3 * np.log(8 * rate / 3)) for rate in (low, high)]
    np.testing.assert_allclose(deviances, 3.841459, rtol=1e-6)
