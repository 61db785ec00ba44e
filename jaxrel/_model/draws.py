"""Random draws of what a model leaves unknown, given its parameters: the lots' effects, and the repairs to come."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import ByName, Data, leading_size
from jaxrel._core.record import is_concrete
from jaxrel._data import protocol
from jaxrel._data.conditions import Conditions
from jaxrel._data.histories import size_class
from jaxrel._data.repairs import Repairs
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._model.parts import TestedLots

DRAWS = 4000


@program_with(small=0)
def drawn_effects(model: FullModel, data: Data, conditions: Conditions | None, params: ByName) -> Array:
    """For each draw of the parameters, a standardised effect for every lot, or for the one that ``conditions`` name.

    Each lot's draws are stratified, and are the same at every call.
    """
    effects = model.effects
    assert effects

    def lots(values: ByName) -> tuple[TestedLots, Params]:
        point = model.completed(values)
        if conditions is None:
            return effects.likelihood(model.as_lives(data, point)), point
        return effects.effect_of(data, conditions), point

    def one(values: ByName, p: Array) -> Array:
        likelihood, point = lots(values)
        return likelihood.quantiles(point, p)

    count, size = leading_size(params), lots({name: x[0] for name, x in params.items()})[0].count
    grid = jnp.broadcast_to((jnp.arange(count)[:, None] + 0.5) / count, (count, size))
    levels = jax.random.permutation(jax.random.key(0), grid, axis=0, independent=True)
    return map_in_blocks(one, (params, levels), max(2**11 // protocol.size(data), 1))


def last_rows(data: Repairs) -> Array:
    """The place of each system's last row, with others to make up one of a few sizes. If the data are traced, all."""
    if not is_concrete(data):
        return jnp.arange(data.time.size)
    is_last = np.asarray(data.is_last)
    return jax.device_put(np.argsort(~is_last, kind="stable")[: size_class(int(is_last.sum()), 16)])


@program_with(small=0)
def simulated_repairs(
    model: FullModel, data: Repairs, rows: Array, within: ArrayLike, params: ByName, effects: Array | None
) -> Array:
    """The number of repairs to come in each draw's future. ``rows`` come from `last_rows`."""
    process = model.repairs
    assert process

    def one(key: Array, values: ByName, own: Array | None) -> Array:
        return process.further_repairs(key, data, rows, within, model.completed(values), own)

    keys = jax.random.split(jax.random.key(1), DRAWS)
    return map_in_blocks(one, (keys, params, effects), max(2**16 // protocol.size(data), 1))
