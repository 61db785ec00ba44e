"""What an expression tends to at one end of the support.

A limit only guides `digits` in what to subtract, and any choice gives an equal formula. So where the limit is
indeterminate, as that of 0 times infinity is, 0 stands for it.
"""

import functools
import math

from jaxrel._numerics.algebra.expressions import (
    ONE,
    ZERO,
    Expression,
    add,
    factors,
    multiply,
    number,
    parts,
    rebuilt,
    terms,
)

TIME = "\0time"
"""The name of the variable that moves."""

INFINITY = number(math.inf)


def moves(e: Expression) -> bool:
    return TIME in e.reads


def is_infinite(e: Expression) -> bool:
    return e.op == "number" and math.isinf(e.data)


def vanishes(e: Expression) -> bool:
    """Whether it is 0 as a rational function, in which each other operation is an unknown of its own.

    A rational function that is not 0 is almost surely not 0 at two arbitrary points.
    """
    if e.op != "sum":
        return e == ZERO

    def cancels(trial: int) -> bool:
        values: dict[Expression, float] = {}
        for part in parts(e):
            if part.op in ("sum", "number"):
                values[part] = sum(k * values.get(term, 1.0) for k, term in terms(part))
            elif part.op == "product":
                values[part] = math.prod(values[factor] ** power for factor, power in factors(part)[1])
            else:
                values[part] = 1.1 + int.from_bytes(part.digest[4 * trial : 4 * trial + 4]) / 2**32
        return abs(values[e]) < 1e-14 * sum(abs(k * values[term]) for k, term in terms(e))

    return cancels(0) and cancels(1)


@functools.lru_cache(maxsize=4096)
def limit(e: Expression, end: Expression) -> Expression:
    """An expression that does not move, which may be an infinite number."""
    if not moves(e):
        return e
    if e.op == "variable":
        return end
    inner = [limit(arg, end) for arg in e.args]
    if e.op == "sum":
        signs = {math.copysign(1, k) * x.sign for k, x in zip(e.data, inner, strict=True) if is_infinite(x)}
        if signs:
            return number(signs.pop() * math.inf) if len(signs) == 1 else ZERO
        total = add(zip(e.data, inner, strict=True))
        return ZERO if vanishes(total) else ONE if vanishes(total - ONE) else total
    if e.op == "product":
        return _of_product(e, inner)
    if e.op == "log_tail" and is_infinite(inner[0]):
        return -INFINITY if (inner[0].sign > 0) == e.data[1] else ZERO
    return rebuilt(e, inner) if e.op in ("exp", "log") else ZERO


def _of_product(e: Expression, inner: list[Expression]) -> Expression:
    pairs = list(zip(inner, e.data, strict=True))
    growing = {is_infinite(x) == (power > 0) for x, power in pairs if x == ZERO or is_infinite(x)}
    if not growing:
        return ONE if vanishes((total := multiply(pairs)) - ONE) else total
    signs = [(arg.sign if x == ZERO else x.sign) ** abs(power) for arg, (x, power) in zip(e.args, pairs, strict=True)]
    return number(math.prod(signs) * math.inf) if growing == {True} and all(signs) else ZERO
