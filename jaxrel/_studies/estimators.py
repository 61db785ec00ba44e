"""The estimators that a study compares, as the user writes them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.checks import true_or_false
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import internal, is_concrete
from jaxrel._data.life_data import LifeData
from jaxrel._data.reshaping import without_padding
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.classical.criteria import own_criterion, ranks
from jaxrel._inference.classical.criteria.distances import Distance
from jaxrel._inference.classical.criteria.own import Own
from jaxrel._inference.classical.criteria.spacings import Spacings
from jaxrel._inference.classical.criteria.squares import Squares
from jaxrel._inference.classical.estimators import divergence
from jaxrel._inference.classical.fit import Fit, fitted
from jaxrel._inference.statistic import Function
from jaxrel._model.full import FullModel
from jaxrel._model.model import Model
from jaxrel._model.ready import traced_model
from jaxrel._seam import criterion as criteria
from jaxrel._seam.by_criterion import ByCriterion
from jaxrel.losses import Loss, SquaredError
from jaxrel.priors._prior import PriorLike


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClassicalEstimator:
    resamples: int = 1000
    bias_corrected: bool | str = False

    if TYPE_CHECKING:

        @property
        def interval(self) -> str: ...

        @property
        def family(self) -> Model | None: ...

    @internal
    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion | None:
        """None for the likelihood. ``example`` has the shapes of the data."""
        return None


@takes_model
@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(ClassicalEstimator):
    """The MLE as an estimator in a `Study`.

    Parameters
    ----------
    interval : any kind of `Fit.interval`, used if the study has a ``level``.
    family : the family to fit, if not the one that the study simulates.
    resamples : refits in each replicate, for a bootstrap interval or a bias correction.
    bias_corrected : if true, report `Fit.bias_corrected` in place of the plain estimate, and if ``"cox-snell"``,
        `Fit.cox_snell`. Intervals stay as they are.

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
class MaximumSpacing(ClassicalEstimator):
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

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion:
        return Spacings(self.ties)


@takes_model
@dataclasses.dataclass(frozen=True)
class LeastSquares(ClassicalEstimator):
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

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion:
        return Squares(true_or_false(self.weighted, "weighted"))


@takes_model
@dataclasses.dataclass(frozen=True)
class MinimumDistance(ClassicalEstimator):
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

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion:
        return Distance(self.kind)


@takes_model
@dataclasses.dataclass(frozen=True)
class Estimator(ClassicalEstimator):
    """Your own estimator: a ``jax.numpy`` function from the data to a dict of the free parameters.

    In a study it may estimate the targets themselves. It then returns a number for the only target, or a dict from
    each target's label to one. Give ``(estimate, low, high)`` in place of a number for limits of your own.

    Weigh each time by its count: simulated data may hold unused rows with a count of 0, and a function that these
    affect is refused. A NaN, or a value outside its parameter's range, counts as failed.

    Parameters
    ----------
    function : the estimator.
    interval : for an estimator of the parameters: ``"bootstrap"``, ``"pivotal"`` or ``"exact"``.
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

    function: Function
    interval: str = "bootstrap"
    family: Model | None = None

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion:
        return Own.of(self.function, example)

    def fit(self, family: Model, data: Data) -> Fit:
        """Fit ``family`` to one test's ``data``. The `Fit` gives targets, bootstrap intervals and a bias correction."""
        return _fit_without_padding(self, family, data)


def _fit_without_padding(estimator: ClassicalEstimator, family: Model, data: Data) -> Fit:
    data = (model := traced_model(family)).read_data(data)
    data = without_padding(data) if isinstance(data, LifeData) and is_concrete(data) else data
    return fitted(model, data, estimator.criterion(model.for_data(data), data))


