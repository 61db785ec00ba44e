"""A study's risk as a differentiable function."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import hardware
from jaxrel._compile.programs import program_with
from jaxrel._core.checks import check_key
from jaxrel._inference.bayes.choices import check_loss
from jaxrel._studies.program import Cell
from jaxrel._studies.study import Study
from jaxrel.losses import Loss
from jaxrel.methods import Quadrature


def risk(study: Study, key: Array, loss: Loss | None = None) -> Array:
    """The ``risk`` column of ``study.run(key).to_frame()``, as an array that JAX can differentiate.

    Build the study inside the function that you differentiate. The key fixes the simulated tests,
    so the risk is smooth in the hyperparameters. Memory does not grow with the replicates. Give a
    ``loss`` to score every row by it. A row in which any replicate fails is NaN, as is its derivative.
    If the study draws its truth from a prior, this is the Bayes risk, and has derivatives in that prior too.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> def mse(rate):
    ...     bayes = {"Bayes": rel.Bayes({"rate": dist.Gamma(3.0, rate)})}
    ...     study = Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.Complete(10)], bayes, ["rate"], 500)
    ...     return risk(study, jax.random.key(0))[0]
    >>> bool(jax.grad(mse)(1.0) < 0)
    True
    """
    key, rows = check_key(key, "a study"), []
    for cell in study.design.cells:
        own = cell if loss is None else cell._replace(losses=[check_loss(Quadrature(), loss)])
        risks = _mean_losses(own._replace(level=None), key, study.replicates)
        rows += [risks[index if loss is None else 0, rule] for rule, index in enumerate(study.design.labels.scored)]
    return jnp.concatenate(rows)


@program_with(static=(2,), small=0)
def _mean_losses(cell: Cell, key: Array, replicates: int) -> Array:
    width = min(hardware.current().width, replicates)

    @jax.checkpoint
    def block(start: Array) -> Array:
        indices = start + jnp.arange(width, dtype=jnp.uint32)
        found = jax.vmap(functools.partial(cell.replicate, key))(jnp.minimum(indices, replicates - 1))
        losses = jnp.concatenate([scored.losses for scored in found], axis=2)
        return jnp.sum(losses * (indices < replicates)[:, None, None, None], axis=0)

    shape = len(cell.losses), sum(len(estimator.losses) for estimator in cell.estimators), len(cell.targets)
    starts = jnp.arange(0, replicates, width, dtype=jnp.uint32)
    return lax.scan(lambda total, start: (total + block(start), None), jnp.zeros(shape), starts)[0] / replicates
