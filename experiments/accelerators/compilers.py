"""A study's programs, compiled by the real CUDA and TPU compilers for devices that are only described."""

import time
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

from jaxrel._compile import hardware
from jaxrel._compile.programs import GPU
from jaxrel._studies.program import placement, sweep
from jaxrel._studies.sharing import shapes, share

# From NVIDIA's data sheet, in the form that XLA reads.
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-40GB"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: 42331013120  memory_bandwidth: 1555200000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}"""


class Accelerator(NamedTuple):
    platform: str
    float64: bool
    memory: int
    bandwidth: float
    """Bytes a second for each device, as published."""
    launch: float
    """The seconds that the model of the rate allows for starting a kernel."""

    def devices(self):
        jax.devices()
        if self.platform == "cuda":
            return tuple(topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices)
        return tuple(topologies.get_topology_desc("v5e:2x2", "tpu").devices)


ACCELERATORS = {
    "a100": Accelerator("cuda", True, 40 << 30, 1555e9, 5e-6),
    "v5e": Accelerator("tpu", False, 16 << 30, 819e9, 1e-6),
}


class Program(NamedTuple):
    text: str
    seconds: float
    """Of the processor, for compiling."""
    lanes: int
    """Replicates on each device."""
    scratch: int
    """Bytes on each device."""


def programs(make_study, accelerator):
    """What the first chunk of the study's first cell runs: the simulation, and each estimator's first pass."""
    device = hardware.Hardware("gpu" if accelerator.platform == "cuda" else "tpu", accelerator.memory)
    with jax.enable_x64(accelerator.float64), hardware.described(device):
        key = jax.random.key(0)
        cell, layout, *_ = share(make_study().design.cells, key)[0]
        simulation = cell.simulation(key, layout)
        tasks = [(task.first_pass() or task, shapes(simulation)) for task in cell.estimations(layout)]
        return [compiled(*x, accelerator) for x in ((simulation, jax.ShapeDtypeStruct((), np.uint32)), *tasks)]


def compiled(task, example, accelerator):
    devices, lanes = accelerator.devices(), task.width
    split = placement(devices)
    whole = NamedSharding(split.mesh, PartitionSpec()) if len(devices) > 1 else split
    given = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((lanes * len(devices), *x.shape), x.dtype, sharding=split), example
    )
    numbers = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(
            np.shape(x), jax.typeof(x).dtype, sharding=whole, weak_type=jax.typeof(x).weak_type
        ),
        task,
    )
    lowered = jax.jit(sweep(devices)).trace(numbers, given).lower(lowering_platforms=(accelerator.platform,))
    start = time.process_time()
    try:
        program = lowered.compile(dict(GPU) if accelerator.platform == "cuda" else None)
    except jax.errors.JaxRuntimeError as error:
        if not hardware.is_exhausted(error):
            raise
        # As a study does. The TPU's compiler refuses a program that is too large, and the GPU's only reports it.
        return compiled(task._replace(most_lanes=lanes // 2), example, accelerator)
    seconds = time.process_time() - start
    if (fitting := hardware.current().fitting(lanes, program)) < lanes:
        return compiled(task._replace(most_lanes=fitting), example, accelerator)
    return Program(program.as_text(), seconds, lanes, program.memory_analysis().temp_size_in_bytes)
