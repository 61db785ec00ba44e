"""The posterior of a tested lot's target, by adding a draw of the lot's effect to each draw of the parameters."""

import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import ByName
from jaxrel._core.status import usable
from jaxrel._inference.bayes.mcmc.draws import Draws
from jaxrel._inference.bayes.mcmc.marginal import SampleMarginal
from jaxrel._inference.bayes.method import Solution, free_values
from jaxrel._inference.estimate import without_derivative
from jaxrel._numerics.special import nan_unless
from jaxrel._seam.problem import Problem
from jaxrel.targets._lots import OfLot
from jaxrel.targets._quantity import Quantity

_DRAWS = 20_000


@program_with(small=0)
def marginal_by_draws(problem: Problem, solution: Solution, quantity: Quantity) -> SampleMarginal:
    problem, solution = without_derivative((problem, solution))
    model, (first, second) = problem.model, jax.random.split(jax.random.key(0))
    if isinstance(solution, Draws):
        draws = solution.tabulate(problem, functools.partial(free_values, problem))
    else:
        draws, code = solution.sample(problem, first, _DRAWS)
        draws = {name: nan_unless(usable(code), values)[None] for name, values in draws.items()}
    shape = jax.tree.leaves(draws)[0].shape
    count = math.prod(shape)

    def link(values: ByName, p: Array) -> Array:
        params = model.completed(values)
        return quantity.link(cast(OfLot, quantity.target).drawn(model, params, p))

    levels = (jax.random.permutation(second, count) + 0.5) / count
    links = map_in_blocks(link, (jax.tree.map(jnp.ravel, draws), levels), 32)
    return SampleMarginal(links.reshape(shape), jnp.full(shape, 1 / count))
