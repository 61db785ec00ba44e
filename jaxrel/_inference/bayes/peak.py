"""The mode of a posterior."""

import jax.numpy as jnp
from jax import Array

from jaxrel._inference.estimate import outcome_status
from jaxrel._model.status import Status, worst
from jaxrel._numerics.newton import Maximum, maximise
from jaxrel._seam.density import Density


def find_peak(density: Density, collapse: bool) -> tuple[Maximum, Array]:
    """The mode as y, without its last coordinate if ``collapse`` integrates that out, and a status."""
    start = density.start()[: density.size - collapse]

    def objective(y: Array) -> Array:
        return (density.collapsed if collapse else density.at)(y)[0]

    if start.size:
        found = maximise(objective, start, unit=density.chart.unit(start), tolerance=1e-2)
    else:
        found = Maximum(start, objective(start), jnp.zeros((0, 0)), jnp.zeros((), int))
    no_mode = Status.NOT_CONVERGED if density.proper else Status.IMPROPER_POSTERIOR
    # A search that never saw a finite density says nothing of the tails.
    code = jnp.where(jnp.isfinite(found.value), outcome_status(found.outcome, no_mode, no_mode), Status.NOT_CONVERGED)
    return found, worst(density.checks(), code)
