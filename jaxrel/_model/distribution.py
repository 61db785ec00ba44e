"""A model's lifetime distribution, as the user evaluates it."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Model
from jaxrel._numerics import fast, threefry
from jaxrel._numerics.record import as_floats, is_concrete, show


class Distribution(Model):
    """The curves of a model that needs no conditions."""

    def _alone(self) -> Lifetime:
        return self.frozen().resolved({}).under({})

    def log_pdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log f(t). Here and below, ``t`` broadcasts against the free parameters in ``params``."""
        return self._evaluate("log_pdf", t, params)

    def log_cdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log F(t)."""
        return self._evaluate("log_cdf", t, params)

    def log_reliability(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log R(t)."""
        return self._evaluate("log_reliability", t, params)

    def log_hazard(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log h(t)."""
        return self._evaluate("log_hazard", t, params)

    def pdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """The density f(t), which is 0 at t <= 0."""
        return jnp.exp(self.log_pdf(t, params))

    def cdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """F(t), the probability of failing by ``t``."""
        return jnp.exp(self.log_cdf(t, params))

    def reliability(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """R(t) = 1 - F(t)."""
        return jnp.exp(self.log_reliability(t, params))

    def hazard(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """h(t) = f(t) / R(t)."""
        return jnp.exp(self.log_hazard(t, params))

    def quantile(self, p: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """The time by which a fraction ``p`` has failed."""
        p, values = as_floats(p, "p"), self.read(params)
        if is_concrete(p) and not np.all((p >= 0) & (p <= 1)):
            raise ValueError(f"p must be between 0 and 1, got {show(p)}")
        life = self._alone()
        time = life.time_at(-jnp.log1p(-jnp.where((p == 0) | (p == 1), 0.5, p)), values)
        return jnp.where(p == 0, 0.0, jnp.where(p == 1, life.end(values), time))

    def sample(self, key: Array, params: Mapping[str, Any] | None = None, shape: tuple[int, ...] = ()) -> Array:
        """Independent lifetimes, with one for each value of a parameter that is an array.

        ``shape`` broadcasts against the parameters. If it cannot, its axes go before theirs, as in NumPyro.
        """
        values = self.read(params)
        shape, own = np.broadcast_shapes(shape), np.broadcast_shapes(*map(np.shape, values.values()))
        fits = all(1 in (a, b) or a == b for a, b in zip(shape[::-1], own[::-1], strict=False))
        return self._alone().time_at(
            standard_exponential(key, np.broadcast_shapes(shape, own) if fits else shape + own), values
        )

    def _evaluate(self, name: str, t: ArrayLike, params: Mapping[str, Any] | None) -> Array:
        return self._alone().curve_anywhere(name, jnp.asarray(t, dtype=float), self.read(params))


def standard_exponential(key: Array, shape: tuple[int, ...]) -> Array:
    """Exponential draws that are never 0, which would be a failure at time 0."""
    half_step = float(jnp.finfo(jnp.result_type(float)).epsneg)
    return -fast.log(threefry.uniform(key, shape) + half_step)
