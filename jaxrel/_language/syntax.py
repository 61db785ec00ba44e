"""The short syntax of the command line and of study files, such as ``gamma(9, 3)``. It is parsed, never evaluated."""

import ast
import difflib
import inspect
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

from jaxrel import families, losses, plans, priors, targets
from jaxrel._core.checks import check_cells
from jaxrel._core.record import quoted
from jaxrel._inference.bayes.method import Method
from jaxrel._model.family import Family
from jaxrel._model.full import FullModel
from jaxrel._model.params import ParamValues
from jaxrel.losses import Loss

Term = Callable[[Mapping[str, Any]], Any]
_SWEPT = ("systems", "units", "repairs", "size", "cycles", "n", "m", "r", "k", "p", "T", "T1", "T2")
NESTED_PLANS = ("Arms", "BalancedJoint", "JointProgressive", "Lots", "RandomCensoring")
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


def _key(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()


def suggest(name: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(name[:100], known, 1)
    return (f"did you mean {quoted(close[0])}? " if close else "") + f"The choices are {', '.join(known)}."


def lookup(name: str, known: Mapping[str, object], kind: str) -> Any:
    for candidate, value in known.items():
        if _key(candidate) == _key(name):
            return value
    raise ValueError(f"unknown {kind} {quoted(name)}: {suggest(name, known)}")


def starts_with(text: str, names: Iterable[str]) -> bool:
    """Whether the text is a call of one of these names."""
    return isinstance(text, str) and _key(text.partition("(")[0].strip()) in map(_key, names)


def _term(node: ast.expr, names: set[str]) -> Term:
    """Numbers, lists, parameter names and the four operations."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return lambda _: value
        case ast.Name(id="true" | "false" as word):
            return lambda _: word == "true"
        case ast.Name(id=name):
            names.add(name)
            return lambda params: params[name]
        case ast.Attribute(value=ast.Name(id=owner), attr=part):
            return _term(ast.Name(f"{owner}.{part}"), names)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            inner = _term(operand, names)
            return lambda params: -inner(params) if isinstance(sign, ast.USub) else inner(params)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            if not any(isinstance(part, ast.List | ast.Tuple) for part in ast.walk(node)):
                first, second = _term(left, names), _term(right, names)
                return lambda params: _OPERATORS[type(op)](first(params), second(params))
        case ast.List(elts=items) | ast.Tuple(elts=items):
            terms = [_term(item, names) for item in items]
            return lambda params: [term(params) for term in terms]
    raise SyntaxError


def _parse(text: str, known: Mapping[str, object], kind: str, reads: bool = False) -> Any:
    """Build ``name(arguments)``. If the arguments may read parameters and do, return a function of those."""
    match = re.fullmatch(r"\s*([A-Za-z][\w\- ]*?)\s*(\(.*\))?\s*", text, re.S) if isinstance(text, str) else None
    if not match or len(text) > 20_000:
        raise ValueError(f"cannot read the {kind} {quoted(text)}: write a name, with any numbers in brackets")
    maker, names = lookup(match[1], known, kind), set[str]()
    try:
        call = ast.parse("f" + (match[2] or "()"), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError
        positional, keywords = (
            [_term(x, names) for x in call.args],
            {str(x.arg): _term(x.value, names) for x in call.keywords},
        )
        if names and not reads:
            raise SyntaxError
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise ValueError(f"cannot read the {kind} {quoted(text)}: its arguments must be numbers") from None

    def build(params: ParamValues) -> Any:
        try:
            bound = inspect.signature(maker).bind(
                *(t(params) for t in positional), **{k: t(params) for k, t in keywords.items()}
            )
            return maker(*bound.args, **bound.kwargs)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(f"the {kind} {quoted(text)}: {error}") from None

    return build if names else build({})


def members(module: ModuleType, *skipped: str) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__ if name not in skipped}


LOSSES = members(losses, "Loss") | {"squared": losses.SquaredError}
FAMILY_MAKERS = {"spline": families.spline, "piecewise_exponential": families.piecewise_exponential}
FAMILIES = members(families, "Family", "RealLineFamily", "Exponent", *FAMILY_MAKERS)


def family(text: Any) -> Family:
    """``weibull``, or ``burr12(c=2)`` to fix a parameter."""
    return _parse(text, {name: member.fix for name, member in FAMILIES.items()}, "family")


def loss(text: str) -> Loss:
    return _parse(text, LOSSES, "loss")


def method(text: str) -> Method:
    from jaxrel import methods

    known = [
        methods.Quadrature,
        methods.Importance,
        methods.Lindley,
        methods.TierneyKadane,
        methods.Metropolis,
        methods.NUTS,
        methods.HMC,
    ]
    return _parse(text, {kind.__name__: kind for kind in known}, "method")


def target(text: str, family: FullModel | None) -> Any:
    """A parameter's name, ``R(t)``, ``F(t)``, ``h(t)``, ``quantile(p)``, ``B10`` or ``MTTF``."""
    names = family.readable if family else ()
    if text in names:
        return text
    if isinstance(text, str) and (life := re.fullmatch(r"[Bb](\d+\.?\d*)", text)):
        return targets.quantile(float(life[1]) / 100)
    known = members(
        targets, "Target", "custom", "incidence", "importance", "stress_strength", "acceleration_factor"
    ) | {
        "R": targets.reliability,
        "h": targets.hazard,
        "F": targets.cdf,
        "MTTF": targets.mean_life,
    }
    return _parse(text, known | {name: lambda name=name: name for name in names}, "target")


def prior(text: str) -> Any:
    """``gamma(3, 1 / p)`` reads the parameter p. Arguments are NumPyro's, so a gamma takes shape and rate."""
    import numpyro.distributions as dist

    def unchecked(kind: type) -> Any:
        def make(*arguments: object, **keywords: object) -> Any:
            entry = kind(*arguments, **keywords, validate_args=False)
            if kind is dist.Uniform and isinstance(entry.low, int | float) and not entry.low < entry.high:
                raise ValueError("low must be below high")
            return entry

        return make

    kinds = "Gamma Exponential LogNormal Normal Uniform HalfNormal HalfCauchy InverseGamma Beta"
    known = {name: unchecked(getattr(dist, name)) for name in kinds.split()}
    return _parse(text, known | members(priors, "On", "Jeffreys", "Earlier", "Joint"), "prior", reads=True)


def plan_sweep(text: str) -> list[plans.Plan]:
    """A list given for a plan's single number, such as ``n`` or ``T``, makes one plan for each combination."""

    def sweeping(kind: type) -> Any:
        def make(*arguments: object, **keywords: object) -> list[plans.Plan]:
            given = inspect.signature(kind).bind(*arguments, **keywords).arguments
            axes = [x if isinstance(x, list) and name in _SWEPT else [x] for name, x in given.items()]
            check_cells(math.prod(map(len, axes)))
            return [kind(**dict(zip(given, values, strict=True))) for values in itertools.product(*axes)]

        return make

    return _parse(
        text,
        {
            name: sweeping(kind)
            for name, kind in members(plans, "Plan", "Custom", "removal_schemes", "Sequential", *NESTED_PLANS).items()
        },
        "plan",
    )
