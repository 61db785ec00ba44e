"""The functions that a table averages, and how each becomes a column."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Values
from jaxrel._core.record import Record, static
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.table.survey import Survey
from jaxrel._model.params import Params
from jaxrel.losses import Balanced, Loss
from jaxrel.targets._quantity import Quantity

LARGEST = 100.0
"""A column holds a function up to the exponential of this, relative to its typical value."""
_UNKNOWN = 20.0
"""Where a function has no value it counts as this large, so that a sample with any mass there fails its check."""


class Wanted(Record):
    """What is asked of each posterior."""

    quantities: list[Quantity]
    integrands: list[list[list[Integrand]]]
    """For each quantity and each loss, the parts of its transform. A median has none."""
    quantiles: bool = static()

    @classmethod
    def of(cls, quantities: list[Quantity], losses: list[Loss], intervals: bool) -> "Wanted":
        def parts(quantity: Quantity, loss: Loss) -> list[Integrand]:
            plain = loss.loss if isinstance(loss, Balanced) else loss
            return [] if loss.estimate_kind == "median" else Integrand.for_estimate(quantity, plain)

        medians = any(loss.estimate_kind == "median" for loss in losses)
        return cls(quantities, [[parts(x, loss) for loss in losses] for x in quantities], intervals or medians)

    @property
    def flat(self) -> list[Integrand]:
        return [integrand for by_loss in self.integrands for parts in by_loss for integrand in parts]

    def __call__(self, params: Params) -> Array:
        """Every integrand; then whether its target is truly infinite; and then any links."""
        values, infinite = [], []
        for quantity, by_loss in zip(self.quantities, self.integrands, strict=True):
            value, log_value = quantity.value(params), quantity.log_value(params)
            for integrand in itertools.chain(*by_loss):
                values.append(integrand.of_target(value, log_value))
                infinite.append(jnp.isinf(log_value) & quantity.target.exact_logs)
        links = [quantity.link(params) for quantity in self.quantities] if self.quantiles else []
        return jnp.array([*values, *infinite, *links], float)

    def parts(self, functions: Values) -> list[Values]:
        """Those three, from their rows in a table."""
        return np.split(functions, [len(self.flat), 2 * len(self.flat)])


class Scaling(NamedTuple):
    """For each integrand, along a first axis."""

    in_logs: Values
    near_one: Values
    centre: Values
    """Its typical value, which is that of its logarithm if it is ``in_logs``."""
    spread: Values
    """Its typical posterior standard deviation, likewise."""
    offset: Values
    """1 if its column holds f / exp(centre) - 1, which keeps the last digits of an f that hardly varies. Else 0."""

    @classmethod
    def of(cls, wanted: Wanted, survey: Survey) -> "Scaling":
        centre, spread = typical(wanted.parts(survey.functions)[0], survey.probabilities())[:2]
        in_logs = np.array([integrand.in_logs for integrand in wanted.flat], bool)
        near_one = np.array([integrand.near_one for integrand in wanted.flat], bool)
        return cls(in_logs, near_one, centre, spread, 1.0 * (in_logs & (spread < 1e-2)))

    def growth(self, wanted: Wanted, functions: Values) -> Values:
        """log |f| relative to its typical size, at each node. It is infinite only where f truly is."""
        values, infinite, _ = wanted.parts(functions)
        in_logs, centre = self.in_logs[:, None], self.centre[:, None]
        size = np.where(in_logs, values - centre, np.log(np.abs(values) / (np.abs(centre) + self.spread[:, None])))
        truly = (size == np.inf) & (infinite > 0)
        return np.where(truly | (size < np.inf), size, _UNKNOWN)

    def columns(self, wanted: Wanted, functions: Values) -> Values:
        """With 0 where a function is too large or has no value. Such nodes are checked like those of the tails."""
        excess = wanted.parts(functions)[0] - self.centre[:, None]
        relative = np.where(self.offset[:, None], np.expm1(excess), np.exp(np.maximum(excess, -2 * LARGEST)))
        found = np.where(self.in_logs[:, None], relative, excess)
        return np.where(np.isfinite(found) & (self.growth(wanted, functions) < LARGEST), found, 0.0)


def typical(values: Values, mass: Values) -> tuple[Values, Values, Values]:
    """Of each row of ``values``, over a pilot's posteriors: the median mean, the median standard deviation, and the
    standard deviation of the means. Each posterior's far tails are left out."""
    matters = mass > 1e-4 * mass.max(axis=1, keepdims=True)
    mass, values = (np.compress(matters.any(axis=0), x, axis=1).astype(float) for x in (mass * matters, values))
    values = np.where(known := np.abs(values) < 1e100, values, 0.0)
    origin, total = values[:, np.argmax(mass.sum(axis=0))], np.maximum(mass @ known.T, 1e-300)
    moved = (values - origin[:, None]) * known
    means = mass @ moved.T / total
    deviations = np.sqrt(np.maximum(mass @ (moved**2).T / total - means**2, 0.0))
    return origin + np.median(means, axis=0), np.median(deviations, axis=0), means.std(axis=0)
