"""A prior on a target, which takes the place of one parameter's."""

import itertools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import AnyArray
from jaxrel._core.record import Record, is_concrete, quoted
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params, Range
from jaxrel._numerics.roots import differentiable_root, with_slope
from jaxrel._numerics.special import log_huge
from jaxrel.priors._distributions import is_distribution, read_distribution
from jaxrel.priors._laws import Entry
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import quantity

_TRIALS = np.sinh(np.linspace(-4.0, 4.0, 33)) + 0.02
"""Coordinates of the parameter at which the target is tried."""


class On(Record):
    """An entry of a prior that gives a ``target`` this ``distribution``, whatever the other parameters are.

    It takes the place of the parameter whose entry it is. As that parameter runs over its range, the target must run
    steadily over its own, as B10 and R(t) do with a scale or a rate.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": On(rel.targets.hazard(1.0), dist.Gamma(2.0, 1.0))}
    >>> print(f"{rel.posterior(rel.families.exponential, data, prior).estimate('rate'):.3f}")
    0.800
    """

    target: TargetLike
    distribution: object

    def __post_init__(self) -> None:
        if not is_distribution(self.distribution):
            raise ValueError(f"On needs a target and a NumPyro distribution, not {quoted(self.distribution)}")


class Placed(Record):
    """An `On` that has met its model. The target is a function of the coordinate u of the parameter ``name``."""

    quantity: Quantity
    entry: Entry
    """The target's own prior."""
    name: str
    direction: Array | float
    """1 if the target rises with the parameter, and -1 if it falls."""

    @classmethod
    def of(cls, given: On, model: FullModel, name: str) -> "Placed":
        wanted, subject = quantity(given.target, model), f"the prior in the place of {name}"
        if wanted.shape or wanted.target.reads_effect:
            raise ValueError(f"{subject} needs one scalar target, which the parameters determine")
        entry = read_distribution(given.distribution, wanted.scale.range, subject)
        with jax.ensure_compile_time_eval():
            links = _links(wanted, name, _trials(model, name))
            direction = _direction(np.asarray(links), wanted, name) if is_concrete(links) else None
        return cls(wanted, entry, name, jnp.sign(links[0, 17] - links[0, 15]) if direction is None else direction)

    def log_density(self, params: Params) -> Array:
        """Of the parameter: the target's density, times the size of its slope."""
        bounds, scale = self.quantity.model.ranges[self.name], self.quantity.scale
        u = bounds.locate(params, self.name)
        link, slope = with_slope(lambda at: _link(self.quantity, params, self.name, at))(u)
        value = Params({"g": self.quantity.value(params)}, {"g": self.quantity.log_value(params)})
        log_density = self.entry.log_density(value, "g") - self.entry.log_mass
        return log_density + scale.log_slope(link) + jnp.log(jnp.abs(slope)) - bounds.constrain(u)[1]

    @property
    def limits_the_parameter(self) -> bool:
        """Whether the distribution may cover less than the target's whole range."""
        ends = zip(self.entry.range, self.quantity.scale.range, strict=True)
        return not all(is_concrete(own) and own == whole for own, whole in ends)

    def range(self, params: Params) -> Range:
        """The values of the parameter that put the target inside its distribution's range, given the others."""
        bounds, scale = self.quantity.model.ranges[self.name], self.quantity.scale
        others = Params({name: x for name, x in params.items() if name != self.name}, params.logs)

        def coordinate(end: Array, whole: float, side: float) -> Array:
            is_inside = end != whole
            level = scale.to_link(jnp.where(is_inside, end, scale.from_link(jnp.zeros(()))))

            def gap(u: Array) -> Array:
                return self.direction * (_link(self.quantity, others, self.name, u) - level)

            far = log_huge() if not bounds.is_real else math.exp(log_huge() / 2)
            root = differentiable_root(gap, jnp.zeros(()), -far, far)
            limit = jnp.where(side * self.direction > 0, bounds.high, bounds.low)
            return jnp.where(is_inside, bounds.constrain(root)[0], limit)

        first, second = map(coordinate, self.entry.range, scale.range, (-1.0, 1.0))
        return Range(jnp.minimum(first, second), jnp.maximum(first, second))


def _link(wanted: Quantity, params: Params, name: str, u: Array) -> Array:
    model = wanted.model
    return wanted.link(model.derive(model.ranges[name].place(params, name, u)[0]))


def _trials(model: FullModel, name: str) -> dict[str, np.ndarray]:
    """Coordinates of the other parameters: all ordinary, and then each in turn smaller and larger."""
    others = [other for other in model.free if other != name]
    moves = np.vstack([np.zeros(len(others)), -np.eye(len(others)), np.eye(len(others))])
    return dict(zip(model.free, np.insert(0.02 + 0.7 * moves, model.free.index(name), 0.0, axis=1).T, strict=True))


@program_with(static=(1,))
def _links(wanted: Quantity, name: str, coordinates: dict[str, np.ndarray]) -> Array:
    """With the axes (trials of the other parameters, trials of this one)."""
    model = wanted.model

    def line(own: Mapping[str, AnyArray]) -> Array:
        params = Params(model.fixed)
        for other, u in own.items():
            params = model.ranges[other].place(params, other, u)[0]
        return jax.vmap(lambda u: _link(wanted, params, name, u))(jnp.asarray(_TRIALS))

    return jax.vmap(line)(coordinates)


def _direction(links: np.ndarray, wanted: Quantity, name: str) -> float:
    """It raises unless the target runs steadily over its whole range."""
    lines = [line for line in links if np.isfinite(line).sum() > 4]
    steps = np.concatenate([np.diff(line[np.isfinite(line)]) for line in lines] or [np.zeros(1)])
    steps = steps[np.abs(steps) > 1e-6]
    advice = "Put it in the place of a scale or a rate"
    if not steps.size or not (np.all(steps > 0) or np.all(steps < 0)):
        raise ValueError(f"{wanted!r} is not monotone in {name}, so a prior on it cannot take that place. {advice}")
    for line, ends in itertools.product(lines, ([0, 2], [-1, -3])):
        if np.all(np.isfinite(line[ends])) and abs(np.diff(line[ends])[0]) < 1e-3:
            raise ValueError(
                f"{name} alone cannot move {wanted!r} over its whole range, so some prior mass would be lost. {advice}"
            )
    return float(np.sign(steps[0]))
