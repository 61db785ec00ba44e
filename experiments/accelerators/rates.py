"""python -m experiments.accelerators.rates [STUDY ...]. Time `Study.run` on JAX's default device, and on the CPU.

Several processes compile side by side. Then each has the machine to itself while it is timed.
"""

import argparse
import copy
import multiprocessing
import os
import time
import warnings

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np

import jaxrel as rel
from experiments.accelerators.studies import STUDIES

LIGHT = {"weibull mle", "burr12 paper", "steps", "groups", "defective", "minimal", "perfect", "wiener"}
SAMPLERS = {"metropolis", "nuts", "hmc", "kie paper", "rivals", "e-bayes"}
CPU_SHARE = 64
"""The CPU runs this many times fewer replicates."""
KEY = jax.random.key(0)


def replicates_of(name):
    """Enough that a run is long enough to time."""
    return 1 << 24 if name in LIGHT else 16_384 if name in SAMPLERS else 1 << 21


class Trial:
    """A study on one device. Making it runs the study once, which compiles it."""

    def __init__(self, name, device, replicates):
        self.device = device
        with jax.default_device(device):
            self.study = copy.copy(STUDIES[name]())
        self.study.replicates = replicates
        self.table = self.run()

    def run(self):
        with jax.default_device(self.device):
            return self.study.run(KEY, devices=[self.device], progress=False).to_frame()

    def rate(self):
        """Replicates a second. A short run is the best of three."""
        times = []
        while len(times) < 3 and sum(times) < 1.5:
            start = time.perf_counter()
            self.run()
            times.append(time.perf_counter() - start)
        return self.study.replicates * len(self.study.design.cells) / min(times)


def report(name, ours, host):
    """The CPU's replicates are the first of the device's, so their means differ by about the CPU's own error."""
    rates = ours.rate(), host.rate()
    gap = np.nanmax(np.abs(ours.table.bias - host.table.bias) / host.table.bias_mcse)
    cells = *(f"{float(f'{x:.2g}'):,.0f}" for x in rates), f"{rates[0] / rates[1]:.1f}", f"{gap:.1f}"
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def work(names, everyone, turn):
    rel.setup(cache=False)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    devices = (jax.devices()[0], 1), (jax.devices("cpu")[0], CPU_SHARE)
    try:
        trials = [
            (name, *(Trial(name, device, replicates_of(name) // share) for device, share in devices))
            for name in iter(names.get, None)
        ]
    finally:
        everyone.wait()
    with turn:
        for trial in trials:
            report(*trial)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time studies on the default device and on the CPU, and compare them.")
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--processes", type=int, default=4, help="that compile side by side, and share the memory")
    options = parser.parse_args()
    chosen = options.studies or list(STUDIES)
    if unknown := set(chosen) - STUDIES.keys():
        parser.error(f"unknown study {unknown.pop()}")

    context, count = multiprocessing.get_context("spawn"), min(options.processes, len(chosen))
    names, everyone, turn = context.Queue(), context.Barrier(count), context.Lock()
    for name in [*chosen, *[None] * count]:
        names.put(name)
    print(
        "| Study | Replicates a second | On the CPU | Ratio | Largest gap, in errors |\n" + "|---" * 5 + "|", flush=True
    )
    workers = [context.Process(target=work, args=(names, everyone, turn)) for _ in range(count)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    raise SystemExit(any(worker.exitcode for worker in workers))
