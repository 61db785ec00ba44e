"""Linear algebra for a handful of parameters, unrolled so that it fuses under ``vmap``.

No matrix product appears either, so a TPU's bfloat16 default cannot touch the results.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics.special import eps

_UNROLLED = 6
"""Beyond this size, loops compile much faster."""


def dot(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def quadratic_form(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector * dot(matrix, vector), axis=-1)


def congruence(jacobian: Array, matrix: Array) -> Array:
    """J M J^T."""
    return jnp.einsum("ij,jk,lk->il", jacobian, matrix, jacobian, precision="highest")


class Factors(NamedTuple):
    """A = L diag(pivots) L^T with L unit lower triangular; A is positive definite if all pivots are positive."""

    lower: Any
    """The rows below the diagonal, or for a large matrix the whole of L."""
    pivots: Array

    def solve(self, b: Array) -> Array:
        """Solve with the pivots' magnitudes: exact for a definite matrix, a descent direction otherwise."""
        size = len(self.lower)
        if size > _UNROLLED:
            solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True, unit_diagonal=True)
            scaled = solve(self.lower, b.reshape(size, -1)) / _magnitude(self.pivots)[:, None]
            return solve(self.lower, scaled, transpose_a=True).reshape(b.shape)
        y: list[Array] = []
        for i in range(size):
            y.append(b[i] - sum(self.lower[i][j] * y[j] for j in range(i)))
        x = [y[i] / _magnitude(self.pivots[i]) for i in range(size)]
        for i in reversed(range(size)):
            x[i] = x[i] - sum(self.lower[j][i] * x[j] for j in range(i + 1, size))
        return jnp.stack(x)

    def inverse(self) -> Array:
        identity = jnp.eye(len(self.lower))
        return self.solve(identity) if len(identity) > _UNROLLED else jnp.stack([self.solve(row) for row in identity])

    def log_determinant(self) -> Array:
        return jnp.sum(jnp.log(self.pivots))


def _magnitude(pivot: Array) -> Array:
    return jnp.maximum(jnp.abs(pivot), 1e-30)


def _factor_in_a_loop(matrix: Array) -> Factors:
    index = jnp.arange(len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = rest[k, k]
        column = jnp.where(index > k, rest[:, k] / _magnitude(pivot), 0.0)
        return rest - column[:, None] * column * _magnitude(pivot), (column + (index == k), pivot)

    columns, pivots = lax.scan(eliminate, matrix, index)[1]
    return Factors(columns.T, pivots)


def factor(matrix: Array) -> Factors:
    if len(matrix) > _UNROLLED:
        return _factor_in_a_loop(matrix)
    lower: list[list[Array]] = []
    pivots: list[Array] = []
    for i in range(matrix.shape[0]):
        row: list[Array] = []
        for j in range(i):
            known = sum(row[k] * lower[j][k] * _magnitude(pivots[k]) for k in range(j))
            row.append((matrix[i, j] - known) / _magnitude(pivots[j]))
        pivots.append(matrix[i, i] - sum(row[k] ** 2 * _magnitude(pivots[k]) for k in range(i)))
        lower.append(row)
    return Factors(lower, jnp.stack(pivots))


def square_root(matrix: Array) -> Array:
    """The lower Cholesky factor."""
    lower, pivots = factor(matrix)
    size = len(lower)
    if size <= _UNROLLED:
        lower = jnp.array([[*row, 1.0, *[0.0] * (size - i - 1)] for i, row in enumerate(lower)])
    return lower * jnp.sqrt(pivots)[None, :]


def orthogonalise(columns: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt: X = Q diag(lengths) U, with U unit upper triangular. It returns the lengths and U.

    A column that is a combination of the earlier ones, to within rounding, has length 0.
    """
    rest, index = jnp.stack(list(columns)), jnp.arange(len(columns))
    floors = eps() ** 1.5 * jnp.sum(weights * rest**2, axis=1)

    def project(rest: Array, k: Any) -> tuple[Array, tuple[Array, Array]]:
        products = jnp.sum(weights * rest[k] * rest, axis=1)
        present = products[k] > floors[k]
        row = jnp.where(present & (index > k), products / jnp.where(present, products[k], 1.0), 0.0)
        return rest - row[:, None] * rest[k], (jnp.sqrt(jnp.where(present, products[k], 0.0)), row + (index == k))

    if len(columns) > 3:
        return lax.scan(project, rest, index)[1]
    found = []
    for k in range(len(columns)):
        rest, result = project(rest, k)
        found.append(result)
    return jnp.stack([length for length, _ in found]), jnp.stack([row for _, row in found])
