"""Work is sized for a described device, and the results do not depend on it."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from jaxrel import families, future, losses, methods, models, plans, targets, terms
from jaxrel._cli.main import main
from jaxrel._compile import hardware
from jaxrel._compile.hardware import Hardware
from jaxrel._studies import chunks
from jaxrel._studies.program import Estimation
from tests.support import KEY, close, quiet, whole_sweep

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
            if isinstance(task, Estimation):
                seen.append((size, task.most_lanes))
            if size > seen.room:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
            return self.real(task, given)

    seen, compiled_for = Calls(), chunks.compiled_for
    monkeypatch.setattr(chunks, "compiled_for", Program)
    return seen


def test_an_accelerator_is_kept_full():
    assert GPU.chunk(10_000, 1, slow=False, devices=1) == 10_000 and GPU.chunk(8192, 1, slow=True, devices=1) == 4096
    assert [GPU.retries(count, 4096) for count in (3, 300, 3000)] == [64, 512, 4096]
    assert 4096 * 41 * GPU.rows(4096) * 8 <= GPU.memory / 64 and Hardware("cpu", 8 << 30).rows(125) == 2048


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


W, E, TRUTH = families.weibull, families.exponential, {"shape": 2.0, "scale": 1.0}
MLE, RATE = {"MLE": rel.MaximumLikelihood()}, {"rate": 1.0}
ARMS = [plans.UnifiedProgressiveHybrid((1,) * 20, 10, 0.5, 2.0), plans.MultiplyTypeII(30, (2, 5, 6, 20))]
ARMS += [plans.BinomialRemovals(30, 20, 0.1), plans.RandomCensoring(30, E, {"rate": 0.3})]
ARMS += [plans.Sequential(30, lambda i, times, running: times[i] < 0.1, lambda times: times[9])]
NEWER = {
    "regression": lambda: (
        models.Regression(W, scale=terms.Arrhenius("celsius", reference=60)),
        {"shape": 2.0, "scale.intercept": 0.0, "scale.celsius": 0.3},
        plans.Arms([(plan, {"celsius": 40 + 10 * i}) for i, plan in enumerate(ARMS)]),
        MLE,
        [targets.quantile(0.1).at(celsius=40)],
    ),
    "steps": lambda: (
        models.Regression(E, rate=terms.Linear("x")),
        {"rate.intercept": -1.0, "rate.x": 1.0},
        plans.Arms([(plans.TypeII(50, 40), {"x": rel.Steps([1.0], [0, 1])})]),
        MLE,
        ["rate.x"],
    ),
    "groups": lambda: (
        models.Groups({"a": E, "b": models.PartiallyAccelerated(E, change=0.5).fix(acceleration=2.0)}),
        {"a.rate": 1.0, "b.rate": 2.0},
        plans.JointProgressive({"a": 20, "b": 20}, (1,) * 20),
        MLE,
        ["a.rate"],
    ),
    "modes": lambda: (
        models.CompetingRisks({"a": E, "b": W}),
        {"a.rate": 0.5, "b.shape": 3.0, "b.scale": 1.0},
        plans.TypeI(60, 1.0),
        MLE,
        [targets.incidence("a", 0.5), future.next_failure()],
    ),
    "mixture": lambda: (
        models.Mixture({"a": E, "b": E}),
        {"a.rate": 30.0, "b.rate": 1.0, "a.weight": 0.4},
        plans.Complete(120),
        MLE,
        ["a.weight"],
    ),
    "defective": lambda: (models.Defective(E), RATE | {"fraction": 0.5}, plans.TypeI(100, 5.0), MLE, ["fraction"]),
    "threshold": lambda: (
        models.Shifted(W),
        TRUTH | {"threshold": 1.0},
        plans.Complete(100),
        {"MPS": rel.MaximumSpacing()},
        ["threshold"],
    ),
    "rivals": lambda: (
        W,
        TRUTH,
        plans.TypeII(40, 30),
        {"WLS": rel.LeastSquares(True), "corrected": rel.MaximumLikelihood(resamples=100, bias_corrected=True)},
        [targets.entropy(), targets.mean_residual_life(0.5), targets.coefficient_of_variation()],
    ),
    "e-bayes": lambda: (
        E,
        RATE,
        plans.TypeII(40, 30),
        {
            "E": rel.EBayes(
                lambda h: {"rate": dist.Gamma(2.0, h["b"])},
                {"b": dist.Uniform(0.0, 3.0)},
                [losses.Balanced(losses.DeGroot(), 0.3)],
                methods.Lindley(),
            )
        },
        ["rate"],
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.slow if x in ("rivals", "e-bayes", "modes") else pytest.mark.exhaustive)
        for x in NEWER
    ],
)
def test_newer_models_lower_for_accelerators_and_work_in_float32(name):
    def made():
        model, truth, plan, estimators, wanted = NEWER[name]()
        return rel.Study(model, truth, [plan], estimators, wanted, 40)

    for platform in ("cuda", "tpu"):
        with jax.enable_x64(platform == "cuda"), hardware.described(GPU._replace(platform=platform)), quiet():
            (cell,) = made().design.cells
            program = jax.jit(lambda key, cell=cell: whole_sweep(cell, key, 2))
            text = jax.export.export(program, platforms=[platform])(KEY).mlir_module()
        assert not any(word in text for word in ("callback", "outfeed", "stablehlo.send"))
    with jax.enable_x64(False), quiet():
        table = made().run(KEY, chunk=40).to_frame()
    assert np.all(table.failed <= 2) and np.all(abs(table.bias) < 4 * table.bias_mcse + 0.05 * abs(table.truth))
