"""Priors that are given for all the parameters together."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.checks import whole
from jaxrel._core.record import as_scalar, is_concrete, show, static
from jaxrel._model.formula import Code
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._model.ready import ready_to_fit
from jaxrel._numerics.linalg import factor
from jaxrel.plans._information import in_coordinates
from jaxrel.plans._plan import Plan, traced_plan
from jaxrel.priors._prior import Flat, Prior, PriorLike, WholePrior, prepare_prior


class Joint(WholePrior):
    """A joint ``log_density``, which is a function of the parameters, times the ``entries`` of an ordinary prior.

    An entry such as ``Uniform(1, 10)`` gives its parameter bounds, which every method then keeps to. A parameter with
    no entry is `Flat`.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> prior = Joint(lambda p: -jnp.log(p["rate"]), {"rate": dist.Uniform(0.5, 100.0)})
    >>> post = rel.posterior(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]), prior)
    >>> print(f"{post.estimate('rate'):.3f}")
    0.833
    """

    _log_density: Code
    _entries: Mapping[str, object] = static()

    def __init__(self, log_density: Callable[[Params], Array], entries: Mapping[str, object]) -> None:
        if not (callable(log_density) and isinstance(entries, Mapping)):
            raise ValueError("Joint needs a function from the parameters to a log density, and a dict of entries")
        self._set(_log_density=Code(log_density), _entries=dict(entries))

    def prepared(self, model: FullModel) -> tuple[FullModel, Prior]:
        model = model.reading(self._entries)
        model, prior = prepare_prior(model, {**dict.fromkeys(model.free, Flat()), **self._entries})
        return model, prior.times(self._log_density, model)._replace(proper=False)


class Jeffreys(WholePrior):
    """The square root of the determinant of the ``plan``'s expected information. It is usually improper.

    Where the information has no formula, it is a mean over ``replicates`` fixed tests at each value of the parameters.
    If such a plan acts at set times, that mean moves in small steps, so use a sampler or `methods.Importance`.

    >>> import jaxrel as rel
    >>> plan = rel.plans.TypeII(5, 2)
    >>> post = rel.posterior(rel.families.exponential, plan.observe([1.0, 3.0]), Jeffreys(plan))
    >>> print(f"{post.estimate('rate'):.3f}")
    0.154
    """

    plan: Plan
    replicates: int = static(default=200)

    def prepared(self, model: FullModel) -> tuple[FullModel, Prior]:
        model = model.identified()
        plan, replicates = traced_plan(self.plan, model), whole(self.replicates, "replicates")
        if set(model.data_bound) & set(model.free):
            raise ValueError(f"the data bound a parameter of {model.name}, so it has no information and no such prior")
        simulated = model.resolved(plan.conditions)
        information = in_coordinates(simulated, plan, replicates)

        def log_density(params: Params) -> Array:
            u = [model.ranges[name].locate(params, name) for name in model.free]
            log_jacobian = sum(model.ranges[name].constrain(x)[1] for name, x in zip(model.free, u, strict=True))
            return factor(information(jnp.stack(u))).log_determinant() / 2 - log_jacobian

        model, prior = prepare_prior(model, dict.fromkeys(model.free, Flat()))
        return model, prior.times(log_density, model)


class Earlier(WholePrior):
    """A power prior (Ibrahim and Chen, 2000): ``prior`` times the likelihood of earlier ``data`` to this ``power``.

    A power of 0 ignores the earlier test, and 1 pools it with the new one. `jaxrel.sensitivity` knows it as the
    hyperparameter ``"power"``.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> prior = Earlier(rel.LifeData.from_times([2.0, 4.0]), 0.5, {"rate": dist.Gamma(2.0, 1.0)})
    >>> post = rel.posterior(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]), prior)
    >>> print(f"{post.estimate('rate'):.3f}")
    0.625
    """

    data: Data
    power: float
    prior: PriorLike = static()

    def __post_init__(self) -> None:
        self._set(power=as_scalar(self.power, "power"))
        if is_concrete(self.power) and not 0 <= self.power <= 1:
            raise ValueError(f"the power of an earlier test must be from 0 to 1, got {show(self.power)}")

    def prepared(self, model: FullModel) -> tuple[FullModel, Prior]:
        whole_model, prior = prepare_prior(model, self.prior)
        earlier, data = ready_to_fit(whole_model.without_hyperparameters, self.data)

        def log_density(params: Params) -> Array:
            return self.power * earlier.likelihood(data)(params)

        return whole_model, prior.times(log_density, whole_model)._replace(is_normalised=False)
