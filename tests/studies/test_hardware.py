"""Work is sized for a described device, and the results do not depend on it."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from experiments.accelerators.studies import LIVES, STUDIES
from jaxrel import families, plans
from jaxrel._cli import doctor
from jaxrel._cli.main import main
from jaxrel._compile import hardware
from jaxrel._compile.hardware import Hardware
from jaxrel._studies import calls as calling
from jaxrel._studies.program import Estimation, JoinedTask
from tests.support import KEY, ON_CPU, close, quiet

GPU = Hardware("gpu", 16 << 30)


def study(replicates=600):
    estimators = {"MLE": rel.MaximumLikelihood()}
    return rel.Study(families.exponential, {"rate": 1.0}, [plans.TypeII(60, 50)], estimators, ["rate"], replicates)


def estimates(study):
    return study.run(KEY, keep=True).estimates().estimate


@pytest.fixture(scope="module")
def expected():
    return estimates(study())


@pytest.fixture
def calls(monkeypatch):
    """The replicates and the limit on lanes of each estimator's call. Over ``calls.room``, memory runs out."""

    class Calls(list):
        room = np.inf

    class Program:
        def __init__(self, *call, **effort):
            self.real = compiled_for(*call, **effort)
            self.memory_analysis = self.real.memory_analysis

        def __call__(self, task, given):
            size = len(jax.tree.leaves(given)[0])
            if isinstance(task, Estimation | JoinedTask):
                seen.append((size, task.most_lanes))
            if size > seen.room:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
            return self.real(task, given)

    seen, compiled_for = Calls(), calling.compiled_for
    monkeypatch.setattr(calling, "compiled_for", Program)
    return seen


def test_an_accelerator_is_kept_full():
    assert GPU.call(10_000, 50, slow=False, devices=1) == 10_000 and GPU.call(8192, 50, slow=True, devices=1) == 4096
    assert GPU.call(1001, 50, slow=False, devices=4) == 1004 and GPU.call(1 << 20, 1 << 20, slow=False, devices=1) == 16
    assert [GPU.retries(count, 4096) for count in (3, 300, 3000)] == [64, 512, 4096]
    assert 4096 * 41 * GPU.rows(4096) * 8 <= GPU.memory / 64 and Hardware("cpu", 8 << 30).rows(125) == 2048


def test_a_large_gpu_takes_more_at_once_and_every_core_gets_a_chunk():
    large = Hardware("gpu", 80 << 30)
    assert [large.call(1 << 20, 50, slow, devices=1) for slow in (True, False)] == [16_384, 262_144]
    assert [device.lanes(50, heavy=True) for device in (large, GPU)] == [512, 64]
    assert Hardware("cpu", 8 << 30, cores=32).chunk(32_000, 1, slow=False) == 1000


def test_a_gpu_is_large_by_its_whole_memory_and_not_by_the_share_that_jax_takes(monkeypatch):
    class Card:
        platform = "gpu"

        def __init__(self, gibibytes):
            self.memory_stats = lambda: {"bytes_limit": int(gibibytes * 2**30)}

    assert [hardware.of(Card(0.75 * size)).is_large_gpu for size in (15.7, 23.6)] == [False, True]
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.25")
    assert hardware.of(Card(10)).is_large_gpu


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, None),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
        ({}, None),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert hardware.cpu_quota(str(tmp_path)) == cores


def test_the_doctor_warns_of_slow_float64():
    assert not doctor.precision_advice(2.1) and "40 times as long" in doctor.precision_advice(40.0)[0]


def test_a_light_program_is_made_wider_than_a_posterior():
    with hardware.described(GPU):
        fit, posterior = (STUDIES[name]().design.cells[0].estimations()[0] for name in ("weibull mle", "quadrature"))
        assert (fit.width, posterior.width) == (65_536, 4096)


