"""What a posterior method supplies."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.batching import map_alike
from jaxrel._core.arrays import ByName
from jaxrel._core.record import Record, internal
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.marginal import Marginal
from jaxrel._inference.estimate import Checked
from jaxrel._model.params import Params
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity


class Solution(Record):
    """A posterior as one method holds it."""

    code: Array

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        raise NotImplementedError

    def marginal(self, problem: Problem, quantity: Quantity) -> Marginal:
        """A plain call reaches this outside any program, so it should do its work in programs of its own."""
        raise NotImplementedError

    def sample(self, problem: Problem, key: Array, count: int) -> tuple[dict[str, Array], Array]:
        """Random draws of the `free_values`, and a status."""
        raise NotImplementedError

    def weighted_points(self, problem: Problem) -> tuple[Array, Array]:
        """The free parameters, with shape (points, parameters), and the logarithms of weights that add up to 1."""
        raise NotImplementedError

    def log_evidence(self, problem: Problem) -> Checked:
        raise NotImplementedError


def free_values(problem: Problem, params: Params) -> ByName:
    return {name: params[name] for name in problem.model.free}


def free_vector(problem: Problem, params: Params) -> Array:
    return jnp.stack([params[name] for name in problem.model.free])


def draws_of_parts(problem: Problem, points: list[Array], parts: Array) -> ByName:
    """The parameters of each draw, from its point under each part of the prior and the part that it comes from."""

    def values(part: Problem, x: Array) -> ByName:
        chart = part.chart()
        return jax.vmap(lambda point: free_values(problem, chart.params(point)))(x)

    found = map_alike(lambda pair: values(*pair), list(zip(problem.parts(), points, strict=True)))
    return jax.tree.map(lambda *leaves: lax.select_n(parts.astype(jnp.int32), *leaves), *found)


class Method(Record):
    """A way to compute a posterior. See `jaxrel.methods`.

    >>> import jaxrel as rel
    >>> isinstance(rel.methods.Lindley(), Method)
    True
    """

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
