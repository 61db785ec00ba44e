"""Parameter values, their ranges, and unconstrained coordinates for them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import fast, vectors
from jaxrel._core.arrays import AnyArray, Flag, Pair, Real, Scalar, by_name
from jaxrel._core.record import is_concrete, quoted

ParamValues = Mapping[str, Any]
"""Parameters as a user gives them: by name, each a number, a list or an array."""

Names = tuple[str, ...]
"""Of parameters or of covariates."""


class Params(dict[str, Any]):
    """Parameter values by name.

    ``params.log(name)`` is the logarithm of a positive parameter. Inference works in logarithms,
    so this one is exact even where the value itself underflows or overflows.
    """

    def __init__(self, values: Any = (), logs: Any = ()) -> None:
        super().__init__(values)
        self.logs: dict[str, Any] = dict(logs)

    @classmethod
    def of(cls, values: ParamValues) -> "Params":
        return values if isinstance(values, Params) else cls(values)

    def log(self, name: str) -> Array:
        return self.logs[name] if name in self.logs else jnp.log(self[name])

    def with_log(self, name: str, log_value: Real) -> "Params":
        return Params({**self, name: fast.exp(log_value)}, {**self.logs, name: log_value})

    def with_value(self, name: str, value: Real) -> "Params":
        return Params({**self, name: value}, {key: log for key, log in self.logs.items() if key != name})


def without_gradients(params: Params) -> Params:
    return Params(*jax.lax.stop_gradient((dict(params), params.logs)))


def _is(bound: Real, number: float) -> bool:
    """Whether a bound is this number whatever the data and hyperparameters."""
    return isinstance(bound, int | float) and bound == number


def plain(bound: Scalar) -> Any:
    """A known scalar as a Python number, so that it can choose the form of a program."""
    return float(bound) if is_concrete(bound) and np.ndim(bound) == 0 else bound


_INTERVALS = {"_Real", "_GreaterThan", "_LessThan", "_Interval", "_SoftplusPositive"}


class Range(NamedTuple):
    """An open interval, and a smooth map onto it from the real line. An end that is an array may be infinite too."""

    low: Any = -math.inf
    high: Any = math.inf

    @classmethod
    def of(cls, constraint: object) -> "Range | None":
        """From a ``(low, high)`` pair or a NumPyro constraint. None if that is not known to be an interval."""
        if isinstance(constraint, tuple | list):
            return None if any(end is None for end in constraint) else cls(*map(float, constraint))
        while hasattr(constraint, "base_constraint"):
            constraint = constraint.base_constraint
        kinds = {kind.__name__ for kind in type(constraint).__mro__}
        ends = [getattr(constraint, name, None) for name in ("lower_bound", "upper_bound")]
        known = any(end is not None for end in ends)
        if "_Dependent" in kinds or getattr(constraint, "is_discrete", False) or not (kinds & _INTERVALS or known):
            return None
        low = 0.0 if "_SoftplusPositive" in kinds else -math.inf if ends[0] is None else plain(ends[0])
        return cls(low, math.inf if ends[1] is None else plain(ends[1]))

    @property
    def is_positive(self) -> bool:
        """Whether this is the whole positive half-line, where the coordinate is the logarithm."""
        return _is(self.low, 0) and _is(self.high, math.inf)

    @property
    def is_real(self) -> bool:
        return _is(self.low, -math.inf) and _is(self.high, math.inf)

    @property
    def _ends(self) -> tuple[Flag, Flag]:
        """Whether each end is finite: a Python bool where that is known."""
        low, high = (math.isfinite(end) if isinstance(end, int | float) else jnp.isfinite(end) for end in self)
        return low, high

    def intersect(self, other: "Range") -> "Range":
        def tighter(a: Real, b: Real, loose: float, python: Any, traced: Any) -> Real:
            if _is(a, loose) or _is(b, loose):
                return b if _is(a, loose) else a
            return python(a, b) if isinstance(a, int | float) and isinstance(b, int | float) else traced(a, b)

        return Range(
            tighter(self.low, other.low, -math.inf, max, jnp.maximum),
            tighter(self.high, other.high, math.inf, min, jnp.minimum),
        )

    def contains(self, value: AnyArray) -> AnyArray:
        return (value > self.low) & (value < self.high)

    def constrain(self, u: Real) -> Pair:
        """The value at coordinate ``u``, and the logarithm of its derivative."""
        has_low, has_high = self._ends

        def between(u: Array, low: Scalar, high: Scalar) -> Pair:
            log_slope = jnp.log(high - low) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
            return low + (high - low) * jax.nn.sigmoid(u), log_slope

        forms: dict[tuple[bool, bool], Any] = {
            (False, False): lambda u, low, high: (u, jnp.zeros_like(u)),
            (True, False): lambda u, low, high: (low + jnp.exp(u), u),
            (False, True): lambda u, low, high: (high - jnp.exp(-u), -u),
            (True, True): between,
        }
        result = None
        for (below, above), form in forms.items():
            if has_low is (not below) or has_high is (not above):
                continue
            applies = (has_low == below) & (has_high == above)
            if applies is True:
                return form(u, *self)
            # A form that does not apply gets harmless inputs, since an infinity there would poison a gradient.
            found = form(*(jnp.where(applies, x, y) for x, y in ((u, 0.0), (self.low, 0.0), (self.high, 1.0))))
            result = found if result is None else [jnp.where(applies, *p) for p in zip(found, result, strict=True)]
        assert result is not None
        return result[0], result[1]

    def unconstrain(self, value: Any) -> Array:
        has_low, has_high = self._ends
        if has_low is False and has_high is False:
            return jnp.asarray(value)

        def log_gap(finite: Flag, gap: Scalar) -> Scalar:
            return 0.0 if finite is False else jnp.log(gap if finite is True else jnp.where(finite, gap, 1.0))

        u = jnp.asarray(log_gap(has_low, value - self.low) - log_gap(has_high, self.high - value))
        return u if has_low is True or has_high is True else jnp.where(has_low | has_high, u, value)

    def place(self, params: Params, name: str, u: Any) -> tuple[Params, Array]:
        """``params`` with ``name`` set from its coordinate, and the log Jacobian."""
        if self.is_positive:
            return params.with_log(name, u), u
        value, log_jacobian = self.constrain(u)
        return params.with_value(name, value), log_jacobian

    def place_all(self, params: Params, names: Sequence[str], u: Array) -> tuple[Params, Array]:
        """`place` for several parameters at once, from a vector of their coordinates."""
        value, log_jacobian = self.constrain(u)
        values, logs = (by_name(names, vectors.unstack(x)) for x in (value, u))
        kept = {name: log for name, log in params.logs.items() if name not in values}
        return Params(params | values, kept | (logs if self.is_positive else {})), jnp.sum(log_jacobian)

    def locate(self, params: Params, name: str) -> Array:
        """The coordinate of ``params[name]``."""
        return params.log(name) if self.is_positive else self.unconstrain(params[name])


POSITIVE = Range(0.0, math.inf)
REAL = Range()
PROBABILITY = Range(0.0, 1.0)


def read_ranges(parameters: Any) -> dict[str, Range]:
    if isinstance(parameters, str) or not parameters:
        raise ValueError("parameters must be a list of names, or a dict from names to ranges")
    if not isinstance(parameters, Mapping):
        return dict.fromkeys(parameters, POSITIVE)
    ranges = {}
    for name, constraint in parameters.items():
        if (bounds := Range.of(constraint)) is None or not bounds.low < bounds.high:
            raise ValueError(f"the range of {name} must be (low, high) or a NumPyro interval, not {quoted(constraint)}")
        ranges[name] = bounds
    return ranges


def read_boundary_parameters(closed: Sequence[str], ranges: dict[str, Range]) -> tuple[str, ...]:
    names = (closed,) if isinstance(closed, str) else tuple(closed)
    for name in names:
        if name not in ranges or ranges[name].is_real:
            raise ValueError(f"{quoted(name)} cannot be closed: it is not a parameter whose range has a finite end")
    return names
