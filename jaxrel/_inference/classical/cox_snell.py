"""The MLE's first-order bias, after Cox and Snell (1968).

With K the expected information, it is K^ar K^st (d K_rs / d t + E l_rst / 2) times -1 in the a-th coordinate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program
from jaxrel._core.arrays import Pair
from jaxrel._core.status import Status, flag, worst
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.estimate import Checked, settle
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._seam.surface import Observed
from jaxrel.plans._full import FullPlan
from jaxrel.plans._information import failure_nodes, in_coordinates, inverse, is_by_formula
from jaxrel.targets._quantity import Quantity, each


def _derivatives(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array, Array]:
    first = jax.jacfwd(function)
    return first(u), jax.jacfwd(first)(u), jax.jacfwd(jax.jacfwd(first))(u)


def _by_formula(model: FullModel, u: Array, plan: FullPlan) -> Pair:
    """The information, and the array that is in brackets above, with its sign changed."""
    truth = model.unbounded(u)

    def expected(v: Array) -> Array:
        """The log-likelihood at ``v``. Its cumulative hazard has the mean of h_v / h over the failures."""
        total = jnp.zeros(())
        for part, conditions in plan.parts:
            life, t, seen = failure_nodes(model, truth, part, conditions)
            gain = life.curve("log_hazard", t, model.unbounded(v)) - life.curve("log_hazard", t, truth)
            total += part.n * jnp.sum(seen * (gain - jnp.exp(gain)).reshape(seen.shape))
        return total

    information = in_coordinates(model, plan, 0)
    return information(u), -jax.jacfwd(information)(u) - _derivatives(expected, u)[2] / 2


def _by_simulation(model: FullModel, u: Array, plan: FullPlan, keys: Array) -> Pair:
    """The derivative of E l_rs is E l_rst + cov(l_rs, l_t)."""

    def of_test(key: Array) -> tuple[Array, Array, Array]:
        likelihood = model.likelihood(plan.simulate(key, model, model.unbounded(u)))
        return _derivatives(lambda v: likelihood(model.unbounded(v)), u)

    first, second, third = map_in_blocks(of_test, (keys,))
    covariance = jnp.mean((second - second.mean(0))[..., None] * first[:, None, None], axis=0)
    return -second.mean(0), covariance + third.mean(0) / 2


def _bias(model: FullModel, truth: Params, plan: FullPlan, keys: Array | None, wanted: list[Quantity]) -> list[Checked]:
    u = jnp.stack([model.ranges[name].locate(truth, name) for name in model.free])
    if is_by_formula(model, plan):
        information, bend = _by_formula(model, u, plan)
    else:
        assert keys is not None
        information, bend = _by_simulation(model, u, plan, keys)
    covariance = inverse(information)
    shift = covariance @ jnp.einsum("rst,st->r", bend, covariance, precision="highest")

    def one(quantity: Quantity) -> Checked:
        slopes = jax.jacfwd(lambda v: quantity.value(model.unbounded(v)))
        value = slopes(u) @ shift + jnp.sum(jax.jacfwd(slopes)(u) * covariance) / 2
        is_small = jnp.abs(value) <= 0.999 * jnp.sqrt(slopes(u) @ covariance @ slopes(u))
        return settle(Checked(value, flag(~(is_small & jnp.isfinite(value)), Status.NO_FIRST_ORDER_BIAS)), 0)

    return [each(quantity, one) for quantity in wanted]


@program
def bias(
    model: FullModel, values: dict[str, Array], plan: FullPlan, keys: Array | None, wanted: list[Quantity]
) -> list[Checked]:
    """Of each quantity, for an identified model at these true values. The ``keys`` simulate a plan with no formula."""
    return _bias(model, model.completed(values), plan, keys, wanted)


def corrected(observed: Observed, optimum: Optimum, quantity: Quantity, plan: FullPlan, keys: Array | None) -> Checked:
    model, params = observed.model.identified(), observed.params(optimum.x)
    (found,) = bias(model, {name: params[name] for name in model.free}, plan, keys, [quantity._replace(model=model)])
    value, (low, high) = quantity.value(params) - found.value, quantity.scale.range
    return settle(
        Checked(value, worst(found.code, flag((value < low) | (value > high), Status.OUT_OF_RANGE))), optimum.code
    )
