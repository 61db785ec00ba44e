import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import Bayes, MaximumLikelihood, Study, families, losses, methods, plans, priors, targets
from tests.support import DATA, KEY, KIE_PRIOR, TRIANGLE, WEIBULL_PRIOR, close, compilations, quiet, whole_sweep

REFERENCE = pd.read_csv(DATA / "reference_studies.csv")
FILE = DATA / "stored_study" / "study.toml"


def small(**changes):
    estimators = {"MLE": MaximumLikelihood(), "Bayes": Bayes({"rate": dist.Gamma(2.0, 1.0)}, [losses.Linex(1.0)])}
    arguments = {"plans": [plans.TypeII(12, 8), plans.TypeII(20, 10)], "estimators": estimators, "targets": ["rate"]}
    return Study(**{"family": families.exponential, "truth": {"rate": 2.0}, "replicates": 1000} | arguments | changes)


def same(first, second):
    pd.testing.assert_frame_equal(first, second, rtol=1e-9)


def check_reference(name, cells, result, rules):
    table = result.to_frame()
    rows = REFERENCE[(REFERENCE.study == name) & REFERENCE.cell.isin(cells)]
    assert len(rows) and not table.failed.any()
    for row in rows.itertuples():
        found = table[(table.cell == cells.index(row.cell)) & (table.target == row.target)]
        ours = found.set_index(["estimator", "loss"]).loc[rules[row.estimator]]
        for measure in ("mean", "mse"):
            error = np.hypot(ours[f"{measure}_mcse"], getattr(row, f"{measure}_mcse"))
            assert abs(ours[measure] - getattr(row, measure)) < 4 * error, row


@pytest.mark.long
def test_half_triangle_reference_study():
    kinds = {"mean": losses.SquaredError(), "linex 2": losses.Linex(2), "linex 10": losses.Linex(10)}
    entries = {"gamma": dist.Gamma(3.0, 3.0), "jeffreys": priors.Power(1)}
    estimators = {name: Bayes({"lam": entry}, list(kinds.values())) for name, entry in entries.items()}
    tests = [plans.HybridTypeI(10, 5, 0.5), plans.HybridTypeI(20, 15, 0.5), plans.HybridTypeI(30, 20, 0.9)]
    study = Study(
        TRIANGLE,
        {"lam": 0.83676},
        tests,
        {"mle": MaximumLikelihood(), **estimators},
        ["lam", targets.reliability(0.5)],
        20_000,
    )
    rules = {f"{name} {kind}": (name, repr(loss)) for name in entries for kind, loss in kinds.items()}
    cells = [f"T={plan.T} n={plan.n} r={plan.r}" for plan in tests]
    check_reference("ehtd", cells, study.run(KEY), rules | {"mle": ("mle", "none")})


@pytest.mark.long
def test_weibull_reference_study():
    tests = [plans.TypeII(25, 20), plans.TypeII(50, 30), plans.TypeII(75, 50), plans.TypeII(100, 75)]
    estimators = {
        "mle": MaximumLikelihood(),
        "exact": Bayes(WEIBULL_PRIOR, [losses.SquaredError(), losses.Precautionary()]),
    }
    study = Study(
        families.weibull_rate, {"theta": 0.238, "p": 0.227}, tests, estimators, [targets.reliability(2)], 4000
    )
    rules = {
        "mle": ("mle", "none"),
        "exact mean": ("exact", "SquaredError()"),
        "exact precautionary": ("exact", "Precautionary()"),
    }
    check_reference("weibull", [f"n={plan.n} r={plan.r}" for plan in tests], study.run(KEY), rules)


@pytest.mark.long
@pytest.mark.parametrize(
    ("truth", "hyper", "t"), [((0.2, 0.4, 0.5), [(1, 5), (2, 5), (4, 8)], 1), ((1.5, 1.5, 1.5), [(6, 4)] * 3, 1.5)]
)
def test_kie_reference_study(truth, hyper, t):
    names = ["a", "b", "lam"]
    prior = {name: dist.Gamma(*pair) for name, pair in zip(names, hyper, strict=True)}
    tests, wanted = [plans.Complete(20), plans.Complete(100)], [*names, targets.reliability(t), targets.hazard(t)]
    study = Study(families.kie, dict(zip(names, truth, strict=True)), tests, {"exact": Bayes(prior)}, wanted, 3000)
    cells = ["a={} b={} lam={} n={}".format(*truth, plan.n) for plan in tests]
    check_reference("kie", cells, study.run(KEY), {"exact mean": ("exact", "SquaredError()")})


