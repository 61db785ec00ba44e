"""The mode of a posterior, and any rival to it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.estimate import outcome_status
from jaxrel._numerics.linalg import factor, quadratic_form
from jaxrel._numerics.newton import Maximum, Outcome, maximise
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.density import Density

_REAL_MASS = 1e-4
"""A rival mode counts from this share of the main one's mass."""
_CHAIN_MASS = 1e-2
"""It gets a chain from this share."""
_MOST_EXPLORED = 12
"""With more parameters than this, searches from all sides would take longer than the sampling."""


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


def _climb_from_all_sides(density: Density, collapse: bool, guesses: list[Array]) -> tuple[Maximum, Array]:
    """Where each search ends, and the least curvature that a peak is given credit for."""
    first, objective = density.start(), height(density, collapse)
    size, unit = density.size - collapse, density.chart.unit(first)
    starts = first + unit * np.vstack(
        [np.zeros(density.size), *(k * np.eye(density.size)[:size] for k in (-4, -1.5, 1.5, 4))]
    )
    if not density.chart.prior.log_concave:
        favoured = maximise(density.log_prior, first, unit=unit, tolerance=1e-2, iterations=60).x
        starts = jnp.vstack([starts, density.straighten(favoured)])
    starts = jnp.vstack([starts, *(finite_or(guess, 0.0) for guess in guesses)])
    found = jax.vmap(lambda start: maximise(objective, start[:size], unit=unit[:size], tolerance=1e-2))(starts)
    return found, jnp.diag(0.1 / unit[:size] ** 2)


def _log_masses(found: Maximum, least: Array, counted: Array) -> Array:
    """By Laplace's method, with no credit for a width that only a plateau could have."""
    widths = jax.vmap(lambda curvature: factor(curvature + least).log_determinant())(found.curvature)
    return jnp.where(counted, finite_or(found.value - widths / 2, -jnp.inf), -jnp.inf)


def _apart(found: Maximum, peak: Maximum) -> Array:
    gaps = found.x - peak.x
    return jnp.minimum(quadratic_form(gaps, peak.curvature), quadratic_form(gaps, found.curvature)) > 4.0


def _pick(found: Maximum, index: Array) -> Maximum:
    return jax.tree.map(lambda leaf: leaf[index], found)


def _second_mode(found: Maximum, log_mass: Array, best: Array) -> Array:
    rivals = found.converged & _apart(found, _pick(found, best)) & (log_mass > log_mass[best] + np.log(_REAL_MASS))
    return flag(jnp.any(rivals) & found.converged[best], Status.SECOND_MODE)


def find_highest_peak(density: Density, collapse: bool) -> tuple[Maximum, Array]:
    """Like `find_peak`, from several starts. The status is SECOND_MODE if they end at two that hold real mass."""
    found, least = _climb_from_all_sides(density, collapse, [])
    log_mass = _log_masses(found, least, found.converged)
    # A search that ran off to a higher value shows that the others found only a local maximum.
    values = finite_or(found.value, -jnp.inf)
    higher = jnp.max(values) > jnp.max(jnp.where(found.converged, values, -jnp.inf)) + 1.0
    best = jnp.where(higher, jnp.argmax(values), jnp.argmax(log_mass))
    peak = _pick(found, best)
    return peak, worst(_status(density, peak), _second_mode(found, log_mass, best))


def find_origins(density: Density, collapse: bool, chains: int) -> tuple[Maximum, Array]:
    """A peak for each chain to start from, the weightiest first, and a status. Or one peak, if there can be no other.

    A sampler needs no true maximum. Under a proper prior a search that stopped at an edge will do, such as the edge
    at which a mixture's parts would change places.
    """
    guesses, size = density.guesses(), density.size - collapse
    if not size or size > _MOST_EXPLORED or not (density.may_have_rivals or len(guesses) > 1):
        peak, code = find_peak(density, collapse)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], peak), code
    found, least = _climb_from_all_sides(density, collapse, guesses * (len(guesses) > 1))
    definite = jax.vmap(lambda curvature: jnp.all(factor(curvature + least).pivots > 0))(found.curvature)
    diagonal = jnp.abs(found.curvature) * np.eye(size)
    curvature = jnp.where(definite[:, None, None], found.curvature, diagonal) + ~found.converged[:, None, None] * least
    found = found._replace(curvature=curvature)
    # A true maximum is preferred to a point on the way to it.
    log_mass = _log_masses(found, least, found.converged | density.proper) - 3.0 * ~found.converged
    left, chosen = log_mass > jnp.max(log_mass) + np.log(_CHAIN_MASS), [jnp.argmax(log_mass)]
    for _ in range(1, min(chains, 4)):
        left &= _apart(found, _pick(found, chosen[-1]))
        chosen.append(jnp.where(jnp.any(left), jnp.argmax(jnp.where(left, log_mass, -jnp.inf)), chosen[0]))
    peak = _pick(found, chosen[0])
    # Under an improper prior, a search that ran off to a higher value shows that there is no mode.
    highest = _pick(found, jnp.argmax(finite_or(found.value, -jnp.inf)))
    outcome = jnp.where(highest.value > peak.value + 1.0, highest.outcome, peak.outcome)
    outcome = jnp.where(density.proper & jnp.isfinite(jnp.max(log_mass)), Outcome.CONVERGED, outcome)
    order = jnp.stack(chosen)[np.arange(chains) % len(chosen)]
    code = worst(_status(density, peak._replace(outcome=outcome)), _second_mode(found, log_mass, chosen[0]))
    return _pick(found, order), code


def _status(density: Density, found: Maximum) -> Array:
    no_mode = Status.NOT_CONVERGED if density.proper else Status.IMPROPER_POSTERIOR
    # A search that never saw a finite density says nothing of the tails.
    code = jnp.where(
        jnp.isfinite(found.value), outcome_status(found.outcome, no_mode, no_mode), density.likelihood.without_a_value
    )
    return worst(density.checks(), too_large(found.value, 0.1), code, *density.inexact(found.x))


def too_large(log_density: Array, most: float) -> Array:
    """NOT_REPRESENTABLE if rounding moves a log density of this size by more than ``most``, as it can in float32."""
    return flag(
        jnp.isfinite(log_density) & (eps() * jnp.abs(log_density) > most) & (eps() > 1e-10), Status.NOT_REPRESENTABLE
    )
