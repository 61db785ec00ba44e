"""A user's loss as data, so that an edited constant is seen and a class defined again does not recompile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.traced import Traced
from jaxrel._core.arrays import ByName
from jaxrel._core.record import static
from jaxrel.losses import Balanced, Loss, SquaredError, Transformed

_METHODS = {
    "__call__": ("estimate", "truth"),
    "log_transform": ("value", "log_value"),
    "transform": ("value",),
    "inverse": ("log_expectation",),
}


class OwnLoss(Loss):
    methods: dict[str, Traced]
    bounded: bool = static()  # type: ignore[misc]
    estimate_kind: str = static()  # type: ignore[misc]
    parts: int | None = static()
    """How many expectations it asks for, if it gives a tuple."""

    def _method(self, name: str) -> Traced:
        if name not in self.methods:
            raise ValueError(
                f"a loss of your own needs the method {name}{', or log_transform' * (name == 'transform')}"
            )
        return self.methods[name]

    def _apply(self, method: str, *values: Array) -> Any:
        result = self._method(method)(dict(zip(_METHODS[method], values, strict=True)))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, jnp.broadcast_shapes(*map(jnp.shape, values))), result)

    @property
    def in_logs(self) -> bool:
        return "log_transform" in self.methods

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return self._apply("__call__", estimate, truth)

    def transform(self, value: Array) -> Transformed:
        return self._apply("transform", value)

    def log_transform(self, value: Array, log_value: Array) -> Transformed:
        return self._apply("log_transform", value, log_value)

    def inverse(self, log_expectation: Array) -> Array:
        if self.parts:
            return self._method("inverse").exactly({"log_expectation": log_expectation})
        return self._apply("inverse", log_expectation)


def traced_loss(loss: Loss) -> Loss:
    if type(loss) is Balanced:
        return loss._replace(loss=traced_loss(loss.loss))
    if type(loss).__module__ in (Loss.__module__, __name__):
        return loss

    def traced(name: str, parts: int | None = None) -> Traced:
        def call(inputs: ByName) -> Transformed:
            if name == "transform":
                found = loss.transformed(inputs["value"], jnp.log(inputs["value"]))
            else:
                found = getattr(loss, name)(*inputs.values())
            result = jnp.asarray(found, float)
            return tuple(result) if result.ndim and "transform" in name else result

        inputs = {"log_expectation": np.zeros(parts)} if parts else _METHODS[name]
        return Traced.of(call, inputs, f"the method {name} of {type(loss).__name__}")

    def inherited(name: str, base: type) -> bool:
        return getattr(type(loss), name) is getattr(base, name)

    # What a built-in parent says of its formulas need not hold once they are replaced.
    kind = (
        "general"
        if loss.estimate_kind == "mean" and not all(inherited(m, SquaredError) for m in _METHODS)
        else loss.estimate_kind
    )
    lineage = [vars(kind) for kind in type(loss).__mro__]
    deciding = {"bounded", "log_transform", "transform"}
    bounded = loss.bounded and "bounded" in next(own for own in lineage if deciding & own.keys())
    methods, parts = {} if inherited("__call__", Loss) else {"__call__": traced("__call__")}, None
    if loss.in_logs or not (inherited("transform", Loss) and inherited("transformed", Loss)):
        name = "log_transform" if loss.in_logs else "transform"
        methods[name] = traced(name)
        parts = len(methods[name].shapes) if methods[name].structure.children() else None
    methods |= {} if inherited("inverse", Loss) else {"inverse": traced("inverse", parts)}
    return OwnLoss(methods=methods, bounded=bounded, estimate_kind=kind, parts=parts)
