"""Linear algebra, unrolled for up to six parameters so that it fuses under ``vmap``.

The unrolled forms have no matrix product, so a TPU's bfloat16 default cannot touch them.
Larger problems use XLA's triangular solve and QR.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.arrays import Pair
from jaxrel._numerics.special import eps

_UNROLLED = 6
"""Beyond this size, loops compile much faster."""


_LARGE = 32
"""Beyond this size, the libraries' own products and factors are much faster."""


def dot(matrix: Array, vector: Array) -> Array:
    if matrix.shape[-1] > _LARGE:
        return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")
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

    def triangle(self) -> Array:
        """L."""
        size = len(self.lower)
        if size > _UNROLLED:
            return self.lower
        return jnp.array([[*row, 1.0, *[0.0] * (size - i - 1)] for i, row in enumerate(self.lower)])

    def log_determinant(self) -> Array:
        return jnp.sum(jnp.log(self.pivots))


def _magnitude(pivot: Array) -> Array:
    return jnp.maximum(jnp.abs(pivot), 1e-30)


@jax.jit
def _factor_in_a_loop(matrix: Array) -> Factors:
    index = jnp.arange(len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Pair]:
        pivot = rest[k, k]
        column = jnp.where(index > k, rest[:, k] / _magnitude(pivot), 0.0)
        return rest - column[:, None] * column * _magnitude(pivot), (column + (index == k), pivot)

    columns, pivots = lax.scan(eliminate, matrix, index)[1]
    return Factors(columns.T, pivots)


@jax.jit
def _factor_by_cholesky(matrix: Array) -> Factors:
    """The loop is needed only if the matrix is not positive definite."""

    def from_root(matrix: Array) -> Factors:
        root = jnp.linalg.cholesky(matrix)
        return Factors(root / jnp.diagonal(root), jnp.diagonal(root) ** 2)

    definite = jnp.all(jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(matrix))))
    return lax.cond(definite, from_root, _factor_in_a_loop, matrix)


def factor(matrix: Array) -> Factors:
    if len(matrix) > _LARGE:
        return _factor_by_cholesky(matrix)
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
    factors = factor(matrix)
    return factors.triangle() * jnp.sqrt(factors.pivots)[None, :]


def lower_inverse(lower: Array) -> Array:
    identity = jnp.eye(len(lower))
    if len(lower) > 3:
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    rows: list[Array] = []
    for i in range(len(lower)):
        rows.append((identity[i] - sum(lower[i, j] * row for j, row in enumerate(rows))) / lower[i, i])
    return jnp.stack(rows)


def orthogonalise(columns: Array) -> Pair:
    """The lengths and U in X = Q diag(lengths) U, with U unit upper triangular. ``columns`` is X transposed.

    A column that is a combination of the earlier ones, to within rounding, has length 0.
    """
    index, floors = jnp.arange(len(columns)), eps() ** 0.75 * jnp.sqrt(jnp.sum(columns**2, axis=1))
    if len(columns) > 3:
        # A tiny row of its own keeps a dependent column from taking a direction that a later one needs.
        root = jnp.linalg.qr(jnp.vstack([columns.T, jnp.diag(floors / 2 + (floors == 0))]), mode="r")
    else:
        rows = []
        for k in range(len(columns)):
            length = jnp.sqrt(jnp.sum(columns[k] ** 2))
            direction = columns[k] / jnp.where(length > floors[k], length, jnp.inf)
            rows.append(jnp.sum(direction * columns, axis=1) * (index >= k))
            columns = columns - rows[-1][:, None] * direction
        root = jnp.stack(rows)
    pivots = jnp.diagonal(root)
    present = (jnp.abs(pivots) > floors) & (floors > 0)
    shear = jnp.where(present[:, None], root / jnp.where(present, pivots, 1.0)[:, None], jnp.eye(len(index)))
    return jnp.abs(pivots) * present, shear