@pytest.mark.long
def test_summaries_are_those_of_the_kept_estimates_and_of_theory():
    study = small(level=0.9, plans=[plans.TypeII(12, 8)], replicates=4000)
    result = study.run(KEY, keep=True, chunk=700)
    kept, table = result.estimates(), result.to_frame().set_index("estimator")
    mle, bayes = (kept[kept.estimator == name] for name in ("MLE", "Bayes"))
    error, row = bayes.estimate.to_numpy() - 2, table.loc["Bayes"]
    columns = {"bias": error, "mse": error**2, "risk": np.expm1(error) - error, "width": bayes.high - bayes.low}
    for name, values in (columns | {"coverage": 1.0 * ((bayes.low < 2) & (bayes.high > 2))}).items():
        close([row[name], row[f"{name}_mcse"]], [values.mean(), stats.sem(values)], rtol=1e-9)
    gap, paired = error**2 - (mle.estimate.to_numpy() - 2) ** 2, result.difference("Bayes", "MLE").iloc[0]
    close([paired.difference, paired.difference_mcse], [gap.mean(), stats.sem(gap)], rtol=1e-9)
    close(
        result.risks().risk,
        [table.mse["MLE"], (np.expm1(mle.estimate - 2) - mle.estimate + 2).mean(), row.mse, row.risk],
    )
    row = table.loc["MLE"]
    assert abs(row.bias - 2 / 7) < 4 * row.bias_mcse and abs(row.mse - 4 * 10 / 42) < 4 * row.mse_mcse
    assert abs(row.duration - sum(1 / np.arange(5, 13)) / 2) < 4 * row.duration_mcse

    replay = study.replay(KEY, 1234)
    close(replay.estimates["Bayes", "Linex(a=1)", "rate"][0], bayes.estimate.iloc[1234], rtol=1e-12)
    exposure = sum(rows.count @ rows.time for rows in replay.data.blocks)
    close(mle.estimate.iloc[1234], 8 / exposure, rtol=1e-12)


@pytest.mark.long
def test_streams_depend_only_on_key_cell_and_index():
    both = small().run(KEY, chunk=500).to_frame()
    same(both, small().run(KEY, chunk=77).to_frame())
    alone = small(plans=[plans.TypeII(12, 8)], estimators={"MLE": MaximumLikelihood()}).run(KEY).to_frame()
    close(alone.mse[0], both.mse[0], rtol=1e-12)


def test_cells_and_numbers_share_a_program():
    small().run(KEY, chunk=500)
    estimators = {"MLE": MaximumLikelihood(), "B": Bayes({"rate": dist.Gamma(7, 3)}, [losses.Linex(2)])}
    study = small(
        truth=[{"rate": 1}, {"rate": 5.5}], plans=[plans.TypeII(30, 10), plans.TypeII(9, 4)], estimators=estimators
    )
    with compilations() as seen:
        study.run(KEY, chunk=500)
    assert not seen


def test_failures_are_counted_not_redrawn():
    with pytest.warns(rel.ReliabilityWarning, match="left out"):
        row = small(plans=[plans.TypeI(5, 0.1)], estimators={"MLE": MaximumLikelihood()}).run(KEY).to_frame().iloc[0]
    assert stats.binomtest(int(row.failed), 1000, np.exp(-1)).pvalue > 1e-3
    assert row.causes == f"NO_FINITE_MLE {row.failed}" and row.replicates == 1000


@pytest.mark.long
def test_replicates_that_need_more_nodes_get_them():
    bayes = Bayes({"rate": dist.Gamma(0.05, 1.0)}, method=methods.Quadrature(21))
    study = small(plans=[plans.TypeI(5, 0.1)], estimators={"Bayes": bayes}, replicates=50)
    kept = study.run(KEY, keep=True).estimates()
    for index in range(10):
        data = study.replay(KEY, index).data
        close(kept.estimate[index], (0.05 + data.failures) / (1 + sum(rows.count @ rows.time for rows in data.blocks)))
    assert (kept.status == "OK").all()


def test_running_to_a_precision():
    table = small().run(KEY, precision=0.02, chunk=500).to_frame()
    assert (table.mse_mcse <= 0.02 * table.mse).all() and (table.replicates > 1000).all()
    with pytest.warns(rel.ReliabilityWarning, match="short of its precision"):
        small().run(KEY, precision=0.001, max_replicates=1500, chunk=500)


@pytest.mark.slow
def test_every_method_is_an_estimator():
    chosen = [
        methods.Quadrature(),
        methods.TierneyKadane(),
        methods.Lindley(),
        methods.Metropolis(300),
        methods.NUTS(200, 100, 2),
        methods.Importance(1024),
    ]
    estimators = {repr(method): Bayes({"rate": dist.Gamma(2.0, 1.0)}, method=method) for method in chosen}
    with quiet():
        table = small(estimators=estimators, plans=[plans.Complete(40)], replicates=20).run(KEY).to_frame()
    assert not table.failed.any()
    close(table["mean"], table["mean"][0], rtol=0.01)


