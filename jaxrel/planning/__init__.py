"""Planning a test, and the decisions that follow from a life: demonstration, acceptance and replacement."""

from jaxrel.planning._acceptance import Assurance, assurance, operating_characteristic
from jaxrel.planning._demonstration import Demonstration, demonstration, total_time
from jaxrel.planning._information import information, variance
from jaxrel.planning._replacement import Replacement, replacement
from jaxrel.planning._search import OptimalPlan, optimal_plan

__all__ = [
    "Assurance",
    "Demonstration",
    "OptimalPlan",
    "Replacement",
    "assurance",
    "demonstration",
    "information",
    "operating_characteristic",
    "optimal_plan",
    "replacement",
    "total_time",
    "variance",
]
