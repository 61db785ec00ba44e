"""python -m experiments.accelerators.waiting: the share of a batch's loops that is spent waiting for its slowest.

Under ``vmap`` a loop turns until every replicate has finished. Counts of turns do not depend on the device, so they
are taken on a CPU, one replicate at a time.
"""

from unittest import mock

import jax
import numpy as np
import numpyro.infer
from jax import lax

import jaxrel as rel
from experiments.accelerators.studies import STUDIES
from jaxrel._studies.sharing import share

SEARCHES, TREES = ("effect", "inspection"), ("nuts",)


def counting_searches(record):
    plain = lax.while_loop

    def counted(going, step, state):
        if not hasattr(state, "newton"):
            return plain(going, step, state)
        turns, state = plain(lambda pair: going(pair[1]), lambda pair: (pair[0] + 1, step(pair[1])), (0, state))
        jax.debug.callback(record, turns, ordered=True)
        return state

    return mock.patch.object(lax, "while_loop", counted)


def counting_trees(record):
    plain = numpyro.infer.NUTS.sample

    def counted(*arguments):
        state = plain(*arguments)
        jax.debug.callback(record, state.num_steps, ordered=True)
        return state

    return mock.patch.object(numpyro.infer.NUTS, "sample", counted)


def turns(name, counting, replicates, brief=False):
    """For each replicate, the turns of its loops, in order. An accelerator's first pass is ``brief``."""
    seen, key = [], jax.random.key(0)
    cell, layout, *_ = share(STUDIES[name]().design.cells, key)[0]
    simulation, (task,) = cell.simulation(key, layout), cell.estimations(layout)
    if brief:
        task = task._replace(estimator=task.estimator._replace(effort="brief"))
    jax.clear_caches()
    with counting(lambda count: seen.append(int(count))):
        replicate = jax.jit(lambda index: task(simulation(index)))
        for index in range(replicates):
            jax.block_until_ready(replicate(index))
    jax.effects_barrier()
    return np.reshape(seen, (replicates, -1))


def report(name, needed, taken):
    print(f"| {name} | {needed:.1f} | {taken:.1f} | {1 - needed / taken:.0%} |", flush=True)


if __name__ == "__main__":
    rel.setup(cache=False)
    print("| Study | Turns needed | Turns taken | Waiting |\n|---|---|---|---|")
    for name in SEARCHES:
        full, brief = (turns(name, counting_searches, 1024, brief) for brief in (False, True))
        report(f"{name}, in one pass", full.mean(), full.max())
        report(f"{name}, in two", full.mean(), brief.max() + np.any(full > brief, axis=1).mean() * full.max())
    for name in TREES:
        by_chain = turns(name, counting_trees, 32).reshape(32, -1, rel.methods.NUTS().chains)
        report(name, by_chain.mean(), by_chain.max(axis=(0, 2)).mean())
