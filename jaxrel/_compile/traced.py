"""A user's function as data, so that it can be an argument of a compiled program.

Passing a Python function to ``jit`` as a static argument would recompile for each new lambda,
miss a changed global, and break on a closed-over tracer. Tracing it afresh for each call, and
lifting out every number, avoids all three.
"""

import functools
import hashlib
import itertools
import pickle
import re
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._compile import closures, hardware, operations
from jaxrel._compile.internals import jaxprs
from jaxrel._compile.operations import Keyed, Operation
from jaxrel._compile.programs import quick_start
from jaxrel._core.arrays import Real, by_name
from jaxrel._core.record import Record, same_tree, static


class _Source(NamedTuple):
    """All that a program is made from."""

    function: closures.Flat
    examples: list[jax.ShapeDtypeStruct]
    is_double: bool
    is_quick: bool

    def split(self) -> tuple["_Program", list[Array], list[bool]]:
        """The function's program, its constants, and which of its inputs it reads."""
        if jaxprs.available():
            jaxpr, constants, used = jaxprs.lift_numbers(jax.make_jaxpr(self.function)(*self.examples))
            run: Any = functools.partial(jaxprs.evaluate, jaxpr)
            return _Program(jaxprs.fingerprint(jaxpr), run, lambda: jaxpr, self), constants, used
        run, constants, used = closures.convert(self.function, self.examples)
        types = [*map(type_of, constants), *itertools.compress(self.examples, used)]
        return _Program(closures.text_of(run, types), run, lambda: jax.make_jaxpr(run)(*types), self), constants, used

    def traced_again(self) -> "_Program":
        # JAX would give the trace that it has cached for the same function.
        fresh = self._replace(function=functools.partial(self.function))
        with jax.enable_x64(self.is_double), quick_start(self.is_quick):
            return fresh.split()[0]


class _Program(Keyed):
    """A function of its constants and then of the inputs that it reads."""

    def __init__(self, key: Hashable, run: closures.Flat, jaxpr: Callable[[], object], source: _Source) -> None:
        super().__init__(key)
        self.run, self.jaxpr, self._source = run, jaxpr, source

    def content(self) -> Hashable:
        """For a `Signature`."""
        return self.key

    def __reduce__(self) -> tuple[object, ...]:
        """A trace cannot be pickled, so its function is. That must still have the same operations."""
        import cloudpickle

        if _is_comparable(self.key) and self._source.traced_again() != self:
            raise pickle.PicklingError("a function has changed since this was made from it: make it again")
        return _unpickled, (cloudpickle.dumps(self._source), _operations(self.jaxpr()))


def _operations(jaxpr: object) -> str:
    """A digest of its text, without what differs from one process to the next."""
    return hashlib.sha256(re.sub(r"0x[0-9a-f]+|\s", "", str(jaxpr)).encode()).hexdigest()


