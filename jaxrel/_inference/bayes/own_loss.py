"""A user's loss as data, so that an edited constant is seen and a class defined again does not recompile."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel._numerics.record import static
from jaxrel._numerics.traced import Traced
from jaxrel.losses import Loss, SquaredError

_METHODS = {"__call__": ("estimate", "truth"), "log_transform": ("value", "log_value"), "inverse": ("log_expectation",)}


class OwnLoss(Loss):
    methods: dict[str, Traced]
    bounded: bool = static()  # type: ignore[misc]
    estimate_kind: str = static()  # type: ignore[misc]

    def _apply(self, method: str, *values: Array) -> Array:
        if method not in self.methods:
            raise ValueError(f"a loss of your own needs the method {method}")
        result = self.methods[method](dict(zip(_METHODS[method], values, strict=True)))
        return jnp.broadcast_to(result, jnp.broadcast_shapes(*map(jnp.shape, values)))

    def __call__(self, estimate: Array, truth: Array) -> Array:
        return self._apply("__call__", estimate, truth)

    def log_transform(self, value: Array, log_value: Array) -> Array:
        return self._apply("log_transform", value, log_value)

    def inverse(self, log_expectation: Array) -> Array:
        return self._apply("inverse", log_expectation)


def frozen_loss(loss: Loss) -> Loss:
    if type(loss).__module__ in (Loss.__module__, __name__):
        return loss

    def traced(name: str) -> Traced:
        def call(inputs: dict[str, Any]) -> Array:
            return jnp.asarray(getattr(loss, name)(*inputs.values()), float)

        return Traced.of(call, _METHODS[name], f"the method {name} of {type(loss).__name__}")

    def inherited(name: str, base: type) -> bool:
        return getattr(type(loss), name) is getattr(base, name)

    # What a built-in parent says of its formulas need not hold once they are replaced.
    kind = (
        "general"
        if loss.estimate_kind == "mean" and not all(inherited(m, SquaredError) for m in _METHODS)
        else loss.estimate_kind
    )
    lineage = [vars(kind) for kind in type(loss).__mro__]
    bounded = loss.bounded and "bounded" in next(own for own in lineage if {"bounded", "log_transform"} & own.keys())
    methods = {name: traced(name) for name in _METHODS if not inherited(name, Loss)}
    return OwnLoss(methods=methods, bounded=bounded, estimate_kind=kind)
