"""A family's curves, derived by algebra from the one formula that its author typed."""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._model.exponent import Exponent, Totals
from jaxrel._model.formula import Formula
from jaxrel._model.params import Params, Range
from jaxrel._model.rows import Rows
from jaxrel._numerics.algebra import steps
from jaxrel._numerics.algebra.calculus import derivative, inverse
from jaxrel._numerics.algebra.digits import Rewriter, log_size
from jaxrel._numerics.algebra.expressions import (
    ONE,
    ZERO,
    Expression,
    exp,
    log,
    may_cancel,
    number,
    parts,
    substituted,
    variable,
)
from jaxrel._numerics.algebra.limits import TIME, limit, moves
from jaxrel._numerics.algebra.reading import CONSTANT, Reading, read
from jaxrel._numerics.record import Record, is_concrete, static
from jaxrel._numerics.special import log_sum_exp, stored

_AS_CDF = {
    "cdf": lambda e: e,
    "reliability": lambda e: ONE - e,
    "log_cdf": exp,
    "log_reliability": lambda e: ONE - exp(e),
}
ROLES = tuple(_AS_CDF)
"""The formulas that are rewritten. ``log_cumulative_hazard`` keeps both tails as it stands."""

_CURVES = ("log_pdf", "log_hazard", "log_cdf", "log_reliability", "log_cumulative_hazard", "log_time")


class Program(NamedTuple):
    steps: tuple[steps.Step, ...]
    results: tuple[tuple[str, int], ...]
    """The step that gives each curve."""
    exponent: tuple[str, Any] | None
    keeps_digits: bool
    """Whether no step subtracts like numbers, or runs an operation that might."""


class Rewritten(Record):
    numbers: Any
    constants: dict[str, Any]
    """Those of the formula that were being traced when it was read."""
    program: Program = static()

    @property
    def curves(self) -> dict[str, "Result"]:
        return {name: Result(self, name) for name, _ in self.program.results if name in _CURVES}

    @property
    def exponent(self) -> Exponent | None:
        if self.program.exponent is None:
            return None
        power = functools.partial(Result(self, "power"), 1.0) if "power" in dict(self.program.results) else None
        return Exponent(*self.program.exponent, power, self._totals)

    def evaluate(self, names: tuple[str, ...], t: Any, params: Mapping[str, Any]) -> list[Array]:
        read = {step[1] for step in self.program.steps if step[0] in ("variable", "log_variable")}
        values, logs = ({name: x[name] for name in read & x.keys()} for x in (params, getattr(params, "logs", {})))
        return _evaluate(self, names, jnp.asarray(t, float), values, logs)

    def _totals(self, exact: Rows, censored: Rows) -> Totals:
        blocks = [exact, *[censored] * bool(censored.size)]

        def totals(params: Params) -> tuple[Array, Array]:
            log_rate, first = self.evaluate(("log_rate", "log_base"), exact.time, params)
            bases = [first, *(self.evaluate(("log_base",), rows.time, params)[0] for rows in blocks[1:])]
            log_rates = jnp.sum(stored(exact.count * jnp.where(exact.count > 0, log_rate, 0.0)))
            return log_rates, log_sum_exp(jnp.concatenate(bases), jnp.concatenate([rows.count for rows in blocks]))

        return totals


@functools.partial(jax.jit, static_argnums=1)
def _evaluate(formula: Rewritten, names: tuple[str, ...], t: Array, values: Any, logs: Any) -> list[Array]:
    """Jitted so that its many call sites trace it once."""
    wanted, values = [dict(formula.program.results)[name] for name in names], values | formula.constants | {TIME: t}
    found = steps.run(formula.program.steps, wanted, formula.numbers, values, logs)
    return [jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, t.shape)) for x in found]


class Result(Record):
    """One curve of a `Rewritten` formula."""

    formula: Rewritten
    name: str = static()

    def __call__(self, t: Any, params: Mapping[str, Any]) -> Array:
        return self.formula.evaluate((self.name,), t, params)[0]


class Typed(NamedTuple):
    """A formula read as a cdf."""

    reading: Reading
    ranges: tuple[tuple[str, Range], ...]
    end: Expression


