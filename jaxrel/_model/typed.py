"""A formula as its author typed it: read, checked, and rewritten."""

import collections
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._core.record import is_concrete
from jaxrel._model.derivation import Derivation, Edge, from_cdf, from_density, possible_edges
from jaxrel._model.formula import Formula
from jaxrel._model.params import Names, Range
from jaxrel._model.rewriting import Findings, Program, Rewritten
from jaxrel._model.support import Support
from jaxrel._model.validity import Trial
from jaxrel._numerics.algebra import steps
from jaxrel._numerics.algebra.calculus import inverse
from jaxrel._numerics.algebra.digits import Rewriter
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
    closed: Names
    wants_exponent: bool

    @property
    def variables(self) -> dict[str, Expression]:
        return {name: variable(name, bounds) for name, bounds in self.ranges}


def understood(formula: Formula, request: Request) -> Rewritten | None:
    """None if the formula is used as it stands, and nothing more is known of it. It raises if it is no distribution."""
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
    reading = _read(formula, request, end)
    if not is_concrete(formula):
        # It cannot be tried, so any edge that it has may be a start or an end.
        edges = possible_edges(reading) if reading else []
        findings = Findings(starts_late=bool(edges), ends_early=bool(edges) and end == INFINITY)
        return _written(reading, _derived(reading, request, end, edges), request, end, edges, findings)

    trial = Trial.of(formula, request.role, f"the {request.role} of {request.name}", dict(request.ranges))
    derived = _derived(reading, request, end, [])
    edges, findings = list[Edge](), Findings()
    if not (derived and derived.proved):
        if end == INFINITY and reading and request.role in _AS_CDF:
            end = next((x for x in _possible_ends(reading, request) if trial.ends_at(_at_points(x, trial))), end)
            reading = _read(formula, request, end)
        edges, findings = _tried(reading, request, end, trial)
        derived = _derived(reading, request, end, edges)

    # A rewrite that is guided by limits may rest on a sign that changes. If it fails, those rewrites are left out.
    for by_limits in (True, False):
        derived = derived if by_limits else _derived(reading, request, end, edges, by_limits)
        if derived is None:
            break
        written = _written(reading, derived, request, end, edges, findings)
        assert written
        if (comparison := trial.compared_with(written)).agrees:
            # The rewritten cdf keeps its digits near 0, where the typed one may be rounding error.
            findings = findings._replace(reaches_below_zero=comparison.reaches_below_zero)
            return written._replace(program=written.program._replace(findings=findings))
    return _written(reading, None, request, end, edges, findings)


def _read(formula: Formula, request: Request, end: Expression) -> Reading | None:
    """As a cdf or a density, if its role is one that is rewritten."""
    variables, convert = request.variables, (_AS_CDF | _AS_DENSITY).get(request.role, lambda e: e)
    inputs = formula.inputs(variable(TIME, (0.0, end.high)), variables, {name: log(x) for name, x in variables.items()})
    reading = read(formula.traced, inputs)
    return reading._replace(expression=convert(reading.expression)) if reading and moves(reading.expression) else None


def _derived(
    reading: Reading | None, request: Request, end: Expression, edges: list[Edge], by_limits: bool = True
) -> Derivation | None:
    if reading is None or request.role not in _AS_CDF | _AS_DENSITY:
        return None
    rewrite = Rewriter((ZERO, end) if by_limits else ())
    if request.role in _AS_DENSITY:
        return from_density(reading, rewrite)
    excluded = set(request.closed).union(*(edge.time.reads for edge in edges))
    exponents = {name: x for name, x in request.ranges if request.wants_exponent and name not in excluded}
    return from_cdf(reading, rewrite, end, exponents)


def _tried(reading: Reading | None, request: Request, end: Expression, trial: Trial) -> tuple[list[Edge], Findings]:
    """The edges at which the support moves, and what else the trial shows. It raises if this is no distribution."""
    ends = None if end == INFINITY else _at_points(end, trial)
    edges = possible_edges(reading) if reading else []
    support, findings = Support(None, ends), Findings()
    if edges:
        formula = _written(reading, None, request, end, edges, Findings(starts_late=True))
        assert formula
        support = trial.moving_support(formula)
        findings = Findings(support.start is not None, support.end is not None and ends is None)
        support = support if ends is None else support._replace(end=ends)
    below_zero, several_modes = trial.check(support)
    findings = findings._replace(reaches_below_zero=below_zero, has_several_modes=several_modes)
    return edges if findings.has_moving_support else [], findings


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


def _written(
    reading: Reading | None,
    derived: Derivation | None,
    request: Request,
    end: Expression,
    edges: list[Edge],
    findings: Findings,
) -> Rewritten | None:
    """With nothing ``derived``, the formula stays as it was typed. None if nothing else is known of it either."""
    if not (derived or any(findings) or (end != INFINITY and request.upper is None)):
        return None
    simple, writer = end.op in ("number", "variable"), steps.Writer()
    results: list[tuple[str, int]] = []
    if derived:
        for name, curve in derived.curves.items():
            results.append((name, writer.provided(writer.value(curve), derived.conditions.get(name, ()))))
    if not simple:
        results.append(("end", writer.value(end)))
    for index, edge in enumerate(edges):
        results += [(f"edge {index}", writer.value(edge.time)), (f"side {index}", writer.sign(edge.argument))]

    def with_operation(step: steps.Step) -> steps.Step:
        if reading and step[0] == "call" and isinstance(step[1][0], int):
            return ("call", (reading.operations[step[1][0]], step[1][1]), *step[2:])
        return step

    program = Program(
        role=request.role if derived else None,
        steps=tuple(map(with_operation, writer.steps)),
        results=tuple(results),
        exponent=derived.exponent if derived else None,
        upper=end.data if simple and end != INFINITY else None,
        closed=tuple(pair for pair in request.ranges if pair[0] in request.closed),
        keeps_digits=bool(derived and derived.keeps_digits),
        edges=len(edges),
        findings=findings,
    )
    return Rewritten(np.array(writer.numbers), {}, program)
