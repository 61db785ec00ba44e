"""Coordinates in which a model's linear coefficients are uncorrelated, whatever the covariates' units and origins."""

import functools
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import vectors
from jaxrel._core.arrays import ByName, Pair, Scalar
from jaxrel._core.record import Record, static
from jaxrel._model.params import Names
from jaxrel._numerics.linalg import dot, lower_inverse, orthogonalise


class Frame(NamedTuple):
    """A lower triangular map between coefficients and inputs. An input is a coordinate, or a limited coefficient."""

    names: Names
    unlimited: Names
    to_inputs: Array
    from_inputs: Array

    @property
    def log_jacobian(self) -> Array:
        return -jnp.sum(jnp.log(jnp.diagonal(self.to_inputs)))

    def coefficient(self, inputs: Sequence[Array]) -> Scalar:
        """The one whose input is the last of these."""
        return sum(self.from_inputs[len(inputs) - 1, i] * value for i, value in enumerate(inputs))

    def coefficients(self, inputs: Mapping[str, Array]) -> ByName:
        return self._apply(self.from_inputs, inputs)

    def inputs(self, coefficients: Mapping[str, Array]) -> ByName:
        return self._apply(self.to_inputs, coefficients)

    def _apply(self, matrix: Array, values: Mapping[str, Array]) -> ByName:
        return dict(
            zip(self.names, vectors.unstack(dot(matrix, vectors.stack([values[n] for n in self.names]))), strict=True)
        )


class Basis(Record):
    """A small matrix with a column for each coefficient, whose inner products are those of the terms over the units."""

    matrix: Array
    names: Names = static()
    in_logs: frozenset[str] = static()
    """Those that act through a logarithm or a logit, where 1 is a large change."""

    @classmethod
    def merged(cls, bases: Sequence["Basis | None"]) -> "Basis | None":
        parts = [basis for basis in bases if basis]
        if len(parts) < 2:
            return parts[0] if parts else None
        names = tuple(dict.fromkeys(name for part in parts for name in part.names))

        def widened(part: Basis) -> Array:
            places = [part.names.index(name) if name in part.names else len(part.names) for name in names]
            return jnp.pad(part.matrix, ((0, 0), (0, 1)))[:, np.array(places)]

        return cls(jnp.vstack(list(map(widened, parts))), names, frozenset().union(*(part.in_logs for part in parts)))

    def renamed(self, names: Mapping[str, str]) -> "Basis":
        return self._replace(names=tuple(map(names.get, self.names)), in_logs=frozenset(map(names.get, self.in_logs)))

    def without(self, names: Container[str]) -> "Basis | None":
        places = [place for place, name in enumerate(self.names) if name not in names]
        kept = tuple(self.names[place] for place in places)
        return Basis(self.matrix[:, np.array(places)], kept, self.in_logs & set(kept)) if kept else None

    def frame(self, order: Sequence[str], unlimited: Sequence[str]) -> Frame | None:
        """Orthogonal coordinates for the ``unlimited`` coefficients. Each reads only those before it in ``order``."""
        names = tuple(name for name in order if name in self.names)
        free = tuple(name for name in names if name in unlimited)
        places = tuple(map(self.names.index, names))
        return Frame(names, free, *_maps(self.matrix, places, tuple(n in free for n in names))) if free else None


@functools.partial(jax.jit, static_argnums=(1, 2))
def _maps(matrix: Array, places: tuple[int, ...], free: tuple[bool, ...]) -> Pair:
    sweep = np.array(sorted(range(len(free)), key=lambda i: (not free[i], -i)))
    columns, back = matrix.T[np.array(places)[sweep]], np.argsort(sweep)
    lengths, shear = orthogonalise(columns)
    # The data say nothing along an axis of length 0, but a prior may.
    whole = jnp.sqrt(jnp.sum(columns**2, axis=1))
    rows = jnp.where(lengths > 0, lengths, jnp.where(whole > 0, whole, 1.0))[:, None] * shear
    lower = jnp.where(np.array(free)[:, None], jnp.tril(rows[back][:, back]), jnp.eye(len(free)))
    return lower, lower_inverse(lower)
