"""Any model, made ready for the estimators and checked against data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete
from jaxrel._data.conditions import read_conditions
from jaxrel._data.life_data import LifeData, no_data
from jaxrel._data.protocol import NoData
from jaxrel._data.reshaping import compact, labelled
from jaxrel._model.conditional import total
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import LifeModel
from jaxrel._model.model import Model, check_model
from jaxrel._model.params import ParamValues
from jaxrel._model.user import UserModel

MOST_PARAMETERS = 2000


def traced_model(model: Any) -> FullModel:
    """The model with any user's functions as they are now, ready to enter a compiled program."""
    check_model(model)
    return model.traced() if isinstance(model, FullModel) else UserModel.of(model)


def check_free(model: Model) -> None:
    if len(model.free) > MOST_PARAMETERS:
        raise ValueError(
            f"{model.name} has {len(model.free):,} free parameters, and the limit is {MOST_PARAMETERS:,}:"
            " merge some levels, or fit groups that share no parameter one by one with jaxrel.batch"
        )
    if not model.free:
        raise ValueError(f"every parameter of {model!r} is fixed, so there is nothing to estimate")


def without_data(model: Model) -> Data:
    """Data that say nothing, so that a posterior given them is the prior."""
    model = traced_model(model)
    return labelled(no_data(), read_conditions(model.example, ())) if model.lives else NoData()


def ready_to_fit(model: object, data: Data) -> tuple[FullModel, Data]:
    """The model, traced and bound to the data, and the data. It raises if they cannot have come from it."""
    model = traced_model(model)
    data = model.read_data(data)
    model = model.for_data(data)
    model.check(data)
    check_free(model)
    if model.has_costly_tails and isinstance(data, LifeData) and is_concrete(data) and data.exact.time.ndim == 1:
        # Each row of padding would cost more than a program for this size does.
        data = compact(data)
    return model.bound(data), data


@takes_model
def log_likelihood(family: Model, data: Data, params: ParamValues | None = None, pointwise: bool = False) -> Array:
    """The log-likelihood, without the plan's combinatorial constant.

    For life data it sums log f(t) over failures, log R(t) over suspensions, log F(t) over left-censored rows
    and log(F(upper) - F(lower)) over intervals, and subtracts log R(entry). In a NumPyro model
    of your own, pass it to ``numpyro.factor``.

    Parameters
    ----------
    family, data : any model, and data of its kind.
    params : a value for each free parameter.
    pointwise : give a term for each row, in the order in which the rows were given. A row's term is that of all its
        units, and a model with lots has a term for each lot. A parameter may otherwise have a value for each row. The
        rows of a plan's data are its failures, and then its suspensions, left-censored rows and intervals.

    Examples
    --------
    >>> from jaxrel import LifeData, families
    >>> data = LifeData.from_times([2.0, 1.0], failed=[0, 1])
    >>> print(f"{log_likelihood(families.exponential, data, {'rate': 1.0}):.1f}")
    -3.0
    >>> log_likelihood(families.exponential, data, {"rate": [3.0, 1.0]}, pointwise=True).round(6).tolist()
    [-6.0, -1.0]
    """
    model = traced_model(family)
    if pointwise:
        if not (terms := model.log_likelihood(data, params or {})).ndim:
            raise ValueError(f"the log-likelihood of {model.name} is a sum: return a term for each unit in its place")
        return terms
    for name, value in (params or {}).items():
        if np.size(value) > 1:
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but a likelihood takes one value of each parameter. For a"
                " grid use jax.vmap, and for a value in each row pointwise=True"
            )
    if not isinstance(model, LifeModel):
        return jnp.sum(model.log_likelihood(data, params or {}))
    model = model.for_data(data)
    return total(model, data, model.read(params))
