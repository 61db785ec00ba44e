"""Random draws from a posterior on a lattice."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._inference.bayes.quadrature.weights import WeightedLattice
from jaxrel._numerics.special import finite_or

_AT_ONCE = 4096


def draw(weighed: WeightedLattice, key: Array, count: int) -> Array:
    """Points x, with shape (count, coordinates).

    A node is chosen on each axis in turn, by its probability given those before. The point is then spread evenly over
    the node's cell, which adds a twelfth of the squared step to a variance: about 0.03% on a fine lattice.
    """
    lattice, totals = weighed.lattice, [jnp.cumsum(p, axis=-1) for p in weighed.probabilities]

    def one(uniforms: Array) -> Array:
        shares, moves = uniforms[0], uniforms[1] - 0.5
        nodes = [_choose(totals[0], shares[0])]
        x = [_along(lattice.outer, nodes[0], moves[0])]
        for index, axis in enumerate(lattice.inner, 1):
            line = tuple(nodes[: 1 + axis.nested])
            nodes.append(_choose(totals[index][line if len(totals[index]) > 1 else 0], shares[index]))
            drift = sum(_slope(axis.centre, line, k) * moves[k] for k in range(len(line)))
            x.append(axis.centre[line] + drift + axis.scale[line] * _along(axis.offsets, nodes[-1], moves[index]))
        return jnp.stack(x)

    return lax.map(one, jax.random.uniform(key, (count, 2, len(totals))), batch_size=min(count, _AT_ONCE))


def _choose(totals: Array, share: Array) -> Array:
    return jnp.minimum(jnp.sum(totals <= share * totals[-1]), totals.size - 1)


def _along(nodes: Array, place: Array, move: Array) -> Array:
    return jnp.interp(place + move, jnp.arange(nodes.size, dtype=float), nodes)


def _slope(centres: Array, line: tuple[Array, ...], axis: int) -> Array:
    """How far a line's centre moves in one step of an earlier axis, so that a draw stays on a narrow ridge.

    It is the smaller of the steps on either side, which ignores a jump to another mode.
    """

    def step(side: int) -> Array:
        neighbour = (*line[:axis], jnp.clip(line[axis] + side, 0, centres.shape[axis] - 1), *line[axis + 1 :])
        return finite_or(side * (centres[neighbour] - centres[line]), 0.0)

    before, after = step(-1), step(1)
    return jnp.where(before * after > 0, jnp.where(jnp.abs(before) < jnp.abs(after), before, after), 0.0)
