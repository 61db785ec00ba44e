"""The algebra that gives a family's curves, its quantiles and its exponent from an expression for its cdf."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxrel._model.params import Range
from jaxrel._numerics.algebra.calculus import derivative, inverse
from jaxrel._numerics.algebra.digits import Rewriter, log_size
from jaxrel._numerics.algebra.expressions import (
    ONE,
    ZERO,
    Expression,
    exp,
    factors,
    log,
    may_cancel,
    parts,
    substituted,
    variable,
)
from jaxrel._numerics.algebra.limits import TIME, is_infinite, limit, moves
from jaxrel._numerics.algebra.reading import Reading


class Derivation(NamedTuple):
    curves: dict[str, Expression]
    conditions: dict[str, list[Expression]]
    """A curve has a value only where none of these is negative."""
    exponent: tuple[str, str] | None = None
    proved: bool = False
    """Whether the signs of its parts prove that the formula rises from 0 to 1."""

    @property
    def keeps_digits(self) -> bool:
        """Whether no logarithm is taken of a difference of like numbers, and every operation has a rule."""
        moving = filter(moves, parts(*self.curves.values()))
        return not any(part.op == "call" or (part.op == "log" and _may_round(part.args[0])) for part in moving)


def _may_round(e: Expression) -> bool:
    """Whether its relative error may be large."""
    if e.op in ("expm1", "log1mexp", "log1p"):
        return _may_round(e.args[0])
    return moves(e) and (may_cancel(e) or (e.op in ("sum", "product") and any(map(_may_round, e.args))))


def _unproved(rewrite: Rewriter, positive: tuple[Expression, ...]) -> list[Expression]:
    """Those that may be negative, and whatever else the rewrites so far have taken to be positive."""
    rewritten = list(map(rewrite, positive))
    return [x for x in dict.fromkeys([*rewritten, *rewrite.assumed]) if x.sign <= 0]


def from_density(pdf: Reading, rewrite: Rewriter) -> Derivation:
    needed = _unproved(rewrite, (*pdf.positive, pdf.expression))
    return Derivation({"log_pdf": log_size(rewrite(pdf.expression))}, {"log_pdf": needed})


def from_cdf(reading: Reading, rewrite: Rewriter, end: Expression, exponents: Mapping[str, Range]) -> Derivation:
    """``exponents`` has the parameters among which to look for one."""
    cdf = reading.expression
    log_cdf, log_reliability = (rewrite(log(x)) for x in (cdf, ONE - cdf))
    hazard, reversed_hazard = (derivative(x, TIME) for x in (-log_reliability, log_cdf))
    if hazard.sign <= 0 < reversed_hazard.sign:
        rate, log_pdf = reversed_hazard, log_size(reversed_hazard) + log_cdf
    else:
        rate, log_pdf = hazard, log_size(hazard) + log_reliability
    curves = {
        "log_pdf": log_pdf,
        "log_hazard": log_pdf - log_reliability,
        "log_cdf": log_cdf,
        "log_reliability": log_reliability,
        "log_cumulative_hazard": log_size(log_reliability),
    }
    needed = _unproved(rewrite, (*reading.positive, cdf, ONE - cdf))
    conditions = dict.fromkeys(curves, needed) | dict.fromkeys(
        ("log_pdf", "log_hazard"), needed + ([rate] if rate.sign <= 0 else [])
    )

    whole, level = limit(cdf, ZERO) == ZERO and limit(cdf, end) == ONE, variable("\0level")
    if whole and (time := inverse(-log_reliability, exp(level))):
        # The level goes in where the time does, so it takes that name once the time is gone.
        curves["log_time"] = substituted(log_size(time), level, variable(TIME))

    sides = {"reliability": -log_reliability, "cdf": -log_cdf}
    if found := _find_exponent(
        sides, [name for name, x in exponents.items() if x.is_positive and name not in end.reads]
    ):
        name, side, power = found
        theta = variable(name, (0.0, math.inf))
        base, slope, *own = (substituted(x, theta, ONE) for x in (sides[side], derivative(sides[side], TIME), *needed))
        rising = slope if side == "reliability" else -slope
        curves |= {"log_base": log_size(base), "log_rate": log_size(slope)} | ({} if power == ONE else {"power": power})
        conditions |= {"log_base": own, "log_rate": own + ([rising] if rising.sign <= 0 else [])}
    return Derivation(curves, conditions, found[:2] if found else None, whole and not conditions["log_pdf"])


class Edge(NamedTuple):
    """A time at which the support may start or end, since a logarithm or a power has a value on only one side of it."""

    time: Expression
    argument: Expression
    """That of the logarithm or the power, as a function of the time."""


def possible_edges(reading: Reading) -> list[Edge]:
    """The zeros of the factors of those arguments. Whether a sign changes there depends on the parameters."""
    found: dict[Expression, Edge] = {}
    for argument in filter(moves, reading.positive):
        for factor, power in factors(argument)[1]:
            time = inverse(factor, ZERO, reading.positive) if power % 2 and moves(factor) and not factor.sign else None
            if time and time.high > 0 and not any(map(is_infinite, parts(time))):
                found.setdefault(time, Edge(time, argument))
    return list(found.values())


def _find_exponent(sides: dict[str, Expression], names: list[str]) -> tuple[str, str, Expression] | None:
    """A parameter, the side whose exponent theta it gives, and the power of it that theta is.

    R = G^theta means that log(-log R) is log(theta) plus a part without theta. So its derivative in the parameter's
    logarithm must simplify to an expression that has neither the time nor the parameter, and that is never 0.
    """
    powers = [
        (n, side, variable(n, (0.0, math.inf)) * derivative(log_size(e), n)) for n in names for side, e in sides.items()
    ]
    found = [(name, side, x) for name, side, x in powers if x.sign and x != ZERO and not x.reads & {TIME, name}]
    # Suspensions keep the gamma kernel only on the reliability's side, and a gamma prior only with a power of 1.
    return min(found, key=lambda entry: (entry[1] != "reliability", entry[2] != ONE), default=None)
