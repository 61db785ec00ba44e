"""The mode of a posterior, and any rival to it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._inference.estimate import outcome_status
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.linalg import factor, quadratic_form
from jaxrel._numerics.newton import Maximum, maximise
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.density import Density

_REAL_MASS = 1e-4
"""A rival mode counts from this share of the main one's mass."""


def height(density: Density, collapse: bool) -> Callable[[Array], Array]:
    """The log density of y, without its last coordinate if ``collapse`` integrates that out."""
    return lambda y: (density.collapsed if collapse else density.at)(y)[0]


def find_peak(density: Density, collapse: bool) -> tuple[Maximum, Array]:
    """The mode of `height`, and a status."""
    start, objective = density.start()[: density.size - collapse], height(density, collapse)
    if start.size:
        found = maximise(objective, start, unit=density.chart.unit(start), tolerance=1e-2)
    else:
        found = Maximum(start, objective(start), jnp.zeros((0, 0)), jnp.zeros((), int))
    return found, _status(density, found)


def find_highest_peak(density: Density, collapse: bool) -> tuple[Maximum, Array]:
    """Like `find_peak`, from several starts. The status is SECOND_MODE if they end at two that hold real mass."""
    first, objective = density.start(), height(density, collapse)
    size, unit = density.size - collapse, density.chart.unit(first)
    starts = first + unit * np.vstack(
        [np.zeros(density.size), *(k * np.eye(density.size)[:size] for k in (-4, -1.5, 1.5, 4))]
    )
    if not density.chart.prior.log_concave:
        favoured = maximise(density.log_prior, first, unit=unit, tolerance=1e-2, iterations=60).x
        starts = jnp.vstack([starts, density.straighten(favoured)])
    found = jax.vmap(lambda start: maximise(objective, start[:size], unit=unit[:size], tolerance=1e-2))(starts)

    # Laplace's method, with no credit for a width that only a plateau could have.
    widths = jax.vmap(lambda curvature: factor(curvature + jnp.diag(0.1 / unit[:size] ** 2)).log_determinant())
    log_mass = jnp.where(found.converged, finite_or(found.value - widths(found.curvature) / 2, -jnp.inf), -jnp.inf)
    # A search that ran off to a higher value shows that the others found only a local maximum.
    values = finite_or(found.value, -jnp.inf)
    higher = jnp.max(values) > jnp.max(jnp.where(found.converged, values, -jnp.inf)) + 1.0
    best = jnp.where(higher, jnp.argmax(values), jnp.argmax(log_mass))
    peak = jax.tree.map(lambda leaf: leaf[best], found)
    gaps = found.x - peak.x
    apart = jnp.minimum(quadratic_form(gaps, peak.curvature), quadratic_form(gaps, found.curvature)) > 4.0
    rival = jnp.any(apart & (log_mass > log_mass[best] + np.log(_REAL_MASS))) & peak.converged
    return peak, worst(_status(density, peak), flag(rival, Status.SECOND_MODE))


def _status(density: Density, found: Maximum) -> Array:
    no_mode = Status.NOT_CONVERGED if density.proper else Status.IMPROPER_POSTERIOR
    # A search that never saw a finite density says nothing of the tails.
    code = jnp.where(jnp.isfinite(found.value), outcome_status(found.outcome, no_mode, no_mode), Status.NOT_CONVERGED)
    return worst(density.checks(), too_large(found.value, 0.1), code)


def too_large(log_density: Array, most: float) -> Array:
    """NOT_REPRESENTABLE if rounding moves a log density of this size by more than ``most``, as it can in float32."""
    return flag(
        jnp.isfinite(log_density) & (eps() * jnp.abs(log_density) > most) & (eps() > 1e-10), Status.NOT_REPRESENTABLE
    )