def test_float32_agrees_with_float64():
    double = small(replicates=20_000).run(KEY, chunk=500).to_frame()
    with jax.enable_x64(False):
        single = small(replicates=20_000).run(KEY).to_frame()
    assert (abs(single.mse - double.mse) < 4 * np.hypot(single.mse_mcse, double.mse_mcse)).all()


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_damaged_chunks_are_recomputed_and_whole_ones_kept(tmp_path):
    expected = small().run(KEY, checkpoint=tmp_path, chunk=250).to_frame()
    first, second, third, fourth, *rest = sorted(tmp_path.glob("*.npz"))
    first.write_bytes(first.read_bytes()[:200])
    second.write_bytes(second.read_bytes().replace(np.float64(250).tobytes(), np.float64(251).tobytes()))
    shutil.copy(fourth, third)
    stamps = [path.stat().st_mtime_ns for path in rest]
    same(small().run(KEY, checkpoint=tmp_path, chunk=500).to_frame(), expected)
    assert stamps == [path.stat().st_mtime_ns for path in rest]
    same(
        small(replicates=1500).run(KEY, checkpoint=tmp_path, chunk=500).to_frame(),
        small(replicates=1500).run(KEY, chunk=500).to_frame(),
    )


def test_another_studys_folder_is_refused_and_untouched(tmp_path):
    def study(shape, **changes):
        return small(estimators={"B": Bayes({"rate": lambda _: dist.Gamma(shape, 1.0)})}, replicates=50, **changes)

    study(2.0).run(KEY, checkpoint=tmp_path)
    before = snapshot(tmp_path)
    for other, key in ((study(2.0), jax.random.key(1)), (study(2.0, truth={"rate": 3}), KEY), (study(2.5), KEY)):
        with pytest.raises(ValueError, match="holds another study"):
            other.run(key, checkpoint=tmp_path)
    assert snapshot(tmp_path) == before
    (tmp_path / "study.json").unlink()
    with pytest.raises(ValueError, match="neither empty nor a checkpoint"):
        study(2.0).run(KEY, checkpoint=tmp_path)


def command(file, out, *more):
    return [sys.executable, "-m", "jaxrel", "study", str(file), "--out", str(out), *more]


def test_a_stored_checkpoint_still_opens(tmp_path):
    from jaxrel._cli.main import main

    shutil.copytree(FILE.parent, tmp_path / "out")
    before = snapshot(tmp_path / "out" / "checkpoint")
    assert json.loads((tmp_path / "out/checkpoint/study.json").read_text())["format"] == 1
    assert main(["study", str(FILE), "--out", str(tmp_path / "out")]) == 0
    assert snapshot(tmp_path / "out" / "checkpoint") == before
    stored = pd.read_csv(FILE.parent / "summary.csv")
    same(pd.read_csv(tmp_path / "out/summary.csv")[stored.columns], stored)
    # Computing afresh gives the same numbers, so old and new chunks can be mixed.
    assert main(["study", str(FILE), "--out", str(tmp_path / "fresh")]) == 0
    same(pd.read_csv(tmp_path / "fresh/summary.csv")[stored.columns], stored)


LONG = """
family = "exponential"
truth = { rate = 2 }
plans = ["TypeII(n=[12, 20], r=8)"]
targets = ["rate"]
replicates = 60000
estimators.MLE.method = "mle"
"""


@pytest.fixture
def long_study(tmp_path):
    (tmp_path / "long.toml").write_text(LONG)
    study = small(
        plans=[plans.TypeII(12, 8), plans.TypeII(20, 8)], estimators={"MLE": MaximumLikelihood()}, replicates=60_000
    )
    expected = pd.read_csv(io.StringIO(study.run(KEY).to_csv()))
    return tmp_path / "long.toml", study, expected, os.environ | {"XDG_CACHE_HOME": str(tmp_path)}


def wait_for_chunks(folder, running):
    while len(list(folder.glob("*.npz"))) < 5 and running():
        time.sleep(0.005)


@pytest.mark.long
def test_a_killed_study_resumes(tmp_path, long_study):
    file, _, expected, env = long_study
    with subprocess.Popen(command(file, tmp_path / "out", "--chunk", "100"), env=env) as process:
        wait_for_chunks(tmp_path / "out/checkpoint", lambda: process.poll() is None)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (tmp_path / "out/summary.csv").exists()
    subprocess.run(command(file, tmp_path / "out"), env=env, check=True)
    same(pd.read_csv(tmp_path / "out/summary.csv"), expected)


