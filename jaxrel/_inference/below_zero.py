"""The caution for a target that a formula's mass below 0 changes. Every such life is taken to be 0."""

from collections.abc import Callable

from jax import lax

from jaxrel._core.status import Status, flag
from jaxrel._inference.estimate import Checked
from jaxrel._inference.reporting import report
from jaxrel._model.full import FullModel
from jaxrel.targets._base import Target


def caution(model: FullModel, target: Target, estimate: Callable[[Target], Checked], margin: float = 1.0) -> None:
    """Report ``BELOW_ZERO`` if the ``estimate`` of that mass, times a ``margin``, is more than the target allows."""
    if model.findings.reaches_below_zero:
        for mass, allowed in target.masses_below_zero(model):
            report(flag(margin * lax.stop_gradient(estimate(mass).value) > allowed, Status.BELOW_ZERO), target)
