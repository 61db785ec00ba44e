"""``jaxrel doctor``: whether this installation gives right answers on its default device, and how fast."""

import argparse
import functools
import importlib.metadata
import math
import platform
import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import jaxrel as rel
from jaxrel import families, methods, models, plans, terms
from jaxrel._compile import hardware
from jaxrel._compile.internals.parts import PARTS
from jaxrel._compile.operations import can_interpret
from jaxrel._inference.display import Table

_REPLICATES = 20_000
_TERMS = 512
"""Enough arithmetic on each number that the memory's speed does not matter."""
_SLOW_FLOAT64 = 6.0
"""A card that is made for float64 takes about twice as long in it."""


def _fit() -> Any:
    return rel.mle(families.weibull, rel.datasets.nist_8413()).params["shape"]


def _accelerated() -> Any:
    data = rel.LifeData.from_times([700.0, 900.0, 50.0, 150.0], covariates={"celsius": [60, 60, 100, 100]})
    return rel.mle(models.Regression(families.exponential, rate=terms.Arrhenius("celsius")), data).params[
        "rate.celsius"
    ]


def _posterior(method: Any) -> Callable[[], Any]:
    data, prior = rel.LifeData.from_times([1.0, 2.0, 4.0, 5.0]), {"rate": dist.Gamma(2.0, 3.0)}
    return lambda: rel.posterior(families.exponential, data, prior, method, jax.random.key(0)).estimate("rate")


def _sweep(timings: list[float]) -> float:
    plan, estimators = plans.TypeII(50, 21), {"MLE": rel.MaximumLikelihood()}
    study = rel.Study(families.exponential, {"rate": 1.0}, [plan], estimators, ["rate"], _REPLICATES)
    for _ in range(2):
        start = time.perf_counter()
        (row,) = study.run(jax.random.key(0), progress=False).rows()
        timings.append(time.perf_counter() - start)
    return row["mean"]


def float64_slowdown() -> float:
    """How many times as long the default device takes for arithmetic in float64 as in float32."""

    @jax.jit
    def polynomial(x: jax.Array) -> jax.Array:
        return functools.reduce(lambda total, _: total * x + 0.5, range(_TERMS), x)

    def seconds(kind: type) -> float:
        x = jax.device_put(np.full(1 << 22, 0.25, kind))
        return min(timeit.repeat(lambda: polynomial(x).block_until_ready(), number=1, repeat=4))

    with jax.enable_x64(True):
        return seconds(np.float64) / seconds(np.float32)


def precision_advice(slowdown: float) -> list[str]:
    if slowdown < _SLOW_FLOAT64:
        return []
    return [
        f"This device takes {slowdown:.0f} times as long in float64 as in float32, as consumer cards do. A study may"
        " be faster on the CPU, or with jaxrel.setup(float64=False) where float32 is accurate enough."
    ]


def _private_parts() -> Table:
    rows = [[part.name, part.state, part.purpose] for part in sorted(PARTS, key=lambda part: part.name)]
    formulas = "are rewritten to keep their digits" if can_interpret() else "cannot be read, so they run as typed"
    notes = ["A part that is off costs only time.", f"Typed formulas {formulas}."]
    return Table("Private parts of JAX", ["part", "state", "what it does"], rows, notes)


def command(options: argparse.Namespace) -> int:
    device, timings = jax.local_devices()[0], list[float]()
    single = options.float32 or device.platform == "tpu"
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpyro", "numpy")}
    print(f"jaxrel {rel.__version__}, Python {platform.python_version()},", ", ".join(map(" ".join, versions.items())))
    for each in jax.local_devices():
        own = hardware.of(each)
        print(
            f"{each}: {each.device_kind}, {own.memory / 2**30:.1f} GiB" + (f", {own.cores} cores" if own.is_cpu else "")
        )
    print(f"Precision: float{32 if single else 64}")
    print(_private_parts().text(), flush=True)

    tight = 2e-3 if single else 1e-6
    checks = [
        ("Weibull MLE, NIST handbook", _fit, 1.720797, tight),
        ("Arrhenius MLE, closed form", _accelerated, math.log(8) / 11604.518 / (1 / 373.15 - 1 / 333.15), tight),
        ("Quadrature, closed form", _posterior(methods.Quadrature()), 6 / 15, tight),
        ("NUTS, closed form", _posterior(methods.NUTS()), 6 / 15, 0.06),
        ("Simulated mean, closed form", lambda: _sweep(timings), 21 / 20, 0.008),
    ]
    rows, notes = [], []
    for name, compute, expected, tolerance in checks:
        try:
            with jax.enable_x64(not single), warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
                found = float(compute())
        except Exception as error:  # A broken driver may fail in any way, and the other checks should still run.
            found = math.nan
            notes.append(f"{name}: {type(error).__name__}: {str(error)[:300]}")
        rows.append([name, found, expected, "ok" if abs(found / expected - 1) < tolerance else "WRONG"])
    if len(timings) == 2:
        notes.append(
            f"A study of {_REPLICATES:,} replicates took {timings[0]:.2g} s, and {timings[1]:.2g} s once compiled."
        )
    if device.platform == "gpu" and not single:
        notes += precision_advice(float64_slowdown())
    well = all(row[-1] == "ok" for row in rows)
    notes.append("All is well." if well else "Do not trust this device. JAX_PLATFORMS=cpu makes jaxrel use the CPU.")
    print(Table(f"Known answers on {device}", ["check", "found", "expected", ""], rows, notes).text())
    return 0 if well else 1