def as_cdf(formula: Formula, role: str, ranges: Mapping[str, Range], upper: str | float | None) -> Typed | None:
    """None if the formula cannot be read as algebra."""
    variables = {name: variable(name, bounds) for name, bounds in ranges.items()}
    end = variables[upper] if isinstance(upper, str) else number(upper or math.inf)
    logs = {name: log(x) for name, x in variables.items()}
    found = read(formula.traced, formula.inputs(variable(TIME, (0.0, end.high)), variables, logs))
    return found and Typed(found._replace(expression=_AS_CDF[role](found.expression)), tuple(ranges.items()), end)


def rewritten(formula: Formula, typed: Typed, with_exponent: bool) -> Rewritten | None:
    if not moves(typed.reading.expression):
        return None
    program, numbers = _derived(typed, with_exponent)
    unknown = {
        f"{CONSTANT}{i}": jnp.reshape(x, ())
        for i, x in enumerate(formula.traced.constants)
        if not is_concrete(x) and x.size == 1
    }
    return Rewritten(np.array(numbers), unknown, program)


@functools.lru_cache(maxsize=256)
def _derived(typed: Typed, with_exponent: bool) -> tuple[Program, tuple[float, ...]]:
    cdf, rewrite = typed.reading.expression, Rewriter((ZERO, typed.end))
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
    needed = [x for x in dict.fromkeys(map(rewrite, (*typed.reading.positive, cdf, ONE - cdf))) if x.sign <= 0]
    conditions = {name: [*needed, *[rate] * (name in ("log_pdf", "log_hazard") and rate.sign <= 0)] for name in curves}

    whole = limit(cdf, ZERO) == ZERO and limit(cdf, typed.end) == ONE
    if time := whole and inverse(-log_reliability, exp(variable("\0level"))):
        # The level goes in where the time does, so it takes that name once the time is gone.
        curves["log_time"] = substituted(log_size(time), variable("\0level"), variable(TIME))

    sides = {"reliability": -log_reliability, "cdf": -log_cdf}
    if found := with_exponent and _find_exponent(sides, typed):
        name, side, power = found
        theta = variable(name, (0.0, math.inf))
        base, slope = (substituted(x, theta, ONE) for x in (sides[side], derivative(sides[side], TIME)))
        rising = slope if side == "reliability" else -slope
        curves |= {"log_base": log_size(base), "log_rate": log_size(slope)} | ({} if power == ONE else {"power": power})
        own = [substituted(x, theta, ONE) for x in needed]
        conditions |= {"log_base": own, "log_rate": [*own, *[rising] * (rising.sign <= 0)]}

    writer = steps.Writer()
    results = {name: writer.provided(writer.value(x), conditions.get(name, ())) for name, x in curves.items()}
    operations = typed.reading.operations

    def bound(step: steps.Step) -> steps.Step:
        own = step[0] == "call" and isinstance(step[1][0], int)
        return ("call", (operations[step[1][0]], step[1][1]), *step[2:]) if own else step

    lossy = any(
        (part.op == "call" and moves(part)) or (part.op == "log" and moves(part) and _may_round(part.args[0]))
        for part in parts(*curves.values())
    )
    program = Program(tuple(map(bound, writer.steps)), tuple(results.items()), found[:2] if found else None, not lossy)
    return program, tuple(writer.numbers)


def _may_round(e: Expression) -> bool:
    """Whether its relative error may be large."""
    if e.op in ("expm1", "log1mexp", "log1p"):
        return _may_round(e.args[0])
    return moves(e) and (may_cancel(e) or (e.op in ("sum", "product") and any(map(_may_round, e.args))))


def _find_exponent(sides: dict[str, Expression], typed: Typed) -> tuple[str, str, Expression] | None:
    """A parameter, the side whose exponent theta it gives, and the power of it that theta is.

    R = G^theta means that log(-log R) is log(theta) plus a part without theta. So its derivative in the parameter's
    logarithm must simplify to an expression that has neither the time nor the parameter, and that is never 0.
    """
    found: list[tuple[Hashable, str, str, Expression]] = []
    for name in (name for name, bounds in typed.ranges if bounds.is_positive and name not in typed.end.reads):
        for side, e in sides.items():
            power = variable(name, (0.0, math.inf)) * derivative(log_size(e), name)
            if power.sign and power != ZERO and not power.reads & {TIME, name}:
                # Suspensions keep the gamma kernel only on the reliability's side, and a prior only with a power of 1.
                found.append(((side != "reliability", power != ONE), name, side, power))
    return min(found, key=lambda entry: entry[0])[1:] if found else None  # type: ignore[arg-type,return-value]
