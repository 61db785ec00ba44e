"""A confidence bound from a test in which nothing failed."""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.programs import program
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete
from jaxrel._core.status import Status, flag, worst
from jaxrel._data.life_data import LifeData
from jaxrel._inference.estimate import Checked, check_level, invalid_level, settle
from jaxrel._inference.reporting import report
from jaxrel._model.family import Family, exponent_of
from jaxrel._model.life_model import check_life_model
from jaxrel._model.model import Model
from jaxrel._model.params import Params
from jaxrel._model.ready import ready_to_fit
from jaxrel._numerics.roots import implicit, solve_increasing, with_slope
from jaxrel.targets._base import Target, TargetLike
from jaxrel.targets._quantity import Quantity, each
from jaxrel.targets._ready import prepare


@takes_model
def zero_failure_bound(family: Model, data: LifeData, target: TargetLike, level: float = 0.95) -> Array:
    """The target in the worst model that passes the test with probability 1 - ``level``.

    That is a lower confidence bound on a reliability, quantile or mean life, and an upper one
    on a hazard. Every parameter but the family's exponent must be fixed: for the Weibull, fix
    the shape. Otherwise use a posterior's ``quantile``.

    Parameters
    ----------
    family, data : a family, and `LifeData` with no failure.
    target : a parameter's name, one of `jaxrel.targets`, or a function of the parameters.
    level : the confidence level.

    Examples
    --------
    >>> from jaxrel import families, targets
    >>> data = LifeData.from_times([1000], failed=[0], count=[22])
    >>> print(f"{zero_failure_bound(families.weibull.fix(shape=2), data, targets.reliability(1000), 0.9):.3f}")
    0.901
    """
    check_life_model(family, "zero_failure_bound")
    family, data = ready_to_fit(family, data)
    exponent = exponent_of(family)
    if exponent is None or family.free != (exponent.name,):
        advice = f"fix every parameter but {exponent.name}" if exponent else "use a posterior with a proper prior"
        raise ValueError(f"a test with no failure cannot bound {family!r}: {advice}")
    if is_concrete(data) and data.failures:
        raise ValueError("these data have failures: use jaxrel.mle and its interval")
    target = prepare(target, family)
    result = _bound(cast(Family, family), data, target, check_level(level))
    report(result.code, target)
    return result.value


def _at(log_theta: Array, family: Family) -> Params:
    assert family.exponent
    return family.exponent.solve(family.derive(Params(family.fixed)), log_theta)


def _gap(log_theta: Array, inputs: tuple[Family, LifeData, Array]) -> Array:
    family, data, level = inputs
    assert family.exponent
    sign = 1.0 if family.exponent.of == "reliability" else -1.0
    return sign * jnp.log(family.likelihood(data)(_at(log_theta, family)) / jnp.log1p(-level))


@program
def _bound(family: Family, data: LifeData, target: Target, level: Array) -> Checked:
    inputs, likelihood = (family, data, level), family.likelihood(data)
    assert family.exponent
    start = lax.stop_gradient(family.exponent.log_theta(likelihood.rough_theta(family.derive(Params(family.fixed)))))
    root = solve_increasing(with_slope(lambda u: _gap(u, lax.stop_gradient(inputs))), start, 1.0)
    invalid = flag(~likelihood.valid() | (data.failures > 0), Status.INVALID_INPUT)
    code = worst(invalid_level(level), invalid, flag(~(jnp.abs(_gap(root, inputs)) < 1e-4), Status.NOT_CONVERGED))
    params = _at(implicit(_gap, root, inputs), family)
    return each(Quantity(target, family), lambda element: settle(Checked(element.value(params), code)))