def _unpickled(source: bytes, operations: str) -> _Program:
    program = pickle.loads(source).traced_again()
    if _operations(program.jaxpr()) != operations:
        raise pickle.UnpicklingError("a function, JAX or jaxrel has changed since this was pickled: make it again")
    return program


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
        examples = [type_of(names[name]) if isinstance(names, Mapping) else scalar for name in names]
        results: list[Any] = []

        def flat(*values: Array) -> list[Real]:
            leaves, structure = jax.tree.flatten(function(by_name(names, values)))
            results.extend([structure, tuple(map(np.shape, leaves))])
            return leaves

        try:
            program, constants, used = _Source(flat, examples, scalar.dtype == np.float64, quick_start.value).split()
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"{role} must be written with jax.numpy, without math, NumPy or `if` on values, or boolean indexing"
            ) from error
        return cls(
            constants, program, tuple(itertools.compress(names, used)), results[0], results[1], scalar.dtype.name
        )

    def differs_from(self, other: "Traced") -> bool:
        """Whether the two are known to compute different things. Of one with a custom VJP, that is never known."""
        if self.program != other.program:
            return _is_comparable(self.program.key) and _is_comparable(other.program.key)
        return not same_tree(self.constants, other.constants, unknown=True)

    def exactly(self, values: Mapping[str, Array]) -> Any:
        """For inputs of the shapes and types that it was traced with."""
        if self.precision != jnp.result_type(float).name:
            raise ValueError(f"this was made under {self.precision}, and the precision has changed: make it again")
        outputs = self.program.run(*self.constants, *(values[name] for name in self.reads))
        return jax.tree.unflatten(self.structure, outputs)

    def interpret(
        self, inputs: list[Any], literal: Callable[[Any], Any], apply: Callable[[Operation, list[Any]], Any]
    ) -> list[Any]:
        """Its results, from values of any kind for its constants and then for the inputs that it reads."""
        if not operations.can_interpret():
            return [None] * len(self.shapes)
        return operations.interpret(self.program.jaxpr(), inputs, literal, apply)

    def __call__(self, values: Mapping[str, ArrayLike]) -> Any:
        """Arrays broadcast against each other, and their shape leads the result's."""

        def evaluate(*inputs: Array) -> Any:
            return self.exactly(dict(zip(self.reads, inputs, strict=True)))

        inputs = [jnp.asarray(values[name], dtype=float) for name in self.reads]
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
        for _ in shape:
            evaluate = jax.vmap(evaluate, in_axes=[0 if x.ndim else None for x in inputs])
        return evaluate(*(jnp.broadcast_to(x, shape) if x.ndim else x for x in inputs))


def _is_comparable(key: Hashable) -> bool:
    """A bare object in a key stands for something that could not be read."""
    return all(map(_is_comparable, key)) if isinstance(key, tuple) else type(key) is not object


def type_of(example: Real) -> jax.ShapeDtypeStruct:
    """The shape and type that it has inside JAX."""
    dtype = example.dtype if hasattr(example, "dtype") else np.result_type(example)
    return jax.ShapeDtypeStruct(np.shape(example), jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True))


class Pinned(Keyed):
    """A function of arrays whose shapes are not known yet, so that it cannot be traced once and for all.

    It equals any other that computes the same in ``trial``, a call on small arrays. It keeps the variables
    that the function read when it was pinned, and refuses to run if something deeper has changed since.
    """

    def __init__(self, function: Callable[..., object], trial: Callable[[Any], Any], role: str) -> None:
        self._function, self._trial, self._role = _with_own_variables(function), trial, role
        self._hardware = hardware.current()
        self._seen = self._computes()
        super().__init__(self._seen or function)

    def _computes(self) -> Hashable:
        """This package's own calls trace differently for a sweep, or for another device, so those settings are held."""
        with quick_start(False), hardware.described(self._hardware):
            return self._trace()

    def _trace(self) -> Hashable:
        try:
            if not jaxprs.available():
                jax.eval_shape(lambda: self._trial(self._function))
                return closures.text_of(lambda: jax.tree.leaves(self._trial(self._function)), [])
            return jaxprs.fingerprint(jax.make_jaxpr(lambda: self._trial(self._function))())
        except Exception:  # It may need data unlike the trial's. A real fault shows in the real call.
            return None

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        if self._has_changed():
            raise pickle.PicklingError(f"{self._role} has changed since this was made from it: make it again")
        return _pinned_again, (cloudpickle.dumps((self._function, self._trial, self._role)),)

    def _has_changed(self) -> bool:
        now = self._computes()
        return now != self._seen and now == self._computes()

    def __call__(self, *arguments: object) -> Any:
        if self._has_changed():
            raise ValueError(f"{self._role} reads something that has changed since this was made: make it again")
        return self._function(*arguments)


def _pinned_again(arguments: bytes) -> Pinned:
    return Pinned(*pickle.loads(arguments))


def _with_own_variables(function: object) -> Any:
    if not isinstance(function, types.FunctionType):
        return function
    cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
    copy = types.FunctionType(function.__code__, dict(function.__globals__), None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
