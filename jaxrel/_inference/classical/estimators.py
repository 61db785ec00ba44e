"""Maximum likelihood and its rivals, as the user calls them."""

from jaxrel._core.arrays import Data
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_scalar, is_concrete
from jaxrel._data.life_data import LifeData
from jaxrel._data.reshaping import one_failure_a_row
from jaxrel._inference.classical.criteria.distances import Distance
from jaxrel._inference.classical.criteria.divergence import Divergence
from jaxrel._inference.classical.criteria.ranks import CorrectedShape, RankRegression
from jaxrel._inference.classical.criteria.spacings import Spacings
from jaxrel._inference.classical.criteria.squares import Squares
from jaxrel._inference.classical.fit import Fit, fitted
from jaxrel._model.model import Model


@takes_model
def mle(family: Model, data: Data) -> Fit:
    """Fit a family by maximum likelihood. No starting values are needed.

    Data with no finite maximum give NaN, a `Status` and, outside ``jit`` and ``vmap``, a warning.

    Parameters
    ----------
    family, data : any model, and data of its kind.

    Examples
    --------
    >>> from jaxrel import datasets, families
    >>> fit = mle(families.weibull, datasets.nist_8413())
    >>> print(f"{fit.params['shape']:.4f}")
    1.7208
    """
    return fitted(family, data, None)


@takes_model
def mps(family: Model, data: LifeData, ties: str = "density") -> Fit:
    """Fit by maximum product of spacings, which stays bounded where a threshold makes the likelihood infinite.

    Each timed failure gives F(x_i) - F(x_(i-1)) in place of its density, and the last also gives R(x_m). Censored
    units enter as in the likelihood. Spacings are taken within each set of conditions.

    Parameters
    ----------
    family, data : a family or a model of life data, and `LifeData`.
    ties : ``"density"`` puts the density in place of a spacing of 0, as Cheng and Amin (1983) do. ``"share"`` lets tied
        failures share the spacing before them, as SciPy does.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = mps(rel.families.exponential, rel.LifeData.from_times([2.0]))
    >>> print(f"{fit.estimate(rel.targets.quantile(0.5)):.3f}")
    2.000
    """
    return fitted(family, data, Spacings(ties))


@takes_model
def least_squares(family: Model, data: LifeData, weighted: bool = False) -> Fit:
    """Fit by least squares between F at each timed failure and its expectation, i / (n + 1) in a complete sample.

    Under censoring the expectation is that of progressive Type-II order statistics with the same numbers at risk.
    ``weighted`` divides each square by its variance. Ranks are taken within each set of conditions.

    Parameters
    ----------
    family, data : a family or a model of life data, and `LifeData`.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = least_squares(rel.families.exponential, rel.LifeData.from_times([2.0]))
    >>> print(f"{fit.estimate(rel.targets.quantile(0.5)):.3f}")
    2.000
    """
    return fitted(family, data, Squares(bool(weighted)))


@takes_model
def minimum_distance(family: Model, data: LifeData, kind: str = "cvm") -> Fit:
    """Fit a complete sample by the least distance between it and the family. Intervals need the bootstrap.

    Parameters
    ----------
    family, data : a family or a model of life data, and `LifeData` with no censoring.
    kind : ``"cvm"`` for Cramer-von Mises, ``"ad"`` for Anderson-Darling, ``"right-ad"`` for its right-tail version, or
        ``"percentile"`` for least squares between the i-th failure and the quantile at i / (n + 1).

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = minimum_distance(rel.families.exponential, rel.LifeData.from_times([2.0]))
    >>> print(f"{fit.estimate(rel.targets.quantile(0.5)):.3f}")
    2.000
    """
    if kind == "percentile" and isinstance(data, LifeData) and is_concrete(data):
        data = one_failure_a_row(data)
    return fitted(family, data, Distance(kind))


@takes_model
def rank_regression(family: Model, data: LifeData, direction: str = "x", positions: str = "benard") -> Fit:
    """Fit a straight line to the failures on probability paper, by least squares. `Fit.r_squared` says how well.

    Suspensions adjust the ranks by Johnson's rule, and tied failures each have a rank. Intervals are ``"pivotal"``.

    Parameters
    ----------
    family, data : a family that has a paper, such as the Weibull or the lognormal, and timed failures and suspensions.
    direction : ``"x"`` minimises the errors in time, and ``"y"`` those in the ranks.
    positions : ``"benard"`` for the median ranks (i - 0.3) / (n + 0.4), or ``"exact"``.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rank_regression(rel.families.weibull, rel.LifeData.from_times([16, 34, 53, 75, 93, 120]), "y", "exact")
    >>> print(f"{fit.params['shape']:.3f}")
    1.430
    """
    if isinstance(data, LifeData) and is_concrete(data):
        data = one_failure_a_row(data)
    return fitted(family, data, RankRegression(direction, positions))


@takes_model
def corrected_shape(family: Model, data: LifeData) -> Fit:
    """The Weibull's MLE, with the bias of a small sample taken out of its shape by Ross's (1994, 1996) factors.

    For n failures and no suspension the factor is (n - 2) / (n - 0.68). For r failures among n units it is
    1 / (1 + 1.37 / (r - 1.92) sqrt(n / r)). The scale is the MLE's. Intervals are ``"pivotal"``.

    Parameters
    ----------
    family, data : `families.weibull`, and three or more timed failures with any suspensions.

    Examples
    --------
    >>> import jaxrel as rel
    >>> print(f"{corrected_shape(rel.families.weibull, rel.datasets.nist_8413()).params['shape']:.3f}")
    1.388
    """
    return fitted(family, data, CorrectedShape())


@takes_model
def minimum_divergence(family: Model, data: LifeData, alpha: float) -> Fit:
    """Fit by the least density power divergence, which gives little weight to outliers. Errors are by the sandwich.

    Parameters
    ----------
    family, data : a family or a model of life data. Its failures are all timed, or all found at common inspections, or
        each unit was inspected once.
    alpha : 0 is maximum likelihood. Up to about 1, a larger one is more robust and less efficient.

    Examples
    --------
    >>> import jaxrel as rel
    >>> data = rel.LifeData.from_times([0.2, 0.5, 0.7, 1.1, 1.6, 2.4, 500.0])
    >>> [round(1 / float(minimum_divergence(rel.families.exponential, data, a).params["rate"])) for a in (0, 0.5)]
    [72, 1]
    """
    return fitted(family, data, divergence(alpha))


def divergence(alpha: float) -> Divergence | None:
    return None if is_concrete(alpha) and as_scalar(alpha, "alpha") == 0 else Divergence(alpha)
