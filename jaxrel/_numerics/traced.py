"""A user's function as data, so that it can be an argument of a compiled program.

Passing a Python function to ``jit`` as a static argument would recompile for each new lambda,
miss a changed global, and break on a closed-over tracer. Tracing it afresh for each call, and
lifting out every number, avoids all three.
"""

import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._numerics.jax_internals import evaluate_jaxpr, fingerprint, interpret_jaxpr, lift_numbers, types_of
from jaxrel._numerics.record import Record, static


class _Keyed:
    """Equal to any other with the same key."""

    def __init__(self, key: Hashable) -> None:
        self.key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key


class _Program(_Keyed):
    def __init__(self, jaxpr: Any) -> None:
        super().__init__(fingerprint(jaxpr))
        self.jaxpr = jaxpr

    def content(self) -> Hashable:
        """For a `Signature`."""
        return self.key


class Operation(_Program):
    """One step of a `Traced` function. Called, it works elementwise."""

    def __init__(self, name: str, jaxpr: Any) -> None:
        super().__init__(jaxpr)
        inputs, (output, *_) = types_of(jaxpr)
        self.name = name
        self.takes_floats = all(x.shape == () and jnp.issubdtype(x.dtype, jnp.floating) for x in (*inputs, output))
        self.result = getattr(output.dtype, "kind", "") if output.size == 1 else ""
        """NumPy's letter for the type of its result, if that is one number."""

    def __call__(self, *inputs: Any) -> Any:
        return jnp.vectorize(lambda *scalars: evaluate_jaxpr(self.jaxpr, *scalars)[0])(*inputs)


class Traced(Record):
    """A function of named scalars, split into its numbers and its operations."""

    constants: list[Any]
    program: _Program = static()
    reads: tuple[str, ...] = static()
    """The inputs that it uses."""
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    precision: str = static()

    @classmethod
    def of(
        cls, function: Callable[[dict[str, Any]], Any], names: Sequence[str] | Mapping[str, Any], role: str
    ) -> "Traced":
        """``names`` may be a dict of examples, for inputs that are not scalars. Call the result with `exactly`."""
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        examples = [_like(names[name]) if isinstance(names, Mapping) else scalar for name in names]
        try:
            closed, output = jax.make_jaxpr(
                lambda *values: function(dict(zip(names, values, strict=True))), return_shape=True
            )(*examples)
        except jax.errors.JAXTypeError as error:
            raise ValueError(f"{role} must be written with jax.numpy, without math, NumPy or `if` on values") from error
        jaxpr, constants, used = lift_numbers(closed)
        leaves, structure = jax.tree.flatten(output)
        reads = tuple(name for name, read in zip(names, used, strict=True) if read)
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(constants, _Program(jaxpr), reads, structure, shapes, scalar.dtype.name)

    def exactly(self, values: Mapping[str, Any]) -> Any:
        """For inputs of the shapes and types that it was traced with."""
        if self.precision != jnp.result_type(float).name:
            raise ValueError(f"this was made under {self.precision}, and the precision has changed: make it again")
        outputs = evaluate_jaxpr(self.program.jaxpr, *self.constants, *(values[name] for name in self.reads))
        return jax.tree.unflatten(self.structure, outputs)

    def interpret(
        self, inputs: list[Any], literal: Callable[[Any], Any], apply: Callable[[Operation, list[Any]], Any]
    ) -> list[Any]:
        """Its results, from values of any kind for its constants and then for the inputs that it reads."""
        return interpret_jaxpr(
            self.program.jaxpr, inputs, literal, lambda name, x, args: apply(Operation(name, x), args)
        )

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Arrays broadcast against each other, and their shape leads the result's."""

        def evaluate(*inputs: Any) -> Any:
            return self.exactly(dict(zip(self.reads, inputs, strict=True)))

        inputs = [jnp.asarray(values[name], dtype=float) for name in self.reads]
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
        for _ in shape:
            evaluate = jax.vmap(evaluate, in_axes=[0 if x.ndim else None for x in inputs])
        return evaluate(*(jnp.broadcast_to(x, shape) if x.ndim else x for x in inputs))


def _like(example: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(example), jax.dtypes.canonicalize_dtype(np.result_type(example)))


class Pinned(_Keyed):
    """A function of arrays whose shapes are not known yet, so that it cannot be traced once and for all.

    It equals any other that computes the same in ``trial``, a call on small arrays. It keeps the variables
    that the function read when it was pinned, and refuses to run if something deeper has changed since.
    """

    def __init__(self, function: Callable[..., Any], trial: Callable[[Any], Any], role: str) -> None:
        self._function, self._trial, self._role = _with_own_variables(function), trial, role
        self._seen = self._computes()
        super().__init__(self._seen or function)

    def _computes(self) -> Hashable:
        try:
            return fingerprint(jax.make_jaxpr(lambda: self._trial(self._function))())
        except Exception:  # It may need data unlike the trial's. A real fault shows in the real call.
            return None

    def __call__(self, *arguments: Any) -> Any:
        now = self._computes()
        if now != self._seen and now == self._computes():
            raise ValueError(f"{self._role} reads something that has changed since this was made: make it again")
        return self._function(*arguments)


def _with_own_variables(function: Any) -> Any:
    if not isinstance(function, types.FunctionType):
        return function
    cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
    copy = types.FunctionType(function.__code__, dict(function.__globals__), None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
