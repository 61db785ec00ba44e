"""python -m experiments.accelerators {a100,v5e} [STUDY ...]. Run it by ``make accelerators``, which has no network."""

import argparse
import collections
import os
import sys
import warnings

# Without these, libtpu asks a cloud's metadata server about its machine.
os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_ENABLE_COMPILATION_CACHE="0",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0",
)

import jaxrel as rel
from experiments.accelerators.compilers import ACCELERATORS, programs
from experiments.accelerators.figures import figures, seconds_per_replicate
from experiments.accelerators.studies import STUDIES

parser = argparse.ArgumentParser(description="Compile studies for an accelerator. Nothing is run.")
parser.add_argument("accelerator", choices=ACCELERATORS)
parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; by default all")
options = parser.parse_args()
if unknown := set(options.studies) - STUDIES.keys():
    parser.error(f"unknown study {unknown.pop()}")

warnings.simplefilter("ignore", rel.ReliabilityWarning)
accelerator, faults = ACCELERATORS[options.accelerator], []
forbidden = ["callbacks", "communication in loops", *["float64"] * (not accelerator.float64)]
print(f"| Study for the {options.accelerator} | Compile (CPU s) | Kernels outside loops | Inside | Open loops", end="")
print(" | KiB a replicate | Replicates a second (a model) |\n" + "|---" * 7 + "|")
for name in options.studies or STUDIES:
    found = programs(STUDIES[name], accelerator)
    each = [figures(program.text) for program in found]
    counts = sum(each, collections.Counter())
    seconds = sum(seconds_per_replicate(x, program.lanes, accelerator) for x, program in zip(each, found, strict=True))
    memory, rate = max(x.scratch / x.lanes for x in found) / 1024, len(accelerator.devices()) / seconds
    print(
        f"| {name} | {sum(program.seconds for program in found):.0f} | {counts['outside']} | {counts['inside']}"
        f" | {counts['open loops']} | {memory:.1f} | {float(f'{rate:.1g}'):,.0f} |",
        flush=True,
    )
    faults += [f"{name} has {fault}" for fault in forbidden if counts[fault]]
sys.exit("\n".join(faults) or None)
