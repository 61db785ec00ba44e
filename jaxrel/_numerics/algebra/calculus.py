"""Derivatives and inverses of expressions."""

import functools
from collections.abc import Collection

from jaxrel._numerics.algebra.digits import as_one_fraction, log_one_plus, log_size
from jaxrel._numerics.algebra.expressions import (
    ONE,
    ZERO,
    Expression,
    add,
    call,
    exp,
    expm1,
    factors,
    log1mexp,
    may_cancel,
    multiply,
    number,
    softplus,
    terms,
)
from jaxrel._numerics.algebra.limits import moves
from jaxrel._numerics.algebra.tails import KINDS


@functools.lru_cache(maxsize=4096)
def derivative(e: Expression, name: str) -> Expression:
    if name not in e.reads:
        return ZERO
    if e.op == "variable":
        return ONE
    slopes = [derivative(arg, name) for arg in e.args]
    if e.op == "sum":
        return add(zip(e.data, slopes, strict=True))
    if e.op == "product":
        total = add((power, e / x * slope) for x, power, slope in zip(e.args, e.data, slopes, strict=True))
        # The two terms of the quotient rule may have a part in common, which is all of them in a tail.
        fraction = as_one_fraction(total) if may_cancel(total) else None
        return fraction if fraction and fraction.sign else total
    if e.op == "log1p":
        # Its second argument only repeats its value.
        return exp(-e) * slopes[0]
    return add((1.0, _partial(e, place) * slope) for place, slope in enumerate(slopes) if slope != ZERO)


def _partial(e: Expression, place: int) -> Expression:
    x = e.args[0]
    match e.op:
        case "exp":
            return e
        case "expm1":
            return exp(x)
        case "log":
            return ONE / x
        case "log1mexp":
            return exp(-x - e)
        case "softplus":
            return exp(-softplus(-x))
        case "log_tail" if place == 0:
            return number(-1 if e.data[1] else 1) * exp(KINDS[e.data[0]].log_density(*e.args) - e)
    return call(e.data[0], *e.args, slope=place)


def inverse(e: Expression, value: Expression, positive: Collection[Expression] = ()) -> Expression | None:
    """The time at which ``e`` has this value, if the time enters it once and through monotone operations.

    The expressions in ``positive`` are taken to be so.
    """
    if e.op == "variable":
        return value
    moving = [arg for arg in e.args if moves(arg)]
    if len(moving) != 1:
        return None
    (x,) = moving
    solve = functools.partial(inverse, positive=positive)
    match e.op:
        case "sum":
            own = next(number(k) for k, term in terms(e) if term == x)
            return solve(x, (value - (e - own * x)) / own)
        case "product":
            power = dict(factors(e)[1])[x]
            rest = e / multiply([(x, power)])
            if power != 1 and not (rest.sign and x.sign):
                return None
            return solve(
                x, value / rest if power == 1 else number(x.sign) * exp(log_size(value / rest) / number(power))
            )
        case "exp":
            return solve(x, log_size(value))
        case "log" if x.sign or x in positive:
            return solve(x, number(x.sign or 1) * exp(value))
        case "expm1":
            return solve(x, log_one_plus(value, log_size(ONE + value)))
        case "log1mexp":
            return solve(x, -log1mexp(-value))
        case "softplus":
            return solve(x, log_size(expm1(value)))
    return None
