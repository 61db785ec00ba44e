"""The posterior predictive distribution."""

from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.status import worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Solution
from jaxrel._inference.estimate import Checked
from jaxrel._inference.prediction import Forecast
from jaxrel._seam.problem import Problem
from jaxrel.future._events import Event, OnePlus
from jaxrel.targets._quantity import Quantity


class Predictive(Forecast):
    problem: Problem
    solution: Solution

    @property
    def kind(self) -> str:
        return "posterior predictive"

    @property
    def data(self) -> Data:
        return self.fleet or self.problem.data

    def expect(self, event: Event, x: Array | None) -> Checked:
        wanted = Quantity(OnePlus(event, self.data, x), self.problem.model)
        value, code, error = self.solution.expect(self.problem, Integrand("value", wanted))
        return Checked((value - 1).clip(0, None if x is None else 1), worst(self.solution.code, code), error)
