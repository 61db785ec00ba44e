"""A coarse look far into the tails: where the posterior lies, and which integrals diverge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.peak import find_peak
from jaxrel._inference.bayes.quadrature.lattice import Lattice, best_guess, build, over_lines, spread, tabulate
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics import trapezoid
from jaxrel._numerics.linalg import factor
from jaxrel._numerics.special import eps, finite_or, stored
from jaxrel._seam.density import Density
from jaxrel._seam.problem import Problem

_FAR = (10.0, 30.0, 100.0, 300.0, 600.0, 3e4, 1e9)


class Survey(NamedTuple):
    peak: Array
    """The mode."""
    scale: Array
    lattice: Lattice
    """On the ladder. Outer weights are each line's mass and inner ones are densities, with a largest of 0."""
    code: Array

    def extents(self, drop: float) -> list[Array]:
        """The extent of each axis. An inner one covers every line that matters."""
        outer = self.lattice.log_weight
        inner = [trapezoid.known_max(outer[:, None] + axis.log_weight, axis=0) for axis in self.lattice.inner]
        return [trapezoid.extent(profile, drop) for profile in (outer, *inner)]

    def log_terms(self, problem: Problem, integrand: Integrand) -> Array:
        """log |f| times the density on the ladder."""
        lattice, chart = self.lattice, problem.frozen().chart()
        axes = chart.axes_read(integrand.reads)
        size = tabulate(chart, lattice, axes, lax.stop_gradient(integrand).log_size)
        terms = size + sum(spread(axes, lattice.log_weight, [a.log_weight for a in lattice.inner]))
        # Where a huge integrand all but cancels the density, what is left is rounding.
        noise = 100 * eps() * size
        return stored(jnp.where((noise > 1e-3) & (jnp.abs(terms) < noise), jnp.nan, terms))


def survey(problem: Problem) -> Survey:
    density = problem.frozen().density()
    collapse = density.chart.collapsible and density.size > 1
    found, code = find_peak(density, collapse)
    peak = jnp.append(found.x, 0.0) if collapse else found.x
    scale = jnp.sqrt(factor(found.curvature).solve(jnp.eye(found.x.size)[0])[0])
    scale = jnp.minimum(finite_or(scale, 1.0), 3 * density.chart.unit(peak)[0])
    if density.size == 1:
        peak = density.at(peak)[1]
    peak, scale = stored((peak, scale))
    ladder = jnp.asarray(trapezoid.ladder()), jnp.zeros(())
    lattice = build(density, density, peak, (peak[0] + scale * ladder[0], ladder[1]), [ladder] * (peak.size - 1))

    heights = [axis.log_weight[:, trapezoid.MIDDLE] for axis in lattice.inner]
    inner = [a._replace(log_weight=a.log_weight - h[:, None]) for a, h in zip(lattice.inner, heights, strict=True)]
    mass = lattice.log_weight + sum(heights)
    mass = jnp.where(mass == jnp.inf, jnp.nan, mass - mass[trapezoid.MIDDLE])
    if not density.proper:
        terms = [mass, *(mass[:, None] + axis.log_weight for axis in inner)]
        improper = jnp.array([trapezoid.fails_to_decay(values, _floor(0.0)) for values in terms]).any()
        improper |= _runs_away(density, peak, lattice.outer)
        code = worst(code, flag(improper, Status.IMPROPER_POSTERIOR))
    return Survey(peak, scale, stored(Lattice(lattice.outer, mass, tuple(inner))), code)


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

    if density.size - density.chart.collapsible < 2:
        return jnp.array(False)
    level, *lines = over_lines(density, probe, outer)
    values = jnp.stack(lines) - level[trapezoid.MIDDLE]
    last = jnp.isfinite(values) & ~jnp.isfinite(jnp.append(values[..., 1:], values[..., :1] * jnp.nan, axis=-1))
    climbing = last[..., 1:] & (values[..., 1:] > jnp.maximum(values[..., :-1] + 1.0, 0.0))
    return jnp.any(climbing & jnp.isfinite(values[..., :-1]) & (eps() * jnp.abs(level) < 1e-3)[:, None, None])


def _floor(level: Array | float) -> Array:
    """Below this a level tail cannot be told from rounding."""
    return jnp.asarray(level) + 2 * np.log(eps())


def diverges(log_terms: Array) -> Array:
    """Whether an integrand on the ladder is infinite somewhere, or fails to decay along any axis."""
    floor = _floor(log_terms[(trapezoid.MIDDLE,) * log_terms.ndim])
    outer = trapezoid.known_max(log_terms.reshape(len(log_terms), -1), axis=1)
    inner = [jnp.moveaxis(log_terms, axis, -1) for axis in range(1, log_terms.ndim)]
    return jnp.array(
        [jnp.any(log_terms == jnp.inf), *(trapezoid.fails_to_decay(v, floor) for v in (outer, *inner))]
    ).any()
