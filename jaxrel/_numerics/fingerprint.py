"""What a traced function computes, as a value that can be compared and hashed."""

import os
import re
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_RULE_DEPTH = 4
"""A derivative rule may call its own function, and so itself. Lindley's expansion of a cdf goes four deep."""
_LIBRARY = re.compile(r"/(jax/_src/(nn/|numpy/|scipy/|lax/other)|numpyro/distributions/|jaxrel/_numerics/)")


def fingerprint(jaxpr: Any, depth: int = _RULE_DEPTH) -> Hashable:
    """Equal for jaxprs with the same operations, numbers and derivative rules. Printed text omits the last two."""
    constants = tuple(map(_number, getattr(jaxpr, "consts", ())))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    places: dict[Any, int] = {}

    def atom(item: Any) -> Hashable:
        if isinstance(item, core.Literal):
            return _number(item.val), item.aval
        return places.setdefault(item, len(places))

    inputs = tuple((atom(variable), variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (equation.primitive.name, *map(atom, (*equation.invars, *equation.outvars)), _settings(equation, depth))
        for equation in jaxpr.eqns
    )
    return constants, inputs, steps, tuple(map(atom, jaxpr.outvars))


def _number(value: Any) -> Hashable:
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


def _setting(value: Any, depth: int) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return fingerprint(value, depth)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, depth) for item in value)
    return _number(value) if isinstance(value, np.ndarray) else value


def _rule(equation: Any, depth: int) -> Hashable:
    """JAX traces a rule when it is first needed, and remembers it. Tracing it now also fixes the globals it reads."""
    primal = equation.params["call_jaxpr"]
    source = getattr(primal, "jaxpr", primal).debug_info.func_src_info or ""
    if not depth or _LIBRARY.search(source.replace(os.sep, "/")):
        return source if depth else None
    tangents = len(equation.invars) - equation.params["num_consts"]
    try:
        rule, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * tangents)
    except Exception:  # A rule may fail at a depth that is never asked for. If it is asked for, it fails then.
        return None
    return fingerprint(rule, depth - 1), tuple(map(_number, constants))
