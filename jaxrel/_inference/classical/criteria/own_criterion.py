"""A user's criterion: a function of the data and the parameters, to be minimised."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.traced import Pinned
from jaxrel._core.arrays import Data
from jaxrel._core.record import quoted, static
from jaxrel._data.life_data import LifeData, named_blocks
from jaxrel._data.reshaping import PADDING, with_decoys
from jaxrel._data.rows import Rows
from jaxrel._model.full import FullModel
from jaxrel._model.params import Names, Params
from jaxrel._numerics.special import eps
from jaxrel._seam.criterion import Minimised, Objective

Function = Callable[[Data, Mapping[str, Array]], Array]


class OwnCriterion(Minimised):
    function: Pinned = static()
    name: str = static()
    weighs_counts: bool = static()
    """Whether each row counts as its units, without which the sandwich has nothing to go by."""

    is_users = True

    @classmethod
    def of(cls, function: Function, model: FullModel, example: Data) -> "OwnCriterion":
        if not callable(function):
            raise ValueError(f"a Criterion needs a function of (data, params), not {quoted(function)}")
        name = "your criterion" if (name := getattr(function, "__name__", "<lambda>")) == "<lambda>" else name
        data, model = _made_up(jax.eval_shape(lambda data: data, example)), model.identified()
        with jax.ensure_compile_time_eval():
            params = model.unbounded(jnp.full(len(model.free), 0.3))
        try:
            value = jax.eval_shape(lambda *given: function(*given), data, dict(params))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"{name} must be written with jax.numpy, without NumPy, `if` on values or boolean indexing"
            ) from error
        if getattr(value, "shape", None) != ():
            raise ValueError(f"{name} must return one number, such as a sum over the units")
        pinned = Pinned(function, lambda own: own(jax.tree.map(jnp.asarray, data), params), name)
        return cls(pinned, name, _weighs_counts(function, data, params))

    @property
    def title(self) -> str:
        return self.name

    @property
    def intervals(self) -> Names:  # type: ignore[override]
        return Minimised.intervals if self.weighs_counts else ("bootstrap", "pivotal", "exact")

    def objective(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        data = jax.tree.map(jnp.asarray, data)
        return lambda params: -jnp.asarray(self.function(data, params), float), jnp.array(True)

    def check_padding(self, model: FullModel, padded: LifeData) -> None:
        if not self.weighs_counts:
            raise ValueError(f"{self.name} {PADDING}")


def _made_up(shapes: Data) -> Data:
    """Data of these shapes. Life data have distinct times, below 1 for the sake of a bounded support."""
    data = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    if not isinstance(data, LifeData):
        return data
    times = {
        kind: np.linspace(0.2, 0.8, rows.size) + 0.1 * (kind == "upper") for kind, rows in named_blocks(data).items()
    }
    return data._replace(**{kind: Rows(time, np.ones(time.size)) for kind, time in times.items()})


def _weighs_counts(function: Function, data: Data, params: Params) -> bool:
    if not isinstance(data, LifeData) or data.is_truncated:
        return False
    try:
        with jax.ensure_compile_time_eval():
            values = [float(function(jax.tree.map(jnp.asarray, own), params)) for own in (data, with_decoys(data))]
    except (TypeError, ValueError, IndexError):
        return False
    return bool(np.isclose(values[0], values[1], rtol=eps() ** 0.5, atol=0))
