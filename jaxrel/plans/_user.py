"""A user's `Plan`, traced, and completed with all that a study or a bootstrap asks of a plan."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import Data, Values
from jaxrel._core.checks import THREEFRY, as_threefry, whole
from jaxrel._core.record import is_concrete, quoted, static
from jaxrel._data import protocol
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData, every_condition
from jaxrel._model.formula import ArrayFormula
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params, ParamValues
from jaxrel.plans._full import FullPlan

if TYPE_CHECKING:
    from jaxrel.plans._plan import Plan

_ABOUT_SHAPES = re.compile("static|concrete|Tracer|traced|jax.numpy")
"""In the messages of the errors that JAX raises for a shape that depends on a value."""


class UserPlan(FullPlan):
    _simulator: ArrayFormula
    _conditions: Conditions
    _label: str = static()
    n: int | None = static()
    """The number of units, if the user has stated it."""

    data_kind = object

    @classmethod
    def of(cls, source: "Plan", model: FullModel) -> "UserPlan":
        label = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(source))
        first, second = (_trace(source, model, label) for _ in range(2))
        if _shapes(first[0].result) != _shapes(second[0].result):
            raise ValueError(_fixed_shapes(label))
        if first[0].traced.differs_from(second[0].traced):
            raise ValueError(
                f"{label} gives other data each time for one key, so a study would repeat one draw. Take every random"
                " number from the key, with jax.random"
            )
        n = getattr(source, "n", None)
        return cls(*first, label, None if n is None else whole(n, "n"))

    def simulate(self, key: Array, model: object, params: ParamValues) -> Data:
        if missing := sorted(self._simulator.reads - params.keys()):
            raise ValueError(f"{self!r} reads {', '.join(missing)}, so every truth must give that")
        return self._simulator(jax.random.key_data(as_threefry(key)), params)

    @property
    def conditions(self) -> Conditions:
        return self._conditions

    @property
    def slots(self) -> int:
        return protocol.rows(self._simulator.result)

    @property
    def draws(self) -> int:
        return protocol.size(self._simulator.result)

    def check_produced(self, data: Mapping[str, Values]) -> None:
        """Life data have padding, so only their units are compared."""
        example = self._simulator.result
        if isinstance(data, LifeData) and isinstance(example, LifeData):
            if self.n is not None and data.units != self.n:
                raise ValueError(f"{self!r} has {self.n} units, so it cannot have produced {data!r}")
        elif _shapes(example) != _shapes(data):
            ours, theirs = (quoted(jax.tree.map(np.shape, x)) for x in (example, data))
            raise ValueError(f"{self!r} cannot have produced these data: its shapes are {ours}, and theirs {theirs}")

    def __repr__(self) -> str:
        return self._label


def _shapes(data: Data) -> object:
    return jax.tree.structure(data), [np.shape(leaf) for leaf in jax.tree.leaves(data)]


def _fixed_shapes(label: str) -> str:
    return (
        f"{label} must return arrays of the same fixed shapes for every key, and be written with jax.numpy, without"
        " NumPy, `if` on values or boolean indexing. Keep every unit, and mask those that are not observed: in"
        " LifeData, give them a count of 0"
    )


def _trace(source: "Plan", model: FullModel, label: str) -> tuple[ArrayFormula, Conditions]:
    """The simulator, and the conditions under which it runs units. Any that are random stand as 1."""
    conditions: Conditions = {}

    def simulate(words: Array, params: Params) -> Data:
        key = jax.random.wrap_key_data(words, impl=THREEFRY)
        given = source.simulate(key, model if model.as_given is None else model.as_given, params)
        data = protocol.as_arrays(given, f"the result of {label}")
        if isinstance(data, LifeData):
            table = every_condition(data)
            conditions.update(jax.tree.map(lambda x: x if is_concrete(x) else np.ones(x.shape, x.dtype), table))
        return jax.tree.map(jnp.asarray, data)

    try:
        return ArrayFormula.of(simulate, np.zeros(2, np.uint32), model.parameters, label), conditions
    except (TypeError, IndexError, ValueError) as error:
        if _ABOUT_SHAPES.search(str(error)):
            raise ValueError(_fixed_shapes(label)) from error
        raise
