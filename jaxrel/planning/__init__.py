"""Planning a test from guessed parameter values, by the large-sample variance of the MLE."""

from jaxrel.planning._information import information, variance
from jaxrel.planning._search import OptimalPlan, optimal_plan

__all__ = ["OptimalPlan", "information", "optimal_plan", "variance"]
