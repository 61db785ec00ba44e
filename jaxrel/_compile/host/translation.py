"""From a traced program to a `Routine`.

Calls are written out, a step that repeats an earlier one is dropped, and a broadcast waits until a step needs it.
An operation with no NumPy rule, or with a parameter that its rule does not know, is left to XLA as a `Kernel`.
"""

import functools
import inspect
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxrel._compile.host import arrays, elementwise
from jaxrel._compile.host.control import Kernel, Scan, Switch, While
from jaxrel._compile.host.routine import Routine, Step, Value
from jaxrel._compile.internals import jaxprs

Shape = tuple[int, ...]

_STEP, _ARRAY_STEP, _KERNEL_STEP = 700.0, 3000.0, 50_000.0
"""The work of a step, apart from that of its elements."""
_LARGEST = 1 << 24
"""The most numbers in one array. NumPy holds every intermediate array whole, where XLA would fuse it away."""
_CALLS = {
    **dict.fromkeys(("jit", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
"""Operations that only call a function, with the parameter that holds it."""
_UNCHANGED = {"copy", "stop_gradient", "optimization_barrier", "jaxrel_rule"}
"""Their results are their first arguments."""
_NO_BEARING = {
    *("sharding", "out_sharding", "weak_type", "accuracy", "precision", "unroll"),
    *("indices_are_sorted", "unique_indices", "is_stable", "update_jaxpr", "update_consts"),
}
"""Parameters that say where and how fast to compute, or what may be assumed."""


class UntranslatableError(Exception):
    """The program must be compiled: it prints, it draws random numbers, or its arrays are too large."""


class _Held(NamedTuple):
    """A value, as the routine will hold it."""

    number: int
    shape: Shape
    """It broadcasts to the traced shape, and has the same rank or is a scalar."""


def translate(closed: Any) -> Routine:
    """The routine for a jaxpr with its constants."""
    writer, jaxpr = _Writer(), getattr(closed, "jaxpr", closed)
    if jaxpr.effects:
        raise UntranslatableError
    inputs = [writer.new(variable.aval.shape) for variable in jaxpr.invars]
    outputs = writer.whole(writer.call(closed, inputs, [True] * len(jaxpr.outvars)), jaxpr.outvars)
    return Routine([x.number for x in inputs], writer.constants, writer.steps, [x.number for x in outputs])


def is_plain(aval: object) -> bool:
    """Whether NumPy has this type of number."""
    return getattr(getattr(aval, "dtype", None), "char", "other") in "?bBhHiIlLqQfd"


def _needed(equations: Sequence[Any], results: Sequence[Any]) -> list[tuple[Any, list[bool]]]:
    """The equations that these results depend on, each with which of its own results are used."""
    wanted, kept = set(map(id, results)), []
    for equation in reversed(equations):
        used = [id(variable) in wanted for variable in equation.outvars]
        if any(used):
            wanted.update(map(id, equation.invars))
            kept.append((equation, used))
    return kept[::-1]


def _plain(aval: Any) -> Any:
    if not is_plain(aval) or aval.size > _LARGEST:
        raise UntranslatableError
    return aval


class _Writer:
    def __init__(self) -> None:
        self.steps, self.constants = list[Step](), dict[int, Value]()
        self._numbers, self._seen = itertools.count(), dict[Hashable, _Held]()

    def new(self, shape: Shape) -> _Held:
        return _Held(next(self._numbers), shape)

    def call(self, closed: Any, inputs: Sequence[_Held], wanted: Sequence[bool]) -> list[_Held]:
        """The results that are ``wanted``. What the others would need is left out."""
        jaxpr = getattr(closed, "jaxpr", closed)
        held = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))

        def read(atom: Any) -> _Held:
            if hasattr(atom, "val"):
                return self._constant(atom.val, atom.aval)
            return held[atom] if atom in held else self._constant(constants[atom], atom.aval)

        results = list(itertools.compress(jaxpr.outvars, wanted))
        for equation, used in _needed(jaxpr.eqns, results):
            given, outputs = list(map(read, equation.invars)), equation.outvars
            if equation.primitive.name in _CALLS:
                found = self.call(equation.params[_CALLS[equation.primitive.name]], given, used)
                held.update(zip(itertools.compress(outputs, used), found, strict=True))
            else:
                held.update(zip(outputs, self._apply(equation, given, jaxpr), strict=True))
        return list(map(read, results))

    def whole(self, values: Sequence[_Held], atoms: Sequence[Any]) -> list[_Held]:
        """The values in their traced shapes."""
        return [
            x if x.shape == shape else self._step(_expanded, {"shape": shape}, [x], shape, _STEP + math.prod(shape))
            for x, shape in zip(values, [atom.aval.shape for atom in atoms], strict=True)
        ]

    def _constant(self, value: ArrayLike, aval: object) -> _Held:
        dtype = _plain(aval).dtype
        array = np.asarray(value).astype(dtype, copy=False)
        name = id(value) if array.ndim else (dtype, array.tobytes())
        if name not in self._seen:
            self._seen[name] = self.new(array.shape)
            self.constants[self._seen[name].number] = array[()]
        return self._seen[name]

    def _step(
        self,
        function: Callable[..., object],
        parameters: dict[str, object],
        inputs: Sequence[_Held],
        shape: Shape,
        work: float,
    ) -> _Held:
        numbers = tuple([x.number for x in inputs])
        name = function, numbers, *parameters.items()
        if (result := self._seen.get(name)) is None:
            result = self._seen[name] = self.new(shape)
            bound = functools.partial(function, **parameters) if parameters else function
            self.steps.append(Step(bound, numbers, result.number, work))
        return result

    def _apply(self, equation: Any, inputs: list[_Held], jaxpr: object) -> list[_Held]:
        name, types = equation.primitive.name, [variable.aval for variable in equation.outvars]
        if name in _UNCHANGED or (name == "convert_element_type" and types[0].dtype == equation.invars[0].aval.dtype):
            return inputs[: len(types)]
        for atom in (*equation.invars, *equation.outvars):
            _plain(atom.aval)
        if name == "broadcast_in_dim":
            return [self._with_axes(inputs[0], equation.params["broadcast_dimensions"], types[0].ndim)]
        parameters = {key: value for key, value in equation.params.items() if key not in _NO_BEARING}
        function, work = elementwise.rule(name, types[0].dtype) or (None, 0.0)
        if (
            function
            and types[0].ndim == max(atom.aval.ndim for atom in equation.invars)
            and _fits(function, parameters)
        ):
            shape = _broadcast(*[x.shape for x in inputs])
            return [self._step(function, parameters, inputs, shape, _STEP + work * math.prod(shape))]
        function, parameters, work = _of_arrays(equation, parameters, jaxpr)
        result = self._step(function, parameters, self.whole(inputs, equation.invars), (), work)
        if not (equation.primitive.multiple_results or isinstance(function, Kernel)):
            return [result._replace(shape=types[0].shape)]
        return [self._step(_item(place), {}, [result], aval.shape, _STEP) for place, aval in enumerate(types)]

    def _with_axes(self, x: _Held, axes: Sequence[int], rank: int) -> _Held:
        sizes = dict(zip(axes, x.shape, strict=False))
        shape = tuple(sizes.get(axis, 1) for axis in range(rank))
        return x if x.shape in ((), shape) else self._step(_reshaper(shape), {}, [x], shape, _STEP)


def _of_arrays(
    equation: Any, parameters: dict[str, Any], jaxpr: Any
) -> tuple[Callable[..., Any], dict[str, Any], float]:
    """The function for an operation on whole arrays, the parameters that it takes, and its work."""
    name, sizes = equation.primitive.name, [atom.aval.size for atom in (*equation.outvars, *equation.invars)]
    function, work = arrays.RULES.get(name, (None, 0.0))
    if function and all(sizes) and _fits(function, parameters):
        return function, parameters, _ARRAY_STEP + work * (sizes[0] if name == "gather" else max(sizes))
    if name == "cond":
        return Switch(list(map(translate, parameters["branches"]))), {}, _ARRAY_STEP

    def whole(*inputs: Any) -> list[Any]:
        return jaxprs.evaluate(jaxprs.alone(equation, jaxpr), *inputs)

    if name == "while":
        test, body = translate(parameters["cond_jaxpr"]), translate(parameters["body_jaxpr"])
        return While(test, body, (parameters["cond_nconsts"], parameters["body_nconsts"]), whole), {}, _ARRAY_STEP
    if name == "scan":
        counts, order = (
            _constants_and_state(equation),
            range(parameters["length"])[:: -1 if parameters["reverse"] else 1],
        )
        results = [(variable.aval.shape, variable.aval.dtype) for variable in equation.outvars[counts[1] :]]
        return Scan(translate(parameters["jaxpr"]), counts, order, results, whole), {}, _ARRAY_STEP
    if function and not any(sizes[: len(equation.outvars)]) and not equation.primitive.multiple_results:
        aval = equation.outvars[0].aval
        return _nothing, {"shape": aval.shape, "dtype": aval.dtype}, _STEP
    if function and name in ("concatenate", "pad", "split", "reduce_sum", "reduce_or", "reduce_and", "dot_general"):
        return function, parameters, _ARRAY_STEP
    return Kernel(whole), {}, _KERNEL_STEP


def _constants_and_state(scan: Any) -> tuple[int, int]:
    """How many of each a scan has among its inputs."""
    if "num_consts" in scan.params:
        return scan.params["num_consts"], scan.params["num_carry"]
    constants, state, _ = scan.params["ft_in"].unpack()
    return len(constants), len(state)


def _fits(function: Callable[..., object], parameters: dict[str, object]) -> bool:
    """Whether the function knows every parameter that is set. Those that are None and unknown are removed."""
    for name in parameters.keys() - _keywords(function):
        if parameters[name] is not None:
            return False
        del parameters[name]
    return len(parameters) == len(_keywords(function))


@functools.cache
def _keywords(function: Callable[..., object]) -> set[str]:
    if not inspect.isfunction(getattr(function, "func", function)):
        return set()
    return {name for name, x in inspect.signature(function).parameters.items() if x.kind == x.KEYWORD_ONLY}


def _expanded(x: Value, *, shape: Shape) -> np.ndarray:
    return np.full(shape, x)


def _nothing(*_: Value, shape: Shape, dtype: np.dtype) -> np.ndarray:
    return np.empty(shape, dtype)


_broadcast = functools.lru_cache(4096)(np.broadcast_shapes)
_item = functools.cache(operator.itemgetter)


@functools.lru_cache(4096)
def _reshaper(shape: Shape) -> Callable[[Value], Value]:
    return operator.methodcaller("reshape", shape)
