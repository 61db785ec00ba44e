"""What a posterior method supplies."""

from typing import ClassVar, Protocol

from jax import Array

from jaxrel._inference.estimate import Checked
from jaxrel._inference.integrand import Integrand
from jaxrel._inference.problem import Problem
from jaxrel._model.targets import Target
from jaxrel._numerics.record import Record


class Marginal(Protocol):
    """The posterior of one target, on the target's link scale."""

    def cdf(self, link: Array) -> Checked: ...

    def log_pdf(self, link: Array) -> Array: ...

    def quantile(self, p: Array) -> Checked: ...

    def shortest(self, level: Array) -> Checked:
        """The ends of the interval of probability ``level`` that is shortest on the target's own scale."""

    def mode(self) -> Checked:
        """The mode of the target's own density."""

    def absolute_deviation(self, link: Array) -> Array:
        """E|g - d| for the d with this link."""


class Solution(Record):
    """A posterior as one method holds it."""

    code: Array

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        raise NotImplementedError

    def marginal(self, problem: Problem, target: Target) -> Marginal:
        raise NotImplementedError

    def log_evidence(self, problem: Problem) -> Checked:
        raise NotImplementedError


class Method(Record):
    """A way to compute a posterior. See `jaxrel.methods`."""

    random: ClassVar[bool] = False
    has_quantiles: ClassVar[bool] = True

    def _check(self, problem: Problem) -> None:
        """Raise if the method does not apply."""

    def _solve(self, problem: Problem, key: Array | None) -> Solution:
        raise NotImplementedError

    def _refined(self) -> "Method | None":
        """A more accurate setting, to try outside ``jit`` when this one misses its tolerance."""
        return None
