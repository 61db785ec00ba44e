"""The caution for a target that a formula's mass below 0 changes. Every such life is taken to be 0."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxrel._core.status import Status, flag
from jaxrel._inference.estimate import Checked
from jaxrel._inference.reporting import report
from jaxrel._model.full import FullModel
from jaxrel._numerics.special import earliest_time
from jaxrel.targets._base import At, FractionFailed, Target


def caution(model: FullModel, target: Target, estimate: Callable[[Target], Checked], margin: float = 1.0) -> None:
    """Report ``BELOW_ZERO`` if the ``estimate`` of that mass, times a ``margin``, is more than the target allows."""
    if not model.findings.reaches_below_zero:
        return
    for conditions, allowed in target.allowed_below_zero():
        mass = FractionFailed(jnp.full(target.shape, earliest_time()))
        found = estimate(At(mass, conditions).at().prepared(model))
        report(flag(margin * lax.stop_gradient(found.value) > allowed, Status.BELOW_ZERO), target)
