"""Models for units that run under different conditions. One goes wherever a family does.

Each has a family's ``parameters``, ``free`` and ``fix``. Its parameters are named scalars, so priors and targets
work as they do for a family, and ``target.at(...)`` picks the conditions.
"""

from jaxrel.models._groups import Groups
from jaxrel.models._partial import PartiallyAccelerated
from jaxrel.models._regression import Regression

__all__ = ["Groups", "PartiallyAccelerated", "Regression"]
