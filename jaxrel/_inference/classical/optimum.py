"""The search for the maximum of the likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._inference.estimate import outcome_status
from jaxrel._model.status import Status, flag, worst
from jaxrel._numerics.newton import Maximum, maximise
from jaxrel._numerics.roots import implicit, precomputed
from jaxrel._numerics.special import eps, finite_or, nan_unless
from jaxrel._seam.surface import Observed, Surface


class Optimum(NamedTuple):
    x: Array
    log_likelihood: Array
    code: Array


def find_optimum(observed: Observed) -> Optimum:
    surface = observed.surface()
    z, code = jnp.zeros(0), surface.checks()
    # Along a line the search can carry the solved coordinate with it, which spares a pass over the data.
    carried = surface.solves_one and surface.search_size == 1
    if surface.search_size:
        found = _search(lax.stop_gradient(observed).surface(), carried)
        code = worst(code, outcome_status(found.outcome, Status.NO_FINITE_MLE, Status.SINGULAR_HESSIAN))
        z = implicit(_score, found.x, observed)
    known = carried or (surface.search_size and not surface.solves_one)
    value, solved = precomputed(_height, (found.value, found.extra), (z, observed)) if known else surface.height(z)
    x = surface.complete(z, solved)
    code = worst(code, flag(~(jnp.isfinite(value) & jnp.all(jnp.isfinite(x))), Status.NO_FINITE_MLE))
    return Optimum(nan_unless(code == 0, x), nan_unless(code == 0, value), surface.explain(code))


def _search(surface: Surface, carried: bool) -> Maximum:
    def climb(start: Array) -> Maximum:
        objective = surface.height if carried else lambda z: surface.height(z)[0]
        return maximise(objective, start, unit=surface.search_unit(start), has_aux=carried)

    starts = surface.search_starts()
    if len(starts) == 1:
        return climb(starts[0])
    found = jax.vmap(climb)(jnp.stack(starts))
    # A search that ran off to a clearly higher value shows that the others found only a local maximum.
    merit = finite_or(found.value, -jnp.inf) + found.converged * eps() ** 0.5 * (1.0 + jnp.abs(found.value))
    return jax.tree.map(lambda leaf: leaf[jnp.argmax(finite_or(merit, -jnp.inf))], found)


def _height(inputs: tuple[Array, Observed]) -> tuple[Array, Any]:
    return inputs[1].surface().height(inputs[0])


def _score(z: Array, observed: Observed) -> Array:
    return jax.grad(lambda point: _height((point, observed))[0])(z)
