"""A coarse look far into the tails: where the posterior lies, and which integrals diverge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._inference.integrand import Integrand
from jaxrel._inference.problem import Density, Problem
from jaxrel._inference.quadrature import rule
from jaxrel._inference.quadrature.lattice import Lattice, axes_read, build, obstacle, spread, tabulate
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.linalg import factor
from jaxrel._numerics.special import eps, finite_or, stored


class Survey(NamedTuple):
    peak: Array
    """The mode in sheared coordinates."""
    scale: Array
    lattice: Lattice
    """On the ladder. Outer weights are each line's mass and inner ones are densities, with a largest of 0."""
    code: Array

    def extents(self, drop: float) -> list[Array]:
        """The extent of each axis. An inner one covers every line that matters."""
        outer = self.lattice.log_weight
        inner = [rule.known_max(outer[:, None] + axis.log_weight, axis=0) for axis in self.lattice.inner]
        return [rule.extent(profile, drop) for profile in (outer, *inner)]

    def log_terms(self, density: Density, integrand: Integrand) -> Array:
        """log |f| times the density on the ladder."""
        lattice, integrand = self.lattice, lax.stop_gradient(integrand)
        axes = axes_read(density, integrand.target.reads(density.family))
        size = tabulate(density, lattice, axes, lambda params: integrand.log_size(density.family, params))
        terms = size + sum(spread(axes, lattice.log_weight, [a.log_weight for a in lattice.inner]))
        # Where a huge integrand all but cancels the density, what is left is rounding.
        noise = 100 * eps() * size
        return stored(jnp.where((noise > 1e-3) & (jnp.abs(terms) < noise), jnp.nan, terms))


def survey(problem: Problem) -> Survey:
    density = Density(problem.frozen())
    collapse = density.conjugate and len(density.names) > 1
    found, code = density.peak(collapse)
    peak = jnp.append(found.x, 0.0) if collapse else found.x
    scale = jnp.sqrt(factor(found.curvature).solve(jnp.eye(found.x.size)[0])[0])
    scale = jnp.minimum(finite_or(scale, 1.0), 3 * density.unit(peak)[0])
    if len(density.names) == 1:
        peak = density.at_sheared(peak)[1]
    peak, scale = stored((peak, scale))
    ladder = jnp.asarray(rule.ladder()), jnp.zeros(())
    lattice = build(density, density, peak, (peak[0] + scale * ladder[0], ladder[1]), [ladder] * (peak.size - 1))

    heights = [axis.log_weight[:, rule.MIDDLE] for axis in lattice.inner]
    inner = [a._replace(log_weight=a.log_weight - h[:, None]) for a, h in zip(lattice.inner, heights, strict=True)]
    mass = lattice.log_weight + sum(heights)
    mass = jnp.where(mass == jnp.inf, jnp.nan, mass - mass[rule.MIDDLE])
    if not density.prior.proper:
        terms = [mass, *(mass[:, None] + axis.log_weight for axis in inner)]
        improper = jnp.array([rule.fails_to_decay(values, _floor(0.0)) for values in terms]).any()
        code = worst(code, flag(improper, Status.IMPROPER_POSTERIOR))
    return Survey(peak, scale, stored(Lattice(lattice.outer, mass, tuple(inner))), code)


def survey_if_possible(problem: Problem) -> Survey | None:
    return None if obstacle(Density(problem)) else survey(problem)


def impropriety(found: Survey | None) -> Array:
    """IMPROPER_POSTERIOR if the survey shows it. A method with a search of its own ignores its other failures."""
    return flag(found is not None and found.code == Status.IMPROPER_POSTERIOR, Status.IMPROPER_POSTERIOR)


def _floor(level: Array | float) -> Array:
    """Below this a level tail cannot be told from rounding."""
    return jnp.asarray(level) + 2 * np.log(eps())


def diverges(log_terms: Array) -> Array:
    """Whether an integrand on the ladder is infinite somewhere, or fails to decay along any axis."""
    floor = _floor(log_terms[(rule.MIDDLE,) * log_terms.ndim])
    outer = rule.known_max(log_terms.reshape(len(log_terms), -1), axis=1)
    inner = [jnp.moveaxis(log_terms, axis, -1) for axis in range(1, log_terms.ndim)]
    return jnp.array([jnp.any(log_terms == jnp.inf), *(rule.fails_to_decay(v, floor) for v in (outer, *inner))]).any()


def existence(found: Survey | None, problem: Problem, integrand: Integrand) -> Array:
    """DOES_NOT_EXIST if the survey shows that the expectation is infinite."""
    if found is None or integrand.bounded(problem.family):
        return jnp.zeros((), jnp.int32)
    return flag(diverges(found.log_terms(Density(problem.frozen()), integrand)), Status.DOES_NOT_EXIST)
