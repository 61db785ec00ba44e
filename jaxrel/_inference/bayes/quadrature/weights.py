"""The trapezoid rule laid over a density whose tails have been scanned."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair
from jaxrel._core.status import no_flag
from jaxrel._inference.bayes.quadrature import sums
from jaxrel._inference.bayes.quadrature.lattice import Lattice, Rule, build, spread
from jaxrel._inference.bayes.quadrature.tail_scan import TailScan
from jaxrel._inference.estimate import Checked
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.problem import Problem

_LONGEST = 1000.0
"""How far a level tail is taken to run: the length over which a Gamma(0.001, 0.001) prior decays in a logarithm."""


class WeightedLattice(NamedTuple):
    """A lattice whose weights are probabilities along each axis."""

    lattice: Lattice
    evidence: Checked
    probabilities: list[Array]
    """The outer weights, and each inner axis's given the outer one."""
    marginals: list[Array]
    line_errors: Array
    """For each outer node, the relative error of its mass. It is 0 where the density is known to be well behaved."""
    lost: Array
    """An estimate of the mass where the density has no value, which the evidence's error includes."""
    rounded: Array
    """The part of that where a formula has lost its digits."""

    @property
    def noise(self) -> Array:
        """The relative error of each weight, from the rounding of a log density of this size."""
        return lax.stop_gradient(eps() * finite_or(jnp.abs(self.evidence.value), 0.0))

    def on(self, axes: Sequence[int]) -> sums.Weights:
        """The weights of the outer axis and these inner ones, shaped as `tabulate` shapes values."""
        lattice, (outer, *inner) = self.lattice, self.probabilities
        logs = spread(axes, lattice.log_weight, [axis.log_weight for axis in lattice.inner])
        return sums.Weights(logs, spread(axes, outer, inner), [outer, *(self.marginals[index + 1] for index in axes)])


def weigh(
    problem: Problem, found: TailScan, drop: float, nodes: int, precise: bool = False, lean: bool = False
) -> WeightedLattice:
    """``nodes`` on each axis, out to where the density has fallen by exp(-drop)."""
    (offsets, log_steps), *inner = rules = [trapezoid.nodes(extent, nodes) for extent in found.extents(drop)]
    outer = found.peak[0] + found.scale * offsets, log_steps + computed_once(jnp.log(found.scale))
    density = problem.density()
    lattice = build(
        density, problem.without_gradients().density(), found.peak, outer, inner, precise=precise, lean=lean
    )

    conditionals: list[Any] = [None] * len(inner)

    def share_out(index: int, log_weight: Array) -> Pair:
        conditionals[index], *logs = _normalise(log_weight)
        return logs[0], logs[1]

    folded = lattice.folded(share_out)
    mass, log_mass, evidence = computed_once(_normalise(folded.log_weight))
    axes = tuple(axis._replace(centre=computed_once(axis.centre)) for axis in folded.inner)
    joint = [mass]
    for axis, conditional in zip(axes, conditionals, strict=True):
        joint.append(conditional if len(conditional) == 1 else joint[axis.nested][..., None] * conditional)
    marginals = [jnp.sum(weights, axis=tuple(range(weights.ndim - 1))) for weights in joint]
    error, line_errors, lost = trapezoid.error(marginals), jnp.zeros_like(mass), jnp.zeros(2)
    if not density.chart.well_behaved:
        # Lines of unlike shapes have errors that can cancel in a sum's spectrum, so each is gauged by itself.
        errors = [trapezoid.integrate(weights, well_behaved=False)[1] for weights in joint]
        error = jnp.stack([jnp.sum(own) for own in errors]).sum()
        by_line = [own.reshape(len(mass), -1).sum(axis=1) for own in errors[1:] if len(own) == len(mass)]
        line_errors = lax.stop_gradient(sum(by_line, line_errors) / jnp.where(mass > 0, mass, 1.0))
        detached = lax.stop_gradient((lattice, Lattice(lattice.outer, log_mass, axes)))
        lost = _lost(*detached, rules, found.scale, density.chart.unit(found.peak))
    # With no weight anywhere there is nothing to be accurate about.
    error = jnp.where(evidence > -jnp.inf, error + lost[0], jnp.nan)
    checked = Checked(evidence, no_flag(), computed_once(lax.stop_gradient(error)))
    normalised = Lattice(lattice.outer, log_mass, axes)
    return WeightedLattice(normalised, checked, [mass, *conditionals], marginals, line_errors, *lost)


def _lost(raw: Lattice, normalised: Lattice, rules: Sequence[Rule], scale: Array, units: Array) -> Array:
    """The mass that may lie where the density has no value, and the part of it where that is not a plain 0."""
    scales, joint = [scale, *(axis.scale[..., None] for axis in raw.inner)], normalised.joint()
    total, before = jnp.zeros(2), [raw.log_weight, *(axis.log_weight for axis in raw.inner)]
    for index in reversed(range(len(joint))):
        offsets, log_steps = rules[index]
        beyond = trapezoid.cut_off(joint[index] - log_steps, offsets, _LONGEST * units[index] / scales[index])
        unknown = jnp.sum(jnp.where(before[index] == -jnp.inf, 0.0, beyond), axis=-1)
        total += jnp.stack([jnp.sum(beyond), jnp.sum(unknown)])
        if index:
            # Where the formula has no value on part of a line, that line's mass is unknown. It is marked as such, or
            # the next axis would take its small sum for a density that has decayed.
            holder = index - 1 if joint[index].ndim == 3 else 0
            joint[holder] = jnp.where(unknown > 1e-3 * jnp.exp(joint[holder]), jnp.nan, joint[holder])
    return total


def _normalise(log_weight: Array) -> tuple[Array, Array, Array]:
    """Probabilities along the last axis, their logarithms, and the logarithm of each total."""
    # A formula that overflows has no weight there. If that cuts off real mass, the error estimate sees the jump.
    log_weight = computed_once(finite_or(log_weight, -jnp.inf))
    shift = computed_once(lax.stop_gradient(finite_or(jnp.max(log_weight, axis=-1, keepdims=True), 0.0)))
    weight = fast.exp(log_weight - shift)
    total = jnp.maximum(jnp.sum(weight, axis=-1, keepdims=True), 1e-30)
    share, log_total = computed_once((1 / total, fast.log(total)))
    # The shift may be so large that adding the total's logarithm to it first would round that away.
    return (
        weight * share,
        (log_weight - shift) - log_total,
        jnp.where(total > 1e-30, shift + log_total, -jnp.inf)[..., 0],
    )
