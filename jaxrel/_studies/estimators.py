"""The estimators that a study compares, as the user writes them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxrel._inference.bayes.e_bayes import deterministic_method
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import check_loss, choose_method, interval_function, need_quantiles
from jaxrel._inference.classical import bootstrap
from jaxrel._inference.classical.fit import INTERVALS, Fit, check_interval, fitted
from jaxrel._model.conditions import concatenate, only
from jaxrel._model.criteria import Criterion
from jaxrel._model.criteria.own import Own, without_padding
from jaxrel._model.criteria.spacings import Spacings
from jaxrel._model.criteria.squares import Squares
from jaxrel._model.data import LifeData, check_single
from jaxrel._model.events import Event
from jaxrel._model.hyperprior import prepare_hyperprior
from jaxrel._model.model import Model
from jaxrel._model.prior import PriorLike, prepare_prior
from jaxrel._model.ready import check_free, check_model, warn_of_pooling
from jaxrel._model.targets import scalars
from jaxrel._numerics.checks import as_list, check_choice, whole
from jaxrel._numerics.record import is_concrete, quoted
from jaxrel._seam.problem import Problem
from jaxrel._studies.prepared import Averaged, Bayesian, Classical, Prepared
from jaxrel.losses import Loss, SquaredError
from jaxrel.plans import Plan


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Resampled:
    resamples: int = 1000
    bias_corrected: bool = False


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(_Resampled):
    """The MLE as an estimator in a `Study`.

    Parameters
    ----------
    interval : any kind of `Fit.interval`, used if the study has a ``level``.
    family : the family to fit, if not the one that the study simulates.
    resamples : refits in each replicate, for a bootstrap interval or a bias correction.
    bias_corrected : report `Fit.bias_corrected` in place of the plain estimate. Intervals stay as they are.
    """

    interval: str = "wald"
    family: Model | None = None


@dataclasses.dataclass(frozen=True)
class MaximumSpacing(_Resampled):
    """`mps` as an estimator in a `Study`. The other arguments are as in `MaximumLikelihood`."""

    interval: str = "wald"
    family: Model | None = None
    ties: str = "density"


@dataclasses.dataclass(frozen=True)
class LeastSquares(_Resampled):
    """`least_squares` as an estimator in a `Study`. Its ``interval`` is ``"bootstrap"`` or ``"bca"``."""

    weighted: bool = False
    interval: str = "bootstrap"
    family: Model | None = None


@dataclasses.dataclass(frozen=True)
class Estimator(_Resampled):
    """Your own estimator: a ``jax.numpy`` function from `LifeData` to a dict of the free parameters.

    Weigh each time by its count: simulated data may hold unused rows with a count of 0, and a function that these
    affect is refused. A NaN, or a value outside its parameter's range, counts as failed. Its intervals are bootstrap
    percentiles.

    Examples
    --------
    >>> from jaxrel import families
    >>> def unbiased(data):
    ...     total = data.exact.count @ data.exact.time + data.right.count @ data.right.time
    ...     return {"rate": (data.failures - 1) / total}
    >>> float(Estimator(unbiased).fit(families.exponential, LifeData.from_times([1.0, 3.0])).params["rate"])
    0.25
    """

    function: Callable[[LifeData], Mapping[str, Any]]
    interval: str = "bootstrap"
    family: Model | None = None

    def fit(self, family: Model, data: LifeData) -> Fit:
        """Apply it to one test. The `Fit` gives targets, bootstrap intervals and a bias correction."""
        check_single(data)
        data = without_padding(data) if is_concrete(data) else data
        return fitted(family, data, Own.of(self.function, data))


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


@dataclasses.dataclass(frozen=True)
class EBayes:
    """`e_bayes` as an estimator in a `Study`. Its other arguments are as in `Bayes`, and limits are averaged."""

    prior: Callable[[dict[str, Any]], PriorLike]
    hyper: Mapping[str, Any]
    losses: Sequence[Loss] = (SquaredError(),)
    method: Method | None = None
    interval: str = "equal-tailed"
    family: Model | None = None
    nodes: int | None = None
    tolerance: float = 1e-5


AnyEstimator = MaximumLikelihood | MaximumSpacing | LeastSquares | Estimator | Bayes | EBayes


class Setting(NamedTuple):
    """What an estimator must know of its study."""

    simulated: Model
    targets: list[Any]
    plans: list[Plan]
    example: Callable[[Plan], LifeData]
    """The shapes of a plan's data."""
    level: Any


