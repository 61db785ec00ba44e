"""A study is one frozen value, and a checkpoint or a worker holds exactly that value."""

import importlib
import json
import os
import shutil
import stat

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel import Bayes, MaximumLikelihood, Study, families, losses, methods, plans, targets
from jaxrel._language.study_file import read_study
from jaxrel._studies.snapshot import Snapshot
from tests.studies.checkpoint.studies_of_0_3 import STUDIES
from tests.studies.test_studies import same, snapshot
from tests.support import DATA, KEY, close, quiet

ORIGINAL = {
    "power": 1.0,
    "bend": 1.0,
    "range": np.inf,
    "truths": (1.0, 4.0),
    "n": 10,
    "shape": 2.0,
    "high": 1e3,
    "nodes": 41,
    "weight": 1.0,
    "cap": 30.0,
    "rule": 1.0,
    "bound": 0.0,
    "level": None,
    "interval": "wald",
}
EDITS = {
    "power": (1.001, "the family"),
    "bend": (2.0, "the family"),
    "range": (1e6, "family"),
    "truths": ((1.0, 4.5), "truths and plans"),
    "n": (11, "truths and plans"),
    "shape": (2.0001, "the prior of 'Bayes'"),
    "high": (2e3, "the prior of 'Bayes'"),
    "nodes": (51, "estimators"),
    "weight": (2.0, "the losses of 'Bayes'"),
    "cap": (50.0, "the targets"),
    "rule": (2.0, "the targets"),
    "bound": (-1.0, "targets"),
    "level": (0.9, "level"),
    "interval": ("profile", "estimators"),
}


def build(parts, replicates=20):
    """Every function reads ``parts`` when it is called."""

    class Weighted(losses.SquaredError):
        def __call__(self, estimate, truth):
            return jnp.where(estimate > 2 * truth, parts["weight"], 1.0) * (estimate - truth) ** 2

    @jax.custom_jvp
    def capped(rate):
        return jnp.minimum(rate, parts["cap"])

    capped.defjvps(lambda tangent, _, rate: parts["rule"] * tangent * (rate < parts["cap"]))

    def log_h(t, p):
        return p.log("rate") + parts["power"] * jnp.log(t) + (parts["bend"] - 1) * jnp.maximum(jnp.log(t / 9), 0)

    def prior(_):
        return dist.TruncatedNormal(parts["shape"], 3.0, low=0.0, high=parts["high"])

    return Study(
        families.Family("own", {"rate": (0, parts["range"])}, log_cumulative_hazard=log_h),
        [{"rate": rate} for rate in parts["truths"]],
        [plans.Complete(parts["n"])],
        {
            "MLE": MaximumLikelihood(parts["interval"]),
            "Bayes": Bayes({"rate": prior}, [Weighted()], methods.Quadrature(parts["nodes"], 1e-2)),
        },
        [targets.custom(lambda p: capped(p["rate"]), "capped", (parts["bound"], np.inf))],
        replicates,
        parts["level"],
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint")
    with quiet():
        return folder, build(ORIGINAL).run(KEY, checkpoint=folder).to_frame()


@pytest.mark.parametrize("part", EDITS)
def test_editing_any_one_part_is_refused_on_resume(stored, part):
    (folder, _), (value, named) = stored, EDITS[part]
    before = snapshot(folder)
    with pytest.raises(ValueError, match=f"holds another study .it differs in .*{named}"):
        build(ORIGINAL | {part: value}).run(KEY, checkpoint=folder)
    assert snapshot(folder) == before


def test_another_random_stream_is_refused(stored):
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="random numbers"):
        build(ORIGINAL).run(KEY, checkpoint=stored[0])


def test_a_study_ignores_later_changes(stored):
    parts = dict(ORIGINAL)
    study = build(parts)
    parts |= {name: value for name, (value, _) in EDITS.items()}
    with quiet():
        same(study.run(KEY).to_frame(), stored[1])
        same(study.run(KEY, checkpoint=stored[0]).to_frame(), stored[1])


def exponential(target, truths=(1.0, 4.0)):
    rates = [{"rate": rate} for rate in truths]
    return Study(families.exponential, rates, [plans.Complete(10)], {"MLE": MaximumLikelihood()}, [target], 20)


