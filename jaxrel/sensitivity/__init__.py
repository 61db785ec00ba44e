"""How much the prior matters, and how to choose one.

``jax.grad`` works on any estimate; these are the common uses, ready made. Hyperparameters are
named after the prior: in ``{"k": dist.Gamma(9.0, 3.0)}`` they are ``"k.concentration"`` and
``"k.rate"``. For any other prior, pass a function from a dict of hyperparameters to the prior,
and their values as ``hyper``.
"""

from jaxrel.sensitivity._cases import cases
from jaxrel.sensitivity._contamination import Contamination, contamination
from jaxrel.sensitivity._derivatives import Derivatives, derivatives
from jaxrel.sensitivity._evidence import compare
from jaxrel.sensitivity._fitting import FittedPrior, Statement, elicit, empirical_bayes
from jaxrel.sensitivity._influence import influence
from jaxrel.sensitivity._local import grid, table
from jaxrel.sensitivity._measures import measures, study_table
from jaxrel.sensitivity._power import power_scaling
from jaxrel.sensitivity._risk import risk
from jaxrel.sensitivity._robust import Extremes, extremes
from jaxrel.sensitivity._study_grid import study_grid

__all__ = [
    "Contamination",
    "Derivatives",
    "Extremes",
    "FittedPrior",
    "Statement",
    "cases",
    "compare",
    "contamination",
    "derivatives",
    "elicit",
    "empirical_bayes",
    "extremes",
    "grid",
    "influence",
    "measures",
    "power_scaling",
    "risk",
    "study_grid",
    "study_table",
    "table",
]
