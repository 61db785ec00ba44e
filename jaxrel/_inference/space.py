"""Unconstrained coordinates for a family's free parameters."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel._model.likelihood import Likelihood
from jaxrel._model.params import Params, Range
from jaxrel._model.prior import Prior, support


class Space:
    """One coordinate for each of ``names``, covering what the family, the data and any prior allow."""

    def __init__(self, likelihood: Likelihood, names: Sequence[str], prior: Prior | None = None) -> None:
        self.likelihood, self.names, self.prior = likelihood, tuple(names), prior

    def range(self, name: str, params: Params) -> Range:
        bounds = self.likelihood.range(name)
        return bounds.intersect(support(self.prior.entry(name, params))) if self.prior else bounds

    def point(self, x: Any) -> tuple[Params, Array]:
        """The parameters at ``x``, and the log Jacobian of the map."""
        params, log_jacobian = self.likelihood.fixed, jnp.zeros(())
        for index, name in enumerate(self.names):
            params, term = self.range(name, params).place(params, name, x[index])
            log_jacobian += term
        return self.likelihood.family._derive(params), log_jacobian

    def locate(self, params: Params) -> Array:
        return jnp.array([self.range(name, params).locate(params, name) for name in self.names], dtype=float)

    def unit(self, x: Array) -> Array:
        """The size of a large change in each coordinate."""
        real = [self.likelihood.family._ranges[name].is_real for name in self.names]
        return jnp.where(jnp.array(real), jnp.maximum(jnp.abs(x), 1.0), 1.0)
