"""Unconstrained coordinates for some of a model's parameters."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import vectors
from jaxrel._core.arrays import Data, Pair, Real, Scalar
from jaxrel._data.life_data import LifeData
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params, Range
from jaxrel._numerics.special import eps
from jaxrel.priors._prior import Prior


class Space:
    """One coordinate for each of ``names``, covering what the model, the data and any prior allow."""

    def __init__(self, model: FullModel, data: Data, names: Sequence[str], prior: Prior | None = None) -> None:
        self.model, self.data, self.names, self.prior = model, data, tuple(names), prior
        basis = model.basis
        self.frame = basis.frame(names, [name for name in names if unlimited(name, prior)]) if basis else None
        self.framed = self.frame.unlimited if self.frame else ()
        """The coefficients whose coordinates are centred and orthogonal."""
        self._in_units = [name for name in self.framed if basis and name not in basis.in_logs]

    def range(self, name: str, params: Params) -> Range:
        bounds, entry = self.model.range(name, self.data), self.prior and self.prior.entry(name, params)
        bounds = bounds.intersect(self.model.room(name, params))
        return bounds.intersect(entry.range) if entry else bounds

    def _place(self, params: Params, name: str, u: Array) -> tuple[Params, Array]:
        return self.range(name, params).place(params, name, u)

    def _coordinate(self, params: Params, name: str) -> Array:
        return self._range_before(name, params).locate(params, name)

    def _range_before(self, name: str, params: Params) -> Range:
        """The range as `point` sees it, before the later parameters are set."""
        later = self.names[self.names.index(name) :]
        return self.range(name, Params({key: value for key, value in params.items() if key not in later}, params.logs))

    @functools.cached_property
    def _together(self) -> dict[Range, list[int]]:
        """The places of parameters that many others are like: any positive number, or any real one."""
        model, found = self.model, dict[Range, list[int]]()
        if len(self.names) < vectors.MANY or self.prior:
            return found
        special = {*model.hints.boundary_parameters, *model.data_bound, *(self.frame.names if self.frame else ())}
        for place, name in enumerate(self.names):
            if name not in special and ((bounds := model.ranges[name]).is_positive or bounds.is_real):
                found.setdefault(bounds, []).append(place)
        return found

    def point(self, x: Any) -> tuple[Params, Array]:
        """The parameters at ``x``, and the log Jacobian of the map."""
        params, log_jacobian = Params(self.model.fixed), jnp.zeros(())
        frame, inputs, at_once = self.frame, [], {}
        together = self._together if isinstance(x, Array) else {}
        for bounds, places in together.items():
            params, term = bounds.place_all(params, [self.names[place] for place in places], x[np.array(places)])
            log_jacobian += term
        if frame:
            log_jacobian += frame.log_jacobian
            # One product compiles faster than many sums, but under vmap it makes each coefficient read every axis.
            if len(frame.names) > 3 and frame.names == frame.unlimited:
                x = vectors.unstack(x) if isinstance(x, Array) else x
                at_once = frame.coefficients(dict(zip(self.names, x, strict=False)))
                params = Params(params | at_once, params.logs)
        done = {*at_once, *(self.names[place] for places in together.values() for place in places)}
        for index, name in enumerate(self.names):
            if name in done:
                continue
            if frame and name in self.framed:
                inputs.append(x[index])
                params = params.with_value(name, frame.coefficient(inputs))
            else:
                params, term = self._place(params, name, x[index])
                log_jacobian += term
                inputs += [params[name]] if frame and name in frame.names else []
        return self.model.derive(params), log_jacobian

    def locate(self, params: Params) -> Array:
        inputs = self.frame.inputs(params) if self.frame else {}
        x = [inputs[n] if n in self.framed else self._coordinate(params, n) for n in self.names]
        return jnp.asarray(vectors.stack(x) if len(x) >= vectors.MANY else x, dtype=float)

    def unit(self, x: Array) -> Array:
        """The size of a large change in each coordinate. Any beyond `names` are logarithms."""
        names = [*self.names, *[None] * (x.size - len(self.names))]
        real = [name is not None and self.model.ranges[name].is_real and name not in self.framed for name in names]
        unit = jnp.where(jnp.array(real), jnp.maximum(jnp.abs(x), 1.0), 1.0) if any(real) else jnp.ones(x.size)
        if not self._in_units:
            return unit
        together = jnp.array([name in self._in_units for name in names])
        return jnp.where(together, jnp.maximum(jnp.sqrt(jnp.sum(jnp.where(together, x, 0.0) ** 2)), 1.0), unit)


class CentredSpace(Space):
    """Coordinates of an average unit's parameters. The map need not be triangular, so it serves no prior.

    A boundary parameter is sin(u)^2 of the way across its range, so that a maximum at an end is a plain one in u.
    If its range has only one finite end, it is a multiple of sinh(u)^2 from that. A standard deviation is
    |sinh(u)|, since the likelihood already reads its square.
    """

    @property
    def boundary_places(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names) if name in self.model.hints.boundary_parameters}

    def _span(self, name: str, bounds: Range) -> Real:
        """It stops just short of a failure time."""
        return bounds.high * (1 - 4 * eps() * (name in self.model.data_bound)) - bounds.low

    def _ray(self, name: str) -> tuple[float, Scalar] | None:
        """For a range with one finite end: that end, and a length that is small for a shape, a scale and a rate."""
        low, high = self.model.ranges[name]
        if name in self.model.data_bound or (math.isfinite(low) and math.isfinite(high)):
            return None
        if name in self.model.spreads:
            return low, lax.stop_gradient(self.model.large_spread(name, self.data)) ** self.model.spreads[name]
        duration = self.data.duration if isinstance(self.data, LifeData) else 1.0
        length = jnp.exp(-jnp.abs(jnp.log(lax.stop_gradient(duration))))
        return (low, length) if math.isfinite(low) else (high, -length)

    def _place(self, params: Params, name: str, u: Array) -> tuple[Params, Array]:
        if name not in self.boundary_places:
            return super()._place(params, name, u)
        if ray := self._ray(name):
            factor = jnp.where(u < 0, -1.0, 1.0) if self.model.spreads.get(name) == 1 else jnp.sinh(u)
            return params.with_value(name, ray[0] + ray[1] * (factor * jnp.sinh(u))), jnp.zeros(())
        bounds = self.range(name, params)
        return params.with_value(name, bounds.low + self._span(name, bounds) * jnp.sin(u) ** 2), jnp.zeros(())

    def _coordinate(self, params: Params, name: str) -> Array:
        """A start beyond an end is reflected in it, since a search that starts at the end itself sees no slope."""
        if name not in self.boundary_places:
            return super()._coordinate(params, name)
        if ray := self._ray(name):
            distance = jnp.abs((params[name] - ray[0]) / ray[1])
            return jnp.arcsinh(distance if self.model.spreads.get(name) == 1 else jnp.sqrt(distance))
        bounds = self._range_before(name, params)
        share = jnp.abs((params[name] - bounds.low) / self._span(name, bounds))
        return jnp.arcsin(jnp.sqrt(jnp.where(share > 1, 1 / jnp.maximum(share, 1.0), share)))

    def unit(self, x: Array) -> Array:
        return (
            super().unit(x) * np.where([n in self.boundary_places for n in self.names], 0.15, 1.0)
            if self.boundary_places
            else super().unit(x)
        )

    def ends(self, x: Array) -> dict[str, Pair]:
        """Whether each boundary parameter is at its low end, and at its high end."""
        near = 3 * eps() ** 0.45

        def at_ends(name: str, u: Array) -> Pair:
            if not self._ray(name):
                return jnp.abs(jnp.sin(u)) < near, jnp.abs(jnp.cos(u)) < near
            low, high = ((jnp.abs(u) < near) & math.isfinite(end) for end in self.model.ranges[name])
            return low, high

        return {name: at_ends(name, x[index]) for name, index in self.boundary_places.items()}

    def point(self, x: Scalar) -> tuple[Params, Array]:
        params, log_jacobian = super().point(x)
        return self.model.recentred(params, 1.0), log_jacobian

    def locate(self, params: Params) -> Array:
        return super().locate(self.model.recentred(params, -1.0))


def unlimited(name: str, prior: Prior | None) -> bool:
    """Whether a prior leaves a coefficient the whole real line."""
    form = prior and prior.form(name)
    return not form or form.unlimited
