"""Nuisance parameters set by maximum marginal likelihood."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._inference.optimum import outcome_status
from jaxrel._inference.problem import Problem
from jaxrel._inference.quadrature.method import Quadrature
from jaxrel._inference.space import Space
from jaxrel._model.likelihood import Likelihood
from jaxrel._model.status import Status
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.roots import implicit
from jaxrel._numerics.special import finite_or, nan_unless


def _space(problem: Problem) -> Space:
    return Space(Likelihood(problem.family, problem.data), problem.prior.plug_in)


def _fixed_at(x: Array, problem: Problem) -> Problem:
    params, family = _space(problem).point(x)[0], problem.family
    fixed = family.fixed | {name: params[name] for name in problem.prior.plug_in}
    return problem._replace(family=family._replace(fixed=fixed), prior=problem.prior._replace(plug_in=()))


def _log_evidence(x: Array, problem: Problem) -> Array:
    method, problem = Quadrature(nodes=61), _fixed_at(x, problem)
    method._check(problem)
    grid = method._solve(problem, None)
    return nan_unless(grid.code == 0, grid.evidence.value)


def plug_in(problem: Problem) -> tuple[Problem, Array]:
    """The problem with each `PlugIn` parameter fixed where the marginal likelihood is greatest, and a status."""
    frozen = problem.frozen()
    space = _space(frozen)
    start = finite_or(space.locate(space.likelihood.starts()[0]), 0.0)
    found = maximise(lambda x: _log_evidence(x, frozen), start, unit=space.unit(start))
    code = outcome_status(found.outcome, Status.NO_FINITE_MLE, Status.SINGULAR_HESSIAN)
    x = nan_unless(code == 0, implicit(jax.grad(_log_evidence), found.x, problem))
    return _fixed_at(x, problem), jnp.asarray(code)
