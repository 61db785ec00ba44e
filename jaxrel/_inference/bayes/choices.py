"""The default method of a posterior, and the losses and intervals that a method can give."""

from collections.abc import Callable

from jaxrel._core.checks import check_choice
from jaxrel._core.record import quoted
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.importance.method import Importance
from jaxrel._inference.bayes.mcmc.method import NUTS
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.own_loss import traced_loss
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.estimate import Checked
from jaxrel._seam.problem import Problem
from jaxrel.losses import Loss, SquaredError

INTERVALS = ("equal-tailed", "hpd")


def choose_method(problem: Problem, method: Method | None, has_key: bool = True) -> Method:
    if method is None:
        method = NUTS() if len(problem.names) > 3 or (problem.nested and has_key) else Quadrature()
        # Each value of such a likelihood is itself an integral, and importance sampling needs the fewest of them.
        if problem.model.has_nodes and (problem.nested or 3 < len(problem.names) <= 6):
            method = Importance()
    if not isinstance(method, Method):
        raise ValueError(f"method must be one of jaxrel.methods, such as methods.Lindley(), not {quoted(method)}")
    return method.adapted(problem)


def need_quantiles(method: Method, what: str) -> None:
    if not method.has_quantiles:
        raise ValueError(f"{method!r} gives expectations only, not {what}: use quadrature or a sampler")


def check_loss(method: Method, loss: Loss | None) -> Loss:
    """The loss, traced. By default it is squared error."""
    if loss is None:
        return SquaredError()
    if not isinstance(loss, Loss):
        raise ValueError(f"loss must be one of jaxrel.losses, such as losses.Linex(1.0), not {quoted(loss)}")
    if loss.estimate_kind == "median":
        need_quantiles(method, "the median that absolute loss asks for")
    return traced_loss(loss)


def interval_function(method: Method, kind: str) -> Callable[..., Checked]:
    check_choice(kind, "kind", INTERVALS)
    if kind == "hpd":
        need_quantiles(method, "an HPD interval")
    return summaries.hpd if kind == "hpd" else summaries.equal_tailed
