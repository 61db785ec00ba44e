"""A study's programs, compiled by the real CUDA and TPU compilers for devices that are only described."""

import functools
import time
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from jaxrel._compile import hardware
from jaxrel._compile.options import GPU
from jaxrel._core.arrays import shaped
from jaxrel._studies.calls import Caller, one_of
from jaxrel._studies.device_tally import Adding, Call, empty_state
from jaxrel._studies.program import Scored, placement, replicated, sweep
from jaxrel._studies.routes.attempts import Setting
from jaxrel._studies.routes.choice import route_for
from jaxrel._studies.routes.stages import Reading
from jaxrel._studies.sharing import shapes, share

_INDEX = jax.ShapeDtypeStruct((), np.uint32)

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
        return described_devices(self.platform)


@functools.cache
def described_devices(platform):
    """Each description makes new devices, which one program cannot mix."""
    jax.devices()
    if platform == "cuda":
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
    """What the study's first cell runs: the simulation, each estimator's first attempt, and the adding up."""
    device = hardware.Hardware("gpu" if accelerator.platform == "cuda" else "tpu", accelerator.memory)
    with jax.enable_x64(accelerator.float64):
        key, study = jax.random.key(0), make_study()
        cell, layout, *_ = share(study.design.cells, key)[0]
        simulation = cell.simulation(key, layout)
        with hardware.described(device):
            test = shapes(simulation)
            setting = Setting(Caller(tuple(jax.devices())), test, None, cell.truth, study.replicates)
            routes = [route_for(task, setting) for task in cell.estimations(layout)]
        tasks = [pair for route in routes for pair in route.first_tasks()]
        tasks += readings(study, test) if any(route.warm_up() for route in routes) else []
        with hardware.described(device):
            found = [compiled(*pair, accelerator) for pair in ((simulation, _INDEX), *tasks)]
            return [*found, adding(cell, test, simulation.width, accelerator)]


def readings(study, test):
    """The tasks that read the study's first tables. Those are laid by running one replicate on the CPU."""
    found = {}

    def on_host(task, data):
        found.setdefault(type(task.table), (task, test.whole_data))
        return plain(task, data)

    plain = Reading.on_host
    with mock.patch.object(Reading, "on_host", on_host):
        study.replay(jax.random.key(0), 0)
    return list(found.values())


def adding(cell, test, lanes, accelerator):
    def scored(estimator):
        each = len(estimator.losses), len(cell.targets)
        limits = (None, None) if cell.level is None else (shaped(*each, 2), shaped(*each, kind=np.int8))
        losses = shaped(len(cell.losses), *each)
        return Scored(shaped(*each), shaped(*each, kind=np.int8), *limits, losses, shaped(kind=bool))

    devices = accelerator.devices()
    call = stacked(Call(_INDEX, list(map(scored, cell.estimators)), test.duration, test.truth), lanes, devices)
    state = jax.eval_shape(lambda given: empty_state(given, len(devices)), call)
    program, seconds = compile_for(Adding(np.uint32(0)), (stacked(one_of(state), 1, devices), call), accelerator)
    return Program(program.as_text(), seconds, lanes, program.memory_analysis().temp_size_in_bytes)


def stacked(example, lanes, devices):
    place = placement(devices)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((lanes * len(devices), *x.shape), x.dtype, sharding=place), example
    )


def compile_for(task, given, accelerator):
    """The program, and the processor's seconds."""
    devices = accelerator.devices()
    whole = replicated(devices)
    numbers = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(
            np.shape(x), jax.typeof(x).dtype, sharding=whole, weak_type=jax.typeof(x).weak_type
        ),
        task,
    )
    lowered = jax.jit(sweep(devices)).trace(numbers, given).lower(lowering_platforms=(accelerator.platform,))
    start = time.process_time()
    return lowered.compile(dict(GPU) if accelerator.platform == "cuda" else None), time.process_time() - start


def compiled(task, example, accelerator):
    lanes = task.width
    try:
        program, seconds = compile_for(task, stacked(example, lanes, accelerator.devices()), accelerator)
    except jax.errors.JaxRuntimeError as error:
        if not hardware.is_exhausted(error):
            raise
        # As a study does. The TPU's compiler refuses a program that is too large, and the GPU's only reports it.
        return compiled(task._replace(most_lanes=lanes // 2), example, accelerator)
    if (fitting := hardware.current().fitting(lanes, program)) < lanes:
        return compiled(task._replace(most_lanes=fitting), example, accelerator)
    return Program(program.as_text(), seconds, lanes, program.memory_analysis().temp_size_in_bytes)
