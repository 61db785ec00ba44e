"""An equal expression in which nothing cancels in the tails.

A printed formula loses its digits where it subtracts two numbers that tend to the same limit, as 1 - G^a does when G
nears 1. Each such sum is rewritten as a sum of its terms' *changes* from their limits. Every operation has a rule for
its change that subtracts nothing: that of exp(x) is exp(c) expm1(x - c), and that of log(x) is log1p((x - c) / c).
"""

import functools
import itertools
import math
from collections.abc import Sequence

from jaxrel._numerics.algebra.expressions import (
    ONE,
    ZERO,
    Expression,
    add,
    exp,
    expm1,
    factors,
    log,
    log1mexp,
    log1p,
    may_cancel,
    multiply,
    number,
    parts,
    rebuilt,
    softplus,
    terms,
)
from jaxrel._numerics.algebra.limits import is_infinite, limit, moves

_MOST_TERMS = 32
"""A product that would multiply out to more is left whole."""


@functools.lru_cache(maxsize=4096)
def log_size(e: Expression) -> Expression:
    """log |e| as a sum of logarithms, which cannot overflow."""
    coefficient, own = factors(e)
    if own != [(e, 1)]:
        return add([(1.0, log(number(coefficient))), *((power, log_size(factor)) for factor, power in own)])
    if e.op == "expm1" and (x := e.args[0]).sign:
        return x + log1mexp(x) if x.sign > 0 else log1mexp(-x)
    if e.op == "sum":
        if (common := _common_factor(e)) != ONE:
            return log_size(common) + log_size(add((k, term / common) for k, term in terms(e)))
        if (constant := _constant(e)) and not may_cancel(e):
            return log(number(constant)) + softplus(log_size(e / number(constant) - ONE))
    return log(e)


def _constant(e: Expression) -> float:
    return sum(k for k, term in terms(e) if term == ONE)


def _common_factor(e: Expression) -> Expression:
    first, *others = (dict(factors(term)[1]) for _, term in terms(e))
    shared = {factor: [power, *(other.get(factor, 0) for other in others)] for factor, power in first.items()}
    return multiply((f, min(powers, key=abs)) for f, powers in shared.items() if min(powers) * max(powers) > 0)


def log_one_plus(x: Expression, far: Expression) -> Expression:
    """log(1 + x), which is ``far`` too."""
    if x.op == "expm1":
        return x.args[0]
    if x.sign > 0:
        return softplus(log_size(x))
    if x.sign < 0 and (depth := -log_size(x)).sign > 0 and not may_cancel(depth):
        return log1mexp(depth)
    return log1p(x, far)


def _with_complement(e: Expression) -> Expression:
    """A sum with 1 - F taken as one term, if F is a standard cdf. What is left to cancel is then as small as 1 - F."""
    constant = _constant(e)
    for k, term in terms(e):
        if k == -constant and term.op == "exp" and (tail := term.args[0]).op == "log_tail":
            return e - number(k) * term + number(constant) * (exp(log1mexp(-tail)) - ONE)
    return e


def _multiplied_out(e: Expression, most_power: int = 1) -> list[Expression]:
    """Terms that add up to it, with like ones not yet gathered. A higher power of a sum is left whole."""
    found = []
    for k, term in terms(e):
        choices = []
        for factor, power in factors(term)[1]:
            if factor.op == "sum" and 0 < power <= most_power:
                choices += [_multiplied_out(factor, most_power)] * power
            else:
                choices.append([multiply([(factor, power)])])
        if math.prod(map(len, choices)) > _MOST_TERMS:
            choices = [[term]]
        found += [multiply((x, 1) for x in (number(k), *choice)) for choice in itertools.product(*choices)]
    return found


def _as_line(e: Expression, parameter: Expression) -> tuple[Expression, Expression] | None:
    """Its intercept and its slope in the parameter, if it is linear in that."""
    pieces = _multiplied_out(e)
    intercept = add((1.0, x) for x in pieces if parameter.data not in x.reads)
    slope = add((1.0, x / parameter) for x in pieces if parameter.data in x.reads)
    return None if slope == ZERO or parameter.data in slope.reads else (intercept, slope)


def as_one_fraction(e: Expression) -> Expression | None:
    """The sum over a common denominator, if terms then cancel exactly, as in 1 - x / (1 + x)."""
    below: dict[Expression, int] = {}
    for factor, power in (pair for _, term in terms(e) for pair in factors(term)[1]):
        if power < 0 and factor.op == "sum" and moves(factor):
            below[factor] = max(below.get(factor, 0), -power)
    if not below:
        return None
    denominator = multiply(below.items())
    pieces = [x for k, term in terms(e) for x in _multiplied_out(number(k) * term * denominator)]
    numerator = add((1.0, piece) for piece in pieces)
    return numerator / denominator if len(terms(numerator)) <= len(pieces) - 2 else None


