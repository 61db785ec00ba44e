"""Models, arms and conditions in a study file, whose arguments hold names and further calls. Nothing is evaluated."""

import ast
import inspect
import string
from collections.abc import Mapping
from typing import Any

from jaxrel import future, models, plans, priors, targets, terms
from jaxrel._core.record import quoted
from jaxrel._data.conditions import Ramp, Steps
from jaxrel._language import syntax
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import LifeModel
from jaxrel._model.model import Model
from jaxrel.losses import Loss
from jaxrel.targets._base import Target
from jaxrel.terms import BaseTerm

_MODELS = syntax.members(models, "Custom", "Hints", "Model")
_TERMS = syntax.members(terms, "Term")
_COMPARISONS: dict[str, Any] = {
    "stress_strength": targets.stress_strength,
    "acceleration_factor": targets.acceleration_factor,
}
_COMPARISONS |= {"incidence": targets.incidence, "importance": targets.importance, **syntax.members(future)}
_FAMILIES = {name: family.fix for name, family in syntax.FAMILIES.items()} | syntax.FAMILY_MAKERS
_PROFILES = {"Steps": Steps, "Ramp": Ramp}


def _tree(text: str, kind: str) -> ast.expr:
    try:
        if isinstance(text, str) and len(text) <= 20_000:
            return ast.parse(f"({text}\n)", mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        pass
    raise ValueError(
        f"cannot read the {kind} {quoted(text)}: check its brackets and commas, and quote any name with spaces"
    )


def _keywords(call: ast.Call, known: Mapping[str, Any]) -> dict[str, Any]:
    """``**{"scale.celsius": 0.7}`` gives names that hold a dot."""
    pairs: list[tuple[Any, Any]] = []
    for keyword in call.keywords:
        value = _value(keyword.value, known)
        pairs += [(keyword.arg, value)] if keyword.arg else list(dict(value).items())
    return _without_repeats(pairs)


def _without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a name is given twice")
    return found


def _value(node: ast.expr | None, known: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=str() | int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_value(item, known) for item in items]
        case ast.Dict(keys=keys, values=items):
            return _without_repeats([(_value(k, known), _value(x, known)) for k, x in zip(keys, items, strict=True)])
        case ast.Name(id=name):
            return syntax.lookup(name, known, "name")()
        case ast.Call(func=ast.Attribute(value=owner, attr="fix"), args=[]):
            if isinstance(fixed := _value(owner, known), FullModel):
                return fixed.fix(**_keywords(node, known))
        case ast.Call(func=ast.Name(id=name), args=items):
            maker = syntax.lookup(name, known, "name")
            bound = inspect.signature(maker).bind(*(_value(item, known) for item in items), **_keywords(node, known))
            return maker(*bound.args, **bound.kwargs)
    raise ValueError("it may hold only numbers, quoted text, lists, dicts and calls")


def _read(text: str, kind: str, build: Any) -> Any:
    tree = _tree(text, kind)
    try:
        return build(tree)
    except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"the {kind} {quoted(text)}: {error}") from None


def model(text: str) -> LifeModel:
    """A family, or a model such as ``Regression(weibull, scale=Arrhenius('celsius'))``."""
    if not syntax.starts_with(text, [*_MODELS, *syntax.FAMILY_MAKERS]):
        return syntax.family(text)
    known = _MODELS | _FAMILIES | _TERMS | {"Mixture": _mixture}
    return _read(text, "model", lambda tree: _one(_value(tree, known), FullModel))


def _mixture(*parts: Any, **options: Any) -> LifeModel:
    """``mixture(weibull, weibull)`` labels its parts a, b and so on."""
    if parts and all(isinstance(part, Model) for part in parts):
        parts = (dict(zip(string.ascii_lowercase, parts, strict=False)),)
    return models.Mixture(*parts, **options)


