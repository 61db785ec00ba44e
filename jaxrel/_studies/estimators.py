"""The estimators that a study compares, as the user writes them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import Data
from jaxrel._core.checks import as_list, check_choice, whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete, quoted
from jaxrel._data.conditions import concatenate, only
from jaxrel._data.life_data import LifeData
from jaxrel._data.reshaping import without_padding
from jaxrel._inference.bayes.e_bayes import deterministic_method
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import check_loss, choose_method, interval_function, need_quantiles
from jaxrel._inference.classical import bootstrap
from jaxrel._inference.classical.criteria.distances import Distance
from jaxrel._inference.classical.criteria.own import Own
from jaxrel._inference.classical.criteria.spacings import Spacings
from jaxrel._inference.classical.criteria.squares import Squares
from jaxrel._inference.classical.fit import INTERVALS, Fit, check_interval, fitted
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import warn_of_pooling
from jaxrel._model.model import Model
from jaxrel._model.ready import check_free, traced_model
from jaxrel._seam.criterion import Criterion
from jaxrel._seam.problem import Problem
from jaxrel._studies.prepared import Averaged, Bayesian, Classical, Prepared
from jaxrel.future._events import Event
from jaxrel.losses import Loss, SquaredError
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import traced_plan
from jaxrel.plans._user import UserPlan
from jaxrel.priors._hyperprior import prepare_hyperprior
from jaxrel.priors._prior import PriorLike, prepare_prior
from jaxrel.targets._base import TargetLike
from jaxrel.targets._ready import scalars


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Resampled:
    resamples: int = 1000
    bias_corrected: bool = False


@takes_model
@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(_Resampled):
    """The MLE as an estimator in a `Study`.

    Parameters
    ----------
    interval : any kind of `Fit.interval`, used if the study has a ``level``.
    family : the family to fit, if not the one that the study simulates.
    resamples : refits in each replicate, for a bootstrap interval or a bias correction.
    bias_corrected : report `Fit.bias_corrected` in place of the plain estimate. Intervals stay as they are.

    Examples
    --------
    >>> import jaxrel as rel
    >>> estimators = {"mine": MaximumLikelihood(interval="profile")}
    >>> rel.Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.TypeII(20, 10)], estimators, ["rate"], 1000)
    Study(1 cells of 1,000 replicates, 1 estimates of 1 targets)
    """

    interval: str = "wald"
    family: Model | None = None


@takes_model
@dataclasses.dataclass(frozen=True)
class MaximumSpacing(_Resampled):
    """`mps` as an estimator in a `Study`.

    Parameters
    ----------
    interval, family, resamples, bias_corrected : as in `MaximumLikelihood`.
    ties : as in `mps`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> estimators = {"mine": MaximumSpacing(ties="share")}
    >>> rel.Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.TypeII(20, 10)], estimators, ["rate"], 1000)
    Study(1 cells of 1,000 replicates, 1 estimates of 1 targets)
    """

    interval: str = "wald"
    family: Model | None = None
    ties: str = "density"


@takes_model
@dataclasses.dataclass(frozen=True)
class LeastSquares(_Resampled):
    """`least_squares` as an estimator in a `Study`.

    Parameters
    ----------
    weighted : as in `least_squares`.
    interval : ``"bootstrap"`` or ``"bca"``.
    family, resamples, bias_corrected : as in `MaximumLikelihood`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> estimators = {"mine": LeastSquares(weighted=True)}
    >>> rel.Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.TypeII(20, 10)], estimators, ["rate"], 1000)
    Study(1 cells of 1,000 replicates, 1 estimates of 1 targets)
    """

    weighted: bool = False
    interval: str = "bootstrap"
    family: Model | None = None


@takes_model
@dataclasses.dataclass(frozen=True)
class MinimumDistance(_Resampled):
    """`minimum_distance` as an estimator in a `Study` of complete samples.

    Parameters
    ----------
    kind : as in `minimum_distance`.
    interval, family, resamples, bias_corrected : as in `LeastSquares`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> estimators = {"mine": MinimumDistance("ad")}
    >>> rel.Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.Complete(20)], estimators, ["rate"], 1000)
    Study(1 cells of 1,000 replicates, 1 estimates of 1 targets)
    """

    kind: str = "cvm"
    interval: str = "bootstrap"
    family: Model | None = None


@takes_model
@dataclasses.dataclass(frozen=True)
class Estimator(_Resampled):
    """Your own estimator: a ``jax.numpy`` function from the data to a dict of the free parameters.

    Weigh each time by its count: simulated data may hold unused rows with a count of 0, and a function that these
    affect is refused. A NaN, or a value outside its parameter's range, counts as failed. Its intervals are bootstrap
    percentiles.

    Parameters
    ----------
    function : the estimator.
    interval : ``"bootstrap"``, its only kind.
    family, resamples, bias_corrected : as in `MaximumLikelihood`.

    Examples
    --------
    >>> from jaxrel import families
    >>> def unbiased(data):
    ...     total = data.exact.count @ data.exact.time + data.right.count @ data.right.time
    ...     return {"rate": (data.failures - 1) / total}
    >>> float(Estimator(unbiased).fit(families.exponential, LifeData.from_times([1.0, 3.0])).params["rate"])
    0.25
    """

    function: Callable[[LifeData], Mapping[str, ArrayLike]]
    interval: str = "bootstrap"
    family: Model | None = None

    def fit(self, family: Model, data: Data) -> Fit:
        """Fit ``family`` to one test's ``data``. The `Fit` gives targets, bootstrap intervals and a bias correction."""
        data = traced_model(family).read_data(data)
        data = without_padding(data) if isinstance(data, LifeData) and is_concrete(data) else data
        return fitted(family, data, Own.of(self.function, data))


