"""The search for the maximum of the likelihood."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.arrays import Pair
from jaxrel._core.status import Status, flag, usable, worst
from jaxrel._inference.estimate import outcome_status
from jaxrel._numerics.newton import MOST_STEPS, Climb, Maximum, Outcome, line_mode, maximise
from jaxrel._numerics.roots import implicit, precomputed
from jaxrel._numerics.special import eps, finite_or, nan_unless
from jaxrel._seam.surface import Observed, Surface

_RIVAL = 1.92
"""A lower maximum counts if it would lie inside a 95% profile interval."""
_BRIEF_STEPS = 24

Effort = Literal["full", "brief", "lean"]
"""A brief search stops early, and a lean one, along a line, diagnoses nothing. Either is INACCURATE unless it ends at
a clear maximum."""


class Optimum(NamedTuple):
    x: Array
    log_likelihood: Array
    """Or the criterion that takes its place."""
    code: Array


def find_optimum(observed: Observed, effort: Effort = "full", climbs: Maximum | None = None) -> Optimum:
    """``climbs`` has the ends of the searches, if those have already been made."""
    if observed.criterion and observed.criterion.direct:
        x, code = observed.criterion.estimate(observed.model, observed.data)
        return Optimum(nan_unless(usable(code), x), jnp.full((), jnp.nan), code)
    surface = observed.surface()
    if effort == "lean" and surface.search_size == 1 and len(starts := surface.search_starts()) == 1:
        return _first_try(surface, starts[0])
    z, code = jnp.zeros(0), surface.checks()
    carried = _carries(surface)
    if surface.search_size:
        steps = _BRIEF_STEPS if effort == "brief" else MOST_STEPS
        found, caution, settled = search(lax.stop_gradient(observed).surface(), steps, climbs)
        code = worst(code, *surface.never_started(found.value))
        code = worst(code, outcome_status(found.outcome, Status.NO_FINITE_MLE, Status.SINGULAR_HESSIAN), *caution)
        z = implicit(_score, found.x, observed)
    known = carried or (surface.search_size and not surface.solves_one)
    value, solved = precomputed(_height, (found.value, found.extra), (z, observed)) if known else surface.height(z)
    x = surface.complete(z, solved)
    code = worst(code, flag(~(jnp.isfinite(value) & jnp.all(jnp.isfinite(x))), Status.NO_FINITE_MLE))
    status = surface.explain(code)
    if observed.model.has_nodes:
        status = worst(status, surface.inexact(x))
    if surface.search_size and not observed.model.hints.well_behaved:
        status = worst(flag((status == Status.NOT_CONVERGED) & found.blocked, Status.ROUNDING), status)
    if surface.search_size and effort == "brief":
        status = worst(flag(~settled, Status.INACCURATE), status)
    return Optimum(nan_unless(usable(code), x), nan_unless(usable(code), value), status)


def _first_try(surface: Surface, start: Array) -> Optimum:
    unit = surface.search_unit(start)[0]
    mode, scale, settled = line_mode(lambda z: surface.height(z[None])[0], start[0], unit, eps() ** (1 / 3) / 3)
    value, solved = surface.height(mode[None])
    clear = settled & (scale < 3 * unit) & jnp.isfinite(value)
    code = worst(surface.explain(surface.checks()), flag(~clear, Status.INACCURATE))
    return Optimum(
        nan_unless(usable(code), surface.complete(mode[None], solved)), nan_unless(usable(code), value), code
    )


def _carries(surface: Surface) -> bool:
    """Along a line the search can carry the solved coordinate with it, which spares a pass over the data."""
    return surface.solves_one and surface.search_size == 1


def steps_from(surface: Surface, start: Array, steps: int = MOST_STEPS) -> Climb:
    objective = surface.height if _carries(surface) else lambda z: surface.height(z)[0]
    return Climb(objective, start, surface.search_unit(start), None, steps, _carries(surface))


def _climb(surface: Surface, start: Array, steps: int = MOST_STEPS) -> Maximum:
    climb = steps_from(surface, start, steps)
    return maximise(climb.f, start, unit=climb.unit, iterations=steps, has_aux=climb.has_aux)


def local_maxima(surface: Surface) -> Pair | None:
    """The points x at which searches from several starts end, and the values there. None if there is only one."""
    if not surface.search_size or len(starts := surface.search_starts()) == 1:
        return None
    found = jax.vmap(functools.partial(_climb, surface))(jnp.stack(starts))
    x = jax.vmap(lambda z: surface.complete(z, surface.height(z)[1]))(found.x)
    return x, found.value


def search(
    surface: Surface, steps: int = MOST_STEPS, climbs: Maximum | None = None
) -> tuple[Maximum, list[Array], Array]:
    """The best maximum, any cautions, and whether the search converged from every start."""
    if climbs is None:
        starts, climb = surface.search_starts(), functools.partial(_climb, surface, steps=steps)
        if len(starts) == 1 and not surface.has_boundary:
            return (found := climb(starts[0])), [], found.converged
        climbs = jax.vmap(climb)(jnp.stack(starts))
    found, emptied = climbs, jnp.array(False)
    settled = jnp.all(found.converged)
    if surface.has_boundary:
        spike = jax.vmap(surface.is_spike)(found.x, found.converged)
        emptied = jax.vmap(surface.has_empty_part)(found.x) & (found.outcome != Outcome.RUNNING)
        outcome = jnp.where(spike, Outcome.UNBOUNDED, jnp.where(emptied, Outcome.CONVERGED, found.outcome))
        found = found._replace(value=jnp.where(spike, -jnp.inf, found.value), outcome=outcome)
    # A search that ran off to a clearly higher value shows that the others found only a local maximum.
    noise = eps() ** 0.5 * (1.0 + jnp.abs(found.value))
    merit = finite_or(found.value, -jnp.inf) + _preference(found, noise) * noise
    best = jax.tree.map(lambda leaf: leaf[jnp.argmax(finite_or(merit, -jnp.inf))], found)
    gaps = best.value - found.value
    rival = flag(jnp.any(found.converged & ~emptied & (gaps > 10 * noise) & (gaps < _RIVAL)), Status.RIVAL_MAXIMUM)
    if not surface.has_boundary:
        return best, [rival], settled
    x = surface.canonical(best.x)
    return best._replace(x=x), [surface.boundary(x), rival], settled


def _preference(found: Maximum, noise: Array) -> Array:
    """A rank of 1, 0 or -1 for each search. It breaks ties, so that rounding does not decide the status.

    One that converged comes first. On a plateau none does, and then the commonest reason for stopping counts.
    """
    value = finite_or(found.value, -jnp.inf)
    highest = value + noise >= jnp.max(value)
    flat, unbounded = (jnp.sum(highest & (found.outcome == reason)) for reason in (Outcome.FLAT, Outcome.UNBOUNDED))
    commonest = jnp.where(flat > unbounded, Outcome.FLAT, Outcome.UNBOUNDED)
    return jnp.where(found.converged, 1.0, jnp.where(found.outcome == commonest, 0.0, -1.0))


def _height(inputs: tuple[Array, Observed]) -> tuple[Array, object]:
    return inputs[1].surface().height(inputs[0])


def _score(z: Array, observed: Observed) -> Array:
    return jax.grad(lambda point: _height((point, observed))[0])(z)
