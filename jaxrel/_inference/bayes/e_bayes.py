"""E-Bayes: a Bayes estimate, averaged over a distribution of the prior's hyperparameters."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program
from jaxrel._core.arrays import Data
from jaxrel._core.keywords import takes_model
from jaxrel._core.status import Status, as_status, flag, is_known_to_be, usable, worst, worst_along
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.choices import check_loss, choose_method
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import solve
from jaxrel._inference.estimate import Checked, Estimate, settle
from jaxrel._inference.refining import until_accurate
from jaxrel._inference.reporting import report
from jaxrel._model.full import FullModel
from jaxrel._model.model import Model
from jaxrel._model.ready import ready_to_fit
from jaxrel._seam.problem import Problem
from jaxrel.losses import Loss
from jaxrel.priors._hyperprior import Hyperprior, prepare_hyperprior
from jaxrel.priors._prior import Prior, PriorLike
from jaxrel.targets._base import Target, TargetLike
from jaxrel.targets._quantity import Quantity, each
from jaxrel.targets._ready import prepare

T = TypeVar("T")


@takes_model
def e_bayes(
    family: Model,
    data: Data,
    prior: Callable[[dict[str, Array]], PriorLike],
    hyper: Mapping[str, object],
    target: TargetLike,
    loss: Loss | None = None,
    method: Method | None = None,
    *,
    nodes: int | None = None,
    tolerance: float = 1e-5,
) -> Estimate:
    """The mean of a Bayes estimate, and of its posterior risk, over the hyperparameters' distribution.

    The data do not update that distribution, as they would in a hierarchical model.

    Parameters
    ----------
    family, data : any model, and data of its kind.
    target : a parameter's name, one of `jaxrel.targets`, or a function of the parameters.
    loss : one of `jaxrel.losses`. By default squared error.
    prior : a function from a dict of hyperparameters to a prior.
    hyper : a NumPyro distribution for each hyperparameter. They are independent.
    method : any but a sampler.
    nodes : of the Gauss rule for each hyperparameter; by default 12, 8, 5 and then 4, as they grow in number.
        Outside ``jit`` they double until a coarser rule agrees to the relative ``tolerance``.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> from jaxrel import families
    >>> data, hyper = LifeData.from_times([1.0, 3.0]), {"b": dist.Uniform(0.0, 4.0)}
    >>> found = e_bayes(families.exponential, data, lambda h: {"rate": dist.Gamma(2.0, h["b"])}, hyper, "rate")
    >>> print(f"{found.value:.6f}")
    0.693147
    """
    model, data = ready_to_fit(family, data)
    model, priors = prepare_hyperprior(model, prior, hyper, nodes, tolerance)
    method = deterministic_method(model, data, priors, method)
    wanted, loss = prepare(target, model), check_loss(method, loss)

    def finer(setting: tuple[Hyperprior, Method], found: tuple[Array, ...]) -> tuple[Hyperprior, Method] | None:
        (priors, method), (_, code, *_, posteriors_sound) = setting, found
        if not is_known_to_be(code, Status.INACCURATE):
            return None
        if np.all(posteriors_sound):
            more_nodes = priors.refined()
            return (more_nodes, method) if more_nodes else None
        finer_method = method.refined()
        return (priors, finer_method) if finer_method else None

    _, found = until_accurate(
        lambda tried: _assess(model, data, tried[0], tried[1], wanted, loss), (priors, method), finer
    )
    value, code, error, risk, _ = found
    report(code, wanted)
    return Estimate(value, as_status(code), error, risk)


def deterministic_method(family: FullModel, data: Data, priors: Hyperprior, given: Method | None) -> Method:
    method = choose_method(problem := Problem(family, data, priors.at(priors.landmarks()[0])), given, has_key=False)
    if method.random:
        raise ValueError(
            f"E-Bayes needs many posteriors, so it cannot use {method!r}: give method=methods.Importance()"
        )
    method.check(problem)
    return method


def over_nodes(priors: Hyperprior, method: Method, function: Callable[[Prior], T]) -> T:
    """``function(prior)`` at every node."""
    return map_in_blocks(lambda values: function(priors.at(values)), (priors.points,), 1 if method.heavy else None)


def averaged(priors: Hyperprior, values: Array, codes: Array) -> Checked:
    """Over the first axis. A failure at any node is the average's."""
    value, error, rough = priors.average(values)
    return Checked(value, worst(worst_along(codes), flag(rough, Status.INACCURATE)), error)


@program
def _assess(
    family: FullModel, data: LifeData, priors: Hyperprior, method: Method, target: Target, loss: Loss
) -> tuple[Array, ...]:
    def one(element: Quantity) -> tuple[Array, ...]:
        def at_node(prior: Prior) -> tuple[Array, ...]:
            post = solve(Problem(family, data, prior), method, None)
            return summaries.assess(post.problem, post.solution, Quantity(element.target, post.family), loss)

        values, codes, errors, risks = over_nodes(priors, method, at_node)
        found = averaged(priors, values, codes)
        risk = jnp.where(jnp.any(risks == jnp.inf), jnp.inf, priors.average(risks)[0])
        found = settle(found._replace(error=found.error + priors.average(errors)[0]))
        return *found, jnp.where(usable(found.code), risk, jnp.nan), ~jnp.any(codes == Status.INACCURATE)

    return each(Quantity(target, family), one)