def test_a_study_is_what_it_computes_under_any_jax_and_says_if_jaxrel_changed(tmp_path):
    expected = exponential(lambda p: jnp.minimum(p["rate"], 2)).run(KEY, checkpoint=tmp_path).to_frame()
    with pytest.raises(ValueError, match="differs in the targets"):
        exponential(lambda p: jnp.minimum(p["rate"], 5)).run(KEY, checkpoint=tmp_path)
    rewritten = exponential(lambda p: jnp.where(p["rate"] < 2, jnp.exp(jnp.log(p["rate"])), 2.0))
    record = json.loads((tmp_path / "study.json").read_text())
    record["versions"]["jax"] = "0.0.1"
    (tmp_path / "study.json").write_text(json.dumps(record))
    before = snapshot(tmp_path)
    same(rewritten.run(KEY, checkpoint=tmp_path).to_frame(), expected)
    assert snapshot(tmp_path) == before
    record["versions"]["jaxrel"] = "0.0.1"
    (tmp_path / "study.json").write_text(json.dumps(record))
    with pytest.warns(rel.ReliabilityWarning, match="made by jaxrel '0.0.1'"):
        rewritten.run(KEY, checkpoint=tmp_path)


@pytest.mark.long
def test_format_1_extends_with_the_same_streams(tmp_path):
    shutil.copytree(DATA / "stored_study", tmp_path / "old")
    folder, file = tmp_path / "old" / "checkpoint", tmp_path / "old" / "study.toml"
    file.write_text(file.read_text().replace("replicates = 100", "replicates = 150"))
    before, (study, seed, _) = snapshot(folder), read_study(str(file))
    for _ in range(2):
        with pytest.warns(rel.ReliabilityWarning, match="made by jaxrel '0.1.0'"):
            extended = study.run(jax.random.key(seed), checkpoint=folder, chunk=50).to_frame()
    same(extended, study.run(jax.random.key(seed), chunk=50).to_frame())
    assert before.items() <= snapshot(folder).items() and len(snapshot(folder)) == len(before) + 4
    file.write_text(file.read_text().replace("gamma(3, 3)", "gamma(3, 4)"))
    with pytest.raises(ValueError, match="differs in estimators"):
        read_study(str(file)).study.run(jax.random.key(seed), checkpoint=folder)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_of_a_users_functions_resumes(tmp_path, version):
    """Format 1 was written by jaxrel 0.1.0, and both under jax 0.10.2. Neither may be regenerated."""
    shutil.copytree(DATA / f"stored_functions_{version}", tmp_path / "old")
    before = snapshot(tmp_path)
    with quiet():
        table = build(ORIGINAL).run(KEY, checkpoint=tmp_path / "old").to_frame()
        same(table, build(ORIGINAL).run(KEY).to_frame())
    assert snapshot(tmp_path) == before


@pytest.mark.long
@pytest.mark.parametrize("name", STUDIES)
def test_a_checkpoint_of_version_0_3_resumes_and_extends(tmp_path, name):
    shutil.copytree(DATA / "stored_0.3" / name / "checkpoint", folder := tmp_path / "old")
    stored, before = pd.read_csv(DATA / "stored_0.3" / name / "summary.csv"), snapshot(folder)
    with pytest.warns(rel.ReliabilityWarning) as caught:
        resumed = STUDIES[name](40).run(KEY, checkpoint=folder)
    assert any("made by jaxrel '0.3.0'" in str(warning.message) for warning in caught)
    with quiet():
        for result in (resumed, STUDIES[name](40).run(KEY)):
            close(result.to_frame().mse, stored.mse)
        assert snapshot(folder) == before
        close(STUDIES[name](80).run(KEY, checkpoint=folder).to_frame().mse, STUDIES[name](80).run(KEY).to_frame().mse)
        assert list(rel.read_checkpoint(folder).to_frame().replicates) == [80] * len(stored)


SHIFT = 0.0


def shifted(params):
    return params["rate"] + SHIFT


def from_environment(params):
    return params["rate"] + float(os.environ.get("JAXREL_TEST_SHIFT", 0))


@pytest.mark.slow
def test_a_cluster_runs_the_study_that_was_made(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    truth, studies = {"rate": 1.0}, []
    for a in (1.0, 50.0):
        bayes = Bayes({"rate": lambda p: dist.Gamma(a, 1.0)})  # noqa: B023
        studies.append(Study(families.exponential, truth, [plans.Complete(10)], {"B": bayes}, [shifted], 20))
    study, expected = studies[0], studies[0].run(KEY, keep=True).estimates()
    close(expected.estimate[3], 11 / (1 + study.replay(KEY, 3).data.exact.time.sum()))
    truth["rate"] = 9.0
    monkeypatch.setitem(globals(), "SHIFT", 100.0)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(**settings, scheduler_kwargs=scheduler) as cluster,
        distributed.Client(cluster) as client,
    ):
        same(study.run(KEY, client=client, keep=True, checkpoint=tmp_path / "a").estimates(), expected)
        monkeypatch.setenv("JAXREL_TEST_SHIFT", "1")
        with pytest.raises(ValueError, match=r"a worker built another study.*the targets"):
            exponential(from_environment).run(KEY, client=client, checkpoint=tmp_path / "b")
    assert not list((tmp_path / "b").glob("*.npz"))


