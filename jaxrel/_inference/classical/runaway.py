"""Where the likelihood goes when it has no maximum, in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._compile.vectors import MANY
from jaxrel._core.arrays import ByName
from jaxrel._inference.classical.optimum import search
from jaxrel._model.params import Range
from jaxrel._seam.surface import Observed

_FAR = 2.5
"""A parameter has run away if it has moved this far on its unbounded scale."""


@program
def _journey(observed: Observed) -> tuple[Array, ByName, ByName, Array]:
    """The best value seen, the parameters there, how far each has moved from the first start, and the early checks."""
    surface, model = observed.surface(), observed.space.model
    found = search(surface)[0]
    first, last = (
        observed.params(surface.complete(z, surface.height(z)[1])) for z in (surface.search_starts()[0], found.x)
    )
    moves = {
        name: model.ranges[name].locate(last, name) - model.ranges[name].locate(first, name) for name in model.free
    }
    return found.value, {name: jnp.asarray(last[name]) for name in model.free}, moves, surface.checks()


def in_words(observed: Observed) -> str:
    """Nothing if no parameter is seen to run away."""
    if not observed.needs_search or len(observed.model.free) >= MANY:
        return ""
    value, best, moves, code = jax.tree.map(float, _journey(observed))
    ranges: dict[str, Range] = observed.space.model.ranges
    least = max(_FAR, 0.02 * max((abs(x) for x in moves.values() if np.isfinite(x)), default=0.0))
    gone = [name for name in ranges if name in moves and abs(moves[name]) > least]
    if code or not gone or not np.isfinite(value):
        return ""
    ends = {name: ranges[name][moves[name] > 0] for name in gone}
    ways = " and ".join(f"{name} goes to {end:g}".replace(" inf", " infinity") for name, end in ends.items())
    point = ", ".join(f"{name} = {best[name]:.4g}" for name in ranges if name in best)
    measure = "criterion" if observed.criterion else "log-likelihood"
    return f"It keeps rising as {ways}. The best point seen is {point}, where the {measure} is {value:.6g}."