@takes_model
@dataclasses.dataclass(frozen=True)
class Criterion(ClassicalEstimator):
    """Your own criterion, to be minimised: a ``jax.numpy`` function of ``(data, params)``.

    It is an estimator in a `Study`, `fit` applies it to one test, and `as_likelihood` makes it part of a posterior.
    Write it as a sum over the units, and weigh each time by its count. Standard errors then come from the sandwich,
    which takes the units as independent. A criterion of ranks or spacings needs the bootstrap instead.

    Parameters
    ----------
    function : the criterion.
    interval : any kind of `Fit.interval` but ``"profile"``.
    family, resamples, bias_corrected : as in `MaximumLikelihood`.

    Examples
    --------
    >>> from jaxrel import families
    >>> squares = Criterion(lambda data, params: data.exact.count @ (data.exact.time - 1 / params["rate"]) ** 2)
    >>> print(f"{squares.fit(families.exponential, LifeData.from_times([1.0, 3.0])).params['rate']:.2f}")
    0.50
    """

    function: own_criterion.Function
    interval: str = "wald"
    family: Model | None = None

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion:
        return own_criterion.OwnCriterion.of(self.function, model, example)

    def fit(self, family: Model, data: Data) -> Fit:
        """Fit ``family`` to one test's ``data``."""
        return _fit_without_padding(self, family, data)

    def as_likelihood(self, family: Model, data: Data) -> Model:
        """``family`` with exp(-criterion) for its likelihood, for `jaxrel.posterior` or `Bayes`.

        ``data`` are any of the kind that it will be given. The criterion's scale sets the weight of the data against
        the prior, and so the width of the posterior.
        """
        data = (model := traced_model(family)).read_data(data)
        own = own_criterion.OwnCriterion.of(self.function, model := model.for_data(data), data)
        if isinstance(data, LifeData):
            own.check_padding(model, data)
        return ByCriterion.of(model, own)


@takes_model
@dataclasses.dataclass(frozen=True)
class MinimumDivergence(ClassicalEstimator):
    """`minimum_divergence` as an estimator in a `Study`.

    Parameters
    ----------
    alpha : as in `minimum_divergence`.
    interval, family, resamples, bias_corrected : as in `Criterion`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> MinimumDivergence(0.5).as_likelihood(rel.families.weibull)
    weibull by minimum density power divergence(shape, scale)
    """

    alpha: float
    interval: str = "wald"
    family: Model | None = None

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion | None:
        return divergence(self.alpha)

    def as_likelihood(self, family: Model) -> Model:
        """``family`` with the divergence in place of its likelihood, for a robust posterior (Ghosh and Basu, 2016)."""
        own = divergence(self.alpha)
        return ByCriterion.of(traced_model(family), own) if own else family


@takes_model
@dataclasses.dataclass(frozen=True)
class RankRegression(ClassicalEstimator):
    """`rank_regression` as an estimator in a `Study`.

    Parameters
    ----------
    direction, positions : as in `rank_regression`.
    interval : ``"pivotal"`` or ``"bootstrap"``.
    family, resamples, bias_corrected : as in `MaximumLikelihood`.

    Examples
    --------
    >>> RankRegression("y").interval
    'pivotal'
    """

    direction: str = "x"
    positions: str = "benard"
    interval: str = "pivotal"
    family: Model | None = None

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion:
        return ranks.RankRegression(self.direction, self.positions)


@takes_model
@dataclasses.dataclass(frozen=True)
class CorrectedShape(ClassicalEstimator):
    """`corrected_shape` as an estimator in a `Study`.

    Parameters
    ----------
    interval, family, resamples, bias_corrected : as in `RankRegression`.

    Examples
    --------
    >>> CorrectedShape().interval
    'pivotal'
    """

    interval: str = "pivotal"
    family: Model | None = None

    def criterion(self, model: FullModel, example: Data) -> criteria.Criterion:
        return ranks.CorrectedShape()


@dataclasses.dataclass(frozen=True)
class Test:
    """A test of a hypothesis, among a `Study`'s estimators. `StudyResult.tests` gives its power.

    Parameters
    ----------
    function : a ``jax.numpy`` function from the data to a p-value, written as for an `Estimator`. It may fit models.
    size : the test rejects if the p-value is no larger than this.

    Examples
    --------
    >>> import jaxrel as rel
    >>> def is_exponential(data):
    ...     fits = rel.mle(rel.families.exponential, data), rel.mle(rel.families.weibull, data)
    ...     return rel.likelihood_ratio_test(*fits).p_value
    >>> truth, plans = {"shape": 1.5, "scale": 1.0}, [rel.plans.TypeII(30, 20)]
    >>> rel.Study(rel.families.weibull, truth, plans, {"LR": Test(is_exponential)}, [], replicates=1000)
    Study(1 cells of 1,000 replicates, 1 tests)
    """

    __test__ = False
    """Keeps pytest from collecting it."""

    function: Function
    size: float = 0.05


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


AnyEstimator = ClassicalEstimator | Bayes | EBayes | Test
