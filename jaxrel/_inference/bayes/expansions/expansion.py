"""What the two analytic approximations share."""

from typing import ClassVar

from jax import Array

from jaxrel._core.record import internal
from jaxrel._core.status import no_flag, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Method, Solution
from jaxrel._inference.bayes.tails import Tails, second_mode
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.estimate import Checked
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity


class Expansion(Solution):
    """A local expansion gives a finite number even for an infinite expectation, so the tail scan looks at the tails."""

    tails: Tails
    laplace: Array
    """Laplace's approximation to the log evidence."""

    def _expect(self, problem: Problem, integrand: Integrand) -> Checked:
        raise NotImplementedError

    def link_variance(self, problem: Problem, quantity: Quantity) -> Array:
        """The first-order posterior variance of the target's link."""
        raise NotImplementedError

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        result = self._expect(problem, integrand)
        return result._replace(code=worst(self.tails.existence(problem, integrand), result.code))

    def log_evidence(self, problem: Problem) -> Checked:
        return Checked(self.laplace, no_flag())


class Expanding(Method):
    """A method whose solution is an `Expansion`."""

    has_quantiles = False
    needs_mle: ClassVar[bool] = False

    def solve(self, problem: Problem, key: Array | None) -> Expansion:
        return self.solve_knowing(problem, None, is_regular=False)

    @internal
    def solve_knowing(self, problem: Problem, optimum: Optimum | None, is_regular: bool) -> Expansion:
        """With the MLE, if that is known. A posterior ``is_regular`` if it is known to have one mode, and its means."""
        if is_regular:
            return self._expand(problem, Tails([None]), optimum)
        found = self._expand(problem, Tails.of(problem), optimum)
        return found._replace(code=worst(found.code, second_mode(problem)))

    def _expand(self, problem: Problem, tails: Tails, optimum: Optimum | None) -> Expansion:
        raise NotImplementedError
