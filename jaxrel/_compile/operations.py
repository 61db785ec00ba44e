"""A traced function, one operation at a time. This reads only the attributes of what ``jax.make_jaxpr`` returns."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.internals import jaxprs


class Keyed:
    """Equal to any other with the same key."""

    def __init__(self, key: Hashable) -> None:
        self.key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self.key == other.key


class Operation(Keyed):
    """One step of a traced function. Called, it works elementwise."""

    def __init__(self, name: str, equation: Any, jaxpr: object) -> None:
        inputs, output = [atom.aval for atom in equation.invars], equation.outvars[0].aval
        self.name = name
        self._run: Any = None
        if jaxprs.available():
            alone = jaxprs.alone(equation, jaxpr)
            self._run, key = functools.partial(jaxprs.evaluate, alone), jaxprs.fingerprint(alone)
        elif equation.primitive.multiple_results:
            # It holds a function of its own, which only JAX's private parts could call.
            key = object()
        else:
            self._run = lambda *scalars: [equation.primitive.bind(*scalars, **equation.params)]
            key = name, repr(equation.params), repr(inputs)
        super().__init__(key)
        scalars = all(x.shape == () and jnp.issubdtype(x.dtype, jnp.floating) for x in (*inputs, output))
        self.takes_floats = scalars and self._run is not None
        self.result = getattr(output.dtype, "kind", "") if output.size == 1 else ""
        """NumPy's letter for the type of its result, if that is one number."""

    def content(self) -> Hashable:
        """For a `Signature`."""
        return self.key

    def __call__(self, *inputs: Array) -> Array:
        return jnp.vectorize(lambda *scalars: self._run(*scalars)[0])(*inputs)


Apply = Callable[[Operation, list[Any]], Any]


def interpret(closed: Any, inputs: list[Any], literal: Callable[[Any], Any], apply: Apply) -> list[Any]:
    """Walk through a jaxpr and the jitted functions that it calls, with values of any kind in place of arrays.

    ``apply(operation, inputs)`` gives an operation's one result. None stands for a value that is not known.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= dict(zip(jaxpr.constvars, map(literal, getattr(closed, "consts", ())), strict=False))

    def value(atom: object) -> Any:
        return literal(atom.val) if hasattr(atom, "val") else known.get(atom)

    for equation in jaxpr.eqns:
        args, name = list(map(value, equation.invars)), equation.primitive.name
        inner = equation.params["jaxpr"] if name in ("jit", "pjit") else None
        if name == "integer_pow":
            name, args = "pow", [*args, literal(equation.params["y"])]
        if inner is not None and equation.params["name"] != "gammasgn":
            found = [] if inner.consts else interpret(inner, args, literal, apply)
        elif len(equation.outvars) == 1:
            found = [apply(Operation(name if inner is None else "gammasgn", equation, jaxpr), args)]
        else:
            found = []
        known |= dict(zip(equation.outvars, found, strict=False))
    return list(map(value, jaxpr.outvars))


@functools.cache
def can_interpret() -> bool:
    """Whether this JAX's jaxprs read as `interpret` expects. If not, formulas are evaluated as they were typed."""

    def in_words(operation: Operation, args: list[str]) -> str:
        return f"{operation.name}({', '.join(args)})"

    try:
        closed = jax.make_jaxpr(lambda x: jax.lax.exp(jax.lax.mul(x, np.float32(2))))(np.float32(1))
        return interpret(closed, ["x"], lambda value: f"{float(value):g}", in_words) == ["exp(mul(x, 2))"]
    except Exception:  # A new JAX may change them in any way.
        return False
