"""Ways to compute a posterior. Each gives the same calls back."""

from typing import TYPE_CHECKING

from jaxrel._inference.bayes.expansions.lindley import Lindley
from jaxrel._inference.bayes.expansions.tierney_kadane import TierneyKadane
from jaxrel._inference.bayes.importance.method import Importance
from jaxrel._inference.bayes.mcmc.method import HMC, NUTS, Metropolis
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.quadrature.method import Quadrature

if TYPE_CHECKING:
    from jaxrel._inference.bayes.mcmc.random_walk import RandomWalk

__all__ = ["HMC", "NUTS", "Importance", "Lindley", "Method", "Metropolis", "Quadrature", "RandomWalk", "TierneyKadane"]


def __getattr__(name: str) -> type:
    if name != "RandomWalk":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # It subclasses NumPyro's kernel, and NumPyro is slow to import.
    from jaxrel._inference.bayes.mcmc.random_walk import RandomWalk

    return RandomWalk