class Rewriter:
    """For a variable whose support has these ends. With none, it makes only the rewrites that always hold."""

    def __init__(self, ends: Sequence[Expression]) -> None:
        self._ends, self._known = ends, dict[Expression, Expression]()
        self.assumed = list[Expression]()
        """What it has rewritten is equal to what it was given only where none of these is negative."""

    def __call__(self, e: Expression) -> Expression:
        if e not in self._known:
            self._known[e] = self._rewritten(e)
        return self._known[e]

    def _rewritten(self, e: Expression) -> Expression:
        if e.op == "log":
            return self._log(e.args[0])
        plain = rebuilt(e, list(map(self, e.args)))
        if e.op != "sum" or not may_cancel(plain):
            return plain
        if (constant := _constant(e)) and (rest := ONE - e / number(constant)).sign > 0:
            own = factors(rest)[1]
            if len(own) == 1 and own[0][0].op in ("exp", "variable"):
                exponent = log_size(rest) if own[0][0].op == "exp" else log(rest)
                return number(-constant) * expm1(self(exponent))
        if not moves(e):
            return plain
        fraction = as_one_fraction(e)
        if fraction and (simpler := self(fraction)).sign:
            return simpler
        if mixture := self._as_mixture(e):
            return mixture
        # With a limit of 0 at both ends, the form for one would spoil the other.
        ends = [end for end in self._ends if limit(e, end) == ZERO]
        if len(ends) == 1 and not any(is_infinite(limit(term, ends[0])) for term in e.args):
            return self._change(e, ends[0])
        return self(fraction) if fraction else _with_complement(plain)

    def _as_mixture(self, e: Expression) -> Expression | None:
        """A sum that is linear in a parameter, from its values at the ends of the range, if those have one sign.

        So 1 - (1 - c) G, with a positive c, becomes (1 - G) + c G, which keeps its digits for a tiny c.
        """
        for parameter in (x for x in parts(e) if x.op == "variable" and not moves(x) and x.low > -math.inf):
            if (line := _as_line(e, parameter)) is None:
                continue
            (intercept, slope), low, high = line, number(parameter.low), number(parameter.high)
            # What a trial assumes counts only if it succeeds.
            trial = Rewriter(self._ends)
            first = _with_a_sign(intercept + slope * low, trial)
            if is_infinite(high):
                mixture = first + (parameter - low) * _with_a_sign(slope, trial)
            else:
                last = _with_a_sign(intercept + slope * high, trial)
                mixture = ((high - parameter) * first + (parameter - low) * last) / (high - low)
            if mixture.sign and not may_cancel(mixture):
                self.assumed += trial.assumed
                return mixture
        return None

    def _log(self, e: Expression) -> Expression:
        """log |e|, which keeps its digits where e is close to 1 too."""
        apart = log_size(self(e))
        if not moves(e) or (apart.sign and not may_cancel(apart)):
            return apart
        if e.op != "sum" and (fraction := as_one_fraction(e - ONE)):
            self.assumed += [self(e)] if self(e).sign <= 0 and e.sign <= 0 else []
            return log_one_plus(self(fraction), apart)
        for end in self._ends:
            if limit(e, end) == ONE:
                return self._log_ratio(e, end)
        return apart

    def _change(self, e: Expression, end: Expression) -> Expression:
        """e less its limit, which is finite."""
        final = limit(e, end)
        if not moves(e):
            return ZERO
        if e.op == "sum" and not any(is_infinite(limit(term, end)) for term in e.args):
            changes = add((k, self._change(term, end)) for k, term in terms(e))
            return (self._as_mixture(e - final) or changes) if may_cancel(changes) else changes
        if final == ZERO and not (e.op == "log" and limit(e.args[0], end) == ONE):
            return self(e)
        if e.op == "variable":
            return self(end) * expm1(self._log_ratio(e, end))
        if e.op == "log":
            return self._log_ratio(e.args[0], end)
        moving = [(factor, power) for factor, power in factors(e)[1] if moves(factor)]
        if e.op == "product" and len(moving) == 1 and moving[0][1] == 1:
            return self(e / moving[0][0]) * self._change(moving[0][0], end)
        return self(final) * expm1(self._log_ratio(e, end))

    def _log_ratio(self, e: Expression, end: Expression) -> Expression:
        """The logarithm of e over its limit, which is finite and not 0."""
        own = [(factor, power) for factor, power in factors(e)[1] if moves(factor)]
        final = self(limit(e, end))
        if e.op == "variable":
            return log(e / final)
        if e.op == "exp":
            return self._change(e.args[0], end)
        if own != [(e, 1)]:
            return add((power, self._log_ratio(factor, end)) for factor, power in own)
        ratio = self(e) / final
        # The logarithm forgets the sign, so e must keep that of its limit.
        self.assumed += [ratio] if ratio.sign <= 0 and (e / final).sign <= 0 else []
        return log_one_plus(self._change(e, end) / final, log_size(ratio))


def _with_a_sign(e: Expression, rewrite: Rewriter) -> Expression:
    """The rewritten expression. If that has no provable sign, it is multiplied out and rewritten again."""
    return rewrite(e) if rewrite(e).sign else rewrite(add((1.0, x) for x in _multiplied_out(e, most_power=3)))
