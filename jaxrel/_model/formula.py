"""Functions of the parameters that users write: curves, priors and targets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxrel._model.params import Params
from jaxrel._numerics.record import Record, quoted, static
from jaxrel._numerics.traced import Traced

_POINT, _LOG = "\0point", "\0log "


class _Known(Params):
    role: str

    def __missing__(self, name: str) -> Any:
        raise ValueError(f"{self.role} reads the unknown parameter {quoted(name)}; there are {', '.join(self)}")


def _rebuilt(labels: tuple[str, tuple[str, ...]], values: Any) -> _Known:
    params = _Known(zip(labels[1], values, strict=True))
    params.role = labels[0]
    return params


# So that a user's function can pass its parameters to `jit` or `grad`. Without the logarithms, a derivative in a
# parameter also counts what is read through ``params.log``.
jax.tree_util.register_pytree_node(_Known, lambda p: (list(p.values()), (p.role, tuple(p))), _rebuilt)


class Formula(Record):
    """``function(params)`` or ``function(point, params)`` as it was when it was read. Its numbers are its leaves."""

    traced: Traced

    @classmethod
    def of(cls, function: Callable[..., Any], names: Sequence[str], role: str, *, pointwise: bool = False) -> "Formula":
        def call(inputs: dict[str, Any]) -> Any:
            params = _Known({name: inputs[name] for name in names}, {name: inputs[_LOG + name] for name in names})
            params.role = role
            if not pointwise:
                return function(params)
            try:
                return jnp.asarray(function(inputs[_POINT], params), float).reshape(())
            except (IndexError, ValueError):
                # Code that has only ever seen arrays of times may index them.
                return jnp.asarray(function(inputs[_POINT][None], params), float).reshape(())

        return cls(Traced.of(call, [_POINT, *names, *(_LOG + name for name in names)], role))

    @staticmethod
    def inputs(point: Any, values: Mapping[str, Any], logs: Mapping[str, Any]) -> dict[str, Any]:
        """Under the names by which ``traced`` reads them."""
        return {_POINT: point, **values, **{_LOG + name: x for name, x in logs.items()}}

    @property
    def reads(self) -> frozenset[str]:
        """The parameters that it depends on."""
        return frozenset(name.removeprefix(_LOG) for name in self.traced.reads if name != _POINT)

    def __call__(self, *arguments: Any) -> Any:
        *point, params = arguments
        params = params if isinstance(params, Params) else Params(params)

        def read(name: str) -> Any:
            return point[0] if name == _POINT else params.log(name[len(_LOG) :]) if _LOG in name else params[name]

        result = self.traced({name: read(name) for name in self.traced.reads})
        return result + jnp.zeros(jnp.shape(point[0])) if point and _POINT not in self.traced.reads else result


class Code(Record):
    """A function that is part of the compiled program: one of this package's, or a user's that is not read yet."""

    function: Callable[..., Any] = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class Logarithm(Record):
    function: Code | Formula

    def __call__(self, *arguments: Any) -> Any:
        return jnp.log(self.function(*arguments))