@takes_model
@dataclasses.dataclass(frozen=True)
class Bayes:
    """Bayes estimates in a `Study`: one posterior for each replicate, and one estimate for each loss.

    Parameters
    ----------
    prior, method : as in `jaxrel.posterior`.
    losses : by default squared error.
    interval : ``"equal-tailed"`` or ``"hpd"``, used if the study has a ``level``.
    family : the family to fit, if not the one that the study simulates.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> estimators = {"mine": Bayes({"rate": dist.Gamma(2.0, 1.0)}, [rel.losses.SquaredError(), rel.losses.Linex(1.0)])}
    >>> rel.Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.TypeII(20, 10)], estimators, ["rate"], 1000)
    Study(1 cells of 1,000 replicates, 2 estimates of 1 targets)
    """

    prior: PriorLike
    losses: Sequence[Loss] = (SquaredError(),)
    method: Method | None = None
    interval: str = "equal-tailed"
    family: Model | None = None


@takes_model
@dataclasses.dataclass(frozen=True)
class EBayes:
    """`e_bayes` as an estimator in a `Study`.

    Parameters
    ----------
    prior, hyper, nodes, tolerance : as in `e_bayes`.
    losses, method, interval, family : as in `Bayes`. An interval's limits are averaged over the hyperparameters.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> estimators = {"mine": EBayes(lambda h: {"rate": dist.Gamma(2.0, h["b"])}, {"b": dist.Uniform(0.0, 4.0)})}
    >>> rel.Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.TypeII(20, 10)], estimators, ["rate"], 1000)
    Study(1 cells of 1,000 replicates, 1 estimates of 1 targets)
    """

    prior: Callable[[dict[str, Array]], PriorLike]
    hyper: Mapping[str, object]
    losses: Sequence[Loss] = (SquaredError(),)
    method: Method | None = None
    interval: str = "equal-tailed"
    family: Model | None = None
    nodes: int | None = None
    tolerance: float = 1e-5


AnyEstimator = MaximumLikelihood | MaximumSpacing | LeastSquares | MinimumDistance | Estimator | Bayes | EBayes


class Setting(NamedTuple):
    """What an estimator must know of its study."""

    simulated: FullModel
    targets: list[TargetLike]
    plans: list[FullPlan]
    example: Callable[[FullPlan], LifeData]
    """The shapes of a plan's data."""
    level: Any


def resolved_for(model: FullModel, plans: list[FullPlan]) -> FullModel:
    """The traced model, checked against the conditions of every plan."""
    if not model.needs:
        return model
    for plan in plans:
        model.resolved(plan.conditions)
    return model.resolved(concatenate([only(plan.conditions, model.needs) for plan in plans]))


def prepare_estimator(given: object, study: Setting) -> Prepared:
    if not isinstance(given, AnyEstimator):
        raise ValueError(
            f"an estimator is MaximumLikelihood(), Bayes(prior), Estimator(function) or their like, not {quoted(given)}"
        )
    family = study.simulated if given.family is None else given.family
    family = resolved_for(traced_model(family), study.plans)
    # A built-in model takes any built-in plan's data, and tracing every plan would be slow.
    for plan in (x for x in study.plans if isinstance(x, UserPlan) or not family.lives):
        family = family.traced_for(study.example(plan))
    for plan in study.plans if family.lots else ():
        traced_plan(plan, family)
    if family.lots or study.simulated.lots:
        for event in (target for target in study.targets if isinstance(target, Event)):
            raise ValueError(f"a study cannot score {event!r} for units in lots")
    warn_of_pooling(family, study.simulated.needs)
    check_free(family)
    return _bayesian(given, family, study) if isinstance(given, Bayes | EBayes) else _classical(given, family, study)


def _criterion(given: _Resampled, study: Setting) -> Criterion | None:
    if isinstance(given, MaximumSpacing):
        return Spacings(given.ties)
    if isinstance(given, LeastSquares):
        return Squares(_true_or_false(given.weighted, "weighted"))
    if isinstance(given, MinimumDistance):
        return Distance(given.kind)
    return Own.of(given.function, study.example(study.plans[0])) if isinstance(given, Estimator) else None


def _true_or_false(value: bool, name: str) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {quoted(value)}")
    return bool(value)


def _classical(given: Any, family: FullModel, study: Setting) -> Classical:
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


def _bayesian(given: Bayes | EBayes, family: FullModel, study: Setting) -> Bayesian:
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
