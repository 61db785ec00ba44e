"""Lifetime distributions, and the record that defines a new one."""

from jaxrel._model.exponent import Exponent
from jaxrel._model.family import Family
from jaxrel._model.real_line import RealLineFamily
from jaxrel.families._birnbaum_saunders import birnbaum_saunders
from jaxrel.families._burr12 import burr12, loglogistic, lomax
from jaxrel.families._exponentiated import ehtd, exponentiated_weibull, inverse_exponential, inverse_weibull
from jaxrel.families._flexible import piecewise_exponential, spline
from jaxrel.families._gamma import gamma
from jaxrel.families._generalized_gamma import generalized_gamma
from jaxrel.families._gompertz import gompertz
from jaxrel.families._inverse_gaussian import inverse_gaussian
from jaxrel.families._kumaraswamy import kie, kumaraswamy_inverse_rayleigh
from jaxrel.families._lognormal import lognormal
from jaxrel.families._real_line import logistic, normal, smallest_extreme_value
from jaxrel.families._weibull import exponential, rayleigh, weibull, weibull_rate
from jaxrel.models import Shifted

weibull3, exponential2 = Shifted(weibull), Shifted(exponential)

__all__ = [
    "Exponent",
    "Family",
    "RealLineFamily",
    "birnbaum_saunders",
    "burr12",
    "ehtd",
    "exponential",
    "exponential2",
    "exponentiated_weibull",
    "gamma",
    "generalized_gamma",
    "gompertz",
    "inverse_exponential",
    "inverse_gaussian",
    "inverse_weibull",
    "kie",
    "kumaraswamy_inverse_rayleigh",
    "logistic",
    "loglogistic",
    "lognormal",
    "lomax",
    "normal",
    "piecewise_exponential",
    "rayleigh",
    "smallest_extreme_value",
    "spline",
    "weibull",
    "weibull3",
    "weibull_rate",
]
