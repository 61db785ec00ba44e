"""Starting values for a likelihood of which nothing is known, not even the sizes of its parameters."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.batching import map_in_blocks
from jaxrel._core.arrays import Pair, Values
from jaxrel._model.params import Range
from jaxrel._numerics.special import finite_or

_ROUNDS = 3
_MOST_NEIGHBOURS = 16


def _candidates(bounds: Range) -> Values:
    """49 values of a parameter's unbounded coordinate, which are closest together at ordinary sizes.

    None is 0, since a formula may be 0 / 0 where a parameter is exactly 0 or 1.
    """
    steps = np.linspace(-1.0, 1.0, 49)
    if bounds.is_real:
        sizes = np.exp(3.5 * np.sinh(2.5 * np.linspace(-1.0, 1.0, 24)))
        return np.concatenate([-sizes[::-1], [1e-12], sizes])
    return 0.02 + np.sinh(2.5 * steps) * (1.2 if np.isfinite(bounds).all() else 5.0)


def search(objective: Callable[[Array], Array], ranges: Sequence[Range], width: int) -> Array:
    """Unbounded coordinates at which ``objective`` is high. It is evaluated at ``width`` points at a time.

    The first steps try scattered points, in case the objective has no value at ordinary ones. Each later step tries
    one parameter at every order of magnitude, with the others held at their best so far.
    """
    table, size = np.array([_candidates(bounds) for bounds in ranges]), len(ranges)
    count = table.shape[1]
    ordinary = np.array([0.02 + bounds.is_real / 2 for bounds in ranges])
    picks = np.random.RandomState(0).randint(8, count - 8, size=(count, size))
    scattered = jnp.asarray(np.vstack([ordinary, table[np.arange(size), picks][1:]]))

    def step(index: Array, state: Pair) -> Pair:
        best, highest = state
        axis = (index - 1) % size
        along = jnp.where(jnp.arange(size) == axis, jnp.asarray(table)[axis][:, None], best)
        points = jnp.where(index == 0, scattered, along)
        values = finite_or(map_in_blocks(objective, (points,), width), -jnp.inf)
        # The ordinary point is kept if it has a value, since a better one far away may lie on a plateau.
        choice = jnp.where((index == 0) & (values[0] > -jnp.inf), 0, jnp.argmax(values))
        better = values[choice] > highest
        return jnp.where(better, points[choice], best), jnp.where(better, values[choice], highest)

    steps = 1 + size * (_ROUNDS if size > 1 else 1)
    return lax.fori_loop(0, steps, step, (scattered[0], jnp.full((), -jnp.inf)))[0]


def neighbours(start: Array, ranges: Sequence[Range]) -> list[Array]:
    """Points on all sides of ``start``, from which a search may reach another maximum."""
    size, real = len(ranges), np.array([bounds.is_real for bounds in ranges])
    moves = np.vstack([k * np.eye(size) for k in (-3.0, -1.0, 1.0, 3.0)])
    if len(moves) > _MOST_NEIGHBOURS:
        moves = np.random.RandomState(0).normal(size=(_MOST_NEIGHBOURS, size))
    return list(start + moves * jnp.where(real, jnp.maximum(0.7 * jnp.abs(start), 0.3), 1.0))
