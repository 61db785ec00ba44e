"""The searches for many samples' maxima, each from several starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import hardware
from jaxrel._core.arrays import Numeric
from jaxrel._inference.classical.optimum import steps_from
from jaxrel._numerics.newton import Climb, Maximum
from jaxrel._numerics.queue import maximise_each
from jaxrel._seam.surface import Observed


class Starts(NamedTuple):
    """Where one sample's searches begin. For many samples, those are along a first axis."""

    z: Numeric
    """Shape (starts, coordinates)."""
    wanted: Numeric


def plain_starts(observed: Observed) -> Starts:
    z = jnp.stack(lax.stop_gradient(observed).surface().search_starts())
    # A grid's best points often coincide, and one search from each place is enough.
    repeated = jnp.tril(jnp.all(z[:, None] == z, axis=-1), -1).any(axis=1)
    return Starts(z, ~repeated)


def count_starts(observed: Observed) -> int:
    """From how many points the maximum is sought. Only the shapes of the data are read."""
    if not observed.needs_search:
        return 0
    return observed.model.identified().start_count or len(_starts.eval_shape(observed))


_starts = jax.jit(lambda observed: jnp.stack(observed.surface().search_starts()))


def climb_all(observed_of: Callable[[object], Observed], data: object, starts: Starts, rows: int) -> Maximum:
    """Every search's end, with shape (samples, starts). ``data`` are stacked, and each sample has so many ``rows``."""
    samples, count = starts.wanted.shape
    z = starts.z.reshape(samples * count, -1)

    def climb_of(job: Array) -> Climb:
        observed = observed_of(jax.tree.map(lambda leaf: leaf[job // count], data))
        return steps_from(lax.stop_gradient(observed).surface(), z[job])

    found = maximise_each(climb_of, starts.wanted.ravel(), hardware.current().search_lanes(samples, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(samples, count, *leaf.shape[1:]), found)
