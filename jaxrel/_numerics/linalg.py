"""Linear algebra for a handful of parameters, unrolled so that it fuses under ``vmap``.

No matrix product appears either, so a TPU's bfloat16 default cannot touch the results.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def dot(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def quadratic_form(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector * dot(matrix, vector), axis=-1)


def congruence(jacobian: Array, matrix: Array) -> Array:
    """J M J^T."""
    return jnp.einsum("ij,jk,lk->il", jacobian, matrix, jacobian, precision="highest")


class Factors(NamedTuple):
    """A = L diag(pivots) L^T with L unit lower triangular; A is positive definite if all pivots are positive."""

    lower: list[list[Array]]
    pivots: Array

    def solve(self, b: Array) -> Array:
        """Solve with the pivots' magnitudes: exact for a definite matrix, a descent direction otherwise."""
        size = len(self.lower)
        y: list[Array] = []
        for i in range(size):
            y.append(b[i] - sum(self.lower[i][j] * y[j] for j in range(i)))
        x = [y[i] / _magnitude(self.pivots[i]) for i in range(size)]
        for i in reversed(range(size)):
            x[i] = x[i] - sum(self.lower[j][i] * x[j] for j in range(i + 1, size))
        return jnp.stack(x)

    def inverse(self) -> Array:
        return jnp.stack([self.solve(row) for row in jnp.eye(len(self.lower))])

    def log_determinant(self) -> Array:
        return jnp.sum(jnp.log(self.pivots))


def _magnitude(pivot: Array) -> Array:
    return jnp.maximum(jnp.abs(pivot), 1e-30)


def factor(matrix: Array) -> Factors:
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
    unit = jnp.array([[*row, 1.0, *[0.0] * (size - i - 1)] for i, row in enumerate(lower)])
    return unit * jnp.sqrt(pivots)[None, :]