def resolved_for(model: Model, plans: list[Plan]) -> Model:
    """The frozen model, checked against the conditions of every plan."""
    if not model.needs:
        return model
    for plan in plans:
        model.resolved(plan.conditions)
    return model.resolved(concatenate([only(plan.conditions, model.needs) for plan in plans]))


def prepare_estimator(given: Any, study: Setting) -> Prepared:
    if not isinstance(given, AnyEstimator):
        raise ValueError(
            f"an estimator is MaximumLikelihood(), Bayes(prior), Estimator(function) or their like, not {quoted(given)}"
        )
    family = study.simulated if given.family is None else given.family
    check_model(family)
    family = resolved_for(family.frozen(), study.plans)
    warn_of_pooling(family, study.simulated.needs)
    check_free(family)
    return _bayesian(given, family, study) if isinstance(given, Bayes | EBayes) else _classical(given, family, study)


def _criterion(given: Any, study: Setting) -> Criterion | None:
    if isinstance(given, MaximumSpacing):
        return Spacings(given.ties)
    if isinstance(given, LeastSquares):
        return Squares(_true_or_false(given.weighted, "weighted"))
    return Own.of(given.function, study.example(study.plans[0])) if isinstance(given, Estimator) else None


def _true_or_false(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {quoted(value)}")
    return bool(value)


def _classical(given: Any, family: Model, study: Setting) -> Classical:
    check_choice(given.interval, "interval", INTERVALS)
    check_interval(criterion := _criterion(given, study), given.interval, f"a {given.interval} interval")
    for plan in {jax.tree.structure(plan): plan for plan in study.plans}.values() if criterion else ():
        jax.eval_shape(lambda data: criterion.check(family, data), study.example(plan))  # type: ignore[union-attr]
    resamples, corrected = (
        whole(given.resamples, "resamples", 100),
        _true_or_false(given.bias_corrected, "bias_corrected"),
    )
    resampled = study.level is not None and given.interval in bootstrap.KINDS
    if resampled and round(resamples * (1 - study.level) / 2) < 5:
        raise ValueError(
            f"an interval at level {study.level:g} needs {round(10 / (1 - study.level))} resamples or more"
        )
    shared = family, scalars(study.targets, family), [SquaredError()], given.interval
    return Classical(*shared, criterion, resamples * (resampled or corrected), corrected)  # type: ignore[arg-type]


def _bayesian(given: Bayes | EBayes, family: Model, study: Setting) -> Bayesian:
    example = study.example(study.plans[0])
    if isinstance(given, EBayes):
        family, hyper = prepare_hyperprior(family, given.prior, given.hyper, given.nodes, given.tolerance)
        prior, method = hyper.at(hyper.landmarks()[0]), deterministic_method(family, example, hyper, given.method)
    else:
        family, prior = prepare_prior(family, given.prior)
        method = choose_method(Problem(family, example, prior), given.method)
    interval_function(method, given.interval)
    losses = [check_loss(method, loss) for loss in as_list(given.losses, "losses")]
    method.check(Problem(family, example, prior))
    if any(isinstance(target, Event) for target in study.targets):
        need_quantiles(method, "a predictive distribution")
    shared = family, scalars(study.targets, family), losses, given.interval, prior, method
    return Averaged(*shared, hyper) if isinstance(given, EBayes) else Bayesian(*shared)
