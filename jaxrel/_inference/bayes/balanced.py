"""A balanced loss: its posterior is the real one, mixed with a point mass at the MLE."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.status import flag, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.classical.optimum import find_optimum
from jaxrel._inference.estimate import Checked
from jaxrel._model.params import Params
from jaxrel._seam.problem import Problem
from jaxrel.losses import Balanced
from jaxrel.targets._quantity import Quantity


class Anchor(NamedTuple):
    params: Params
    weight: Array
    code: Array


def anchor(problem: Problem, quantity: Quantity, weight: float) -> Anchor:
    """With no weight, the MLE need not exist."""
    observed = problem.observed
    for name in quantity.reads.intersection(problem.hyperparameters):
        raise ValueError(f"a balanced loss needs the MLE, and the hyperparameter {name} has none")
    x, _, code = find_optimum(observed)
    code = flag(weight > 0, worst(code, observed.identifies(quantity, x)))
    return Anchor(observed.params(x), jnp.asarray(weight), code)


def blend(mle: Anchor, integrand: Integrand, found: Checked) -> Checked:
    weight, mean = mle.weight, found.value
    held = jnp.where(weight > 0, integrand(mle.params), mean)
    if integrand.in_logs:
        # This form keeps the digits of two terms that are both close to 0.
        top = lax.stop_gradient(jnp.maximum(jnp.where(weight < 1, mean, held), held))
        value = top + jnp.log1p(weight * jnp.expm1(held - top) + (1 - weight) * jnp.expm1(mean - top))
    else:
        value = weight * held + (1 - weight) * mean
    return Checked(value, worst(found.code, mle.code), found.error)


def risk(mle: Anchor, quantity: Quantity, loss: Balanced, estimate: Array, posterior_risk: Array) -> Array:
    at_mle = jnp.where(mle.weight > 0, loss.loss(estimate, quantity.value(mle.params)), 0.0)
    return mle.weight * at_mle + (1 - mle.weight) * posterior_risk
