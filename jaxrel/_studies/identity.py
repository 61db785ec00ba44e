"""What makes two studies the same. Checkpoints and random streams depend on this text, so it must not change."""

import hashlib
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._model.family import Family
from jaxrel._model.params import Params
from jaxrel._numerics.record import Record, is_concrete
from jaxrel._numerics.traced import Traced
from jaxrel._studies.estimators import Estimator
from jaxrel._studies.program import Cell


def describe(value: Any) -> Any:
    """Plain JSON values, with numbers in full."""
    if isinstance(value, Family):
        return {"name": value.name, "free": list(value.free), "fixed": describe(value.fixed)}
    if isinstance(value, Traced):
        return "function"
    if isinstance(value, Record):
        return {type(value).__name__: describe(value._arguments())}
    if isinstance(value, dict):
        return {name: describe(item) for name, item in value.items()}
    if hasattr(value, "log_prob"):
        return {type(value).__name__: {k: describe(vars(value)[k]) for k in value.arg_constraints if k in vars(value)}}
    if value is None or isinstance(value, str | bool):
        return value
    return np.asarray(value, dtype=float).tolist() if is_concrete(value) else "traced"


def describe_estimator(estimator: Estimator) -> dict[str, Any]:
    prior = estimator.prior
    return {
        "family": describe(estimator.family),
        "prior": prior and (describe(prior.joint) or describe(prior.entries)),
        "method": describe(estimator.method),
        "losses": [describe(loss) for loss in estimator.losses],
        "interval": estimator.interval,
    }


def words(*parts: Any) -> Any:
    """Two 32-bit words from a description."""
    digest = hashlib.sha256(json.dumps([describe(part) for part in parts], sort_keys=True).encode()).digest()
    return np.frombuffer(digest[:8], dtype="<u4")


@jax.jit
def probes(cell: Cell) -> Array:
    """The family, the targets and the priors at a few points around the truth."""
    truth = cell.family._read(cell.truth)

    def at(factor: Array) -> Array:
        def scaled(family: Family) -> Params:
            free = {name: truth.get(name, 1.0) * factor ** (i + 1) for i, name in enumerate(family.free)}
            return family._derive(Params(free | family.fixed))

        time = cell.family._time(factor**8, truth)
        values = [time, *(target.value(cell.family, scaled(cell.family)) for target in cell.targets)]
        for estimator in cell.estimators:
            values.append(estimator.family._curve("log_pdf", time, scaled(estimator.family)))
            if estimator.prior:
                values.append(estimator.prior.log_density(scaled(estimator.family)))
        return jnp.stack(values)

    return jax.vmap(at)(jnp.array([0.83, 1.0, 1.13])).reshape(-1)
