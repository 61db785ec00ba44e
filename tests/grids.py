"""Three small posteriors on dense grids, in NumPy and SciPy alone, as references for studies of a prior."""

import functools
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jaxrel as rel
from jaxrel import families, models, targets, terms

TIME = np.array([0.4, 0.7, 0.9, 1.1, 1.3, 1.6, 2.0, 2.0, 0.3, 0.6])
FAILED = np.array([1, 1, 1, 1, 1, 1, 0, 1, 1, 0], bool)
COUNT = np.array([1, 1, 2, 1, 1, 1, 3, 1, 1, 1.0])
X = np.array([0, 0, 0, 0, 0, -1, -1, -1, 1, 1.0])


class Grid(NamedTuple):
    model: object
    data: object
    prior: dict
    target: object
    points: dict
    """Each parameter, on the grid's axes."""
    log_priors: dict
    """Of each parameter, times the length of its cell."""
    terms: np.ndarray
    """The log-likelihood of one unit in each row, along a last axis."""
    values: np.ndarray
    """Of the target."""

    @property
    def log_likelihood(self):
        return self.terms @ COUNT

    @property
    def log_prior(self):
        return sum(self.log_priors.values())

    def log_evidence(self, extra=0.0):
        return special.logsumexp(self.log_likelihood + self.log_prior + extra)

    def mean(self, values=None, extra=0.0):
        """With ``extra`` added to the log posterior."""
        weights = np.exp(self.log_likelihood + self.log_prior + extra - self.log_evidence(extra))
        return np.sum(weights * (self.values if values is None else values))


def _axis(low, high, law, positive=True, size=401):
    u, step = np.linspace(low, high, size, retstep=True)
    return (np.exp(u), law.logpdf(np.exp(u)) + u + np.log(step)) if positive else (u, law.logpdf(u) + np.log(step))


def _terms(law):
    with np.errstate(all="ignore"):
        return np.maximum(np.where(FAILED, law.logpdf(TIME), law.logsf(TIME)), -1e6)


@functools.cache
def grid(name):
    data, mission = rel.LifeData.from_times(TIME, FAILED, COUNT), targets.reliability(1.0)
    if name == "exponential":
        rate, log_prior = _axis(-8, 4, stats.gamma(2.0, scale=1 / 3), size=20_001)
        given = families.exponential, data, {"rate": dist.Gamma(2.0, 3.0)}, mission
        return Grid(
            *given, {"rate": rate}, {"rate": log_prior}, _terms(stats.expon(0, 1 / rate[:, None])), np.exp(-rate)
        )
    if name == "Weibull":
        (shape, first), (scale, second) = _axis(-2, 2.5, stats.gamma(4.0, scale=0.5)), _axis(-2, 4, stats.lognorm(0.7))
        shape, first = shape[:, None], first[:, None]
        given = families.weibull, data, {"shape": dist.Gamma(4.0, 2.0), "scale": dist.LogNormal(0.0, 0.7)}, mission
        law = stats.weibull_min(shape[..., None], scale=scale[:, None])
        points, priors = {"shape": shape, "scale": scale}, {"shape": first, "scale": second}
        return Grid(*given, points, priors, _terms(law), np.exp(-(scale**-shape)))
    names = "rate.intercept", "rate.x"
    (level, first), (slope, second) = (_axis(-4.5, 4.5, stats.norm(0.0, 1.0), False, 901) for _ in names)
    level, first = level[:, None], first[:, None]
    model = models.Regression(families.exponential, rate=terms.Linear("x"))
    data = rel.LifeData.from_times(TIME, FAILED, COUNT, covariates={"x": X})
    given = model, data, dict.fromkeys(names, dist.Normal(0.0, 1.0)), mission.at(x=0.5)
    points, priors = (dict(zip(names, pair, strict=True)) for pair in ((level, slope), (first, second)))
    law = stats.expon(0, np.exp(-(level[..., None] + slope[:, None] * X)))
    return Grid(*given, points, priors, _terms(law), np.exp(-np.exp(level + 0.5 * slope)))


NAMES = ["exponential", "Weibull", "regression"]
