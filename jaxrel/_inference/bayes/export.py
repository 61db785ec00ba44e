"""A posterior's draws in ArviZ's form."""

import functools
import math

import jax
import numpy as np
from jax import Array

from jaxrel._compile.batching import batch
from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.arrays import ByName, Values
from jaxrel._core.extras import require_extra
from jaxrel._core.status import quietly, warn
from jaxrel._inference.bayes.mcmc.draws import Draws
from jaxrel._inference.bayes.method import Solution
from jaxrel._seam.problem import Problem

MOST_TERMS = 100_000_000


def to_arviz(problem: Problem, solution: Solution, values: ByName, log_likelihood: bool) -> object:
    arviz = require_extra("arviz", "arviz")
    older = arviz.__version__.startswith("0.")
    # From version 1 a name is a path, so a slash becomes the division slash, U+2215.
    groups = {"posterior": {n if older else n.replace("/", "\u2215"): np.asarray(x) for n, x in values.items()}}
    if isinstance(solution, Draws) and not np.isnan(solution.diagnostics.acceptance):
        records = {"diverging": solution.diverging, "energy": solution.energy}
        groups["sample_stats"] = {name: np.asarray(x) for name, x in records.items() if x is not None}
    if problem.names:
        free = {name: values[name] for name in problem.model.free}
        logs = {name: np.asarray(x) for name, x in _log_priors(problem, free).items()}
        groups["log_prior"] = {name if older else name.replace("/", "\u2215"): x for name, x in logs.items()}
    if log_likelihood and (terms := _pointwise(problem, values)) is not None:
        groups["log_likelihood"] = {"data": terms}
    if not older:
        return arviz.from_dict(groups)
    # This version's from_dict would drop the log prior.
    return arviz.InferenceData(**{name: arviz.dict_to_dataset(group) for name, group in groups.items()})


@program_with(small=TABLE)
def _log_priors(problem: Problem, values: dict[str, Array]) -> dict[str, Array]:
    """Each term of the log prior at each draw, under its parameter's name."""

    def terms(draw: dict[str, Array]) -> dict[str, Array]:
        params = problem.model.completed(draw)
        return {term.name or "joint": term.log_density(params) for term in problem.prior.terms()}

    return jax.vmap(jax.vmap(terms))(values)


def _pointwise(problem: Problem, values: ByName) -> Values | None:
    """The likelihood's terms, with the axes (chain, draw, row). None if it is only a sum, or would fill the memory."""
    model, shape = problem.model, next(iter(values.values())).shape[:2]
    flat = {name: values[name].reshape(-1, *values[name].shape[2:]) for name in model.free}
    # The data are closed over, so that the number of their rows stays known.
    terms = functools.partial(model.log_likelihood, problem.data)
    with quietly():
        rows = jax.eval_shape(terms, {name: x[0] for name, x in flat.items()}).shape
        if not rows:
            return None
        if math.prod(shape + rows) > MOST_TERMS:
            problem_size = f"{math.prod(shape + rows):,} terms, and the limit is {MOST_TERMS:,}"
        else:
            return np.asarray(batch(terms, width=max(2**17 // rows[0], 1))(flat)).reshape(shape + rows)
    warn(f"the export has no log-likelihood, which would have {problem_size}. Pass log_likelihood=False.")
    return None
