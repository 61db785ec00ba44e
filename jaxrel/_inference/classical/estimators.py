"""Maximum likelihood and its rivals, as the user calls them."""

from jaxrel._core.arrays import Data
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete
from jaxrel._data.life_data import LifeData
from jaxrel._data.reshaping import one_failure_a_row
from jaxrel._inference.classical.criteria.distances import Distance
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
