"""python -m experiments.accelerators.rates [STUDY ...]. Run the studies on JAX's default device, and on the CPU.

Several processes compile side by side. Then each has the machine to itself while it is timed.
"""

import argparse
import functools
import multiprocessing
import os
import time
import warnings

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np

import jaxrel as rel
from experiments.accelerators.studies import STUDIES
from jaxrel._compile import hardware
from jaxrel._compile.batching import side_by_side
from jaxrel._studies.chunks import Chunks
from jaxrel._studies.runner import Runner, Sizing, chunk_job, local_chunks
from jaxrel._studies.sharing import share

LIGHT = {"weibull mle", "burr12 paper", "inspection", "steps", "groups", "defective", "minimal", "perfect", "wiener"}
"""They get a million replicates, so that a run is long enough to time."""
COMPARED, LONG = 256, 10_000_000


class Trial:
    """A study that is compiled for one device, as it would be for a long run."""

    def __init__(self, name, device, fraction):
        self.device = device
        with jax.default_device(device):
            design, key = STUDIES[name]().design, jax.random.key(0)
            slow = design.is_slow or name == "kie paper"
            self.replicates = int(fraction * (16_384 if slow else 1 << 20 if name in LIGHT else 131_072))
            self.cells = len(design.cells)
            self.size = Sizing(self.replicates, self.cells, design.is_slow, None).on([device])
            chunks = Chunks(key, (device,), LONG)
            self.first_cell, *_ = (chunks.prepare(shared, self.size) for shared in share(design.cells, key))
            self.job = functools.partial(chunk_job, design.cells, key, LONG, self.size, False, (device,))

    def first_outcomes(self):
        with jax.default_device(self.device):
            indices = np.split(np.arange(COMPARED, dtype=np.uint32), np.arange(self.size, COMPARED, self.size))
            parts = list(side_by_side((functools.partial(self.first_cell, x) for x in indices), os.cpu_count()))
        return [np.concatenate([getattr(part, name) for part in parts]) for name in ("values", "codes")]

    def rate(self):
        """Replicates a second, of a whole run that compiles nothing. A short one is the best of three."""
        events, times = [], []

        def listen(event, *_, **__):
            events.append(event.endswith("backend_compile_duration"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        while len(times) < 3 and sum(times) < 0.4:
            events.clear()
            start = time.perf_counter()
            with jax.default_device(self.device):
                compute = local_chunks(self.job(), hardware.of(self.device))
                Runner(self.cells, compute, self.size, False, None).run(self.replicates, None, self.replicates, False)
            times += [time.perf_counter() - start] * (not any(events))
        jax.monitoring.unregister_event_duration_listener(listen)
        return self.replicates * self.cells / min(times)


def report(name, ours, host):
    (values, codes), (expected, expected_codes) = ours.first_outcomes(), host.first_outcomes()
    same = np.isclose(values, expected, rtol=1e-6, atol=0, equal_nan=True) & (codes == expected_codes)
    rates = ours.rate(), host.rate()
    cells = *(f"{float(f'{x:.2g}'):,.0f}" for x in rates), f"{rates[0] / rates[1]:.1f}", f"{same.mean():.1%}"
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def work(names, everyone, turn):
    rel.setup(cache=False)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    try:
        # The CPU gets a sixteenth of the replicates.
        trials = [
            (name, Trial(name, jax.devices()[0], 1), Trial(name, jax.devices("cpu")[0], 1 / 16))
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
    chosen = parser.parse_args().studies or list(STUDIES)
    if unknown := set(chosen) - STUDIES.keys():
        parser.error(f"unknown study {unknown.pop()}")

    context, count = multiprocessing.get_context("spawn"), min(os.cpu_count(), len(chosen))
    names, everyone, turn = context.Queue(), context.Barrier(count), context.Lock()
    for name in [*chosen, *[None] * count]:
        names.put(name)
    print(
        "| Study | Replicates a second | On the CPU | Ratio | Estimates that agree |\n" + "|---" * 5 + "|", flush=True
    )
    workers = [context.Process(target=work, args=(names, everyone, turn)) for _ in range(count)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    raise SystemExit(any(worker.exitcode for worker in workers))
