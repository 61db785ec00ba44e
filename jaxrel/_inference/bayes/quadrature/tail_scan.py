"""A coarse look far into the tails: where the posterior lies, and which integrals diverge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.barriers import computed_once
from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import Flag, Pair, Scalar
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.peak import find_highest_peak, find_peak, height
from jaxrel._inference.bayes.quadrature.lattice import Lattice, build, over_lines, spread, tabulate
from jaxrel._inference.bayes.quadrature.placing import best_guess, centre_and_step
from jaxrel._numerics import trapezoid
from jaxrel._numerics.linalg import factor
from jaxrel._numerics.newton import Maximum
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.density import Density
from jaxrel._seam.problem import Problem, one_posterior

_FAR = (10.0, 30.0, 100.0, 300.0, 600.0, 3e4, 1e9)
_WIDE = 100.0
"""With `TailScan.cliffs`, an inner axis reaches at least this many times its scale on each side."""


class TailScan(NamedTuple):
    peak: Array
    """The mode, or the end of a plateau."""
    scale: Array
    lattice: Lattice
    """At the scan points. Outer weights are each line's mass and inner ones are densities, with a largest of 0."""
    code: Array
    cliffs: Flag = False
    """Whether the density may stay level and then fall steeply between two scan points. The extents are then wider."""

    def extents(self, drop: float) -> list[Array]:
        """The extent of each axis. An inner one covers every line that matters."""
        lines = [values.reshape(-1, values.shape[-1]) for values in self.lattice.joint()]
        outer, *inner = (trapezoid.extent(trapezoid.known_max(values, axis=0), drop, self.cliffs) for values in lines)
        # A line between two that were scanned may reach much further than either.
        return [outer, *(jnp.maximum(extent, _WIDE * self.cliffs) for extent in inner)]

    def probe(self, problem: Problem, integrand: Integrand) -> Pair:
        """log |f| times the density at the scan points, and whether its integral diverges."""
        lattice, chart = self.lattice, problem.without_gradients().chart()
        axes = chart.axes_read(integrand.reads)
        size = tabulate(chart, lattice, axes, lax.stop_gradient(integrand).log_size)
        density = sum(spread(axes, lattice.log_weight, [a.log_weight for a in lattice.inner]))
        # Where a huge integrand all but cancels the density, what is left is rounding.
        noise = 100 * eps() * size
        terms = computed_once(jnp.where((noise > 1e-3) & (jnp.abs(size + density) < noise), jnp.nan, size + density))
        if integrand.is_moment and problem.has_moments(integrand.reads):
            return terms, jnp.array(False)
        centre = terms[(trapezoid.MIDDLE,) * terms.ndim]

        def diverges(values: Array, sizes: Array, inner: bool) -> Array:
            # The posterior is integrable, so only a growing f can diverge.
            suspect = ~(sizes <= trapezoid.inward(sizes) + 1e-2)
            if inner:
                # Far out, a line may decay too slowly for the scan to show it.
                # So one with little mass counts only if it rises.
                suspect &= (values > centre - 10.0) | (values > trapezoid.inward(values) + 10.0)
            return trapezoid.fails_to_decay(values, _floor(centre), suspect)

        outer = trapezoid.known_max(terms.reshape(len(terms), -1), axis=1)
        signs = [jnp.any(terms == jnp.inf), diverges(outer, outer - lattice.log_weight, inner=False)]
        for axis in range(1, terms.ndim):
            signs.append(diverges(jnp.moveaxis(terms, axis, -1), jnp.moveaxis(size, axis, -1), inner=True))
        return terms, jnp.array(signs).any()


def find_mode(density: Density) -> tuple[Maximum, Array]:
    """The mode about which the nodes are laid, and a status, which tells of any second mode."""
    return (find_highest_peak if density.may_have_rivals else find_peak)(density, _collapses(density))


def _collapses(density: Density) -> bool:
    return density.chart.collapsible and density.size > 1


@program_with(static=(1,), small=one_posterior)
def scan_tails(problem: Problem, lean: bool) -> TailScan:
    """As a program of its own it is traced once, for the quadrature and for every method that it diagnoses."""
    density = problem.without_gradients().density()
    chart, collapse, (found, code) = density.chart, _collapses(density), find_mode(density)
    centre, unit = found.x, chart.unit(found.x)
    if not chart.well_behaved and not lean:
        centre, step = centre_and_step(height(density, collapse), found.x, unit, 0.03)
        scale = step[0]
        # On a plateau there may be no telling where the mode is. The error estimate judges the nodes instead.
        code = flag(~((code == Status.NOT_CONVERGED) & jnp.isfinite(found.value)), code)
    else:
        scale = jnp.sqrt(factor(found.curvature).solve(jnp.eye(found.x.size)[0])[0])
    peak, scale = jnp.append(centre, 0.0) if collapse else centre, jnp.minimum(finite_or(scale, 1.0), 3 * unit[0])
    if density.size == 1 or chart.nested:
        peak = density.at(peak)[1]
    peak, scale = computed_once((peak, scale))
    points = jnp.asarray(trapezoid.scan_points()), jnp.zeros(())
    lattice = build(
        density, density, peak, (peak[0] + scale * points[0], points[1]), [points] * (peak.size - 1), lean=lean
    )

    lattice = lattice.folded(lambda _, line: (line - line[..., trapezoid.MIDDLE, None], line[..., trapezoid.MIDDLE]))
    mass = lattice.log_weight
    lattice = lattice._replace(log_weight=jnp.where(mass == jnp.inf, jnp.nan, mass - mass[trapezoid.MIDDLE]))
    if not density.proper:
        improper = jnp.array([trapezoid.fails_to_decay(values, _floor(0.0)) for values in lattice.joint()]).any()
        improper |= _runs_away(density, peak, lattice.outer)
        code = worst(code, flag(improper, Status.IMPROPER_POSTERIOR))
    return TailScan(peak, scale, computed_once(lattice), code)


def _runs_away(density: Density, peak: Array, outer: Array) -> Array:
    """Whether some line is still climbing at its far end. It has no mode then, so the lattice could not lay it."""

    def probe(first: Array) -> list[Array]:
        section, steps = density.section(first, peak), jnp.array([[-1.0], [1.0]]) * jnp.array(_FAR)
        starts = [(line.log_density, best_guess(line)) for line in section.lines]
        heights = [log_density(start) for log_density, start in starts]
        level = section.level + sum(heights)
        return [
            level,
            *(level - h + jax.vmap(jax.vmap(f))(x + steps) for (f, x), h in zip(starts, heights, strict=True)),
        ]

    if density.size - density.chart.collapsible < 2 or density.chart.nested:
        return jnp.array(False)
    level, *lines = over_lines(density, probe, outer)
    values = jnp.stack(lines) - level[trapezoid.MIDDLE]
    last = jnp.isfinite(values) & ~jnp.isfinite(jnp.append(values[..., 1:], values[..., :1] * jnp.nan, axis=-1))
    climbing = last[..., 1:] & (values[..., 1:] > jnp.maximum(values[..., :-1] + 1.0, 0.0))
    return jnp.any(climbing & jnp.isfinite(values[..., :-1]) & (eps() * jnp.abs(level) < 1e-3)[:, None, None])


def _floor(level: Scalar) -> Array:
    """Below this a level tail cannot be told from rounding."""
    return jnp.asarray(level) + 2 * np.log(eps())
