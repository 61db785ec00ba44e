"""A user's estimator: a function from data to a dict of parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._compile.traced import Pinned
from jaxrel._core.arrays import on_host
from jaxrel._core.record import quoted, static
from jaxrel._core.status import Status, flag
from jaxrel._data.life_data import LifeData
from jaxrel._data.reshaping import PADDING, without_padding
from jaxrel._model.full import FullModel
from jaxrel._model.model import check_names
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps
from jaxrel._seam.criterion import Criterion


class Own(Criterion):
    function: Pinned = static()
    name: str = static()
    direct = is_users = True
    intervals = ("bootstrap", "pivotal", "exact")

    @classmethod
    def of(cls, function: Callable[[LifeData], Mapping[str, ArrayLike]], example: LifeData) -> "Own":
        if not callable(function):
            raise ValueError(f"an Estimator needs a function from data to a dict of parameters, not {quoted(function)}")
        shapes = jax.eval_shape(lambda data: data, example)
        name = getattr(function, "__name__", "<lambda>")
        pinned = Pinned(function, lambda f: f(jax.tree.map(jnp.ones_like, shapes)), "the estimator")
        return cls(pinned, "your estimator" if name == "<lambda>" else name)

    @property
    def title(self) -> str:
        return self.name

    def estimate(self, model: FullModel, data: LifeData) -> tuple[Array, Any]:
        try:
            given = self.function(jax.tree.map(jnp.asarray, data))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"{self.name} must be written with jax.numpy, without NumPy, `if` on values or boolean indexing"
            ) from error
        if not isinstance(given, Mapping) or any(np.ndim(value) for value in given.values()):
            raise ValueError(f"{self.name} must return a dict with one number for each of {', '.join(model.free)}")
        check_names(model, given, f"{self.name} gives the unknown parameter", model.readable)
        reading, identified = model.reading(given), model.identified()
        if missing := [name for name in reading.free if name not in given]:
            raise ValueError(
                f"{self.name} gives no value for {', '.join(missing)}: give one, or fix it with family.fix"
            )
        params = reading.derive(Params({name: jnp.asarray(given[name], float) for name in reading.free} | model.fixed))
        allowed = jnp.stack([model.allows(name, params[name], reading.ranges[name]) for name in reading.free]).all()
        return jnp.stack([params[name] for name in identified.free]), flag(~allowed, Status.OUT_OF_RANGE)

    def check_padding(self, model: FullModel, padded: LifeData) -> None:
        """Raise if rows with a count of 0 change the estimate, as they do that of ``jnp.mean(data.exact.time)``."""
        full = jax.jit(self.estimate)(model, padded)[0]
        try:
            bare = jax.jit(self.estimate)(model, without_padding(padded))[0]
        except (TypeError, ValueError, IndexError):
            # It relies on this plan's layout, and so knows of its padding.
            return
        if not np.allclose(full, bare, rtol=eps() ** 0.3, atol=0, equal_nan=True):
            raise ValueError(f"{self.name} {PADDING}")


def most_padded(samples: LifeData) -> LifeData:
    """Of a batch of tests, that with the most padding among those with a few failures."""
    samples = on_host(samples)
    spare = sum(np.sum(rows.count == 0, axis=-1) for rows in samples.blocks)
    best = np.argmax((1 + spare) * (1 + 1000 * (samples.failures >= 3)))
    return jax.tree.map(lambda leaf: leaf[best], samples)
