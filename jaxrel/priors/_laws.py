"""The prior of one parameter, as a sum of pieces that are each smooth on an interval."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._compile.traced import Traced
from jaxrel._core.arrays import Pair, Real
from jaxrel._core.record import Record, as_floats, static
from jaxrel._model.params import POSITIVE, Params, ParamValues, Range, plain
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import LOG_TWO_PI, eps, finite_or, least_weight, log_sum_exp, nan_unless


class Law(Record):
    """A log density. The common ones are written in log(theta), which stays exact where theta underflows."""

    def __call__(self, value: Array, log_value: Array) -> Array:
        raise NotImplementedError


class GammaKernel(Law):
    """c theta^(shape - 1) exp(-rate theta). With no rate it is an improper power, and c is 1."""

    shape: Any
    rate: Any

    @property
    def log_constant(self) -> Real:
        return 0.0 if self.rate is None else self.shape * jnp.log(self.rate) - lax.lgamma(self.shape)

    def __call__(self, value: Real, log_value: Real) -> Array:
        return self.log_constant + (self.shape - 1.0) * log_value - (0.0 if self.rate is None else self.rate * value)


class LogNormal(Law):
    loc: Array
    scale: Array

    def __call__(self, value: Array, log_value: Array) -> Array:
        z = (log_value - self.loc) / self.scale
        return -(jnp.square(z) + LOG_TWO_PI) / 2 - jnp.log(self.scale) - log_value


class HalfCauchy(Law):
    scale: Array

    def __call__(self, value: Array, log_value: Array) -> Array:
        return jnp.log(2 / math.pi / self.scale) - jax.nn.softplus(2 * (log_value - jnp.log(self.scale)))


class Level(Law):
    def __call__(self, value: Array, log_value: Array) -> Array:
        return jnp.zeros_like(value)


class Written(Law):
    """Any other log density, traced."""

    function: Traced

    def __call__(self, value: Array, log_value: Array) -> Array:
        return self.function({"value": value, "log": log_value})


class Piece(Record):
    law: Law
    weight: Array | None
    """Its share of a mixture, or None."""
    low: Any
    high: Any
    """None stands for an end that is known to be infinite, or for both ends of the positive numbers."""
    positive: bool = static()

    @classmethod
    def on(cls, bounds: Range, law: Law, weight: Real | None = None) -> "Piece":
        bounds = Range(*map(plain, bounds))
        unlimited = [bounds.is_positive or (isinstance(end, float) and math.isinf(end)) for end in bounds]
        low, high = (None if gone else as_floats(end, "a bound") for end, gone in zip(bounds, unlimited, strict=True))
        return cls(law, None if weight is None else as_floats(weight, "a weight"), low, high, bounds.is_positive)

    @property
    def range(self) -> Range:
        if self.positive:
            return POSITIVE
        return Range(-math.inf if self.low is None else self.low, math.inf if self.high is None else self.high)

    @property
    def share(self) -> Any:
        return 1.0 if self.weight is None else self.weight

    @property
    def log_share(self) -> Any:
        """At a weight of 0 a second derivative through it would be rounding error alone, so that is infinite."""
        if self.weight is None:
            return 0.0
        at_zero = (self.weight > 0) & (self.weight < 2 * least_weight())
        change = jnp.where(at_zero, self.weight - lax.stop_gradient(self.weight), 1.0)
        return jnp.log(self.weight) + jnp.where(at_zero, change**1.5, 0.0)

    def at(self, value: Array, log_value: Array, inside: Any = True) -> Array:
        """The log density without the weight, or -inf unless ``inside``."""
        if not self.positive:
            # Outside its range a formula may be NaN, which would poison a gradient. So it may on an end, by rounding.
            bounds = lax.stop_gradient(self.range)
            if inside is not True:
                value = jnp.where(inside, value, bounds.constrain(jnp.zeros(()))[0])
            low, high = (
                end + side * 8 * eps() * finite_or(jnp.abs(end), 0.0) for end, side in zip(bounds, (1, -1), strict=True)
            )
            value += lax.stop_gradient(finite_or(jnp.clip(value, low, high) - value, 0.0))
            log_value = jnp.log(value)
        log_density = self.law(value, log_value)
        return log_density if inside is True else jnp.where(inside, log_density, -jnp.inf)

    def holds(self, value: Any) -> Any:
        return value >= 0 if self.positive else (value >= self.range.low) & (value < self.range.high)


def hull(ranges: list[Range]) -> Range:
    """The least interval that holds them all."""

    def outermost(ends: tuple[Real, ...], infinite: float, python: Any, traced: Any) -> Real:
        known = [end for end in ends if isinstance(end, float)]
        return python(known) if infinite in known or len(known) == len(ends) else functools.reduce(traced, ends)

    lows, highs = zip(*ranges, strict=True)
    return Range(outermost(lows, -math.inf, min, jnp.minimum), outermost(highs, math.inf, max, jnp.maximum))


class Entry(Record):
    """One parameter's prior, cut to the range that its model allows."""

    pieces: list[Piece]
    valid: ArrayLike
    """The checks of the hyperparameters, for those that were traced."""
    proper: bool = static()
    positive: bool = static()
    """Whether it spans the positive numbers, whatever its hyperparameters."""
    log_concave: bool = static(default=True)
    """Whether its tails are known to be too light to hold a mode of their own against the data."""

    cut: bool = static(default=False)
    """Whether the distribution that was given may reach beyond the range."""
    mass: Any = None
    """Its probability inside the range, if it was cut and has a cdf."""

    @property
    def log_mass(self) -> Any:
        if not (self.cut and self.proper):
            return 0.0
        if self.mass is not None:
            return jnp.log(self.mass)
        masses = finite_or(self.tabulated()[1], 0.0).reshape(len(self.pieces), -1)
        return jnp.log(nan_unless(~trapezoid.is_rough(masses), jnp.sum(masses)))

    def tabulated(self) -> Pair:
        """Points and their masses, by the trapezoid rule after a sinh map of each piece's own coordinate."""
        (v, steps), columns = trapezoid.on_the_line(-5.8, 5.8, 20_001), []
        for piece in self.pieces:
            x, log_slope = piece.range.constrain(4 * jnp.asarray(v))
            density = piece.share * jnp.exp(piece.at(x, jnp.log(x)) + log_slope)
            columns.append((x, density * 4 * steps))
        points, masses = map(jnp.concatenate, zip(*columns, strict=True))
        return points, masses

    @property
    def range(self) -> Range:
        return POSITIVE if self.positive else hull([piece.range for piece in self.pieces])

    @property
    def unlimited(self) -> bool:
        """Whether it is known to span the real line."""
        return any(piece.low is None and piece.high is None and not piece.positive for piece in self.pieces)

    @property
    def kernel(self) -> GammaKernel | None:
        """The law, if the whole prior is one gamma kernel."""
        law = self.pieces[0].law
        return law if self.positive and len(self.pieces) == 1 and isinstance(law, GammaKernel) else None

    @property
    def has_moments(self) -> bool:
        def light(piece: Piece) -> bool:
            return isinstance(piece.law, LogNormal) or (isinstance(piece.law, GammaKernel) and self.proper)

        return all(map(light, self.pieces))

    def only(self, index: int) -> "Entry":
        return self._replace(pieces=[self.pieces[index]], positive=self.pieces[index].positive)

    def without_weight(self) -> "Entry":
        """For an entry of one piece."""
        return self._replace(pieces=[self.pieces[0]._replace(weight=None)])

    def log_density(self, params: ParamValues, name: str, *, anywhere: bool = False) -> Array:
        """Unless told that the value may be ``anywhere``, this trusts it to lie in the range."""
        value, log_value = params[name], params.log(name) if isinstance(params, Params) else jnp.log(params[name])
        if len(self.pieces) == 1 and not anywhere:
            return self.pieces[0].at(value, log_value) + self.pieces[0].log_share
        return self._mixed([piece.at(value, log_value, piece.holds(value)) for piece in self.pieces])

    def _mixed(self, log_densities: list[Array]) -> Array:
        """It is linear in the weights, so it has derivatives at a weight of 0."""
        shares = jnp.stack([piece.share for piece in self.pieces])
        return log_sum_exp(jnp.stack(log_densities, axis=-1), shares, axis=-1)

    def jumps(self, within: Range) -> Array:
        """Whether the density jumps, or starts from nothing, at a point inside both its own range and ``within``."""
        ends = [end for piece in self.pieces for end in (piece.low, piece.high) if end is not None]
        if len(self.pieces) == 1 or not ends:
            return jnp.array(False)
        points, spans = jnp.stack(ends), [piece.range for piece in self.pieces]

        def limit(held: list[Array]) -> Array:
            return self._mixed([x.at(points, jnp.log(points), h) for x, h in zip(self.pieces, held, strict=True)])

        before = limit([(points > low) & (points <= high) for low, high in spans])
        after = limit([(points >= low) & (points < high) for low, high in spans])
        return jnp.any(self.range.intersect(within).contains(points) & ~(jnp.abs(before - after) < 1e-4))
