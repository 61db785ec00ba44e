"""Two processes under ``jax.distributed``, on this machine's loopback address, share a study."""

import json
import socket
import subprocess
import sys
import time

import pytest

import jaxrel as rel
from tests.support import KEY, close, needs_a_cpu, needs_private_parts

pytestmark = [pytest.mark.slow, needs_a_cpu, needs_private_parts]
REPLICATES, CHUNK = 1200, 100
PROCESS = """
import json, sys, time, warnings
import jax
address, number, folder, stall = sys.argv[1], int(sys.argv[2]), sys.argv[3], sys.argv[4] == "stall"
# JAX's collectives would listen on the machine's outside address, and a study needs none.
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate")
import jaxrel as rel
from jaxrel._studies import chunks, hosts
from tests.studies.test_hosts import CHUNK, study
rel.setup(cache=False)
done, tally = [], chunks.Chunks.tally

def counted(self, start, stop, keep):
    if stall and start >= 4 * CHUNK:
        time.sleep(1000)
    done.append(stop - start)
    return tally(self, start, stop, keep)

def run(key=0, **options):
    done.clear()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            result = study().run(jax.random.key(key), chunk=CHUNK, **options)
        except (ValueError, RuntimeError) as error:
            return {"error": str(error)}
    kept = result.estimates().estimate.tolist() if options.get("keep") else None
    warned = [str(x.message) for x in said if x.category is rel.ReliabilityWarning]
    return {"done": sum(done), "mse": result.to_frame().mse.tolist(), "kept": kept, "warned": warned}

chunks.Chunks.tally = counted
# Only the leader reads or writes a checkpoint.
found = {"resumed": run(checkpoint=folder + "/unused" * number), "kept": run(keep=True)}
found |= {"refused": run(1, checkpoint=folder), "alone": run(devices=jax.local_devices())}
hosts.PATIENCE = 0.5
print(json.dumps(found | {"different": run(2 + number)}))
"""


def study():
    estimators = {"MLE": rel.MaximumLikelihood()}
    return rel.Study(
        rel.families.exponential, {"rate": 1.0}, [rel.plans.TypeII(60, 50)], estimators, ["rate"], REPLICATES
    )


def start(folder, stall):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = ([sys.executable, "-c", PROCESS, address, str(number), str(folder), stall] for number in range(2))
    return [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]


def end(processes):
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """A first pair is killed once it has saved four chunks. A second pair resumes, and then makes other runs."""
    folder = tmp_path_factory.mktemp("shared") / "checkpoint"
    killed, deadline = start(folder, "stall"), time.monotonic() + 300
    try:
        while len(list(folder.glob("*.npz"))) < 4:
            assert time.monotonic() < deadline and all(process.poll() is None for process in killed)
            time.sleep(0.1)
    finally:
        end(killed)
    processes = start(folder, "go")
    try:
        found = [json.loads(process.communicate(timeout=300)[0].splitlines()[-1]) for process in processes]
    finally:
        end(processes)
    assert len(list(folder.glob("*.npz"))) == REPLICATES // CHUNK and not (folder / "unused").exists()
    return {name: [own[name] for own in found] for name in found[0]}


def test_they_halve_the_work_resume_after_a_kill_and_fail_together(outputs):
    alone = study().run(KEY, keep=True)
    for name, share in (("resumed", 400), ("kept", 600), ("alone", REPLICATES)):
        for own in outputs[name]:
            assert own["done"] == share and not own["warned"]
            close(own["mse"], alone.to_frame().mse, rtol=1e-12)
    for own in outputs["kept"]:
        close(own["kept"], alone.estimates().estimate, rtol=1e-12)
    assert all("holds another study" in own["error"] for own in outputs["refused"])
    for own in outputs["different"]:
        assert own["done"] == REPLICATES and "computes the whole study" in own["warned"][0]
