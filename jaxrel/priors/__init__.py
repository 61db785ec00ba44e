"""Priors that NumPyro lacks.

A prior is a dict with one entry for each free parameter. An entry is a NumPyro distribution,
`Power`, `Flat`, `PlugIn`, or a function from the other parameters to a distribution. An entry that is no
parameter, but that such a function reads, is a hyperparameter with a posterior of its own. A prior may
instead be one function from the parameter dict to the joint log density.
"""

from jaxrel.priors._prior import Flat, PlugIn, Power

__all__ = ["Flat", "PlugIn", "Power"]
