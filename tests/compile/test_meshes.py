"""JAX's usual ways to use several devices, and to export a program."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests.support import close


@pytest.mark.slow
def test_every_method_and_a_gradient_on_each_kind_of_mesh():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    script = Path(__file__).with_name("on_two_devices.py")
    done = subprocess.run(
        [sys.executable, script], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, text=True
    )
    assert done.returncode == 0 and done.stdout.split() == ["Auto", "Explicit", "shard_map"], done.stderr[-3000:]


def test_an_exported_fit_takes_a_batch_of_any_size():
    fits = jax.vmap(lambda times: rel.mle(rel.families.weibull, rel.LifeData.from_times(times)).params["shape"])
    exported = jax.export.export(jax.jit(fits))(jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 20"), float))
    times = np.random.default_rng(0).weibull(2.0, (3, 20))
    close(exported.call(times), [stats.weibull_min.fit(row, floc=0)[0] for row in times], 1e-4)