def test_choices_follow_the_device_that_holds_the_arguments(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(hardware, "current", lambda: hardware.described.value or GPU)
    on_cpu = jax.device_put(np.zeros((250, 2)), jax.devices("cpu")[0])
    platform = rel.batch(lambda row: hardware.current().is_cpu)
    assert platform(on_cpu).all() and not platform(np.zeros((250, 2))).any()


def test_an_accelerator_leaves_long_searches_to_a_second_pass(calls):
    """Where an interval has no failure, the search for a maximum never ends."""
    mle = {"MLE": rel.MaximumLikelihood()}
    few = rel.Study(
        families.loglogistic, {"shape": 2.0, "scale": 1.0}, [plans.Inspection(6, [0.5, 1.0])], mle, ["shape"], 100
    )
    with quiet():
        expected = few.run(KEY, keep=True, chunk=100).estimates()
        calls.clear()
        with hardware.described(GPU):
            found = few.run(KEY, keep=True).estimates()
    assert [size for size, _ in calls] == [100, 64] and 0 < (expected.status != "OK").sum() <= 64
    assert found.status.equals(expected.status)
    close(found.estimate.dropna(), expected.estimate.dropna(), rtol=1e-9)


def test_a_batch_of_large_problems_takes_fewer_at_a_time():
    def lanes(numbers):
        count = jax.custom_batching.custom_vmap(lambda row: 0)
        count.def_vmap(lambda size, _, rows: (jax.numpy.full(size, size), True))
        with hardware.described(Hardware("cpu", 8 << 30)):
            return set(rel.batch(count)(np.zeros((250, numbers))).tolist())

    assert (lanes(100), lanes(30_000)) == ({125}, {2})


def test_a_described_device_changes_the_calls_and_not_the_results(calls, expected):
    with hardware.described(GPU):
        close(estimates(study()), expected, rtol=1e-12)
    assert calls == [(600, None)]


def test_a_worker_sizes_its_own_calls(calls, expected):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(processes=False, protocol="tcp", **options) as cluster,
        distributed.Client(cluster) as client,
        hardware.described(GPU),
    ):
        close(study().run(KEY, keep=True, client=client).estimates().estimate, expected, rtol=1e-12)
    worker = hardware.of(jax.devices()[0])
    size = worker.chunk(600, 1, slow=False) if ON_CPU else 600
    assert {lanes for _, lanes in calls} == {None} and calls[0][0] == size and (size <= 75 or not ON_CPU)
    if ON_CPU and worker.cores <= 8:
        assert calls == [(75, None)] * 8


def test_the_programs_own_memory_figure_narrows_it(calls, expected):
    with hardware.described(Hardware("cpu", 40_000)):
        close(estimates(study()), expected, rtol=1e-12)
    assert all(lanes is not None and lanes < 75 for _, lanes in calls)


def test_a_chunk_that_runs_out_of_memory_is_halved(calls, expected):
    calls.room = 200
    with hardware.described(GPU):
        close(estimates(study()), expected, rtol=1e-12)
        assert [size for size, _ in calls] == [600, 300, 150, 150, 150, 150]
        calls.room = 0
        with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
            study(1).run(KEY)


@pytest.mark.long
def test_a_wide_batch_takes_the_quadratures_lines_in_turn():
    data = jax.vmap(lambda key: plans.TypeII(60, 50).sample(key, families.weibull, {"shape": 2.0, "scale": 1.0}))(
        jax.random.split(KEY, 4)
    )
    prior = {"shape": dist.Gamma(2.0, 1.0), "scale": dist.Gamma(2.0, 1.0)}

    def run(device):
        with hardware.described(device):
            mean = jax.jit(rel.batch(lambda one: rel.posterior(families.weibull, one, prior).estimate("shape")))
            return mean(data), str(mean.trace(data).jaxpr).count("scan[")

    (wide, few), (narrow, more) = run(GPU), run(Hardware("gpu", 1 << 20))
    close(narrow, wide, rtol=1e-10)
    assert more > few


@pytest.mark.slow
def test_the_doctor(capsys, monkeypatch):
    assert main(["doctor"]) == 0
    assert "All is well" in capsys.readouterr().out
    monkeypatch.setattr(rel.datasets, "nist_8413", rel.datasets.glass_fibres)
    assert main(["doctor"]) == 1 and "WRONG" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.slow if x in ("rivals", "e-bayes", "modes") else pytest.mark.exhaustive)
        for x in LIVES
    ],
)
def test_models_and_estimators_work_in_float32(name):
    with jax.enable_x64(False), quiet():
        model, truth, plan, estimators, wanted = LIVES[name]()
        table = rel.Study(model, truth, [plan], estimators, wanted, 40).run(KEY, chunk=40).to_frame()
    assert np.all(table.failed <= 2) and np.all(abs(table.bias) < 4 * table.bias_mcse + 0.05 * abs(table.truth))
