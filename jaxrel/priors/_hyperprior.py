"""A prior whose hyperparameters have distributions, and the nodes at which an E-Bayes estimate averages over them."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program
from jaxrel._compile.traced import Traced
from jaxrel._core.arrays import AnyArray, ByName, Scalar, Values
from jaxrel._core.checks import whole
from jaxrel._core.record import Record, as_scalar, is_concrete, quoted, static
from jaxrel._model.full import FullModel
from jaxrel._model.params import REAL
from jaxrel._numerics import gauss
from jaxrel.priors._distributions import is_distribution, read_distribution
from jaxrel.priors._laws import Entry
from jaxrel.priors._prior import Prior, PriorLike, prepare_prior

_MOST_POINTS = 20_000


class _Axis(NamedTuple):
    """A hyperparameter is centre + spread sinh(s). On a long tail, a rule in s converges where one in it would not."""

    recurrence: Values
    centre: Values
    spread: Values

    def rule(self, count: int) -> tuple[AnyArray, AnyArray]:
        """Far nodes with no weight are moved in, since their priors may be absurd."""
        nodes, weights = gauss.rule(self.recurrence, count)
        return self.centre + self.spread * np.sinh(np.where(weights > 1e-13, nodes, 0.0)), weights


class Hyperprior(Record):
    priors: Traced
    axes: dict[str, _Axis]
    points: dict[str, AnyArray]
    weights: Any
    """Shape (2, points): a product rule, and a coarser one that checks it."""
    tolerance: Any
    nodes: int = static()

    def at(self, values: Mapping[str, Scalar]) -> Prior:
        return self.priors(values)

    def with_nodes(self, nodes: int) -> "Hyperprior":
        grids = [
            np.array(list(itertools.product(*(np.transpose(axis.rule(count)) for axis in self.axes.values()))))
            for count in (nodes, nodes - max(nodes // 4, 1))
        ]
        fine, coarse = (grid[..., 1].prod(axis=1) for grid in grids)
        points = dict(zip(self.axes, np.concatenate(grids)[..., 0].T, strict=True))
        return self._replace(points=points, weights=np.block([[fine, 0 * coarse], [0 * fine, coarse]]), nodes=nodes)

    def refined(self) -> "Hyperprior | None":
        nodes = min(2 * self.nodes, gauss.MOST_NODES, int(_MOST_POINTS ** (1 / len(self.axes))))
        return self.with_nodes(nodes) if nodes > self.nodes else None

    def average(self, values: Array) -> tuple[Array, Array, Array]:
        """Over the first axis: the mean, its error, and whether that misses the tolerance."""
        fine, coarse = jnp.tensordot(self.weights, values, 1, precision="highest")
        error = jnp.abs(fine - coarse)
        return (
            fine,
            error,
            error > self.tolerance * jnp.tensordot(self.weights[0], jnp.abs(values), 1, precision="highest"),
        )

    def landmarks(self) -> list[ByName]:
        """Two points that depend on the hyperparameters' distributions, and not on the nodes."""
        return [
            {
                name: x.centre + x.spread * jnp.sinh(x.recurrence[0, 0] + side * x.recurrence[1, 0])
                for name, x in self.axes.items()
            }
            for side in (-0.2, 0.3)
        ]


def prepare_hyperprior(
    model: FullModel,
    prior: Callable[[dict[str, Any]], PriorLike],
    hyper: Mapping[str, object],
    nodes: int | None,
    tolerance: float,
) -> tuple[FullModel, Hyperprior]:
    if not callable(prior) or is_distribution(prior) or not isinstance(hyper, Mapping) or not hyper:
        raise ValueError(
            'E-Bayes needs a function from hyperparameters to a prior, such as lambda h: {"k": dist.Gamma(1, h["b"])},'
            ' and their distributions, such as hyper={"b": dist.Uniform(0.0, 2.0)}'
        )
    axes = {name: _axis(hyper[name], f"the distribution of {name}") for name in sorted(hyper)}
    nodes = whole({1: 12, 2: 8, 3: 5}.get(len(axes), 4) if nodes is None else nodes, "nodes", 2)
    if nodes > gauss.MOST_NODES or nodes ** len(axes) > _MOST_POINTS:
        raise ValueError(f"E-Bayes takes at most {gauss.MOST_NODES} nodes a hyperparameter and {_MOST_POINTS:,} in all")

    def read(values: dict[str, Scalar]) -> tuple[FullModel, Prior]:
        try:
            return prepare_prior(model, prior(values))
        except KeyError as error:
            raise ValueError(f"the prior reads {error}, but the hyperparameters are {', '.join(axes)}") from None

    for end in (0, -1):
        fitted = read({name: float(axis.rule(nodes)[0][end]) for name, axis in axes.items()})[0]
    priors = Traced.of(lambda values: read(values)[1], list(axes), "the prior")
    if unused := [name for name in axes if name not in priors.reads]:
        raise ValueError(f"the prior does not read the hyperparameter {quoted(unused[0])}")
    return fitted, Hyperprior(priors, axes, {}, None, as_scalar(tolerance, "tolerance"), nodes).with_nodes(nodes)


def _axis(given: object, subject: str) -> _Axis:
    if not is_distribution(given):
        raise ValueError(f"{subject} must be a NumPyro distribution, not {quoted(given)}")
    with jax.ensure_compile_time_eval():
        if not is_concrete(entry := read_distribution(given, REAL, subject)):
            raise ValueError(f"{subject} sets where the nodes lie, so it cannot be traced: make it outside jit")
        points, masses = (np.asarray(column, float) for column in _masses(entry))
    kept = np.flatnonzero(np.isfinite(points) & (masses > 0) & (masses < np.inf))
    points, masses = (column[kept[np.argsort(points[kept])]] for column in (points, masses))
    if not abs(masses.sum() - 1) < 1e-4:
        raise ValueError(
            f"{subject} must integrate to 1, and not be extremely narrow or spiked, but gives {masses.sum():g}"
        )
    low, centre, high = np.interp([0.1, 0.5, 0.9], np.cumsum(masses) - masses / 2, points)
    bounded = all(math.isfinite(end) for end in entry.range)
    spread = 10 * (points[-1] - points[0]) if bounded else high - low
    return _Axis(gauss.recurrence(np.arcsinh((points - centre) / spread), masses), np.array(centre), np.array(spread))


_masses = program(Entry.tabulated, small=TABLE)
