"""Plots. Each takes a matplotlib ``ax``, or makes one, and returns it."""

from jaxrel.plots._curves import hazard, overview, probability, reliability
from jaxrel.plots._levels import life_stress, residuals
from jaxrel.plots._lots import lot_effects
from jaxrel.plots._parameters import autocorrelation, likelihood_contour, prior_and_posterior, profile_likelihood, trace
from jaxrel.plots._predictive import predictive
from jaxrel.plots._priors import sensitivity
from jaxrel.plots._processes import histories, mean_cumulative, paths
from jaxrel.plots._returns import returns
from jaxrel.plots._samples import densities, pp, qq, total_time_on_test
from jaxrel.plots._sweeps import study

__all__ = [
    "autocorrelation",
    "densities",
    "hazard",
    "histories",
    "life_stress",
    "likelihood_contour",
    "lot_effects",
    "mean_cumulative",
    "overview",
    "paths",
    "pp",
    "predictive",
    "prior_and_posterior",
    "probability",
    "profile_likelihood",
    "qq",
    "reliability",
    "residuals",
    "returns",
    "sensitivity",
    "study",
    "total_time_on_test",
    "trace",
]
