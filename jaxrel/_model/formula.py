"""Functions of the parameters that users write: curves, priors and targets."""

import importlib
import pickle
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.traced import Traced, type_of
from jaxrel._core.arrays import ByName
from jaxrel._core.record import Record, quoted, static
from jaxrel._model.params import Names, Params, ParamValues

_POINT, _ARRAY, _LOG = "\0point", "\0array ", "\0log "


class _Known(Params):
    role: str

    def __missing__(self, name: str) -> Any:
        raise ValueError(f"{self.role} reads the unknown parameter {quoted(name)}; there are {', '.join(self)}")


def _rebuilt(labels: tuple[str, Names], values: Iterable[Array]) -> _Known:
    params = _Known(zip(labels[1], values, strict=True))
    params.role = labels[0]
    return params


# So that a user's function can pass its parameters to `jit` or `grad`. Without the logarithms, a derivative in a
# parameter also counts what is read through ``params.log``.
jax.tree_util.register_pytree_node(_Known, lambda p: (list(p.values()), (p.role, tuple(p))), _rebuilt)


def _named_inputs(names: Sequence[str]) -> list[str]:
    return [*names, *(_LOG + name for name in names)]


def _known(inputs: Mapping[str, Array], names: Sequence[str], role: str) -> _Known:
    params = _Known({name: inputs[name] for name in names}, {name: inputs[_LOG + name] for name in names})
    params.role = role
    return params


def _read(name: str, params: ParamValues) -> Any:
    """One of the `_named_inputs`."""
    params = Params.of(params)
    return params.log(name[len(_LOG) :]) if _LOG in name else params[name]


class Formula(Record):
    """``function(params)`` or ``function(point, params)`` as it was when it was read. Its numbers are its leaves."""

    traced: Traced

    @classmethod
    def of(
        cls, function: Callable[..., object], names: Sequence[str], role: str, *, pointwise: bool = False
    ) -> "Formula":
        def call(inputs: ByName) -> Any:
            params = _known(inputs, names, role)
            if not pointwise:
                return function(params)
            try:
                return jnp.asarray(function(inputs[_POINT], params), float).reshape(())
            except (IndexError, ValueError):
                # Code that has only ever seen arrays of times may index them.
                return jnp.asarray(function(inputs[_POINT][None], params), float).reshape(())

        return cls(Traced.of(call, [_POINT, *_named_inputs(names)], role))

    @staticmethod
    def inputs(point: object, values: ParamValues, logs: Mapping[str, object]) -> dict[str, Any]:
        """Under the names by which ``traced`` reads them."""
        return {_POINT: point, **values, **{_LOG + name: x for name, x in logs.items()}}

    @property
    def reads(self) -> frozenset[str]:
        """The parameters that it depends on."""
        return frozenset(name.removeprefix(_LOG) for name in self.traced.reads if name != _POINT)

    def __call__(self, *arguments: Any) -> Any:
        *point, params = arguments
        result = self.traced({name: point[0] if name == _POINT else _read(name, params) for name in self.traced.reads})
        return result + jnp.zeros(jnp.shape(point[0])) if point and _POINT not in self.traced.reads else result


def form_of(arrays: object) -> Hashable:
    """Equal for pytrees with the same structure, shapes and types."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure, tuple((x.shape, x.dtype.name) for x in map(type_of, leaves))


class ArrayFormula(Record):
    """``function(arrays, params)`` as it was when it was read, for a pytree of arrays with one `form_of`."""

    traced: Traced
    form: Any = static()

    @classmethod
    def of(
        cls, function: Callable[[Any, Params], Any], arrays: object, names: Sequence[str], role: str
    ) -> "ArrayFormula":
        leaves, structure = jax.tree.flatten(arrays)
        examples = {f"{_ARRAY}{place}": leaf for place, leaf in enumerate(leaves)}

        def call(inputs: ByName) -> Any:
            return function(jax.tree.unflatten(structure, map(inputs.get, examples)), _known(inputs, names, role))

        return cls(Traced.of(call, examples | dict.fromkeys(_named_inputs(names), 0.0), role), form_of(arrays))

    @property
    def reads(self) -> frozenset[str]:
        """The parameters that it depends on."""
        return frozenset(name.removeprefix(_LOG) for name in self.traced.reads if not name.startswith(_ARRAY))

    @property
    def example(self) -> Any:
        """The shapes and types of the arrays that it takes."""
        return self.form[0].unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in self.form[1])

    @property
    def result(self) -> Any:
        """Zeros in the shapes of what it gives."""
        return self.traced.structure.unflatten(np.broadcast_to(0.0, shape) for shape in self.traced.shapes)

    def __call__(self, arrays: object, params: ParamValues) -> Any:
        leaves = {f"{_ARRAY}{place}": leaf for place, leaf in enumerate(jax.tree.leaves(arrays))}
        return self.traced.exactly(
            {
                n: jnp.asarray(leaves[n]) if n in leaves else jnp.asarray(_read(n, params), float)
                for n in self.traced.reads
            }
        )


class Code(Record):
    """A function that is part of the compiled program: one of this package's, or a user's that is not read yet."""

    function: Callable[..., Any] = static()

    def __call__(self, *arguments: object) -> Any:
        return self.function(*arguments)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """This package's functions are mostly lambdas. A built-in family's are found again by its name."""
        if not (module := str(getattr(self.function, "__module__", ""))).startswith("jaxrel."):
            return super().__reduce_ex__(protocol)
        for name in vars(sys.modules[module]):
            if self in (codes := _codes_in(module, name)):
                return _code_in, (module, name, codes.index(self))
        import cloudpickle

        return _code_from, (cloudpickle.dumps(self.function),)


def _codes_in(module: str, name: str) -> list[Code]:
    member = getattr(importlib.import_module(module), name)
    leaves = jax.tree.leaves(member, lambda node: isinstance(node, Code)) if isinstance(member, Record) else []
    return [leaf for leaf in leaves if isinstance(leaf, Code)]


def _code_in(module: str, name: str, place: int) -> Code:
    return _codes_in(module, name)[place]


def _code_from(function: bytes) -> Code:
    return Code(pickle.loads(function))


class Logarithm(Record):
    function: Code | Formula

    def __call__(self, *arguments: object) -> Array:
        return jnp.log(self.function(*arguments))
