"""Models of covariates, groups, lots, failure modes, subpopulations, systems, repairs and wear, and your own.

One goes wherever a family does.
Each has a family's ``parameters``, ``free`` and ``fix``, and its curves too if it needs no conditions. Parameters are
named scalars, so priors and targets work as they do for a family, and ``target.at(...)`` picks the conditions.
"""

from jaxrel._model.model import Hints, Model
from jaxrel.models._competing import CompetingRisks
from jaxrel.models._custom import Custom
from jaxrel.models._defective import Defective
from jaxrel.models._degradation import Degradation
from jaxrel.models._dependent import DependentRisks
from jaxrel.models._discrete import Discrete
from jaxrel.models._frailty import Frailty
from jaxrel.models._groups import Groups
from jaxrel.models._mixture import Mixture
from jaxrel.models._narrowed import Narrowed
from jaxrel.models._partial import PartiallyAccelerated
from jaxrel.models._random_effect import RandomEffect
from jaxrel.models._regression import Regression
from jaxrel.models._repairable import Repairable
from jaxrel.models._shared_effect import SharedEffect
from jaxrel.models._shifted import Shifted
from jaxrel.models._system import System

__all__ = [
    "CompetingRisks",
    "Custom",
    "Defective",
    "Degradation",
    "DependentRisks",
    "Discrete",
    "Frailty",
    "Groups",
    "Hints",
    "Mixture",
    "Model",
    "Narrowed",
    "PartiallyAccelerated",
    "RandomEffect",
    "Regression",
    "Repairable",
    "SharedEffect",
    "Shifted",
    "System",
]
