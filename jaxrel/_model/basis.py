"""Coordinates in which a model's linear coefficients are uncorrelated, whatever the covariates' units and origins."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics.linalg import orthogonalise
from jaxrel._numerics.record import Record, static


class Axis(NamedTuple):
    """A coefficient is ``x * scale``, less ``shear[name]`` times each coefficient that was placed before it."""

    scale: Array
    shear: dict[str, Array]

    def offset(self, placed: Mapping[str, Any]) -> Any:
        return sum(factor * placed[name] for name, factor in self.shear.items())


class Basis(Record):
    """A small matrix with a column for each coefficient, whose inner products are those of the terms over the units."""

    matrix: Any
    names: tuple[str, ...] = static()
    in_logs: frozenset[str] = static()
    """Those that act through a logarithm or a logit, where 1 is a large change."""

    @classmethod
    def of(cls, names: Sequence[str], columns: Sequence[Array], weights: Array, in_logs: bool) -> "Basis":
        lengths, shear = orthogonalise(columns, weights / jnp.maximum(jnp.sum(weights), 1.0))
        return cls(lengths[:, None] * shear, tuple(names), frozenset(names if in_logs else ()))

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

    def axes(self, order: Sequence[str], unlimited: Sequence[str]) -> dict[str, Axis]:
        """An axis for each ``unlimited`` coefficient. It reads only those before it in ``order``."""
        order = [name for name in order if name in self.names]
        backwards = [name for name in reversed(order) if name in unlimited]
        if not backwards:
            return {}
        names = backwards + [name for name in order if name not in unlimited]
        columns = [self.matrix[:, self.names.index(name)] for name in names]
        lengths, shear = orthogonalise(columns, jnp.ones(len(self.matrix)))
        # The data say nothing along an axis of length 0, but a prior may.
        whole = jnp.sqrt(jnp.sum(jnp.stack(columns) ** 2, axis=1))
        scales = 1 / jnp.where(lengths > 0, lengths, jnp.where(whole > 0, whole, 1.0))
        return {
            name: Axis(scales[i], {other: shear[i, names.index(other)] for other in order[: order.index(name)]})
            for i, name in enumerate(backwards)
        }
