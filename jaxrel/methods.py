"""Ways to compute a posterior. Each gives the same calls back."""

from typing import TYPE_CHECKING, Any

from jaxrel._inference.lindley import Lindley
from jaxrel._inference.mcmc.method import NUTS, Metropolis
from jaxrel._inference.method import Method
from jaxrel._inference.quadrature.method import Quadrature
from jaxrel._inference.tierney_kadane import TierneyKadane

if TYPE_CHECKING:
    from jaxrel._inference.mcmc.random_walk import RandomWalk

__all__ = ["NUTS", "Lindley", "Method", "Metropolis", "Quadrature", "RandomWalk", "TierneyKadane"]


def __getattr__(name: str) -> Any:
    if name != "RandomWalk":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # It subclasses NumPyro's kernel, and NumPyro is slow to import.
    from jaxrel._inference.mcmc.random_walk import RandomWalk

    return RandomWalk
