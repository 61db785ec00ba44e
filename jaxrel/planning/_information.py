"""What a given plan can be expected to tell."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.arrays import by_name
from jaxrel._core.checks import simulation_keys
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import quoted
from jaxrel._core.status import Status, flag
from jaxrel._inference.classical import cox_snell
from jaxrel._inference.reporting import report
from jaxrel._model.model import Model
from jaxrel._model.params import ParamValues
from jaxrel._numerics.linalg import quadratic_form
from jaxrel.plans import Plan
from jaxrel.plans._information import at_truth, expected, inverse, is_by_formula, planned
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity, each
from jaxrel.targets._ready import named_scalars, prepare, quantity


@takes_model
def information(
    family: Model, truth: ParamValues, plan: Plan, key: Array | None = None, replicates: int = 20_000
) -> Array:
    """The expected information about ``family.identified().free``, in that order.

    For complete, Type-I, Type-II and hybrid tests, and arms of them, it is an integral, and differentiable in the
    stresses, times and truth. Any other plan needs a ``key``, and gets the mean over ``replicates`` simulated tests.

    Examples
    --------
    >>> from jaxrel import families, plans
    >>> print(f"{information(families.exponential, {'rate': 2.0}, plans.TypeII(n=20, r=12))[0, 0]:.4f}")
    3.0000
    """
    return expected(*planned(family, truth, plan), key, replicates)


@takes_model
def variance(
    family: Model,
    truth: ParamValues,
    plan: Plan,
    target: TargetLike,
    key: Array | None = None,
    replicates: int = 20_000,
) -> Array:
    """The large-sample variance of the target's MLE. It is infinite if the plan cannot determine every parameter.

    Parameters
    ----------
    family, truth, plan, key, replicates : as in `information`.
    target : a parameter's name, one of `jaxrel.targets`, or a function of the parameters.

    Examples
    --------
    >>> import jaxrel as rel
    >>> print(f"{variance(rel.families.exponential, {'rate': 2.0}, rel.plans.TypeII(20, 10), 'rate'):.3f}")
    0.400
    """
    model, vector, traced = planned(family, truth, plan)
    wanted = quantity(target, model)
    found = delta_variance(wanted, vector, expected(model, vector, traced, key, replicates))
    report(flag(jnp.isinf(found), Status.SINGULAR_HESSIAN), "the plan's information")
    return found


@program
def delta_variance(wanted: Quantity, truth: Array, matrix: Array) -> Array:
    covariance = inverse(matrix)

    def one(element: Quantity) -> Array:
        gradient = jax.jacfwd(lambda vector: element.value(at_truth(wanted.model, vector)))(truth)
        finite = jnp.isfinite(covariance)
        return jnp.where(finite.all(), quadratic_form(gradient, jnp.where(finite, covariance, 0.0)), covariance[0, 0])

    return each(wanted, one)


@takes_model
def bias(
    family: Model,
    truth: ParamValues,
    plan: Plan,
    key: Array | None = None,
    replicates: int = 100_000,
    *,
    targets: object = None,
) -> dict[str, Array]:
    """The first-order bias of the MLE (Cox and Snell, 1968), as a dict from each parameter's name.

    Parameters
    ----------
    family, truth, plan, key, replicates : as in `information`.
    targets : a list, or a dict from labels, in place of the parameters.

    Examples
    --------
    >>> import jaxrel as rel
    >>> print(f"{bias(rel.families.exponential, {'rate': 2.0}, rel.plans.TypeII(20, 10))['rate']:.4f}")
    0.2000
    """
    model, vector, traced = planned(family, truth, plan)
    named, keys = named_scalars(list(model.free) if targets is None else targets, lambda x: prepare(x, model)), None
    if not is_by_formula(model, traced):
        keys = simulation_keys(key, f"the bias under {quoted(plan)} is simulated, so it", replicates, "replicates")
        model = model.traced_for(jax.eval_shape(lambda: traced.simulate(keys[0], model, at_truth(model, vector))))
    found = cox_snell.bias(
        model, by_name(model.free, vector), traced, keys, [Quantity(x, model) for x in named.values()]
    )
    for label, own in zip(named, found, strict=True):
        report(own.code, f"the bias of {label}")
    return {label: own.value for label, own in zip(named, found, strict=True)}
