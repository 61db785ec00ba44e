"""A formula as its author typed it: read, checked, and rewritten."""

import collections
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._core.record import is_concrete
from jaxrel._model.derivation import Derivation, from_cdf, from_density
from jaxrel._model.formula import Formula
from jaxrel._model.params import Range
from jaxrel._model.rewriting import Program, Rewritten
from jaxrel._model.validity import Trial
from jaxrel._numerics.algebra import steps
from jaxrel._numerics.algebra.calculus import inverse
from jaxrel._numerics.algebra.expressions import ONE, ZERO, Expression, exp, log, number, parts, terms, variable
from jaxrel._numerics.algebra.limits import INFINITY, TIME, limit, moves
from jaxrel._numerics.algebra.reading import CONSTANT, Reading, read

_AS_CDF = {
    "cdf": lambda e: e,
    "reliability": lambda e: ONE - e,
    "log_cdf": exp,
    "log_reliability": lambda e: ONE - exp(e),
}
_AS_DENSITY = {"pdf": lambda e: e, "log_pdf": exp}

DEFINING = (*_AS_CDF, "log_cumulative_hazard")
"""The roles that give the cdf. The last keeps both tails as it stands, so it is only checked."""

_MOST_REMEMBERED = 256
_remembered = collections.OrderedDict[Hashable, Any]()


class Request(NamedTuple):
    name: str
    role: str
    ranges: tuple[tuple[str, Range], ...]
    upper: str | float | None
    closed: tuple[str, ...]
    wants_exponent: bool

    @property
    def variables(self) -> dict[str, Expression]:
        return {name: variable(name, bounds) for name, bounds in self.ranges}


def understood(formula: Formula, request: Request) -> Rewritten | None:
    """None if the formula cannot be read as algebra. It raises if the formula is no distribution."""
    constants = formula.traced.constants
    known = tuple(np.asarray(x).tobytes() if is_concrete(x) else None for x in constants)
    # A formula is read at each call of its family, so that an edit is seen. The algebra need not be done again.
    key = formula.traced.program, formula.traced.reads, known, request
    found = _remembered[key] = _remembered.pop(key, None) or (_worked_out(formula, request),)
    if len(_remembered) > _MOST_REMEMBERED:
        _remembered.popitem(last=False)
    traced = {
        f"{CONSTANT}{i}": jnp.reshape(x, ()) for i, x in enumerate(constants) if not is_concrete(x) and x.size == 1
    }
    return found[0] and found[0]._replace(constants=traced)


def _worked_out(formula: Formula, request: Request) -> Rewritten | None:
    upper = request.upper
    end = request.variables[upper] if isinstance(upper, str) else number(upper or math.inf)
    reading, derived = _derived(formula, request, end)
    if is_concrete(formula) and not (derived and derived.proved):
        trial = Trial.of(formula, request.role, f"the {request.role} of {request.name}", dict(request.ranges))
        if end == INFINITY and reading and request.role in _AS_CDF:
            end = next((x for x in _possible_ends(reading, request) if trial.ends_at(_at_points(x, trial))), end)
            reading, derived = _derived(formula, request, end)
        trial.check(None if end == INFINITY else _at_points(end, trial))
    return _written(reading, derived, request, end) if reading and derived else None


def _derived(formula: Formula, request: Request, end: Expression) -> tuple[Reading | None, Derivation | None]:
    variables, convert = request.variables, (_AS_CDF | _AS_DENSITY).get(request.role)
    inputs = formula.inputs(variable(TIME, (0.0, end.high)), variables, {name: log(x) for name, x in variables.items()})
    reading = read(formula.traced, inputs) if convert else None
    if not (reading and convert and moves(reading.expression)):
        return None, None
    reading = reading._replace(expression=convert(reading.expression))
    if request.role in _AS_DENSITY:
        return reading, from_density(reading, end)
    open_ranges = {name: x for name, x in request.ranges if request.wants_exponent and name not in request.closed}
    return reading, from_cdf(reading, end, open_ranges)


def _possible_ends(cdf: Reading, request: Request) -> Iterator[Expression]:
    """Times at which the formula is 1: among its parameters and numbers, and where a power's base reaches 0."""
    numbers = {abs(k) for part in parts(cdf.expression) for k, _ in terms(part)}
    simple = [*request.variables.values(), *(number(k**power) for k in sorted(numbers) for power in (1, -1))]
    zeros = (inverse(x, ZERO) for x in cdf.positive if moves(x))
    for end in dict.fromkeys([*simple, *filter(None, zeros)]):
        if end.sign > 0 and end.high > 0 and end.low < math.inf and limit(cdf.expression, end) == ONE:
            yield end


def _at_points(e: Expression, trial: Trial) -> Any:
    if e.op in ("number", "variable"):
        return e.data if e.op == "number" else trial.points[e.data]
    place = (writer := steps.Writer()).value(e)
    with jax.ensure_compile_time_eval():
        return np.asarray(steps.run(list(writer.steps), [place], writer.numbers, trial.points, {})[0])


def _written(reading: Reading, derived: Derivation, request: Request, end: Expression) -> Rewritten:
    simple, writer = end.op in ("number", "variable"), steps.Writer()
    results = tuple(
        (name, writer.provided(writer.value(x), derived.conditions.get(name, ())))
        for name, x in (derived.curves | ({} if simple else {"end": end})).items()
    )

    def with_operation(step: steps.Step) -> steps.Step:
        numbered = step[0] == "call" and isinstance(step[1][0], int)
        return ("call", (reading.operations[step[1][0]], step[1][1]), *step[2:]) if numbered else step

    upper = end.data if simple and end != INFINITY else None
    closed = tuple(pair for pair in request.ranges if pair[0] in request.closed)
    every = tuple(map(with_operation, writer.steps))
    program = Program(request.role, every, results, derived.exponent, upper, closed, derived.keeps_digits)
    return Rewritten(np.array(writer.numbers), {}, program)
