"""Priors that NumPyro lacks.

A prior is a dict with one entry for each free parameter. An entry is a NumPyro distribution,
`Power`, `Flat`, `PlugIn`, `On`, or a function from the other parameters to a distribution. An entry that is no
parameter, but that such a function reads, is a hyperparameter with a posterior of its own. A prior may
instead be one function from the parameter dict to the joint log density, or `Joint`, `Jeffreys` or `Earlier`.
"""

from jaxrel.priors._on import On
from jaxrel.priors._prior import Flat, PlugIn, Power
from jaxrel.priors._whole import Earlier, Jeffreys, Joint

__all__ = ["Earlier", "Flat", "Jeffreys", "Joint", "On", "PlugIn", "Power"]
