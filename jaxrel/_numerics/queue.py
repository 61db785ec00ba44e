"""Many of Newton's searches, in which none waits for another.

Under ``vmap`` a loop turns until its slowest search has finished. Here a fixed number of lanes take one step at a time,
and a lane whose search has finished takes the next one from a queue.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrel._numerics.newton import Climb, Maximum, Search


class _Lanes(NamedTuple):
    jobs: Array
    """The search in each lane. An idle lane has the number of all searches."""
    searches: Search
    taken: Array
    """How many searches have left the queue."""
    results: Array
    """Each search's `Maximum`, as a row of numbers."""


def maximise_each(climb_of: Callable[[Array], Climb], wanted: Array, lanes: int) -> Maximum:
    """The result of ``climb_of(job)`` for each job that is ``wanted``. The others keep a value of -inf."""
    count, lanes = len(wanted), min(lanes, len(wanted))
    queue = jnp.nonzero(wanted, size=count, fill_value=count)[0].astype(jnp.int32)

    def climb(job: Array) -> Climb:
        return climb_of(jnp.minimum(job, count - 1))

    def first(job: Array) -> Search:
        return climb(job).first()

    def step(job: Array, search: Search) -> tuple[Search, Array, Array]:
        own = climb(job)
        search = own.step(search)
        return search, own.goes_on(search), ravel_pytree(own.result(search))[0]

    def turn(state: _Lanes) -> _Lanes:
        searches, going, rows = jax.vmap(step)(state.jobs, state.searches)
        free = ~going | (state.jobs == count)
        following = queue.at[state.taken + jnp.cumsum(free, dtype=jnp.int32) - 1].get(mode="fill", fill_value=count)
        jobs = jnp.where(free, following, state.jobs)

        def renewed(fresh: Array, old: Array) -> Array:
            return jnp.where(free.reshape(-1, *[1] * (old.ndim - 1)), fresh, old)

        results = state.results.at[jnp.where(free, state.jobs, count)].set(rows, mode="drop")
        taken = jnp.minimum(state.taken + jnp.sum(free, dtype=jnp.int32), count)
        return _Lanes(jobs, jax.tree.map(renewed, jax.vmap(first)(jobs), searches), taken, results)

    unstarted = jax.vmap(first)(jnp.arange(count, dtype=jnp.int32))
    results = jax.vmap(lambda search: ravel_pytree(search.best)[0])(unstarted)
    searches = jax.tree.map(lambda leaf: leaf[jnp.minimum(queue[:lanes], count - 1)], unstarted)
    start = _Lanes(queue[:lanes], searches, jnp.int32(lanes), results)
    rows = lax.while_loop(lambda state: jnp.any(state.jobs < count), turn, start).results
    return jax.vmap(ravel_pytree(jax.tree.map(lambda leaf: leaf[0], unstarted.best))[1])(rows)
