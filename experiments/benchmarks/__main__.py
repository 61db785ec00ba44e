"""python -m experiments.benchmarks [PART ...]. Every comparison first checks that the answers agree."""

import argparse
import importlib
import os
import platform

import jax

import jaxrel as rel

PARTS = [
    "zoo",
    "first_answers",
    "checks",
    "whole_jobs",
    "priors",
    "weibull",
    "regression",
    "modes",
    "lots",
    "processes",
    "half_triangle",
    "kie",
    "plans",
    "scaling",
]

parser = argparse.ArgumentParser(description="Time jaxrel beside its rivals. Peers come with the benchmark extra.")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
parts = parser.parse_args().parts or PARTS
if unknown := set(parts) - set(PARTS):
    parser.error(f"unknown part {unknown.pop()}")

rel.setup(cache=False)
jax.config.update("jax_enable_compilation_cache", False)
device = jax.devices()[0]
print(
    f"{device.platform} ({device.device_kind}), {os.cpu_count()} cores, {platform.machine()}, jax {jax.__version__}\n"
)
print("| Work | Rival | jaxrel | Rival's time | Ratio | Goal | Compiling |\n|---|---|---|---|---|---|---|")
for part in parts:
    importlib.import_module(f"experiments.benchmarks.{part}").run()
