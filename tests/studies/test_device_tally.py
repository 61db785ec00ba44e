"""The accelerator's way to add up a study, taken on any device. The host's way gives the expected sums."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel import families, losses, plans
from jaxrel._compile import hardware
from jaxrel._studies import calls, chunks, device_tally
from tests.support import KEY, close, quiet

GPU = hardware.Hardware("gpu", 16 << 30)
CALL = 64


@pytest.fixture
def on_a_device(monkeypatch):
    """Runs a study in small calls. It gives the result, the bytes fetched and the number of tests simulated."""
    seen = {}

    def fetch(tree):
        seen["bytes"] += sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
        return device_get(tree)

    def simulate(self, indices, size=None):
        seen["simulated"] += len(indices)
        return plain(self, indices, size)

    def run(study, **options):
        seen.update(bytes=0, simulated=0)
        with monkeypatch.context() as patch, hardware.described(GPU), quiet():
            patch.setattr(hardware.Hardware, "call", lambda *_: CALL)
            patch.setattr(hardware.Hardware, "adds_up", lambda *_: True)
            patch.setattr(calls.jax, "device_get", fetch)
            patch.setattr(chunks.Chunks, "simulate", simulate)
            return study.run(KEY, **options), seen["bytes"], seen["simulated"]

    device_get, plain = jax.device_get, chunks.Chunks.simulate
    return run


def assert_same(result, study, rtol=1e-11):
    with quiet():
        expected = study.run(KEY, keep=True)
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame(), rtol=rtol, atol=0)
    pd.testing.assert_frame_equal(result.risks(), expected.risks(), rtol=rtol, atol=0)
    return expected


def exponential(replicates, plan=None, rate=0.3):
    bayes = rel.Bayes(
        {"rate": dist.Gamma(2.0, 1 / rate)}, [losses.SquaredError(), losses.Entropy(1.0)], rel.methods.Lindley()
    )
    estimators = {"MLE": rel.MaximumLikelihood(), "Lindley": bayes}
    wanted = ["rate", rel.targets.reliability(0.3 / rate)]
    return rel.Study(
        families.exponential, {"rate": rate}, [plan or plans.TypeI(6, 1.0)], estimators, wanted, replicates, 0.9
    )


def test_only_sums_leave_the_device(on_a_device):
    """Some replicates have no failure, and so no estimate. The last call is only partly used."""
    (_, few, _), (result, many, simulated) = (on_a_device(exponential(n)) for n in (2 * CALL, 40 * CALL - 9))
    assert few == many < 110 * len(rel.Status) and simulated == 40 * CALL
    expected = assert_same(result, exponential(40 * CALL - 9))
    assert 100 < result.to_frame().failed[0] < 800 and (result.to_frame().truth[0] == 0.3)
    close(*(own.difference("MLE", "Lindley").difference for own in (result, expected)), rtol=1e-9)


def test_kept_rows_and_a_checkpoint_that_the_host_began(on_a_device, tmp_path):
    with quiet():
        exponential(100).run(KEY, checkpoint=tmp_path)
    result, _, simulated = on_a_device(exponential(100 + 3 * CALL), checkpoint=tmp_path)
    expected = assert_same(result, exponential(100 + 3 * CALL))
    assert simulated == 3 * CALL
    kept = on_a_device(exponential(100 + 3 * CALL), keep=True)[0]
    pd.testing.assert_frame_equal(kept.estimates(), expected.estimates(), rtol=1e-11)


def test_only_the_replicates_that_need_it_are_simulated_again(on_a_device):
    """Where an interval has no failure, the search for a maximum never ends. Those of all calls are pooled."""
    truth, plan = {"shape": 2.0, "scale": 1.0}, plans.Inspection(20, [0.5, 1.0])
    study = rel.Study(families.loglogistic, truth, [plan], {"MLE": rel.MaximumLikelihood()}, ["shape"], 30 * CALL)
    result, _, simulated = on_a_device(study)
    assert 8 < result.to_frame().failed[0] <= CALL and simulated == 31 * CALL
    assert_same(result, study, rtol=1e-8)


@pytest.mark.long
def test_tables_are_read_on_the_device(on_a_device, monkeypatch):
    monkeypatch.setattr("jaxrel._studies.routes.attempts._WORTH_A_DEVICE", 0)
    family = families.Family("GIE", ["a", "b"], cdf=lambda t, p: 1 - (1 - jnp.exp(-p["b"] / t)) ** p["a"])
    estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes(dict.fromkeys("ab", dist.Gamma(2.0, 1.0)))}

    def study(replicates):
        return rel.Study(family, {"a": 2.0, "b": 1.0}, [plans.TypeII(30, 24)], estimators, ["a"], replicates, 0.95)

    on_a_device(study(CALL))
    (_, few, _), (result, many, _) = (on_a_device(study(n)) for n in (2 * CALL, 6 * CALL))
    assert few == many
    assert_same(result, study(6 * CALL), rtol=1e-8)


@pytest.mark.parametrize("rate", [0.3, 1e-12])
def test_float32_sums_are_as_accurate_as_the_hosts(on_a_device, rate):
    """At a tiny rate the squares of the losses underflow, so the host adds those."""
    with jax.enable_x64(False):
        study = exponential(20 * CALL, plans.TypeII(40, 30), rate)
        result, kept = (on_a_device(study, keep=keep)[0].to_frame() for keep in (False, True))
    for name in ("mse", "mse_mcse", "risk", "risk_mcse", "duration", "coverage"):
        close(result[name], kept[name], rtol=1e-10)
    close(result.bias, kept.bias, rtol=1e-6)


def test_a_float32_sum_of_products_keeps_ten_digits():
    first, second = np.random.default_rng(0).lognormal(0, 2, (2, 100_000)).astype(np.float32)
    with jax.enable_x64(False):
        high, low = jax.jit(device_tally._total_of_products)(first, second)
    close(float(high) + float(low), first.astype(float) @ second.astype(float), rtol=1e-10)
