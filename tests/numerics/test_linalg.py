"""Against NumPy, at sizes on both sides of each change of method."""

import jax
import numpy as np
import pytest

from jaxrel._numerics import linalg
from tests.support import close

sizes = pytest.mark.parametrize("size", [1, 3, 7, 33])


def definite(size):
    columns = np.random.RandomState(size).normal(size=(2 * size + 2, size))
    return columns.T @ columns


@sizes
def test_a_definite_matrix(size):
    @jax.jit
    def everything(matrix, vector):
        factors, root = linalg.factor(matrix), linalg.square_root(matrix)
        solved = factors.solve(vector), factors.inverse(), factors.log_determinant(), root, linalg.lower_inverse(root)
        return *solved, linalg.quadratic_form(vector, matrix), linalg.congruence(root, matrix)

    matrix, vector = definite(size), np.arange(1.0, size + 1)
    inverse, root = np.linalg.inv(matrix), np.linalg.cholesky(matrix)
    expected = inverse @ vector, inverse, np.linalg.slogdet(matrix)[1], root, np.linalg.inv(root)
    expected += vector @ matrix @ vector, root @ matrix @ root.T
    for found, wanted in zip(everything(matrix, vector), expected, strict=True):
        close(found, wanted, rtol=1e-9, atol=1e-12)


@sizes
def test_an_indefinite_matrix_shows_and_still_gives_a_way_up(size):
    matrix, slope = definite(size), np.ones(size)
    matrix[-1, -1] = -1.0
    pivots, step = jax.jit(lambda x: (linalg.factor(x).pivots, linalg.factor(x).solve(slope)))(matrix)
    assert pivots[-1] < 0 < slope @ step


@pytest.mark.parametrize("size", [3, 6])
def test_orthogonalising_finds_a_dependent_column(size):
    columns = np.random.RandomState(0).normal(size=(size, 9))
    columns[1] = 3 * columns[0]
    lengths, shear = map(np.asarray, linalg.orthogonalise(jax.numpy.asarray(columns)))
    assert (lengths == 0).tolist() == [place == 1 for place in range(size)]
    # The dependent column's rounding error takes a little of the later ones' lengths.
    close((lengths[:, None] * shear).T @ (lengths[:, None] * shear), columns @ columns.T, atol=1e-6)
