"""First and second derivatives of anything that a posterior gives, with their Monte Carlo errors."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Data, Values
from jaxrel._core.keywords import takes_model
from jaxrel._inference.bayes.mcmc.draws import Draws
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import NOISY_DERIVATIVE, Posterior, posterior
from jaxrel._model.model import Model
from jaxrel.sensitivity._hyper import Hyper, template
from jaxrel.sensitivity._local import checked_targets

_STRETCHES = 20


class Derivatives(NamedTuple):
    """From `derivatives`. The last axes of ``gradient`` and ``hessian`` are the ``hyperparameters``, in their order.

    ``value`` is the answer itself. ``gradient_mcse`` and ``hessian_mcse`` are the Monte Carlo errors of a sampler's
    derivatives, and 0 under any other method.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> derivatives(rel.families.exponential, data, prior, lambda post: post.estimate("rate")).hyperparameters
    ('rate.concentration', 'rate.rate')
    """

    value: Values
    hyperparameters: tuple[str, ...]
    gradient: Values
    gradient_mcse: Values
    hessian: Values
    hessian_mcse: Values


@takes_model
def derivatives(
    family: Model,
    data: Data,
    prior: object,
    question: Callable[[Posterior], Array],
    method: Method | None = None,
    key: Array | None = None,
    *,
    hyper: Hyper | None = None,
) -> Derivatives:
    """The gradient and the Hessian in the hyperparameters of the answer to any ``question``, with their errors.

    A sampler's errors come from the jackknife, which leaves out each of 20 stretches of the chains in turn.

    Parameters
    ----------
    family, data, prior, method, key : as in `jaxrel.posterior`.
    question : a function from the posterior to an array, such as ``lambda post: post.quantile("shape", 0.05)``.
    hyper : the hyperparameters' values, if ``prior`` is a function of them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> found = derivatives(rel.families.exponential, data, prior, lambda post: post.estimate("rate"))
    >>> found.gradient.round(3).tolist(), found.hessian[1].round(3).tolist()
    ([0.2, -0.16], [-0.04, 0.064])
    """
    priors = template(prior, hyper)
    checked_targets(family, data, priors, None)
    names = tuple(priors.values)

    def answers(point: Array) -> Array:
        """The first is from all the draws."""
        post = posterior(family, data, priors.at(dict(zip(names, point, strict=True))), method, key)
        whole, solution = jnp.asarray(question(post))[None], post.solution
        if not isinstance(solution, Draws):
            return whole
        parts = jax.vmap(lambda x: jnp.asarray(question(post._replace(solution=solution._replace(x=x)))))
        return jnp.concatenate([whole, parts(_without_each_stretch(solution.x))])

    def slopes(point: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda x: (answers(x),) * 2, has_aux=True)(point)
        return gradient, (gradient, value)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NOISY_DERIVATIVE[:30])
        hessian, (gradient, value) = jax.jacfwd(slopes, has_aux=True)(jnp.array([*priors.values.values()], float))
    return Derivatives(np.asarray(value[0]), names, *_with_error(gradient), *_with_error(hessian))


def _without_each_stretch(x: Array) -> Array:
    """From draws with the axes (chains, draws, coordinates)."""
    length = x.shape[1] // _STRETCHES
    places = np.arange(length * _STRETCHES)
    return jnp.stack([x[:, places[places // length != stretch]] for stretch in range(_STRETCHES)])


def _with_error(found: Array) -> tuple[Values, Values]:
    whole, parts = np.asarray(found)[0], np.asarray(found)[1:]
    return whole, math.sqrt(len(parts) - 1) * parts.std(axis=0) if len(parts) else np.zeros_like(whole)
