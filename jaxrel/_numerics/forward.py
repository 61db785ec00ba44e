"""Derivatives that are always taken in forward mode."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def in_forward_mode(function: Callable[..., T]) -> Callable[..., T]:
    """A ``function`` of arrays, whose derivatives of every order come from its Jacobian in those that move.

    A term that ``jnp.where`` leaves out may then be NaN. In reverse mode it would make every derivative NaN.

    >>> root = in_forward_mode(lambda x: jnp.sum(jnp.where(x > 0, jnp.sqrt(x), 0.0)))
    >>> jax.grad(root)(jnp.array([4.0, -1.0])).tolist()
    [0.25, 0.0]
    """
    wrapped = jax.custom_jvp(function)

    def rule(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[T, T]:
        moving = tuple(place for place, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        with_value = jax.jacfwd(lambda *given: (function(*given),) * 2, moving, has_aux=True)
        jacobians, value = in_forward_mode(with_value)(*arrays)

        def change(_: Array, slopes: tuple[Array, ...]) -> Array:
            pairs = zip(slopes, (tangents[place] for place in moving), strict=True)
            return sum((jnp.tensordot(slope, step, jnp.ndim(step)) for slope, step in pairs), jnp.zeros(()))

        return value, jax.tree.map(change, value, jacobians)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
