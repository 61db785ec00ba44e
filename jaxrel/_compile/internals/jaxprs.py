"""Taking the numbers out of a traced function, so that functions which differ only in those share a program."""

import os
import re
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._compile.internals.parts import expect, private_part
from jaxrel._core.arrays import Real

T = TypeVar("T")

_RULE_DEPTH = 4
"""A derivative rule may call its own function, and so itself. Lindley's expansion of a cdf goes four deep."""
_LIBRARY = re.compile(r"/(jax/_src/(nn/|numpy/|scipy/|lax/other)|numpyro/distributions/|jaxrel/_(numerics|compile)/)")


@private_part("jaxprs", "lets your functions share compiled programs when only their numbers differ")
def _jaxprs() -> bool:
    def lifted(factor: float, slope: float) -> Any:
        ruled = jax.custom_jvp(lambda x: x)
        ruled.defjvps(lambda tangent, *_: slope * tangent)
        return lift_numbers(jax.make_jaxpr(lambda x, _: factor * ruled(x) ** 3)(np.float32(1), np.float32(1)))

    (first, constants, used), second, third = lifted(2.0, 1.0), lifted(5.0, 1.0)[0], lifted(2.0, 7.0)[0]
    expect(used == [True, False] and len(constants) == 2, "a function's numbers can be lifted out")
    expect(fingerprint(first) == fingerprint(second) != fingerprint(third), "a derivative rule can be read")
    expect(jax.eval_shape(lambda x: evaluate(first, *constants, x), np.float32(1)), "a jaxpr can be evaluated")
    expect(fingerprint(alone(first.eqns[-1], first)), "an equation can stand alone")
    return True


def available() -> bool:
    return bool(_jaxprs.tools)


def _core() -> ModuleType:
    from jax.extend import core

    return core


def lift_numbers(closed: Any) -> tuple[Any, list[Any], list[bool]]:
    """Turn a jaxpr's constants, literals and integer powers into leading inputs, and drop the inputs it ignores."""
    core, jaxpr = _core(), closed.jaxpr
    variables, constants, used = list(jaxpr.constvars), list(closed.consts), set()

    def new_input(value: Real, aval: Any) -> Any:
        variables.append(core.Var(aval))
        constants.append(np.asarray(value, dtype=aval.dtype))
        return variables[-1]

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal):
            used.add(atom)
            return atom
        return new_input(atom.val, atom.aval) if jnp.issubdtype(aval.dtype, jnp.number) else atom

    def rewrite(equation: Any) -> Any:
        inputs = [lift(atom) for atom in equation.invars]
        if equation.primitive is lax.integer_pow_p and jnp.issubdtype(inputs[0].aval.dtype, jnp.floating):
            inputs.append(new_input(equation.params["y"], jax.typeof(np.int32(0))))
            return equation.replace(primitive=lax.pow_p, invars=inputs, params={})
        return equation.replace(invars=inputs)

    equations, outputs = list(map(rewrite, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    inputs = [*variables, *(variable for variable in jaxpr.invars if variable in used)]
    lifted = core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    return lifted, constants, [variable in used for variable in jaxpr.invars]


def evaluate(jaxpr: Any, *inputs: Array) -> list[Real]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def alone(equation: Any, jaxpr: Any) -> Any:
    """One of a jaxpr's equations as a jaxpr of its own."""
    core, debug_info = _core(), jaxpr.debug_info.with_unknown_names()
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    return core.Jaxpr([], inputs, equation.outvars, [equation.replace(invars=inputs)], equation.effects, debug_info)


def with_constants_computed(function: Callable[[Array], T], example: Array) -> Callable[[Array], T]:
    """The function, with every single number that does not depend on its argument computed now.

    A loop that calls it is then spared a prior's normalising constants, which XLA would compute at every turn.
    """
    if not available():
        return function
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    core, jaxpr = _core(), closed.jaxpr
    known, later = dict(zip(jaxpr.constvars, closed.consts, strict=True)), []
    for equation in jaxpr.eqns:
        constant = all(isinstance(atom, core.Literal) or atom in known for atom in equation.invars)
        if constant and not equation.effects and not any(variable.aval.shape for variable in equation.outvars):
            inputs = [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in equation.invars]
            known.update(zip(equation.outvars, evaluate(alone(equation, jaxpr), *inputs), strict=True))
        else:
            later.append(equation)
    debug_info = jaxpr.debug_info.with_unknown_names()
    rest = core.Jaxpr([], [*known, *jaxpr.invars], jaxpr.outvars, later, jaxpr.effects, debug_info)
    return lambda x: jax.tree.unflatten(jax.tree.structure(shapes), evaluate(rest, *known.values(), x))


def fingerprint(jaxpr: Any, depth: int = _RULE_DEPTH) -> Hashable:
    """Equal for jaxprs with the same operations, numbers and derivative rules. Printed text omits the last two."""
    constants = tuple(map(_number, getattr(jaxpr, "consts", ())))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    places: dict[Any, int] = {}

    def atom(item: Any) -> Hashable:
        if hasattr(item, "val"):
            return _number(item.val), item.aval
        return places.setdefault(item, len(places))

    inputs = tuple((atom(variable), variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (equation.primitive, *map(atom, (*equation.invars, *equation.outvars)), _settings(equation, depth))
        for equation in jaxpr.eqns
    )
    return constants, inputs, steps, tuple(map(atom, jaxpr.outvars))


def _number(value: ArrayLike) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.shape(value), np.asarray(value).tobytes()


def _settings(equation: Any, depth: int) -> Hashable:
    settings = {name: value for name, value in equation.params.items() if name != "name"}
    if equation.primitive.name.startswith("custom_vjp"):
        # The backward rule cannot be read without running it, so such a function never equals another.
        return object()
    rule = settings.pop("jvp_jaxpr_fun", None) and _rule(equation, depth)
    return rule, *((name, _setting(value, depth)) for name, value in sorted(settings.items()))


def _setting(value: object, depth: int) -> Hashable:
    if hasattr(value, "eqns"):
        return fingerprint(value, depth)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, depth) for item in value)
    return _number(value) if isinstance(value, np.ndarray) else value


def _rule(equation: Any, depth: int) -> Hashable:
    """JAX traces a rule when it is first needed, and remembers it. Tracing it now also fixes the globals it reads."""
    # It is the rule's own source that counts, since a user may put a rule on a library's function.
    source = equation.params["jvp_jaxpr_fun"].debug_info.func_src_info or ""
    if not depth or _LIBRARY.search(source.replace(os.sep, "/")):
        return source if depth else None
    tangents = len(equation.invars) - equation.params["num_consts"]
    try:
        rule, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * tangents)
    except Exception:  # A rule may fail at a depth that is never asked for. If it is asked for, it fails then.
        return None
    return fingerprint(rule, depth - 1), tuple(map(_number, constants))