def relation(text: str) -> tuple[str, list[BaseTerm]]:
    """``scale=arrhenius(celsius) + power('Volts (kV)')``: a parameter, and its terms."""
    name, _, right = (part.strip() for part in text.partition("="))
    if not name.isidentifier() or not right:
        raise ValueError(f"cannot read the relation {quoted(text)}: write it as in scale=arrhenius(celsius)")

    def read(node: ast.expr) -> list[BaseTerm]:
        match node:
            case ast.BinOp(left=first, op=ast.Add(), right=second):
                return read(first) + read(second)
            case ast.Tuple(elts=items) | ast.List(elts=items):
                return [term for item in items for term in read(item)]
            case ast.Call(func=ast.Name(), args=[ast.Name(id=column), *rest]):
                node.args = [ast.Constant(column), *rest]
        if not isinstance(node, ast.Call):
            raise ValueError(f"each term is one of {', '.join(_TERMS)}, with a column in brackets")
        return [_value(node, _TERMS)]

    return name, _read(right, "relation", read)


def plan_sweep(text: str) -> list[plans.Plan]:
    """Also ``Arms([(TypeI(30, 5000), {'celsius': 60}), ...])`` and ``RandomCensoring(30, exponential(rate=0.1))``."""
    if not syntax.starts_with(text, syntax.NESTED_PLANS):
        return syntax.plan_sweep(text)
    known = syntax.members(plans, "Plan", "Custom", "removal_schemes", "Sequential") | _PROFILES | _FAMILIES
    return [_read(text, "plan", lambda tree: _one(_value(tree, known), plans.Plan))]


def loss(text: str) -> Loss:
    """Also ``balanced(linex(1), 0.3)``."""
    if not syntax.starts_with(text, ["Balanced"]):
        return syntax.loss(text)
    return _read(text, "loss", lambda tree: _one(_value(tree, syntax.LOSSES), Loss))


def target(text: str, family: LifeModel | None) -> Target:
    """Also ``B10.at(celsius=40)`` and ``stress_strength('a', 'b')``."""
    if (family and text in family.readable) or not isinstance(text, str):
        return syntax.target(text, family)
    head, found, tail = text.partition(".at(")
    if syntax.starts_with(head, _COMPARISONS):
        plain = _read(head, "target", lambda tree: _one(_value(tree, _COMPARISONS), targets.Target))
    else:
        plain = syntax.target(head.strip() if found else text, family)

    def conditioned(tree: ast.expr) -> Target:
        if isinstance(plain, str) or not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)) or tree.args:
            raise ValueError("write a property of life and then its conditions, as in B10.at(celsius=40)")
        return plain.at(**_keywords(tree, _PROFILES))

    return _read(f"at({tail}", "target", conditioned) if found else plain


def _one(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise ValueError("give just one")
    return value


def entry(text: str) -> object:
    """One parameter's prior. Also ``On(B10, lognormal(5, 0.5))``."""
    if not (isinstance(text, str) and syntax.starts_with(text, ["On"])):
        return syntax.prior(text)
    wanted, distribution = _arguments(text, 2, "On(B10, lognormal(5, 0.5))")
    return priors.On(target(wanted, None), syntax.prior(distribution))


def jeffreys(text: str) -> priors.Jeffreys:
    """``Jeffreys(TypeII(20, 10))``."""
    if not syntax.starts_with(text, ["Jeffreys"]):
        raise ValueError(f'a prior is a table such as {{ k = "gamma(9, 3)" }}, or "Jeffreys(plan)", not {quoted(text)}')
    tests = plan_sweep(*_arguments(text, 1, "Jeffreys(TypeII(20, 10))"))
    return priors.Jeffreys(_one(tests[0] if len(tests) == 1 else tests, plans.Plan))


def _arguments(text: str, count: int, example: str) -> list[str]:
    tree = _tree(text, "prior")
    if not isinstance(tree, ast.Call) or len(tree.args) != count or tree.keywords:
        raise ValueError(f"cannot read the prior {quoted(text)}: write it as in {example}")
    return list(map(ast.unparse, tree.args))