def test_a_snapshot_leaves_the_users_class_alone():
    parts = {"weight": 1.0}

    class Weighted(losses.SquaredError):
        def __call__(self, estimate, truth):
            return parts["weight"] * (estimate - truth) ** 2

    with jax.enable_x64(False):
        bayes = Bayes({"rate": dist.Gamma(2.0, 1.0)}, [Weighted()])
        study = Study(families.exponential, {"rate": 1.0}, [plans.Complete(10)], {"B": bayes}, ["rate"], 20)
    parts["weight"] = 5.0
    # The change of precision rebuilds the study from its snapshot.
    (row,) = study.run(KEY).to_frame().itertuples()
    close(row.risk, row.mse, rtol=1e-14)
    assert Weighted()(2.0, 1.0) == 5


def test_a_snapshot_copies_the_users_module_and_not_a_library_beside_it(tmp_path, monkeypatch):
    """A copy of NumPyro's classes would no longer be known as priors."""
    for name in ("beside/__init__.py", "beside/kinds.py", "own_kinds.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("class Kind: ...")
    (tmp_path / "beside-1.0.dist-info").mkdir()
    (tmp_path / "beside-1.0.dist-info/RECORD").write_text("beside/__init__.py,,\nbeside/kinds.py,,\n")
    monkeypatch.syspath_prepend(tmp_path)
    kinds = [importlib.import_module(name).Kind for name in ("beside", "beside.kinds", "own_kinds")]
    assert [copy is kind for copy, kind in zip(Snapshot(kinds).load(), kinds, strict=True)] == [True, True, False]


def test_arrays_changed_in_place_and_losses_that_print_alike():
    def scaled(weight):
        class Scaled(losses.SquaredError):
            def __call__(self, estimate, truth):
                return weight * (estimate - truth) ** 2

        return Bayes({"rate": dist.Gamma(2.0, 1.0)}, [Scaled()])

    t = np.array([1.0])
    estimators = {"a": scaled(2.0), "b": scaled(3.0)}
    study = Study(families.exponential, {"rate": 1.0}, [plans.Complete(10)], estimators, [targets.reliability(t)], 20)
    t[0] = 5.0
    table = study.run(KEY).to_frame()
    close([*table.risk / table.mse, table.truth[0]], [2, 3, np.exp(-1)])


def test_a_table_obeys_the_umask_and_follows_a_link(tmp_path):
    result = exponential("rate").run(KEY)
    tmp_path.chmod(0o1777)
    old = os.umask(0o027)
    try:
        result.to_csv(tmp_path / "new.csv")
    finally:
        os.umask(old)
    assert stat.S_IMODE((tmp_path / "new.csv").stat().st_mode) == 0o640
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o600)
    (tmp_path / "link").symlink_to("real")
    result.to_csv(tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and len(pd.read_csv(tmp_path / "real")) == 2
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o600


def test_the_bar_says_that_it_is_compiling(capsys):
    exponential("rate").run(KEY, progress=True)
    first, *_, last = capsys.readouterr().err.strip().split("\r")
    assert first.startswith("compiling") and last.startswith("100%")


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_any_kind_of_key_gives_one_result(kind):
    study = Study(families.exponential, {"rate": 1.0}, [plans.TypeII(9, 5)], {"MLE": MaximumLikelihood()}, ["rate"], 12)
    key = jax.random.key(0, impl=kind)
    first, second = (study.run(key, chunk=size, keep=True).estimates().estimate for size in (4, 12))
    close(first, second, rtol=1e-12)
    close(rel.mle(families.exponential, study.replay(key, 7)[0]).params["rate"], first[7])


def test_an_edited_subclass_of_a_plan_is_refused(tmp_path):
    def run(stretch):
        class Stretched(plans.Complete):
            def sample(self, key, family, params=None):
                return super().sample(key, family, {"rate": stretch * params["rate"]})

        study = Study(families.exponential, {"rate": 1.0}, [Stretched(5)], {"MLE": MaximumLikelihood()}, ["rate"], 8)
        return study.run(KEY, checkpoint=tmp_path).to_frame()

    same(run(1.0), run(1.0))
    with pytest.raises(ValueError, match="your subclass of a plan"):
        run(2.0)
