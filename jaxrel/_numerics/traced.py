"""A user's function as data, so that it can be an argument of a compiled program."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrel._numerics.record import Record, static


class _Program:
    """A jaxpr that equals any other with the same text."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        # Text omits the constants of nested programs, so they are compared as well.
        self.key = (str(jaxpr), tuple(_nested_constants(jaxpr)))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


def _nested_constants(jaxpr: core.Jaxpr) -> Iterator[bytes]:
    for equation in jaxpr.eqns:
        for setting in jax.tree.leaves(equation.params):
            for constant in getattr(setting, "consts", ()):
                yield np.asarray(constant).tobytes()
        for nested in core.jaxprs_in_params(equation.params):
            yield from _nested_constants(nested)


class _Spy(Mapping[str, Any]):
    """A mapping that notes which keys are read."""

    def __init__(self, values: Mapping[str, Any], role: str) -> None:
        self._values, self._role = values, role
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise ValueError(f"{self._role} reads the unknown parameter {name!r}; there are {', '.join(self._values)}")
        self.read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Traced(Record):
    """A function of named scalars, split into its numbers and its operations.

    Passing a Python function to ``jit`` as a static argument would recompile for each new
    lambda, miss a changed global, and break on a closed-over tracer. Tracing it afresh and
    lifting out every number avoids all three.
    """

    constants: list[Any]
    program: _Program = static()
    names: tuple[str, ...] = static()
    reads: frozenset[str] = static()
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, function: Callable[[Any], Any], names: Sequence[str], role: str) -> "Traced":
        spies: list[_Spy] = []

        def spied(*values: Any) -> Any:
            spies.append(_Spy(dict(zip(names, values, strict=True)), role))
            return function(spies[0])

        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        try:
            closed, output = jax.make_jaxpr(spied, return_shape=True)(*[scalar] * len(names))
        except jax.errors.JAXTypeError as error:
            raise ValueError(f"{role} must be written with jax.numpy, without math, NumPy or `if` on values") from error
        jaxpr, constants = _lift_numbers(closed)
        leaves, structure = jax.tree.flatten(output)
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(constants, _Program(jaxpr), tuple(names), frozenset(spies[0].read), structure, shapes)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        inputs = [jnp.asarray(values[name] if name in self.reads else 0.0, dtype=float) for name in self.names]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, *inputs)
        return jax.tree.unflatten(self.structure, outputs)


def _lift_numbers(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """Turn a jaxpr's constants and floating-point literals into leading inputs."""
    jaxpr = closed.jaxpr
    variables, constants = list(jaxpr.constvars), list(closed.consts)

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        variables.append(core.Var(atom.aval))
        constants.append(np.asarray(atom.val, dtype=aval.dtype))
        return variables[-1]

    equations = [equation.replace(invars=[lift(atom) for atom in equation.invars]) for equation in jaxpr.eqns]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    inputs = [*variables, *jaxpr.invars]
    return core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names()), constants
