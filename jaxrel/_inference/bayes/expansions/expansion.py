"""What the two analytic approximations share."""

import jax.numpy as jnp
from jax import Array

from jaxrel._core.status import worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.method import Solution
from jaxrel._inference.bayes.tails import Tails
from jaxrel._inference.estimate import Checked
from jaxrel._seam.problem import Problem
from jaxrel.targets._base import Quantity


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
        return Checked(self.laplace, jnp.zeros((), jnp.int32))
