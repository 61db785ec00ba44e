"""A traced function as an expression."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel._compile.operations import Operation
from jaxrel._compile.traced import Traced
from jaxrel._core.record import is_concrete
from jaxrel._numerics.algebra.expressions import (
    ONE,
    ZERO,
    Expression,
    call,
    exp,
    log,
    log_tail,
    multiply,
    number,
    terms,
    variable,
)
from jaxrel._numerics.algebra.limits import moves

CONSTANT = "\0constant "
"""Starts the name of a constant whose value is not known, since it is being differentiated or mapped."""

_UNCHANGED = {"convert_element_type", "copy", "reshape", "squeeze", "broadcast_in_dim", "slice"}
_TWO, _HALF, _RIGHT_ANGLE = number(2), number(0.5), number(math.pi / 2)


class Reading(NamedTuple):
    expression: Expression
    positive: tuple[Expression, ...]
    """The function has a value only where none of these is negative."""
    operations: tuple[Operation, ...]
    """Those that a ``call`` names by its place."""


class _Test(NamedTuple):
    """Whether an expression is positive."""

    subject: Expression


class _Branches(NamedTuple):
    """An absolute value, or a function of one. JAX's normal cdf has three branches, which are one expression."""

    test: _Test
    otherwise: Any
    then: Any


def read(function: Traced, inputs: Mapping[str, Expression]) -> Reading | None:
    """None if it works on arrays, or takes a branch that the bounds of its ``inputs`` do not settle."""

    def constant(value: Array, place: int | None = None) -> Expression | None:
        if np.size(value) != 1:
            return None
        return number(np.asarray(value).item()) if is_concrete(value) else variable(f"{CONSTANT}{place}")

    reader, constants = _Reader(), [constant(value, place) for place, value in enumerate(function.constants)]
    try:
        (found,) = function.interpret([*constants, *(inputs[name] for name in function.reads)], constant, reader.apply)
    except (ZeroDivisionError, OverflowError):
        return None
    return Reading(found, tuple(reader.positive), tuple(reader.operations)) if isinstance(found, Expression) else None


class _Reader:
    def __init__(self) -> None:
        self.positive, self.operations = list[Expression](), list[Operation]()

    def apply(self, operation: Operation, args: list[Any]) -> Any:
        """An expression, a truth value, a `_Test`, `_Branches`, or None for what cannot be read."""
        if split := next((x for x in args if isinstance(x, _Branches)), None):
            sides = (self.apply(operation, [_on_side(x, split.test, side) for x in args]) for side in (False, True))
            otherwise, then = sides
            return then if then == otherwise else _Branches(split.test, otherwise, then)
        if operation.name == "select_n" and len(args) == 3:
            return args[1 + args[0]] if isinstance(args[0], bool) else args[1] if args[1] == args[2] else None
        if operation.name in _UNCHANGED and len(args) == 1 and not isinstance(args[0], Expression):
            return args[0] if operation.result == "b" else None
        if not all(isinstance(x, Expression) for x in args) or operation.result not in ("b", "f"):
            return None
        if operation.result == "b":
            return _compared(operation.name, *args)
        if found := self._by_rule(operation.name, *args):
            return found
        if not operation.takes_floats:
            return None
        self.operations += [operation] if operation not in self.operations else []
        return call(self.operations.index(operation), *args)

    def _log(self, x: Expression) -> Expression:
        self.positive += [x] if x.sign <= 0 else []
        return log(x)

    def _power(self, x: Expression, power: Expression) -> Expression:
        whole = power.op == "number" and abs(power.data) <= 16 and power.data % 1 == 0
        return multiply([(x, int(power.data))]) if whole else exp(power * self._log(x))

    def _by_rule(self, name: str, x: Expression = ZERO, y: Expression = ZERO, z: Expression = ZERO, *_: Any) -> Any:
        rules = {
            "add": lambda: x + y,
            "sub": lambda: x - y,
            "mul": lambda: x * y,
            "div": lambda: x / y,
            "neg": lambda: -x,
            "exp": lambda: exp(x),
            "expm1": lambda: exp(x) - ONE,
            "exp2": lambda: exp(x * log(_TWO)),
            "log": lambda: self._log(x),
            "log1p": lambda: self._log(ONE + x),
            "pow": lambda: self._power(x, y),
            "square": lambda: x * x,
            "sqrt": lambda: self._power(x, _HALF),
            "rsqrt": lambda: self._power(x, -_HALF),
            "logistic": lambda: ONE / (ONE + exp(-x)),
            "tanh": lambda: (ONE - exp(-_TWO * x)) / (ONE + exp(-_TWO * x)),
            "sinh": lambda: _HALF * exp(x) * (ONE - exp(-_TWO * x)),
            "cosh": lambda: _HALF * exp(x) * (ONE + exp(-_TWO * x)),
            "abs": lambda: number(x.sign) * x if x.sign else moves(x) and _Branches(_Test(x), -x, x),
            "max": lambda: _larger(x, y),
            "min": lambda: (negated := _larger(-x, -y)) and -negated,
            "clamp": lambda: y if x.high <= y.low and y.high <= z.low else None,
            "erf": lambda: _erf(x),
            "erfc": lambda: ONE - _erf(x),
            "atan": lambda: x.sign > 0 and _RIGHT_ANGLE * _cdf("arctangent", log(x)),
            "sin": lambda: _sine(x / _RIGHT_ANGLE),
            "cos": lambda: _sine(ONE - x / _RIGHT_ANGLE),
            "lgamma": lambda: call("lgamma", x),
            "gammasgn": lambda: x.sign > 0 and ONE,
            "igamma": lambda: not moves(x) and _cdf("gamma", self._log(y), x),
            "igammac": lambda: not moves(x) and ONE - _cdf("gamma", self._log(y), x),
            "regularized_incomplete_beta": lambda: (
                not (moves(x) or moves(y)) and _cdf("beta", self._log(z) - self._log(ONE - z), x, y)
            ),
        }
        return x if name in _UNCHANGED else name in rules and rules[name]()


def _on_side(value: Any, test: _Test, side: bool) -> Any:
    if isinstance(value, _Branches):
        return value[1 + side] if value.test == test else None
    return side if value == test else value


def _compared(name: str, *args: Expression) -> Any:
    """Two sides are equal only by chance, so it does not matter whether a comparison is strict."""
    if name not in ("gt", "ge", "lt", "le"):
        return None
    larger, smaller = args if name[0] == "g" else args[::-1]
    if (gap := larger - smaller) == ZERO:
        return name[1] == "e"
    return gap.sign > 0 if gap.sign else _Test(gap)


def _larger(x: Expression, y: Expression) -> Expression | None:
    return x if x.low >= y.high else y if y.low >= x.high else None


def _cdf(kind: str, *args: Expression) -> Expression:
    return exp(log_tail(kind, False, *args))


def _erf(x: Expression) -> Expression:
    if x.op == "number":
        return number(math.erf(x.data))
    if (x.sign or terms(x)[0][0]) < 0:
        return -_erf(-x)
    return _cdf("gamma", _TWO * log(x), _HALF) if x.sign else _TWO * _cdf("normal", x) - ONE


def _sine(share: Expression) -> Expression | None:
    """Of this share of a right angle."""
    inside = moves(share) and share.low > -1e-15 and share.high < 1 + 1e-15
    return _cdf("sine", log(share) - log(ONE - share)) if inside else None
