"""Unconstrained coordinates for some of a model's parameters."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel._model.model import Model
from jaxrel._model.params import Params, Range
from jaxrel._model.prior import Prior


class Space:
    """One coordinate for each of ``names``, covering what the model, the data and any prior allow."""

    def __init__(self, model: Model, data: Any, names: Sequence[str], prior: Prior | None = None) -> None:
        self.model, self.data, self.names, self.prior = model, data, tuple(names), prior

    def range(self, name: str, params: Params) -> Range:
        bounds, entry = self.model.range(name, self.data), self.prior and self.prior.entry(name, params)
        return bounds.intersect(entry.range) if entry else bounds

    def point(self, x: Any) -> tuple[Params, Array]:
        """The parameters at ``x``, and the log Jacobian of the map."""
        params, log_jacobian = Params(self.model.fixed), jnp.zeros(())
        for index, name in enumerate(self.names):
            params, term = self.range(name, params).place(params, name, x[index])
            log_jacobian += term
        return self.model.derive(params), log_jacobian

    def locate(self, params: Params) -> Array:
        return jnp.array([self.range(name, params).locate(params, name) for name in self.names], dtype=float)

    def unit(self, x: Array) -> Array:
        """The size of a large change in each coordinate. Any beyond `names` are logarithms."""
        real = [self.model.ranges[name].is_real for name in self.names] + [False] * (x.size - len(self.names))
        return jnp.where(jnp.array(real), jnp.maximum(jnp.abs(x), 1.0), 1.0) if any(real) else jnp.ones(x.size)
