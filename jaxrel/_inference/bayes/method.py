"""What a posterior method supplies."""

from typing import ClassVar

from jax import Array

from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.marginal import Marginal
from jaxrel._inference.estimate import Checked
from jaxrel._model.targets import Quantity
from jaxrel._numerics.record import Record, internal
from jaxrel._seam.problem import Problem


class Solution(Record):
    """A posterior as one method holds it."""

    code: Array

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        raise NotImplementedError

    def marginal(self, problem: Problem, quantity: Quantity) -> Marginal:
        """A plain call reaches this outside any program, so it should do its work in programs of its own."""
        raise NotImplementedError

    def log_evidence(self, problem: Problem) -> Checked:
        raise NotImplementedError


class Method(Record):
    """A way to compute a posterior. See `jaxrel.methods`."""

    random: ClassVar[bool] = False
    has_quantiles: ClassVar[bool] = True

    @internal
    def check(self, problem: Problem) -> None:
        """Raise if the method does not apply."""

    @internal
    def adapted(self, problem: Problem) -> "Method":
        """The method with any settings that depend on the kind of problem."""
        return self

    @property
    @internal
    def heavy(self) -> bool:
        """Whether one posterior is enough work to keep a core busy."""
        return False

    @internal
    def solve(self, problem: Problem, key: Array | None) -> Solution:
        raise NotImplementedError

    @internal
    def refined(self) -> "Method | None":
        """A more accurate setting, to try outside ``jit`` when this one misses its tolerance."""
        return None

    @internal
    def solve_again(self, problem: Problem, coarse: Solution) -> Solution:
        """The solution of a `refined` method, which may build on the one before."""
        return self.solve(problem, None)

    @internal
    def first_pass(self, problem: Problem, quantiles: bool) -> "Method | None":
        """A lean way to expectations, and perhaps quantiles. It gives INACCURATE wherever this method is needed."""
        return None

    @internal
    def passes(self, parameters: int) -> int:
        """Roughly how often one posterior evaluates the likelihood, which tells how much to optimise its program."""
        return 2000
