"""Planning a test, and the decisions that follow from a life: demonstration, acceptance and replacement."""

from jaxrel.planning._acceptance import Assurance, assurance, operating_characteristic
from jaxrel.planning._demonstration import Demonstration, demonstration, total_time
from jaxrel.planning._information import bias, information, variance
from jaxrel.planning._removals import OptimalRemovals, optimal_removals
from jaxrel.planning._replacement import Replacement, replacement
from jaxrel.planning._search import OptimalPlan, optimal_plan
from jaxrel.planning._simulated import SampleSize, critical_value, sample_size

__all__ = [
    "Assurance",
    "Demonstration",
    "OptimalPlan",
    "OptimalRemovals",
    "Replacement",
    "SampleSize",
    "assurance",
    "bias",
    "critical_value",
    "demonstration",
    "information",
    "operating_characteristic",
    "optimal_plan",
    "optimal_removals",
    "replacement",
    "sample_size",
    "total_time",
    "variance",
]
