"""Gauss rules for any distribution that is given as masses at points (Golub and Welsch, 1969)."""

import numpy as np

from jaxrel._core.arrays import AnyArray, Values

MOST_NODES = 64


def recurrence(points: Values, masses: Values, count: int = MOST_NODES) -> Values:
    """The Jacobi matrix's diagonal and the entries below it, by Lanczos' steps."""
    basis, found = [np.sqrt(masses / masses.sum())], []
    for _ in range(count):
        vector, earlier = points * basis[-1], np.array(basis)
        diagonal = vector @ basis[-1]
        for _ in range(2):
            vector -= earlier.T @ (earlier @ vector)
        found.append((diagonal, np.linalg.norm(vector)))
        basis.append(vector / max(found[-1][1], 1e-300))
    return np.array(found).T


def rule(coefficients: Values, count: int) -> tuple[AnyArray, AnyArray]:
    """Nodes, and weights that sum to 1."""
    diagonal, below = np.asarray(coefficients, float)[:, :count]
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below[:-1], -1))
    return nodes, vectors[0] ** 2
