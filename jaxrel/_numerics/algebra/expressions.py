"""Expressions, with the simplifications that are made as each is built.

Besides numbers, variables, sums and products with whole powers, there are these operations:

==============  ======================================================================================
``exp``         exp(x)
``log``         log |x|
``expm1``       exp(x) - 1
``log1mexp``    log(1 - exp(-x)), for x > 0
``softplus``    log(1 + exp(x))
``log1p``       log(1 + x). Its second argument is the same number, in a form that is accurate far from 0
``log_tail``    the logarithm of the lower or upper tail of a standard distribution
``call``        an operation that has no rule here, or its slope in one argument
==============  ======================================================================================
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

Bounds = tuple[float, float]
REAL: Bounds = -math.inf, math.inf


class Expression:
    """It knows the variables that it ``reads``, and bounds on its value. Equal expressions have equal digests."""

    def __init__(self, op: str, args: tuple["Expression", ...], data: Any, bounds: Bounds) -> None:
        self.op, self.args, self.data = op, args, data
        self.low, self.high = (
            float(np.nan_to_num(x, nan=y, posinf=np.inf, neginf=-np.inf)) for x, y in zip(bounds, REAL, strict=True)
        )
        own = frozenset([data] if op == "variable" else ())
        self.reads: frozenset[str] = own.union(*(arg.reads for arg in args))
        self.digest: bytes = _digest(op, data, bounds, [arg.digest for arg in args])
        self.form: bytes = _digest(op, None if op in ("number", "sum", "call") else data, [arg.form for arg in args])
        """A digest without the numbers. Terms are ordered by it, so an edited number does not reorder them."""

    @property
    def sign(self) -> int:
        """1 or -1 if the bounds prove it, and otherwise 0."""
        return 1 if self.low >= 0 else -1 if self.high <= 0 else 0

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.digest == other.digest

    def __add__(self, other: "Expression") -> "Expression":
        return add([(1.0, self), (1.0, other)])

    def __sub__(self, other: "Expression") -> "Expression":
        return add([(1.0, self), (-1.0, other)])

    def __neg__(self) -> "Expression":
        return add([(-1.0, self)])

    def __mul__(self, other: "Expression") -> "Expression":
        return multiply([(self, 1), (other, 1)])

    def __truediv__(self, other: "Expression") -> "Expression":
        return multiply([(self, 1), (other, -1)])

    def __repr__(self) -> str:
        if self.op == "sum":
            return "(" + " + ".join(f"{k:g} {term!r}" for k, term in terms(self)) + ")"
        if self.op == "product":
            return " ".join(f"{factor!r}^{power}" for factor, power in factors(self)[1])
        return f"{self.op}({', '.join(map(repr, self.args))})" if self.args else str(self.data)


def _digest(*parts: object) -> bytes:
    return hashlib.blake2b(repr(parts).encode(), digest_size=16).digest()


def number(value: float) -> Expression:
    return Expression("number", (), float(value) + 0.0, (float(value) + 0.0,) * 2)


ZERO, ONE = number(0), number(1)


def variable(name: str, bounds: Bounds = REAL) -> Expression:
    return Expression("variable", (), name, (float(bounds[0]), float(bounds[1])))


def terms(e: Expression) -> list[tuple[float, Expression]]:
    """Coefficients and terms. A constant is a multiple of `ONE`."""
    if e.op == "sum":
        return list(zip(e.data, e.args, strict=True))
    return ([(e.data, ONE)] if e != ZERO else []) if e.op == "number" else [(1.0, e)]


def factors(e: Expression) -> tuple[float, list[tuple[Expression, int]]]:
    """A coefficient, and factors with their powers."""
    if e.op == "number":
        return e.data, []
    if e.op == "sum" and len(e.args) == 1:
        return e.data[0], factors(e.args[0])[1]
    return 1.0, list(zip(e.args, e.data, strict=True)) if e.op == "product" else [(e, 1)]


def _in_order(parts: dict[Expression, Any]) -> tuple[tuple[Expression, ...], tuple[Any, ...]]:
    kept = sorted((e for e in parts if parts[e]), key=lambda e: (e.form, e.digest))
    return tuple(kept), tuple(parts[e] for e in kept)


def _times(first: Bounds, second: Bounds) -> Bounds:
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return min(corners), max(corners)


def add(parts: Iterable[tuple[float, Expression]]) -> Expression:
    """The sum of coefficient times term. Like terms are gathered, and dropped if only rounding is left of them."""
    sums: dict[Expression, float] = {}
    for outer, part in parts:
        for inner, term in terms(part):
            total = sums.get(term, 0.0) + outer * inner
            sums[term] = 0.0 if abs(total) < 1e-15 * abs(outer * inner) else total
    args, coefficients = _in_order(sums)
    if args in ((), (ONE,)):
        return number(sum(coefficients))
    if coefficients == (1.0,):
        return args[0]
    lows, highs = zip(*(_times((k, k), (x.low, x.high)) for k, x in zip(coefficients, args, strict=True)), strict=True)
    return Expression("sum", args, coefficients, (sum(lows), sum(highs)))


def _raised(e: Expression, power: int) -> Bounds:
    with np.errstate(all="ignore"):
        sizes = np.array([min(abs(e.low), abs(e.high)) if e.sign else 0.0, max(abs(e.low), abs(e.high))]) ** power
    low, high = sorted(map(float, sizes))
    return (low, high) if e.sign > 0 or power % 2 == 0 else (-high, -low) if e.sign else (-high, high)


def multiply(parts: Iterable[tuple[Expression, int]]) -> Expression:
    """The product of factor to the power."""
    coefficient, powers = 1.0, dict[Expression, int]()
    for part, outer in parts:
        k, own = factors(part)
        coefficient *= k**outer
        for factor, inner in own:
            powers[factor] = powers.get(factor, 0) + outer * inner
    args, exponents = _in_order(powers)
    if len(args) > 1 or exponents not in ((), (1,)):
        bounds = 1.0, 1.0
        for factor, power in zip(args, exponents, strict=True):
            bounds = _times(bounds, _raised(factor, power))
        args = (Expression("product", args, exponents, bounds),)
    return add([(coefficient, args[0] if args else ONE)])


def _increasing(op: str, function: Callable[[Any], Any], x: Expression, *others: Expression) -> Expression:
    with np.errstate(all="ignore"):
        low, high = map(float, function(np.array([x.low, x.high])))
    return number(low) if x.op == "number" else Expression(op, (x, *others), None, (low, high))


def exp(x: Expression) -> Expression:
    return x.args[0] if x.op == "log" and x.args[0].sign > 0 else _increasing("exp", np.exp, x)


def log(x: Expression) -> Expression:
    """log |x|, left whole. `digits.log_size` takes it apart."""
    if x.op == "exp":
        return x.args[0]
    if x.sign < 0 and x.op in ("number", "sum"):
        return log(-x) if (-x).sign > 0 else Expression("log", (x,), None, REAL)
    return _increasing("log", np.log, x) if x.sign > 0 else Expression("log", (x,), None, REAL)


def expm1(x: Expression) -> Expression:
    return -exp(-x.args[0]) if x.op == "log1mexp" else _increasing("expm1", np.expm1, x)


def log1mexp(x: Expression) -> Expression:
    inner = -x
    if inner.op == "log1mexp":
        return -inner.args[0]
    if inner.op == "log_tail":
        return log_tail(inner.data[0], not inner.data[1], *inner.args)
    return _increasing("log1mexp", lambda y: -np.log1p(1 / np.expm1(np.maximum(y, 0.0))), x)


def softplus(x: Expression) -> Expression:
    for _, term in terms(x):
        # These are the log odds of 1 - exp(-y), and of exp(-y).
        if term.op == "log1mexp" and x == term + term.args[0]:
            return term.args[0]
        if term.op == "log1mexp" and x == -term - term.args[0]:
            return -term
    return _increasing("softplus", lambda y: np.logaddexp(0.0, y), x)


def log1p(x: Expression, far: Expression) -> Expression:
    return _increasing("log1p", lambda y: np.log1p(np.maximum(y, -1.0)), x, far)


def log_tail(kind: str, upper: bool, *args: Expression) -> Expression:
    """``kind`` is one of `tails.KINDS`. The variate comes first, and then any shapes."""
    return Expression("log_tail", args, (kind, upper), (-math.inf, 0.0))


def call(operation: Any, *args: Expression, slope: int | None = None) -> Expression:
    return Expression("call", args, (operation, slope), REAL)


def rebuilt(e: Expression, args: list[Expression]) -> Expression:
    """The same operation on other arguments."""
    match e.op:
        case "sum":
            return add(zip(e.data, args, strict=True))
        case "product":
            return multiply(zip(args, e.data, strict=True))
        case "log_tail":
            return log_tail(e.data[0], e.data[1], *args)
        case "call":
            return call(e.data[0], *args, slope=e.data[1])
    return _BUILDERS[e.op](*args) if args else e


_BUILDERS: dict[str, Any] = {f.__name__: f for f in (exp, log, expm1, log1mexp, softplus, log1p)}


def parts(*roots: Expression) -> Iterator[Expression]:
    """Each distinct part once, after its arguments."""
    seen: set[Expression] = set()

    def visit(e: Expression) -> Iterator[Expression]:
        if e not in seen:
            seen.add(e)
            for arg in e.args:
                yield from visit(arg)
            yield e

    for root in roots:
        yield from visit(root)


def substituted(e: Expression, old: Expression, new: Expression) -> Expression:
    found = {old: new}
    for part in parts(e):
        if part not in found:
            found[part] = rebuilt(part, [found[arg] for arg in part.args])
    return found[e]


def may_cancel(e: Expression) -> bool:
    """Whether it is a sum whose terms are not known to have one sign."""
    return len(own := terms(e)) > 1 and {np.sign(k) * term.sign for k, term in own} not in ({1}, {-1})
