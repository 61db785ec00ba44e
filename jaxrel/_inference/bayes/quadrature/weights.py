"""The trapezoid rule laid over a surveyed density."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._inference.bayes.quadrature import sums
from jaxrel._inference.bayes.quadrature.lattice import Lattice, build, spread
from jaxrel._inference.bayes.quadrature.survey import Survey
from jaxrel._inference.estimate import Checked
from jaxrel._numerics import fast, trapezoid
from jaxrel._numerics.special import finite_or, stored
from jaxrel._seam.problem import Problem


class Weighed(NamedTuple):
    """A lattice whose weights are probabilities along each axis."""

    lattice: Lattice
    evidence: Checked
    probabilities: list[Array]
    """The outer weights, and each inner axis's given the outer one."""
    marginals: list[Array]

    def on(self, axes: Sequence[int]) -> sums.Weights:
        """The weights of the outer axis and these inner ones, shaped as `tabulate` shapes values."""
        lattice, (outer, *inner) = self.lattice, self.probabilities
        logs = spread(axes, lattice.log_weight, [axis.log_weight for axis in lattice.inner])
        return sums.Weights(logs, spread(axes, outer, inner), [outer, *(self.marginals[index + 1] for index in axes)])


def weigh(problem: Problem, found: Survey, drop: float, nodes: int, precise: bool = False) -> Weighed:
    """``nodes`` on each axis, out to where the density has fallen by exp(-drop)."""
    (offsets, log_steps), *inner = [trapezoid.nodes(extent, nodes) for extent in found.extents(drop)]
    outer = found.peak[0] + found.scale * offsets, log_steps + stored(jnp.log(found.scale))
    lattice = build(problem.density(), problem.frozen().density(), found.peak, outer, inner, precise=precise)

    log_mass, axes, conditionals = lattice.log_weight, [], []
    for axis in lattice.inner:
        conditional, log_conditional, log_total = _normalise(axis.log_weight)
        axes.append(axis._replace(log_weight=log_conditional, centre=stored(axis.centre)))
        conditionals.append(conditional)
        log_mass += log_total
    mass, log_mass, evidence = stored(_normalise(log_mass))
    marginals = [mass, *(c[0] if len(c) == 1 else jnp.sum(mass[:, None] * c, axis=0) for c in conditionals)]
    # With no weight anywhere there is nothing to be accurate about.
    error = jnp.where(evidence > -jnp.inf, trapezoid.error(marginals), jnp.nan)
    checked = Checked(evidence, jnp.zeros((), jnp.int32), stored(lax.stop_gradient(error)))
    return Weighed(Lattice(lattice.outer, log_mass, tuple(axes)), checked, [mass, *conditionals], marginals)


def _normalise(log_weight: Array) -> tuple[Array, Array, Array]:
    """Probabilities along the last axis, their logarithms, and the logarithm of each total."""
    # A formula that overflows has no weight there. If that cuts off real mass, the error estimate sees the jump.
    log_weight = stored(finite_or(log_weight, -jnp.inf))
    shift = stored(lax.stop_gradient(finite_or(jnp.max(log_weight, axis=-1, keepdims=True), 0.0)))
    weight = jnp.exp(log_weight - shift)
    total = jnp.maximum(jnp.sum(weight, axis=-1, keepdims=True), 1e-30)
    share, log_total = stored((1 / total, shift + fast.log(total)))
    return weight * share, log_weight - log_total, jnp.where(total > 1e-30, log_total, -jnp.inf)[..., 0]
