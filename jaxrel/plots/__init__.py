"""Plots. Each takes a matplotlib ``ax``, or makes one, and returns it."""

from jaxrel.plots._curves import hazard, overview, probability, reliability
from jaxrel.plots._levels import life_stress, residuals
from jaxrel.plots._parameters import likelihood_contour, prior_and_posterior, trace
from jaxrel.plots._returns import returns
from jaxrel.plots._sweeps import sensitivity, study

__all__ = [
    "hazard",
    "life_stress",
    "likelihood_contour",
    "overview",
    "prior_and_posterior",
    "probability",
    "reliability",
    "residuals",
    "returns",
    "sensitivity",
    "study",
    "trace",
]
