"""The estimators that a study compares."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.forecast import Predictive
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import check_loss, choose_method, interval_function, need_quantiles, solve
from jaxrel._inference.classical import summaries as classical
from jaxrel._inference.classical.forecast import PlugIn
from jaxrel._inference.prediction import Forecast
from jaxrel._model.conditions import concatenate, only
from jaxrel._model.data import LifeData
from jaxrel._model.events import Event
from jaxrel._model.model import Model
from jaxrel._model.prior import Prior, PriorLike, prepare_prior
from jaxrel._model.ready import check_free, check_model, warn_of_pooling
from jaxrel._model.status import Status
from jaxrel._model.targets import Quantity, Target, scalars
from jaxrel._numerics.batching import map_alike
from jaxrel._numerics.checks import as_list, check_choice
from jaxrel._numerics.record import Record, quoted, static
from jaxrel._seam.problem import Problem
from jaxrel._seam.surface import Observed
from jaxrel.losses import Loss, SquaredError
from jaxrel.plans import Plan


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood:
    """The MLE as an estimator in a `Study`.

    Parameters
    ----------
    interval : ``"wald"`` or ``"profile"``, used if the study has a ``level``.
    family : the family to fit, if not the one that the study simulates.
    """

    interval: str = "wald"
    family: Model | None = None


@dataclasses.dataclass(frozen=True)
class Bayes:
    """Bayes estimates in a `Study`: one posterior for each replicate, and one estimate for each loss.

    Parameters
    ----------
    prior, method : as in `jaxrel.posterior`.
    losses : by default squared error.
    interval : ``"equal-tailed"`` or ``"hpd"``, used if the study has a ``level``.
    family : the family to fit, if not the one that the study simulates.
    """

    prior: PriorLike
    losses: Sequence[Loss] = (SquaredError(),)
    method: Method | None = None
    interval: str = "equal-tailed"
    family: Model | None = None


class Found(NamedTuple):
    """Estimates of shape (losses, targets), and intervals of shape (losses, targets, 2) if asked for."""

    values: Array
    codes: Array
    intervals: Array | None
    rough: Array
    """Whether any estimate or interval missed the quadrature's tolerance, with shape (1,)."""


class Estimator(Record):
    """A checked estimator, as an argument of the compiled program. Maximum likelihood has no prior."""

    family: Model
    targets: list[Target]
    prior: Prior | None
    method: Method | None
    losses: list[Loss]
    interval: str = static()
    fits_simulated: bool = static()

    def sharing(self, simulated: Model) -> "Estimator":
        """With the very inputs of the simulated family, if it fits that, so that XLA sees what estimators share."""
        return self._replace(family=self.family.sharing(simulated)) if self.fits_simulated else self

    def first_pass(self) -> Method | None:
        if self.prior is None or self.method is None or any(loss.estimate_kind == "median" for loss in self.losses):
            return None
        if any(isinstance(target, Event) for target in self.targets):
            return None
        return self.method.first_pass(Problem(self.family, None, self.prior))

    def __call__(self, data: LifeData, key: Array, level: Array | None) -> Found:
        bound: Any
        forecast: Forecast
        model, losses = self.family.bound(data), self.losses
        if self.prior is None or self.method is None:
            observed = Observed(model, data)
            optimum = classical.maximum(observed)[1]
            bound, forecast = (
                functools.partial(classical.interval, observed, optimum, kind=self.interval),
                PlugIn(observed, optimum),
            )

            def estimates(wanted: Quantity) -> list[Any]:
                return [classical.estimate(observed, optimum, wanted)]
        else:
            post = solve(Problem(model, data, self.prior), self.method, key if self.method.random else None)
            bound = functools.partial(interval_function(self.method, self.interval), post.problem, post.solution)
            model, forecast = post.family, Predictive(post.problem, post.solution)

            def estimates(wanted: Quantity) -> list[Any]:
                return map_alike(
                    functools.partial(summaries.estimate, post.problem, post.solution, wanted), losses, at_once=True
                )

        def under_each_loss(target: Target) -> list[Any]:
            return (
                [forecast.quantile(target, 0.5)] * len(losses)
                if isinstance(target, Event)
                else estimates(Quantity(target, model))
            )

        def interval(target: Target) -> Any:
            return (
                forecast.interval(target, level) if isinstance(target, Event) else bound(Quantity(target, model), level)
            )

        results = [result for row in zip(*map_alike(under_each_loss, self.targets), strict=True) for result in row]
        values = jnp.stack([result.value for result in results]).reshape(len(self.losses), -1)
        codes = jnp.stack([result.code for result in results]).reshape(values.shape).astype(jnp.int8)
        rough = jnp.any(codes == Status.INACCURATE)[None]
        if level is None:
            return Found(values, codes, None, rough)
        limits = map_alike(interval, self.targets)
        intervals = jnp.broadcast_to(jnp.stack([limit.value for limit in limits]), (*values.shape, 2))
        return Found(values, codes, intervals, rough | jnp.stack([x.code == Status.INACCURATE for x in limits]).any())


def resolved_for(model: Model, plans: list[Plan]) -> Model:
    """The frozen model, checked against the conditions of every plan."""
    if not model.needs:
        return model
    for plan in plans:
        model.resolved(plan.conditions)
    return model.resolved(concatenate([only(plan.conditions, model.needs) for plan in plans]))


def prepare_estimator(given: Any, simulated: Model, targets: Any, plans: list[Plan], example: LifeData) -> Estimator:
    if not isinstance(given, MaximumLikelihood | Bayes):
        raise ValueError(f"an estimator is MaximumLikelihood() or Bayes(prior), not {quoted(given)}")
    family = simulated if given.family is None else given.family
    check_model(family)
    family, settings = resolved_for(family.frozen(), plans), (given.interval, given.family is None)
    warn_of_pooling(family, simulated.needs)
    check_free(family)
    if isinstance(given, MaximumLikelihood):
        check_choice(given.interval, "interval", ("wald", "profile"))
        return Estimator(family, scalars(targets, family), None, None, [SquaredError()], *settings)
    family, prior = prepare_prior(family, given.prior)
    method = choose_method(problem := Problem(family, example, prior), given.method)
    interval_function(method, given.interval)
    losses = [check_loss(method, loss) for loss in as_list(given.losses, "losses")]
    method.check(problem)
    if any(isinstance(target, Event) for target in targets):
        need_quantiles(method, "a predictive distribution")
    return Estimator(family, scalars(targets, family), prior, method, losses, *settings)
