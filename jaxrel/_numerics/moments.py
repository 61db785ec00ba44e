"""Weighted sums of columns and of their products."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrel._compile import fast, vectors
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Scalar
from jaxrel._numerics.linalg import dot

Table = tuple[Array, ...] | Array
"""A few columns, whose sums fuse under ``vmap``, or a matrix with many, which compiles faster."""


def table(columns: Sequence[Array]) -> Table:
    return tuple(columns) if len(columns) <= 3 else vectors.stack(columns)


def combination(columns: Table, coefficients: Any) -> Scalar:
    if isinstance(columns, tuple):
        return sum(coefficients[i] * column for i, column in enumerate(columns))
    return jnp.matmul(
        columns, vectors.stack(coefficients) if isinstance(coefficients, list) else coefficients, precision="highest"
    )


def first(columns: Table, weights: Array) -> Array:
    if isinstance(columns, tuple):
        return jnp.array([jnp.sum(weights * column) for column in columns], weights.dtype)
    return jnp.matmul(weights, columns, precision="highest")


def second(columns: Table, weights: Array) -> Array:
    if not isinstance(columns, tuple):
        return jnp.matmul(columns.T * weights, columns, precision="highest")
    sums = [[jnp.sum(weights * (b * a)) for b in columns[: i + 1]] for i, a in enumerate(columns)]
    size = range(len(columns))
    return jnp.array([[sums[max(i, j)][min(i, j)] for j in size] for i in size], weights.dtype).reshape(2 * [len(size)])


def gram(columns: Table, weights: Array) -> Array:
    """`second`, with a column of ones before the others."""
    top = jnp.append(jnp.sum(weights), first(columns, weights))
    return jnp.vstack([top, jnp.column_stack([top[1:], second(columns, weights)])])


def total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


Blocks = Sequence[tuple[Table, Array]]
"""Columns and counts."""


def _tilted(coefficients: Array, blocks: Blocks) -> list[tuple[Table, Array]]:
    return [
        (columns, jnp.where(count > 0, count * jnp.exp(coefficients[0] + combination(columns, coefficients[1:])), 0.0))
        for columns, count in blocks
    ]


def tilted_gram(coefficients: Array, blocks: Blocks) -> Array:
    """The Hessian of `exposure`, whose first row is its gradient."""
    return total(gram(*block) for block in _tilted(coefficients, blocks))


def _with_slope(function: Any, slope: Any) -> Any:
    """Differentiating through the rows would pass over them for each direction. The slope's own sums serve all."""
    custom = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> Any:
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
            found = slope(*primals)
            change = (
                dot(found, tangents[0])
                if found.ndim == 2
                else jnp.sum(found * tangents[0], axis=-1 if found.ndim else ())
            )
            return custom(*primals), change
        filled = jax.tree.map(lambda x, t: jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t, primals, tangents)
        return jax.jvp(function, primals, filled)

    custom.defjvp(rule, symbolic_zeros=True)
    return custom


def _exposure(coefficients: Array, blocks: Blocks) -> Array:
    return total(jnp.sum(weights) for _, weights in _tilted(coefficients, blocks))


def _gradient(coefficients: Array, blocks: Blocks) -> Array:
    return total(jnp.append(jnp.sum(weights), first(x, weights)) for x, weights in _tilted(coefficients, blocks))


exposure = _with_slope(_exposure, _with_slope(_gradient, tilted_gram))
"""The sum over the rows of count * exp(coefficients . (1, columns))."""


def _power_moment(order: int) -> Any:
    return lambda k, blocks: total(jnp.sum(computed_once(count * fast.exp(k * z) * z**order)) for count, z in blocks)


power_sum = _with_slope(_power_moment(0), _with_slope(_power_moment(1), _power_moment(2)))
"""The sum of count * exp(k z), over blocks of (count, z)."""
