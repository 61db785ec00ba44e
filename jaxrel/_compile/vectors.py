"""Named scalars that came from one array, and go back into one at no cost.

A model's parameters are scalars, and there may be hundreds. An operation for each would take minutes to compile. So
`unstack` remembers where its pieces came from, `stack` goes straight back to that array, and pieces that nothing else
reads drop out of the program.
"""

import weakref
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

MANY = 12
"""From this many like scalars on, they are computed together."""

_origins: dict[int, tuple[Array, int]] = {}


def unstack(array: Array) -> list[Array]:
    """The pieces along the last axis."""
    pieces = list(jnp.unstack(array, axis=-1))
    for place, piece in enumerate(pieces if len(pieces) >= MANY else ()):
        _origins[id(piece)] = array, place
        weakref.finalize(piece, _origins.pop, id(piece), None)
    return pieces


def stack(pieces: Sequence[Array]) -> Array:
    """Along a new last axis."""
    if not any(id(piece) in _origins for piece in pieces):
        return jnp.stack(list(pieces), axis=-1)
    starts, sources, places = dict[int, int](), list[Array](), []
    for piece in pieces:
        source, place = _origins.get(id(piece)) or (None, 0)
        if (key := id(piece if source is None else source)) not in starts:
            starts[key] = sum(x.shape[-1] for x in sources)
            sources.append(jnp.asarray(piece)[..., None] if source is None else source)
        places.append(starts[key] + place)
    joined = jnp.concatenate(sources, axis=-1)
    return joined if places == list(range(joined.shape[-1])) else joined[..., np.array(places)]
