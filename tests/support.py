"""Shared cases. The reference files were computed independently, with NumPy, SciPy and mpmath."""

import contextlib
import json
import re
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrel as rel
from jaxrel import datasets, families, plans, targets
from jaxrel._compile.host import first_calls
from jaxrel._compile.internals.parts import PLAIN
from jaxrel._studies.program import over_replicates

DATA = Path(__file__).parent / "data"
VALUES = json.loads((DATA / "reference_values.json").read_text())
KEY = jax.random.key(0)
needs_private_parts = pytest.mark.skipif(PLAIN, reason="it tests a way to save time that JAXREL_PLAIN turns off")
ON_CPU = jax.default_backend() == "cpu"
needs_a_cpu = pytest.mark.skipif(not ON_CPU, reason="it tests a way to save time that only a CPU uses")

BURR = families.burr12.fix(c=2.0)
BURR_DATA = datasets.burr12_progressive()
BURR_PRIOR = {"k": dist.Gamma(9.0, 3.0)}
TRIANGLE = families.ehtd.fix(sigma=1.0)
WEIBULL_DATA = plans.TypeII(63, 50).observe(np.sort(datasets.glass_fibres().exact.time[:63])[:50])
WEIBULL_PRIOR = {"p": dist.Exponential(0.5), "theta": lambda params: dist.Gamma(3.0, 1 / params["p"])}
KIE_PRIOR = {"a": dist.Gamma(2.0, 1.0), "b": dist.Gamma(2.0, 0.1), "lam": dist.Gamma(3.0, 1.0)}
HALF_LOGISTIC = families.Family("half logistic", ["scale"], cdf=lambda t, params: jnp.tanh(t / (2 * params["scale"])))


def triangle_data(name):
    setting = VALUES[name]["setting"]
    return plans.HybridTypeI(setting["n"], setting["r"], setting["T"]).observe(setting["times"])


def target(name):
    """From a reference key's ending, such as ``k`` or ``R(0.5)``."""
    if match := re.fullmatch(r"([Rh])\((.*)\)", name):
        return {"R": targets.reliability, "h": targets.hazard}[match[1]](float(match[2]))
    return name


def close(actual, expected, rtol=1e-6, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def quiet():
    return warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning)


@contextlib.contextmanager
def compilations(on_host=True):
    """A list that grows by one for each program that is lowered for compilation, or is translated for the host."""
    if PLAIN:
        pytest.skip("without JAX's private parts, a new number in a user's function compiles anew")
    seen, translate = [], first_calls.translate

    def listen(event, *_, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(fun_name)

    def counted(program):
        seen.extend(["on the host"] * on_host)
        return translate(program)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(first_calls, "translate", counted):
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def compiling_every_call():
    return mock.patch.object(first_calls, "MOST_CALLS", 0)


def whole_sweep(cell, key, size):
    """The results of every program that a study's first chunk runs, both lean and full."""
    tests = over_replicates(cell.simulation(key), np.arange(size, dtype=np.uint32))
    tasks = [task for full in cell.estimations() for task in (full.first_pass(), full) if task]
    return jax.tree.leaves([over_replicates(task, tests) for task in tasks])
