"""The distances by which papers compare fitted families."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel import families
from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName, Pair
from jaxrel._data.life_data import is_weighted
from jaxrel._inference.checking.residuals import check_fit, on_hazard_scale
from jaxrel._inference.classical.criteria.distances import Ranks, is_censored, ordered_failures
from jaxrel._inference.classical.fit import Fit
from jaxrel._numerics import normal
from jaxrel._numerics.special import log1mexp
from jaxrel._seam.surface import Observed

if TYPE_CHECKING:
    from jaxrel._inference.bayes.posterior import Posterior

STATISTICS = ("ks", "ad", "cvm", "a_star", "w_star")


class Distances(NamedTuple):
    """The result of `distances`. A smaller distance is a closer fit.

    Parameters
    ----------
    ks, ks_p : the Kolmogorov-Smirnov statistic and its usual p-value. That ignores the fitting, so it is far too large.
    ad, cvm : the Anderson-Darling and Cramer-von Mises statistics.
    a_star, w_star : those two after Chen and Balakrishnan's (1995) transformation to normality.

    Examples
    --------
    >>> import jaxrel as rel
    >>> rel.distances(rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0])))._fields
    ('ks', 'ks_p', 'ad', 'cvm', 'a_star', 'w_star')
    """

    ks: float
    ks_p: float
    ad: float
    cvm: float
    a_star: float
    w_star: float


def distances(fit: Fit) -> Distances:
    """How far a ``fit`` lies from its data, which must be a complete sample.

    For a p-value that allows for the fitting, give `goodness_of_fit` the statistic's name. For censored data these
    statistics have no one definition, and `goodness_of_fit` has product-limit versions of three. Units
    under different conditions are pooled, each by its own fitted cdf.

    Examples
    --------
    >>> import jaxrel as rel
    >>> print(f"{distances(rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))).ks:.4f}")
    0.3935
    """
    from scipy.stats import kstwo

    check_fit(fit, "distances")
    if reason := why_undefined(fit):
        raise ValueError(reason)
    found = {name: float(value) for name, value in _statistics(fit.observed, fit.optimum.x).items()}
    return Distances(**found, ks_p=float(kstwo.sf(found["ks"], round(float(fit.data.units)))))


def why_undefined(fit: "Fit | Posterior") -> str:
    """Nothing, if the distances are defined."""
    if fit.family.is_discrete:
        return "the distances are defined for a continuous life, and this one is discrete"
    if is_censored(fit.data) or is_weighted(fit.data.exact):
        return (
            "the distances are defined for a complete sample, and these data are censored, truncated or weighted:"
            " goodness_of_fit has a test for censored data"
        )
    return ""


def statistics(observed: Observed, x: Array) -> ByName:
    # On the scale of the cumulative hazard, every unit has the standard exponential distribution.
    hazards = on_hazard_scale(observed, x)._replace(conditions=None)
    rows, ranks = ordered_failures(families.exponential, hazards)
    log_cdf, log_reliability = log1mexp(rows.time), -rows.time
    early = log_cdf < log_reliability
    scores = jnp.where(early, 1, -1) * normal.quantile(jnp.minimum(log_cdf, log_reliability))
    starred, n = _chen_balakrishnan(ranks, scores), ranks.total(1.0)
    return {
        "ks": ranks.kolmogorov_smirnov(jnp.exp(log_cdf)),
        "ad": ranks.anderson_darling(log_cdf, log_reliability),
        "cvm": ranks.cramer_von_mises(jnp.exp(log_cdf)),
        "a_star": starred[0] * (1 + 0.75 / n + 2.25 / n**2),
        "w_star": starred[1] * (1 + 0.5 / n),
    }


def _chen_balakrishnan(ranks: Ranks, scores: Array) -> Pair:
    """The two statistics of the normal scores, standardised by their own mean and standard deviation."""
    n = ranks.total(1.0)
    centred = scores - ranks.total(scores) / n
    z = centred / jnp.sqrt(ranks.total(centred**2) / (n - 1))
    log_cdf = normal.log_cdf(z)
    return ranks.anderson_darling(log_cdf, normal.log_cdf(-z)), ranks.cramer_von_mises(jnp.exp(log_cdf))


_statistics = program(statistics)