def test_two_devices(tmp_path, long_study):
    file, _, expected, env = long_study
    script = "import jax; assert jax.local_device_count() == 2; from jaxrel._cli.main import run; run()"
    arguments = command(file, tmp_path / "out", "--chunk", "4001")[3:]
    subprocess.run(
        [sys.executable, "-c", script, *arguments],
        env=env | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        check=True,
    )
    same(pd.read_csv(tmp_path / "out/summary.csv"), expected)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path, long_study):
    distributed = pytest.importorskip("distributed")
    file, study, expected, env = long_study
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, finished, at_kill = min(client.run(os.getpid).values()), threading.Event(), []

        def kill():
            wait_for_chunks(tmp_path / "chunks", lambda: not finished.is_set())
            os.kill(victim, signal.SIGKILL)
            at_kill.append(len(list((tmp_path / "chunks").glob("*.npz"))))

        killer = threading.Thread(target=kill)
        killer.start()
        try:
            result = study.run(KEY, client=client, chunk=1000, checkpoint=tmp_path / "chunks")
        finally:
            finished.set()
            killer.join()
        assert at_kill[0] < 120
        same(pd.read_csv(io.StringIO(result.to_csv())), expected)
        subprocess.run(command(file, tmp_path / "out", "--scheduler", cluster.scheduler_address), env=env, check=True)
    same(pd.read_csv(tmp_path / "out/summary.csv"), expected)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_programs_lower_for_accelerators(platform):
    with jax.enable_x64(platform == "cuda"), quiet():
        estimators = {"MLE": MaximumLikelihood("profile"), "exact": Bayes(KIE_PRIOR, interval="hpd")}
        chosen = methods.Lindley(), methods.TierneyKadane(), methods.Metropolis(), methods.NUTS(), methods.Importance()
        estimators |= {repr(method): Bayes(KIE_PRIOR, method=method) for method in chosen}
        (cell,) = Study(
            families.kie, dict.fromkeys(KIE_PRIOR, 1.0), [plans.TypeII(20, 10)], estimators, ["b"], 100, 0.9
        ).design.cells

        def everything(key):
            data = cell.data(key, 0)
            alone = rel.mle(families.weibull, data).params, rel.posterior(families.kie, data, KIE_PRIOR).estimate("a")
            return alone, whole_sweep(cell, key, 100)

        text = jax.export.export(jax.jit(everything), platforms=[platform])(KEY).mlir_module()
    assert "stablehlo.while" in text and not any(word in text for word in ("callback", "outfeed", "stablehlo.send"))


def test_labels_stay_text():
    label = "=1+1 | <b>*x*</b> & 50% $a_b$ \\input{x}\n"
    result = small(estimators={label: MaximumLikelihood(), "007": MaximumLikelihood()}, replicates=50).run(KEY)
    assert result.to_frame().estimator[0] == label
    assert next(csv.DictReader(io.StringIO(result.to_csv())))["estimator"] == "'" + label and '"007"' in result.to_csv()
    assert r"=1+1 \| \<b\>\*x\*\</b\> \& 50% \$a\_b\$ \\input{x}\\n |" in result.to_markdown()
    assert r"\& 50\% \$a\_b\$ \textbackslash{}input\{x\}" in result.to_latex()
    assert "<b>*x" not in result._repr_html_()
    ax = rel.plots.study(result, "bias")
    ax.figure.canvas.draw()
    assert r"\$a_b\$" in ax.get_legend().get_texts()[0].get_text()


def test_rank_plans():
    table = rel.rank_plans(families.exponential, {"rate": 1.0}, plans.removal_schemes(7, 5), "rate", KEY, by="duration")
    # Removals cannot change the exponential's MLE, and leaving them to the end finishes soonest.
    assert table.plan.iloc[0] == "ProgressiveTypeII(removals=(0, 0, 0, 0, 2))" and len(table) == 15
    close(table.risk, table.risk.iloc[0], rtol=1e-9)
    assert abs(table.duration.iloc[0] - sum(1 / np.arange(3, 8))) < 4 * table.duration_mcse.iloc[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth": {"rat": 1}}, "unknown parameter 'rat'"),
        ({"targets": ["shape"]}, "unknown target 'shape'"),
        ({"targets": ["rate", "rate"]}, "given 2 times"),
        ({"replicates": 0}, "replicates must be"),
        ({"estimators": {"B": Bayes({})}}, "no prior on rate"),
        (
            {"estimators": {"B": Bayes({"rate": priors.Power(1)}, [losses.Absolute()], methods.Lindley())}},
            "expectations only",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        small(**changes)
