"""Nuisance parameters set by maximum marginal likelihood."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._core.status import Status, usable
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.estimate import outcome_status
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.roots import implicit
from jaxrel._numerics.special import nan_unless
from jaxrel._seam.problem import Problem


def _log_evidence(x: Array, problem: Problem) -> Array:
    method, problem = Quadrature(nodes=61), problem.plugged_in(x)
    method.check(problem)
    solution = method.solve(problem, None)
    return nan_unless(usable(solution.code), solution.log_evidence(problem).value)


def plug_in(problem: Problem) -> tuple[Problem, Array]:
    """The problem with each `PlugIn` parameter fixed where the marginal likelihood is greatest, and a status."""
    detached = problem.without_gradients()
    start, unit = detached.plug_in_start()
    found = maximise(lambda x: _log_evidence(x, detached), start, unit=unit)
    code = outcome_status(found.outcome, Status.NO_FINITE_MLE, Status.SINGULAR_HESSIAN)
    x = nan_unless(code == 0, implicit(jax.grad(_log_evidence), found.x, problem))
    return problem.plugged_in(x), jnp.asarray(code)
