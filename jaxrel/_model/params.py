"""Parameter values, their ranges, and unconstrained coordinates for them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Params(dict[str, Any]):
    """Parameter values by name.

    ``params.log(name)`` is the logarithm of a positive parameter. Inference works in logarithms,
    so this one is exact even where the value itself underflows or overflows.
    """

    def __init__(self, values: Any = (), logs: Any = ()) -> None:
        super().__init__(values)
        self.logs: dict[str, Any] = dict(logs)

    def log(self, name: str) -> Array:
        return self.logs[name] if name in self.logs else jnp.log(self[name])

    def with_log(self, name: str, log_value: Any) -> "Params":
        return Params({**self, name: jnp.exp(log_value)}, {**self.logs, name: log_value})

    def with_value(self, name: str, value: Any) -> "Params":
        return Params({**self, name: value}, {key: log for key, log in self.logs.items() if key != name})


def _is(bound: Any, number: float) -> bool:
    """Whether a bound is this number whatever the data and hyperparameters."""
    return isinstance(bound, int | float) and bound == number


class Range(NamedTuple):
    """An open interval, and a smooth map onto it from the real line."""

    low: Any = -math.inf
    high: Any = math.inf

    @classmethod
    def of(cls, constraint: Any) -> "Range":
        """From a ``(low, high)`` pair or a NumPyro constraint."""
        if isinstance(constraint, tuple | list):
            return cls(*map(float, constraint))
        return cls(getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf))

    @property
    def is_positive(self) -> bool:
        """Whether this is the whole positive half-line, where the coordinate is the logarithm."""
        return _is(self.low, 0) and _is(self.high, math.inf)

    @property
    def is_real(self) -> bool:
        return _is(self.low, -math.inf) and _is(self.high, math.inf)

    def intersect(self, other: "Range") -> "Range":
        def tighter(a: Any, b: Any, loose: float, python: Any, traced: Any) -> Any:
            if _is(a, loose) or _is(b, loose):
                return b if _is(a, loose) else a
            return python(a, b) if isinstance(a, int | float) and isinstance(b, int | float) else traced(a, b)

        return Range(
            tighter(self.low, other.low, -math.inf, max, jnp.maximum),
            tighter(self.high, other.high, math.inf, min, jnp.minimum),
        )

    def contains(self, value: Any) -> Any:
        return (value > self.low) & (value < self.high)

    def constrain(self, u: Array) -> tuple[Array, Array]:
        """The value at coordinate ``u``, and the logarithm of its derivative."""
        if self.is_real:
            return u, jnp.zeros_like(u)
        if _is(self.high, math.inf):
            return self.low + jnp.exp(u), u
        if _is(self.low, -math.inf):
            return self.high - jnp.exp(-u), -u
        width = self.high - self.low
        return self.low + width * jax.nn.sigmoid(u), jnp.log(width) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)

    def unconstrain(self, value: Array) -> Array:
        if self.is_real:
            return jnp.asarray(value)
        above = 0.0 if _is(self.low, -math.inf) else jnp.log(value - self.low)
        below = 0.0 if _is(self.high, math.inf) else jnp.log(self.high - value)
        return jnp.asarray(above - below)

    def place(self, params: Params, name: str, u: Array) -> tuple[Params, Array]:
        """``params`` with ``name`` set from its coordinate, and the log Jacobian."""
        if self.is_positive:
            return params.with_log(name, u), u
        value, log_jacobian = self.constrain(u)
        return params.with_value(name, value), log_jacobian

    def locate(self, params: Params, name: str) -> Array:
        """The coordinate of ``params[name]``."""
        return params.log(name) if self.is_positive else self.unconstrain(params[name])


POSITIVE = Range(0.0, math.inf)
REAL = Range()
PROBABILITY = Range(0.0, 1.0)
